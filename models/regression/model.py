"""The full regression: its state, the way of an hour through its three stages, and its refits."""

import math

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats, Singles, State, Stored, new_state
from models.base import Model
from models.jit.kernel import borrowing, kernel
from models.numerics.tracking import packed_fields, width
from models.pages import Pages
from models.periods import HOURS_PER_DAY, HOURS_PER_WEEK
from models.regression import expected_load, later_hours, network, next_hour, occasions
from models.regression.features import Group
from models.regression.frame import (
    FIRST_RECENT,
    FRAME_HOURS,
    LAST,
    PAST,
    REACH_HOURS,
    RECENT_HOURS,
    Decomposition,
    Frame,
    WeatherInputs,
)
from models.regression.later_hours import LEADS, PART_HOURS, PARTS_PER_DAY
from models.regression.scale import SCALE_WEEKS, choose_scale, fill_gaps, keep_in_range, still_suits, to_load, to_scale
from models.timeline import NO_HOLIDAYS, Holidays, Timeline

LEAST_READINGS = 36
# While the history is learned again, the network is trained this often.
RETRAINING_HOURS = 2 * HOURS_PER_WEEK
# One training makes up for no more hours than these.
LONGEST_TRAINING_HOURS = 4 * HOURS_PER_WEEK

# In the stored names, the three stages are `structure`, `step` and `ahead`.
EQUATIONS = np.dtype(
    [
        # The working scale. The unit is relative to the timeline's level, and zero until the first fit.
        ("unit", "f8"),
        ("offset", "f8"),
        # Where the timeline began when it was learned, and when the network was last trained.
        ("first_hour", "i8"),
        ("trained_at", "i8"),
        # The level and the scatter of the residuals on ordinary days.
        ("ordinary_level", "f8"),
        ("ordinary_error", "f8"),
        # On the working scale.
        ("forecast", "f8", (REACH_HOURS,)),
        # The second stage's features and pooled step for the next hour, kept to be learned from.
        ("pooled_inputs", "f4", (len(next_hour.POOLED_FEATURES),)),
        ("hourly_inputs", "f4", (len(next_hour.HOURLY_FEATURES),)),
        ("pooled_step", "f4"),
        # The recent hours, oldest first: the first stage's load, the part of it that is due to an occasion, and the
        # next-hour forecast, which stands in for a missing reading.
        ("expected", "f4", (RECENT_HOURS,)),
        ("effects", "f4", (RECENT_HOURS,)),
        ("foreseen", "f4", (RECENT_HOURS,)),
        # What the first two stages said at each of the third's leads, with the weather forecast of that time.
        ("pending_expected", "f4", (later_hours.PENDING_SLOTS,)),
        ("pending_stepped", "f4", (later_hours.PENDING_SLOTS,)),
        # Whole equations.
        ("step_pooled", "f4", (width(len(next_hour.POOLED_FEATURES)),)),
        ("ahead_pooled", "f4", (len(LEADS), width(len(later_hours.FEATURES)))),
        # Coefficients alone.
        ("ahead_by_part", "f4", (PARTS_PER_DAY, len(LEADS), len(later_hours.FEATURES))),
        ("structure_by_hour", "f4", (HOURS_PER_DAY, len(expected_load.FEATURES))),
        ("step_by_hour", "f4", (HOURS_PER_DAY, len(next_hour.HOURLY_FEATURES))),
        # For each slot: its occasion, the day when that was last seen, and its whole equation.
        ("occasion", "i4", (occasions.SLOTS,)),
        ("occasion_day", "i4", (occasions.SLOTS,)),
        ("occasion_effect", "f4", (occasions.SLOTS, width(len(occasions.FEATURES)))),
    ],
    align=True,
)
# A forecast reads the coefficients of all equations, but an hour is learned by few of them. So the covariances of the
# first two stages' equations for each hour of the day, and of the third's for each part of it, are stored apart.
HOUR_COVARIANCES = np.dtype(
    packed_fields("structure", len(expected_load.FEATURES)) + packed_fields("step", len(next_hour.HOURLY_FEATURES)),
    align=True,
)
LAYOUT = np.dtype(
    [
        ("equations", EQUATIONS),
        ("network", "f4", (network.WEIGHT_COUNT,)),
        ("hour_covariances", HOUR_COVARIANCES, (HOURS_PER_DAY,)),
        ("part_covariances", "f4", (PARTS_PER_DAY, len(LEADS), later_hours.COVARIANCE_SIZE)),
        ("training", network.TRAINING),
    ],
    align=True,
)
# Room for an hour's work. It is not stored, and an hour reads only what it has itself written there.
WORKSPACE = np.dtype(
    [
        ("z", "f8", (FRAME_HOURS,)),
        ("expected", "f8", (FRAME_HOURS,)),
        ("residual", "f8", (FRAME_HOURS,)),
        ("occasion_effect", "f8", (FRAME_HOURS,)),
        ("temperature_means", "f8", (len(expected_load.MEAN_HOURS), FRAME_HOURS)),
        ("expected_load_x", "f4", (len(expected_load.FEATURES),)),
        ("occasion_x", "f4", (len(occasions.FEATURES),)),
        ("later_hours_x", "f4", (len(later_hours.FEATURES),)),
    ],
    align=True,
)


class Regression(Model):
    """Three stages of tracked equations: the expected load, the next hour's step, and the residual at each later lead.

        expected(t) = calendar and weather · a[time of day] + occasion(t)        `expected_load`, `occasions`
        z(t + 1) = z(t) + recent steps · (b + b[time of day])                    `next_hour`, `network`
        z(t + h) = expected(t + h) + recent residuals · (c[h] + c[h, part of day])        `later_hours`

    where z is the load on the working `scale`, and a residual is z − expected. Kalman filters track a, b and c.

    Every reading updates the equations. `fit` trains the network, and checks that the working scale still suits the
    meter; where it does not, or the state is new, everything is learned again from the timeline.

    After de Vilmarest and Goude, "State-Space Models for Online Post-Covid Electricity Load Forecasting Competition",
    and Clements, Hurn and Li, "Forecasting day-ahead electricity load using a multiple equation time series approach".

    A load of 100 that rises by 2 for each degree above 18 °C, with a hot day to come:

    >>> temperatures = np.repeat(np.random.default_rng(0).uniform(14, 32, 56), HOURS_PER_DAY)
    >>> model, timeline, forecast = Regression(), Timeline(hour=480_000), np.empty(24)
    >>> for temperature in temperatures:
    ...     timeline.append(100 + 2 * max(temperature - 18, 0), temperature, forecast=np.full(48, 28.0))
    >>> model.fit(timeline)
    >>> model.forecast(timeline, forecast)
    >>> round(float(forecast.mean()), -1)
    120.0
    """

    name = "regression"
    layout = LAYOUT
    reach_hours = REACH_HOURS
    input_names = WeatherInputs._fields

    def __init__(self, refit_hours: int = 3 * HOURS_PER_DAY) -> None:
        if refit_hours < 2:
            raise ValueError("refit_hours must be at least 2")
        super().__init__()
        self.refit_hours = refit_hours
        self.workspace = new_state(WORKSPACE)
        self._equations = self.state["equations"]
        self._unit = self._equations["unit"]
        self._network_weights = self.state["network"][0]
        self._hour_covariances = self.store_apart("hour_covariances", HOURS_PER_DAY)
        self._part_covariances = self.store_apart("part_covariances", PARTS_PER_DAY)
        self._training = self.store_apart("training")

    def update(self, timeline: Timeline) -> None:
        if self._unit.item():
            self._take_in(timeline, timeline.hour, timeline.padded_loads(PAST), self._weather(timeline, PAST))

    def forecast(self, timeline: Timeline, out: Floats) -> None:
        _forecast_loads(self._equations, timeline.level, out)

    def reconsider(self, timeline: Timeline) -> None:
        if self._unit.item():
            loads, weather = timeline.padded_loads(PAST), self._weather(timeline, PAST)
            self._take_in(timeline, timeline.hour, loads, weather, is_new=False)

    def explain(self, timeline: Timeline) -> dict[Group, Floats]:
        """The first stage's load for the coming hours, as what is usual and what holidays and temperature add."""
        self.reconsider(timeline)
        state, room = self._equations[0], self.workspace[0]
        weather = WeatherInputs(*self._weather(timeline, PAST))
        frame = Frame(timeline.hour - PAST, room["z"], weather, NO_HOLIDAYS, timeline.summer_time)
        parts = Decomposition(np.zeros(FRAME_HOURS), room["residual"], np.zeros(FRAME_HOURS), room["temperature_means"])
        usual = []
        for t in range(PAST, FRAME_HOURS):
            x = _features_at(self._equations, self.workspace, frame, parts, t)
            coefficients = state["structure_by_hour"][(frame.origin + t) % HOURS_PER_DAY]
            usual.append(expected_load.FEATURES.contributions(coefficients, x))
        # On the working scale each part is a factor, so they are added one after the other.
        z = np.cumsum([[hour[group] for hour in usual] for group in (Group.USUAL, Group.TEMPERATURE)], axis=0)
        to_loads = np.vectorize(lambda z: to_load(z, state["unit"] * timeline.level, state["offset"]))
        calendar, with_temperature, whole = to_loads([*z, room["expected"][PAST:]])
        is_holiday = np.abs(room["expected"][PAST:] - z[1]) > 1e-5
        holiday = np.where(is_holiday, whole - with_temperature, 0.0)
        return {Group.USUAL: calendar, Group.TEMPERATURE: with_temperature - calendar, Group.HOLIDAY: holiday}

    def fit(self, timeline: Timeline) -> None:
        state = self._equations[0]
        loads = timeline.padded_loads(timeline.length + PAST)
        weather = self._weather(timeline, len(loads))
        recent = loads[np.isfinite(loads)][-SCALE_WEEKS * HOURS_PER_WEEK :]
        has_more_past = timeline.first_hour < state["first_hour"] - HOURS_PER_WEEK
        if state["unit"] and not has_more_past and still_suits(recent, state["unit"] * timeline.level, state["offset"]):
            self._train_network(timeline, timeline.hour, loads, weather)
            self.update(timeline)
        elif len(recent) >= LEAST_READINGS:
            self._start_afresh(timeline, recent)
            self._relearn(timeline, loads, weather)

    def pages_for_next_hour(self, timeline: Timeline) -> list[tuple[Pages, int]]:
        time_of_day = timeline.hour % HOURS_PER_DAY
        return [(self._hour_covariances, time_of_day), (self._part_covariances, time_of_day // PART_HOURS)]

    def _weather(self, timeline: Timeline, hours: int) -> tuple[Floats, ...]:
        """The fields of `WeatherInputs`, over the last `hours` and the coming ones."""
        return tuple([timeline.input(name).span(hours) for name in self.input_names])

    def _start_afresh(self, timeline: Timeline, recent: Floats) -> None:
        self.reset()
        state = self._equations[0]
        unit, offset = choose_scale(recent)
        state["unit"] = unit / timeline.level
        state["offset"] = offset
        state["first_hour"] = timeline.first_hour
        state["trained_at"] = timeline.hour - timeline.length
        state["ordinary_error"] = occasions.STARTING_ERROR
        for unknown in ("forecast", "expected", "foreseen", "pending_expected"):
            state[unknown] = np.nan

    def _relearn(self, timeline: Timeline, loads: Floats, weather: tuple[Floats, ...]) -> None:
        """Go through the history as if live, with the recorded weather for its forecast."""
        first_read = int(np.isfinite(loads).argmax())
        for stop in range(first_read + 1, len(loads) + 1):
            hours_ago = len(loads) - stop
            hour = timeline.hour - hours_ago
            if hours_ago % RETRAINING_HOURS == 0:
                self._train_network(timeline, hour, loads[:stop], weather)
            start = stop - PAST
            self._take_in(timeline, hour, loads[start:stop], tuple([series[start:] for series in weather]))

    def _take_in(
        self, timeline: Timeline, hour: int, loads: Floats, weather: tuple[Floats, ...], is_new: bool = True
    ) -> None:
        """Take in the last of the `PAST` loads before `hour`. Unless it `is_new`, only forecast again."""
        time_of_day = (hour - 1) % HOURS_PER_DAY
        _advance(
            self._equations,
            self._hour_covariances[time_of_day],
            self._part_covariances[time_of_day // PART_HOURS],
            self._network_weights,
            self.workspace,
            hour - PAST,
            loads,
            weather,
            timeline.holidays,
            timeline.summer_time,
            timeline.level,
            is_new,
        )

    def _train_network(self, timeline: Timeline, hour: int, loads: Floats, weather: tuple[Floats, ...]) -> None:
        """Train on `loads`, which end before `hour`."""
        state = self._equations[0]
        # An example needs its own step and the one before as they were read, and a week of history.
        is_read = np.isfinite(loads)
        usable = np.flatnonzero(is_read[2:] & is_read[1:-1] & is_read[:-2]) + 2
        usable = usable[usable >= is_read.argmax() + HOURS_PER_WEEK]
        if len(usable) < HOURS_PER_WEEK:
            return
        z = np.empty(len(loads))
        to_scale(loads, state["unit"] * timeline.level, state["offset"], z)
        fill_gaps(z)
        frame = Frame(hour - len(loads), z, WeatherInputs(*weather), timeline.holidays, timeline.summer_time)
        hours_since = min(hour - int(state["trained_at"]), LONGEST_TRAINING_HOURS)
        network.train(self._training[0], self._network_weights, frame, usable, hours_since)
        state["trained_at"] = hour


@kernel
def _advance(
    stored: Stored,
    hour_covariances: Stored,
    part_covariances: Singles,
    network_weights: Singles,
    workspace: Stored,
    origin: int,
    loads: Floats,
    weather: tuple[Floats, ...],
    holidays: Holidays,
    summer_time: NDArray[np.bool_],
    level: float,
    is_new: bool,
) -> None:
    """One hour: each stage learns from the load just read, and then they forecast in turn.

    `loads` and `weather` start at the hour `origin`. There are `PAST` loads, and the weather goes on to the reach.
    """
    state, room = stored[0], workspace[0]
    frame = Frame(origin, room.z[:], WeatherInputs(*weather), holidays, summer_time)
    parts = Decomposition(room.expected[:], room.residual[:], room.occasion_effect[:], room.temperature_means[:])
    x, occasion_x = room.expected_load_x[:], room.occasion_x[:]

    # Split the past into what was expected and the residuals.
    if is_new:
        _remember(state.foreseen, state.forecast[0])
    _scale_and_fill(state, loads, level, frame.z[:PAST])
    expected_load.smooth_temperature(frame.weather.temperature, parts.temperature_means)
    if is_new:
        expected_load.expect(state, frame, parts, LAST, PAST, x, occasion_x)
        _remember(state.expected, parts.expected[LAST])
        _remember(state.effects, parts.occasion_effect[LAST])
    _recall(state, frame.z, parts)

    # Learn.
    is_read = math.isfinite(loads[LAST])
    if is_new and is_read:
        expected_load.learn(state, hour_covariances[0], frame, x)
        later_hours.learn(state, part_covariances, frame, parts)
        was_foreseen = math.isfinite(state.foreseen[RECENT_HOURS - 1])
        if was_foreseen and math.isfinite(loads[LAST - 1]):
            next_hour.learn(state, hour_covariances[0], frame)
    if is_new:
        occasions.learn(state, frame, loads, parts.residual)

    # Forecast.
    expected_load.expect(state, frame, parts, PAST, FRAME_HOURS, x, occasion_x)
    next_hour.forecast(state, network_weights, frame, parts)
    state.forecast[0] = frame.z[PAST]
    later_hours.forecast(state, frame, parts, is_read, room.later_hours_x[:])
    keep_in_range(state.forecast[:], frame.z[:PAST])


@kernel
def _features_at(stored: Stored, workspace: Stored, frame: Frame, parts: Decomposition, t: int) -> Singles:
    """The first stage's features at the index `t`."""
    room = workspace[0]
    expected_load.expect(stored[0], frame, parts, t, t + 1, room.expected_load_x[:], room.occasion_x[:])
    x: Singles = room.expected_load_x[:].copy()
    return x


@borrowing
@kernel
def _remember(recent: Singles, value: float) -> None:
    """Drop the oldest hour, and add the newest."""
    for i in range(RECENT_HOURS - 1):
        recent[i] = recent[i + 1]
    recent[RECENT_HOURS - 1] = value


@borrowing
@kernel
def _scale_and_fill(state: State, loads: Floats, level: float, z: Floats) -> None:
    """Bring the loads to the working scale. A recent gap gets what was forecast for it."""
    to_scale(loads, state.unit * level, state.offset, z)
    for i in range(RECENT_HOURS):
        if math.isnan(z[FIRST_RECENT + i]):
            z[FIRST_RECENT + i] = state.foreseen[i]
    fill_gaps(z)


@borrowing
@kernel
def _recall(state: State, z: Floats, parts: Decomposition) -> None:
    """Fill in what was expected of the recent hours at the time. Where nothing was, the residual is zero."""
    for i in range(RECENT_HOURS):
        t = FIRST_RECENT + i
        expected = state.expected[i] if math.isfinite(state.expected[i]) else z[t]
        parts.expected[t] = expected
        parts.residual[t] = z[t] - expected
        parts.occasion_effect[t] = state.effects[i]


@borrowing
@kernel
def _forecast_loads(stored: Stored, level: float, out: Floats) -> None:
    state = stored[0]
    for k in range(len(out)):
        is_known = state.unit != 0 and k < REACH_HOURS
        out[k] = to_load(state.forecast[k], state.unit * level, state.offset) if is_known else np.nan
