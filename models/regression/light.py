"""A regression small enough for a fleet of homes: 3 kB of state.

    z(t) = profile(day group, hour) + tracked equation of recent residuals and temperature

The profile seeks the median. Equations are shared by all hours of the day, kept at a few leads and interpolated.
"""

import math

import numpy as np

from models.arrays import Floats, Singles, State, Stored, new_state
from models.base import Model
from models.climate import COOLING_ABOVE, HEATING_BELOW
from models.days import day_group
from models.input_series import fill_span
from models.jit.kernel import borrowing, kernel, vector_kernel
from models.leads import interpolation
from models.numerics.tracking import track, width
from models.regression.frame import above, below, daily_mean, mean, put
from models.regression.scale import choose_scale, keep_in_range, still_suits, to_load, to_scale
from models.series import unroll_into
from models.timeline import HORIZON, HOURS_PER_DAY, HOURS_PER_WEEK, Holidays, Timeline

# Up to lead 24 the same hour of the day before is known, and from 25 on it is not.
LEADS = np.array([1, 3, 10, 24, 25, 48])
BELOW, SHARE_ABOVE = interpolation(LEADS)
INPUTS = 14
PAST = HOURS_PER_WEEK + HORIZON + 2
LAST = PAST - 1
MEMORY_HOURS = 1500.0
ROBUST_PAST = 0.7
PROFILE_DAYS = 21
GROUP_DAYS = 20
LEAST_READINGS = 24
NO_HOURS: Floats = np.empty(0)

LAYOUT = np.dtype(
    [
        ("unit", "f8"),
        ("offset", "f8"),
        ("scatter", "f4"),
        ("days", "u1", (HOURS_PER_DAY,)),
        ("profile", "f4", (HOURS_PER_DAY,)),
        # What Saturdays, and Sundays and holidays, add.
        ("days_off", "f4", (2, HOURS_PER_DAY)),
        ("equations", "f4", (len(LEADS), width(INPUTS))),
    ],
    align=True,
)
# What the equations read, worked out anew each hour. Index `t` is the hour `origin + t`.
SERIES = np.dtype(
    [
        ("origin", "i8"),
        ("loads", "f8", (PAST,)),
        ("temperatures", "f8", (PAST + HORIZON,)),
        # The loads on the working scale: as read, and with gaps filled.
        ("read", "f8", (PAST,)),
        ("z", "f8", (PAST,)),
        ("usual", "f8", (PAST + HORIZON,)),
        ("residual", "f8", (PAST,)),
        ("inputs", "f4", (INPUTS,)),
    ]
)


@kernel
def _decompose(state: State, series: State, holidays: Holidays) -> None:
    """Split the loads into the profile and the residuals. A residual fades through a gap."""
    for first in range(-(series.origin % HOURS_PER_DAY), PAST + HORIZON, HOURS_PER_DAY):
        group, start = day_group(holidays, (series.origin + first) // HOURS_PER_DAY), max(-first, 0)
        usual = series.usual[first + start : first + HOURS_PER_DAY]
        profile, day_off = state.profile[start:], state.days_off[max(group - 1, 0), start:]
        for i in range(len(usual)):
            usual[i] = np.float64(profile[i]) + (day_off[i] if group else 0.0)
    gaps = 0
    for t in range(PAST):
        series.z[t], series.residual[t] = series.read[t], series.read[t] - series.usual[t]
        gaps += not math.isfinite(series.read[t])
    for t in range(PAST if gaps else 0):
        if not math.isfinite(series.read[t]):
            series.residual[t] = 0.95 * series.residual[t - 1] if t else 0.0
            series.z[t] = series.usual[t] + series.residual[t]


@kernel
def _issue_inputs(series: State, last: int) -> tuple[float, ...]:
    residual = series.residual
    hours, day, week = (
        mean(residual, last, 6),
        mean(residual, last, HOURS_PER_DAY),
        mean(residual, last, HOURS_PER_WEEK),
    )
    return 0.02, 0.5 * residual[last], 0.3 * residual[last - 1], 0.3 * hours, 0.3 * day, 0.3 * week


@kernel
def _target_inputs(series: State, last: int, last_day: float, t: int) -> tuple[float, ...]:
    """`last_day` is the mean of `z` over the day up to `last`."""
    residual, usual, temperatures = series.residual, series.usual, series.temperatures
    back = HOURS_PER_DAY if t - last <= HOURS_PER_DAY else 2 * HOURS_PER_DAY
    # Further out this swings with the time of day, and its coefficient could not be interpolated between leads.
    to_last = series.z[last] - usual[t] if t - last < LEADS[2] else 0.0
    now = temperatures[t]
    then = (temperatures[last] + temperatures[t - back]) / 2 if t - last > 3 else temperatures[last]
    return (
        0.3 * residual[t - back],
        0.3 * daily_mean(residual, t - back),
        0.2 * residual[t - HOURS_PER_WEEK],
        0.2 * residual[last - HOURS_PER_DAY],
        0.2 * to_last,
        0.1 * (last_day - usual[t]),
        0.01 * (below(now, HEATING_BELOW) - below(then, HEATING_BELOW)),
        0.01 * (above(now, COOLING_ABOVE) - above(then, COOLING_ABOVE)),
    )


@kernel
def _learn_profile(state: State, hour: int, group: int, residual: float) -> None:
    state.days[hour] = min(state.days[hour] + 1, PROFILE_DAYS)
    state.scatter += (abs(residual) - state.scatter) / (HOURS_PER_DAY * state.days[hour])
    change = residual if state.days[hour] == 1 else min(max(residual, -2 * state.scatter), 2 * state.scatter)
    state.profile[hour] += change / state.days[hour]
    if group and state.days[hour] > 1:
        state.days_off[group - 1, hour] += change / GROUP_DAYS


@kernel
def _learn(state: State, series: State, holidays: Holidays) -> None:
    hour, x = series.origin + LAST, series.inputs[:]
    _decompose(state, series, holidays)
    for lead in range(len(LEADS) if state.days[hour % HOURS_PER_DAY] > 1 else 0):
        last = LAST - LEADS[lead]
        if math.isfinite(series.loads[last]):
            put(
                x,
                0,
                _issue_inputs(series, last) + _target_inputs(series, last, mean(series.z, last, HOURS_PER_DAY), LAST),
            )
            track(state.equations[lead], x, series.residual[LAST], MEMORY_HOURS, ROBUST_PAST, 0.0)
    _learn_profile(state, hour % HOURS_PER_DAY, day_group(holidays, hour // HOURS_PER_DAY), series.residual[LAST])


@vector_kernel
def _departure(state: State, k: int, x: tuple[float, ...]) -> float:
    """The residual expected `k + 1` hours ahead, between what the equations of the two nearest leads predict."""
    lower = upper = 0.0
    for i in range(INPUTS):
        lower += state.equations[BELOW[k], i] * x[i]
        upper += state.equations[BELOW[k] + 1, i] * x[i]
    return float(lower + SHARE_ABOVE[k] * (upper - lower))


@kernel
def _forecast(state: State, series: State, holidays: Holidays, level: float, out: Floats) -> None:
    _decompose(state, series, holidays)
    of_issue, last_day = _issue_inputs(series, LAST), mean(series.z, LAST, HOURS_PER_DAY)
    for k in range(len(out)):
        x = of_issue + _target_inputs(series, LAST, last_day, PAST + k)
        out[k] = series.usual[PAST + k] + _departure(state, k, x)
    keep_in_range(out, series.z[:])
    unit, offset = state.unit * level, state.offset
    for k in range(len(out)):
        out[k] = to_load(out[k], unit, offset)


@borrowing
@kernel
def _advance(
    stored: Stored,
    room: Stored,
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
    state, series = stored[0], room[0]
    if not state.unit:
        out[:] = np.nan
        return
    series.origin = hour - PAST
    unroll_into(loads, hour, series.loads[:])
    fill_span(temperatures, hour, climate, expected_temperature, series.temperatures[:])
    to_scale(series.loads[:], state.unit * level, state.offset, series.read[:])
    if learns and math.isfinite(series.loads[LAST]):
        _learn(state, series, holidays)
    if len(out):
        _forecast(state, series, holidays, level, out)


@kernel
def _relearn(
    stored: Stored, room: Stored, loads: Floats, temperatures: Floats, holidays: Holidays, hour: int, level: float
) -> None:
    """Learn from each of `loads` after the first `PAST`. They end before `hour`."""
    state, series = stored[0], room[0]
    for first in range(1, len(loads) - LAST):
        if math.isfinite(loads[first + LAST]):
            series.origin = hour - len(loads) + first
            for t in range(PAST):
                series.loads[t], series.temperatures[t] = loads[first + t], temperatures[first + t]
            to_scale(series.loads[:], state.unit * level, state.offset, series.read[:])
            _learn(state, series, holidays)


class LightRegression(Model):
    """The model of the `light` profile. Every reading updates its profile and its equations.

    `fit` only checks that the working scale suits the meter, and learns again from the timeline if not.
    """

    name = "light-regression"
    layout = LAYOUT
    input_names = ("temperature",)
    refit_hours = HOURS_PER_WEEK

    def __init__(self) -> None:
        super().__init__()
        self._room = new_state(SERIES)

    def update(self, timeline: Timeline) -> None:
        self._step(timeline, True, NO_HOURS)

    def forecast(self, timeline: Timeline, out: Floats) -> None:
        self._step(timeline, False, out)

    def advance(self, timeline: Timeline, out: Floats) -> None:
        self._step(timeline, True, out)

    def fit(self, timeline: Timeline) -> None:
        state, loads = self.state[0], timeline.padded_loads(min(timeline.length, 8 * HOURS_PER_WEEK) + PAST)
        if state["unit"] and still_suits(loads, state["unit"] * timeline.level, state["offset"]):
            self.update(timeline)
        elif np.isfinite(loads[PAST:]).sum() >= LEAST_READINGS:
            self.reset()
            unit, state["offset"] = choose_scale(loads)
            state["unit"] = unit / timeline.level
            temperatures = timeline.temperature_span(len(loads))
            _relearn(self.state, self._room, loads, temperatures, timeline.holidays, timeline.hour, timeline.level)

    def _step(self, timeline: Timeline, learns: bool, out: Floats) -> None:
        temperature = timeline.input("temperature")
        _advance(
            self.state,
            self._room,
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
