"""A regression small enough for a fleet of homes: 3 kB of state."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from models.arrays import Floats, Singles, State, Stored, new_state
from models.base import Model
from models.days import day_group
from models.input_series import fill_span
from models.jit.kernel import borrowing, kernel, vector_kernel
from models.leads import interpolation
from models.numerics.tracking import track, width
from models.periods import HORIZON, HOURS_PER_DAY, HOURS_PER_WEEK
from models.regression.features import PER_10_CELSIUS, PER_ONE, PER_Z, RECENT, TEMPERATURE, USUAL, Feature, FeatureTable
from models.regression.formulas import above, below, clip, daily_mean, degrees_name, mean, same_hour_known
from models.regression.frame import REACH_HOURS
from models.regression.scale import SCALE_WEEKS, choose_scale, keep_in_range, still_suits, to_load, to_scale
from models.series import unroll_into
from models.timeline import Holidays, Timeline

# Up to lead 24 the same hour of the day before is known, and from 25 on it is not.
LEADS = np.array([1, 3, 10, 24, 25, REACH_HOURS])
BELOW, SHARE_ABOVE = interpolation(LEADS, REACH_HOURS)
# The hours that the features look back over: a week, from the issue of the oldest forecast that is learned from.
PAST = HOURS_PER_WEEK + REACH_HOURS + 2
# The index of the hour that was just read.
LAST = PAST - 1

MEMORY_HOURS = 1500.0
ROBUST_PAST = 0.7
# The memory of the profile, and of what days off add to it.
PROFILE_DAYS, DAYS_OFF_DAYS = 21, 20
# In scatters: a larger residual moves the profile no more than this does, so that the profile seeks the median.
LARGEST_CHANGE = 2
# Through a gap, this share of the residual is left after each hour.
GAP_FADE = 0.95
# From this lead on, the last load over the usual one swings with the time of day, and its coefficient could not be
# interpolated between leads.
LAST_LOAD_LEAD = LEADS[2]
# Up to this lead, the temperature is compared with the last hour's alone.
LAST_TEMPERATURE_LEAD = 3
LEAST_READINGS = 24
NO_HOURS: Floats = np.empty(0)


class LightIssueTerms(NamedTuple):
    """What the formulas of `OF_ISSUE` may use. They are the same for all the hours of a forecast."""

    residual: Floats
    # The last hour read.
    last: int


OF_ISSUE = FeatureTable(
    Feature("constant", USUAL, 0.02, PER_ONE, lambda: 1.0),
    Feature("last residual", RECENT, 0.5, PER_Z, lambda residual, last: residual[last]),
    Feature("residual before the last", RECENT, 0.3, PER_Z, lambda residual, last: residual[last - 1]),
    Feature("residual, 6 h mean", RECENT, 0.3, PER_Z, lambda residual, last: mean(residual, last, 6)),
    Feature("residual, 24 h mean", RECENT, 0.3, PER_Z, lambda residual, last: mean(residual, last, 24)),
    Feature("residual, 168 h mean", RECENT, 0.3, PER_Z, lambda residual, last: mean(residual, last, 168)),
)


class LightTargetTerms(NamedTuple):
    """What the formulas of `OF_TARGET` may use, for the hour `t`."""

    residual: Floats
    last: int
    t: int
    # The latest known hour at the same time of day as `t`.
    same: int
    # On the working scale: the profile at `t`, the last load, and the mean of the last 24 hours.
    usual: float
    last_load: float
    last_day: float
    # In °C: the temperature at `t`, and that which the residuals already reflect.
    temperature: float
    known_temperature: float


def _rise_in_degrees(side: Callable[[float, float], float], celsius: float, prior: float) -> Feature:
    """How many more degrees `above` or `below` a threshold there will be than the residuals reflect."""
    threshold = float(celsius)
    return Feature(
        f"rise in {degrees_name(side, celsius)}",
        TEMPERATURE,
        prior,
        PER_10_CELSIUS,
        lambda temperature, known_temperature: side(temperature, threshold) - side(known_temperature, threshold),
    )


OF_TARGET = FeatureTable(
    Feature("residual at the same hour", RECENT, 0.3, PER_Z, lambda residual, same: residual[same]),
    Feature("residual, mean of 7 days", RECENT, 0.3, PER_Z, lambda residual, same: daily_mean(residual, same)),
    Feature("residual a week ago", RECENT, 0.2, PER_Z, lambda residual, t: residual[t - 168]),
    Feature("residual a day before the last", RECENT, 0.2, PER_Z, lambda residual, last: residual[last - 24]),
    Feature(
        "last load over usual, at short leads",
        RECENT,
        0.2,
        PER_Z,
        lambda last_load, usual, last, t: last_load - usual if t - last < LAST_LOAD_LEAD else 0.0,
    ),
    Feature("24 h mean over usual", RECENT, 0.1, PER_Z, lambda last_day, usual: last_day - usual),
    _rise_in_degrees(below, 15, prior=0.1),
    _rise_in_degrees(above, 18, prior=0.1),
)

FEATURES = OF_ISSUE + OF_TARGET
FEATURE_COUNT = len(FEATURES)
_write_of_issue = FEATURES.writer(LightIssueTerms, only=OF_ISSUE)
_write_of_target = FEATURES.writer(LightTargetTerms, only=OF_TARGET)

LAYOUT = np.dtype(
    [
        # The working scale. The unit is relative to the timeline's level, and zero until the first fit.
        ("unit", "f8"),
        ("offset", "f8"),
        # The mean absolute residual.
        ("scatter", "f4"),
        # For each hour of the day: how many days its profile is the mean of, and that profile.
        ("days", "u1", (HOURS_PER_DAY,)),
        ("profile", "f4", (HOURS_PER_DAY,)),
        # What Saturdays, and Sundays and holidays, add.
        ("days_off", "f4", (2, HOURS_PER_DAY)),
        ("equations", "f4", (len(LEADS), width(FEATURE_COUNT))),
    ],
    align=True,
)
# What the equations read, worked out anew each hour and not stored. Index `t` is the hour `origin + t`.
WORKSPACE = np.dtype(
    [
        ("origin", "i8"),
        ("loads", "f8", (PAST,)),
        # As the timeline gives them, which is to its own horizon.
        ("temperatures", "f8", (PAST + HORIZON,)),
        # The loads on the working scale: as read, and with gaps filled.
        ("read", "f8", (PAST,)),
        ("z", "f8", (PAST,)),
        ("usual", "f8", (PAST + REACH_HOURS,)),
        ("residual", "f8", (PAST,)),
        ("x", "f4", (FEATURE_COUNT,)),
    ]
)


class LightRegression(Model):
    """The model of the `light` profile: a median daily profile, corrected by one tracked equation for each lead.

        usual(t) = profile[time of day] + days_off[day group, time of day]
        z(t + h) = usual(t + h) + recent residuals and the rise in heating and cooling degrees · c[h]

    where z is the load on the working `scale`, and a residual is z − usual. The coefficients c are shared by all hours
    of the day, kept at a few leads and interpolated. Every reading updates the profile and the equations. `fit` only
    checks that the working scale suits the meter, and learns again from the timeline if not.

    The equations are tracked as in de Vilmarest and Goude, "State-Space Models for Online Post-Covid Electricity Load
    Forecasting Competition".

    A home that draws 3 kW from 18:00 to 22:00, and 1 kW otherwise:

    >>> model, timeline, forecast = LightRegression(), Timeline(hour=480_000), np.empty(24)
    >>> for hour in range(2 * HOURS_PER_WEEK):
    ...     timeline.append(3.0 if 18 <= hour % 24 < 22 else 1.0)
    >>> model.fit(timeline)
    >>> model.forecast(timeline, forecast)
    >>> forecast[16:].round(1).tolist()
    [1.0, 1.0, 3.0, 3.0, 3.0, 3.0, 1.0, 1.0]
    """

    name = "light-regression"
    layout = LAYOUT
    reach_hours = REACH_HOURS
    input_names = ("temperature",)
    refit_hours = HOURS_PER_WEEK

    def __init__(self) -> None:
        super().__init__()
        self.workspace = new_state(WORKSPACE)

    def update(self, timeline: Timeline) -> None:
        self._run(timeline, learns=True, out=NO_HOURS)

    def forecast(self, timeline: Timeline, out: Floats) -> None:
        self._run(timeline, learns=False, out=out)

    def advance(self, timeline: Timeline, out: Floats) -> None:
        self._run(timeline, learns=True, out=out)

    def fit(self, timeline: Timeline) -> None:
        state = self.state[0]
        loads = timeline.padded_loads(min(timeline.length, SCALE_WEEKS * HOURS_PER_WEEK) + PAST)
        if state["unit"] and still_suits(loads, state["unit"] * timeline.level, state["offset"]):
            self.update(timeline)
        elif np.isfinite(loads[PAST:]).sum() >= LEAST_READINGS:
            self.reset()
            unit, offset = choose_scale(loads)
            state["unit"] = unit / timeline.level
            state["offset"] = offset
            temperatures = timeline.temperature_span(len(loads))
            _relearn(self.state, self.workspace, loads, temperatures, timeline.holidays, timeline.hour, timeline.level)

    def _run(self, timeline: Timeline, learns: bool, out: Floats) -> None:
        temperature = timeline.input("temperature")
        _advance(
            self.state,
            self.workspace,
            timeline.load_ring(PAST),
            temperature.history.recent,
            temperature.climate,
            temperature.expected,
            timeline.holidays,
            timeline.hour,
            timeline.level,
            learns,
            out,
        )


@borrowing
@kernel
def _advance(
    stored: Stored,
    workspace: Stored,
    loads: Singles,
    temperatures: Singles,
    climate: Stored,
    expected_temperature: Floats,
    holidays: Holidays,
    hour: int,
    level: float,
    learns: bool,
    out: Floats,
) -> None:
    """Learn from the hour before `hour` if told to, and forecast as far as `out` goes."""
    state, room = stored[0], workspace[0]
    if not state.unit:
        out[:] = np.nan
        return
    room.origin = hour - PAST
    unroll_into(loads, hour, room.loads[:])
    fill_span(temperatures, hour, climate, expected_temperature, room.temperatures[:])
    to_scale(room.loads[:], state.unit * level, state.offset, room.read[:])
    if learns and math.isfinite(room.loads[LAST]):
        _learn(state, room, holidays)
    if len(out):
        _forecast(state, room, holidays, level, out[:REACH_HOURS])
        out[REACH_HOURS:] = np.nan


@kernel
def _relearn(
    stored: Stored, workspace: Stored, loads: Floats, temperatures: Floats, holidays: Holidays, hour: int, level: float
) -> None:
    """Learn from each of `loads` after the first `PAST`. They end before `hour`."""
    state, room = stored[0], workspace[0]
    for first in range(1, len(loads) - LAST):
        if math.isfinite(loads[first + LAST]):
            room.origin = hour - len(loads) + first
            for t in range(PAST):
                room.loads[t] = loads[first + t]
                room.temperatures[t] = temperatures[first + t]
            to_scale(room.loads[:], state.unit * level, state.offset, room.read[:])
            _learn(state, room, holidays)


@borrowing
@kernel
def _learn(state: State, room: State, holidays: Holidays) -> None:
    """Learn from the hour `LAST`: at each lead, once its time of day has a profile, and then the profile itself."""
    _decompose(state, room, holidays)
    day, time_of_day = divmod(room.origin + LAST, HOURS_PER_DAY)
    if state.days[time_of_day] > 1:
        for position in range(len(LEADS)):
            last = LAST - LEADS[position]
            if math.isfinite(room.loads[last]):
                _write_of_issue(LightIssueTerms(room.residual[:], last), room.x[:])
                _write_target(room, last, LAST, mean(room.z[:], last, HOURS_PER_DAY))
                track(state.equations[position], room.x[:], room.residual[LAST], MEMORY_HOURS, ROBUST_PAST, 0.0)
    _learn_profile(state, time_of_day, day_group(holidays, day), room.residual[LAST])


@kernel
def _learn_profile(state: State, time_of_day: int, group: int, residual: float) -> None:
    days = min(state.days[time_of_day] + 1, PROFILE_DAYS)
    state.days[time_of_day] = days
    state.scatter += (abs(residual) - state.scatter) / (HOURS_PER_DAY * days)
    if days == 1:
        state.profile[time_of_day] += residual
        return
    change = clip(residual, LARGEST_CHANGE * state.scatter)
    state.profile[time_of_day] += change / days
    if group:
        state.days_off[group - 1, time_of_day] += change / DAYS_OFF_DAYS


@borrowing
@kernel
def _forecast(state: State, room: State, holidays: Holidays, level: float, out: Floats) -> None:
    _decompose(state, room, holidays)
    _write_of_issue(LightIssueTerms(room.residual[:], LAST), room.x[:])
    last_day = mean(room.z[:], LAST, HOURS_PER_DAY)
    for k in range(len(out)):
        _write_target(room, LAST, PAST + k, last_day)
        out[k] = room.usual[PAST + k] + _predicted_residual(state, room, k)
    keep_in_range(out, room.z[:])
    unit, offset = state.unit * level, state.offset
    for k in range(len(out)):
        out[k] = to_load(out[k], unit, offset)


@vector_kernel
def _predicted_residual(state: State, room: State, k: int) -> float:
    """At the lead `k + 1`, between what the equations of the two nearest leads predict."""
    lower = upper = 0.0
    for i in range(FEATURE_COUNT):
        lower += state.equations[BELOW[k], i] * room.x[i]
        upper += state.equations[BELOW[k] + 1, i] * room.x[i]
    return float(lower + SHARE_ABOVE[k] * (upper - lower))


@borrowing
@kernel
def _write_target(room: State, last: int, t: int, last_day: float) -> None:
    same = same_hour_known(last, t)
    known_temperature = room.temperatures[last]
    if t - last > LAST_TEMPERATURE_LEAD:
        known_temperature = (known_temperature + room.temperatures[same]) / 2
    terms = LightTargetTerms(
        residual=room.residual[:],
        last=last,
        t=t,
        same=same,
        usual=room.usual[t],
        last_load=room.z[last],
        last_day=last_day,
        temperature=room.temperatures[t],
        known_temperature=known_temperature,
    )
    _write_of_target(terms, room.x[:])


@kernel
def _decompose(state: State, room: State, holidays: Holidays) -> None:
    """Split the loads into the profile and the residuals. A residual fades through a gap."""
    for midnight in range(-(room.origin % HOURS_PER_DAY), PAST + REACH_HOURS, HOURS_PER_DAY):
        group = day_group(holidays, (room.origin + midnight) // HOURS_PER_DAY)
        # The first day may have begun before the origin.
        first_hour = max(-midnight, 0)
        usual = room.usual[midnight + first_hour : midnight + HOURS_PER_DAY]
        profile = state.profile[first_hour:]
        day_off = state.days_off[max(group - 1, 0), first_hour:]
        for i in range(len(usual)):
            usual[i] = np.float64(profile[i]) + (day_off[i] if group else 0.0)

    gaps = 0
    for t in range(PAST):
        room.z[t] = room.read[t]
        room.residual[t] = room.read[t] - room.usual[t]
        gaps += not math.isfinite(room.read[t])
    if gaps:
        for t in range(PAST):
            if not math.isfinite(room.read[t]):
                room.residual[t] = GAP_FADE * room.residual[t - 1] if t else 0.0
                room.z[t] = room.usual[t] + room.residual[t]
