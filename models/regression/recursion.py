"""One hour of the regression: each stage learns from the load just read, and then they forecast in turn."""

import math

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats, Singles, State, Stored
from models.days import is_off
from models.jit.kernel import borrowing, kernel
from models.numerics.tracking import (
    PackedEquation,
    copy_into,
    covariance_size,
    packed_fields,
    predict,
    track,
    track_apart,
    track_packed,
    width,
)
from models.regression import ahead, occasions, steps, structure
from models.regression.cycles import season
from models.regression.frame import PAST, RECENT, Frame, roughness, step
from models.regression.network import learned_step
from models.regression.scale import fill_gaps, keep_in_range, to_load, to_scale
from models.timeline import HORIZON, HOURS_PER_DAY, Holidays

# How many hours the second stage goes on from its own forecasts.
STEPPED_HOURS = 4
# The frame's index of the hour just read.
LAST = PAST - 1
PARTS = HOURS_PER_DAY // ahead.PART_HOURS

# A forecast reads the coefficients of all equations, but an hour is learned by few of them. So the covariances of the
# first two stages' equations for each hour of the day, and of the third's for each part of it, are stored apart.
HOUR_COVARIANCES = np.dtype(
    packed_fields("structure", structure.INPUTS) + packed_fields("step", steps.HOURLY_INPUTS), align=True
)
PART_COVARIANCES_SHAPE = ahead.LEAD_COUNT, covariance_size(ahead.INPUTS)
LAYOUT = np.dtype(
    [
        ("unit", "f8"),
        ("offset", "f8"),
        ("first_hour", "i8"),
        ("trained_at", "i8"),
        # The level and the scatter of the residuals on ordinary days.
        ("ordinary_level", "f8"),
        ("ordinary_error", "f8"),
        ("forecast", "f8", (HORIZON,)),
        # The second stage's inputs for the next hour, kept to be learned from.
        ("pooled_inputs", "f4", (steps.POOLED_INPUTS,)),
        ("hourly_inputs", "f4", (steps.HOURLY_INPUTS,)),
        ("pooled_step", "f4"),
        # The last `RECENT` hours, oldest first: the first stage's load, the part of it that is due to an occasion,
        # and the next-hour forecast, which stands in for a missing reading.
        ("expected", "f4", (RECENT,)),
        ("effects", "f4", (RECENT,)),
        ("foreseen", "f4", (RECENT,)),
        # What the first two stages said at each of the third's leads, with the weather forecast of that time.
        ("pending_expected", "f4", (ahead.PENDING,)),
        ("pending_stepped", "f4", (ahead.PENDING,)),
        ("step_pooled", "f4", (width(steps.POOLED_INPUTS),)),
        ("ahead_pooled", "f4", (ahead.LEAD_COUNT, width(ahead.INPUTS))),
        # Coefficients alone.
        ("ahead_by_part", "f4", (PARTS, ahead.LEAD_COUNT, ahead.INPUTS)),
        ("structure_by_hour", "f4", (HOURS_PER_DAY, structure.INPUTS)),
        ("step_by_hour", "f4", (HOURS_PER_DAY, steps.HOURLY_INPUTS)),
        ("occasion", "i4", (occasions.SLOTS,)),
        ("occasion_day", "i4", (occasions.SLOTS,)),
        ("occasion_effect", "f4", (occasions.SLOTS, width(occasions.INPUTS))),
    ],
    align=True,
)


@borrowing
@kernel
def _expect(
    state: State,
    frame: Frame,
    smoothed: Floats,
    first: int,
    end: int,
    expected: Floats,
    effects: Floats,
    room: Singles,
) -> None:
    """The first stage for the indices from `first` up to `end`. Leaves the last one's inputs at the start of `room`."""
    x, of_occasion = room[: structure.INPUTS], room[structure.INPUTS :]
    slot, off, cos, sin = -1, False, 0.0, 0.0
    for t in range(first, end):
        hour = frame.origin + t
        if t == first or hour % HOURS_PER_DAY == 0:
            day = hour // HOURS_PER_DAY
            structure.calendar_inputs(frame, day, x)
            slot = occasions.slot_of(state.occasion, occasions.occasion_of(frame.holidays, day))
            off = is_off(frame.holidays, day)
            cos, sin = season(day)
        structure.weather_inputs(frame.temperature[t], smoothed[:, t], off, cos, sin, x)
        effects[t] = occasions.effect(state.occasion_effect[slot], frame.z, t, hour, of_occasion) if slot >= 0 else 0.0
        expected[t] = predict(state.structure_by_hour[hour % HOURS_PER_DAY], x) + effects[t]


@borrowing
@kernel
def _remember(recent: Singles, value: float) -> None:
    for i in range(RECENT - 1):
        recent[i] = recent[i + 1]
    recent[RECENT - 1] = value


@kernel
def _learn_occasion(state: State, frame: Frame, loads: Floats, residual: Floats) -> None:
    day = (frame.origin + LAST) // HOURS_PER_DAY
    occasion = occasions.occasion_of(frame.holidays, day)
    if occasion == 0 and math.isfinite(loads[LAST]):
        surprise = residual[LAST] - state.ordinary_level
        state.ordinary_error += (abs(surprise) - state.ordinary_error) / 500
        state.ordinary_level += surprise / 72
    if occasion == 0 or (frame.origin + LAST) % HOURS_PER_DAY != HOURS_PER_DAY - 1:
        return
    slot = occasions.slot_of(state.occasion, occasion)
    if slot < 0:
        slot = 0
        for other in range(occasions.SLOTS):
            slot = other if state.occasion_day[other] < state.occasion_day[slot] else slot
        state.occasion_effect[slot] = 0
    state.occasion[slot], state.occasion_day[slot] = occasion, day
    surprises = np.empty(HOURS_PER_DAY)
    for k in range(HOURS_PER_DAY):
        surprises[k] = (
            residual[PAST - HOURS_PER_DAY + k] - state.ordinary_level
            if math.isfinite(loads[PAST - HOURS_PER_DAY + k])
            else np.nan
        )
    occasions.learn_day(
        state.occasion_effect[slot], frame.z, PAST - HOURS_PER_DAY, surprises, day, max(state.ordinary_error, 1e-3)
    )


@kernel
def _learn_ahead(state: State, covariances: Singles, frame: Frame, residual: Floats, effects: Floats) -> None:
    hour = frame.origin + LAST
    x, of_part = np.empty(ahead.INPUTS, np.float32), np.empty(ahead.INPUTS, np.float32)
    for lead in range(ahead.LEAD_COUNT):
        slot = ahead.RING_STARTS[lead] + hour % ahead.LEADS[lead]
        expected, stepped = float(state.pending_expected[slot]), float(state.pending_stepped[slot])
        if math.isfinite(expected):
            last = LAST - ahead.LEADS[lead]
            rise = ahead.issue_inputs(frame, residual, last, x)
            ahead.target_inputs(frame, residual, effects, last, LAST, rise, expected, stepped, x)
            target, guess = frame.z[LAST] - expected, predict(state.ahead_pooled[lead], x)
            track(state.ahead_pooled[lead], x, target, ahead.POOLED_MEMORY_HOURS, ahead.ROBUST_PAST, 0.0)
            for i in range(ahead.INPUTS):
                of_part[i] = ahead.PART_SHARE * x[i]
            coefficients = state.ahead_by_part[hour % HOURS_PER_DAY // ahead.PART_HOURS, lead]
            own = covariances[lead * PART_COVARIANCES_SHAPE[1] : (lead + 1) * PART_COVARIANCES_SHAPE[1]]
            track_apart(coefficients, own, of_part, target - guess, ahead.PART_MEMORY_HOURS, ahead.ROBUST_PAST)


@kernel
def _learn_structure(state: State, own: State, hour: int, x: Singles, target: float) -> None:
    equation = PackedEquation(
        state.structure_by_hour[hour % HOURS_PER_DAY], own.structure_high[:], own.structure_low[:]
    )
    track_packed(equation, x, target, structure.MEMORY_DAYS, structure.ROBUST_PAST, structure.LEVEL_DRIFT)


@kernel
def _learn_step(state: State, own: State, hour: int, target: float) -> None:
    track(state.step_pooled[:], state.pooled_inputs[:], target, steps.POOLED_MEMORY_HOURS, steps.ROBUST_PAST, 0.0)
    remainder = target - state.pooled_step
    equation = PackedEquation(state.step_by_hour[hour % HOURS_PER_DAY], own.step_high[:], own.step_low[:])
    track_packed(equation, state.hourly_inputs[:], remainder, steps.HOURLY_MEMORY_DAYS, steps.ROBUST_PAST, 0.0)


@kernel
def _step_on(
    state: State, weights: Singles, frame: Frame, smoothed: Floats, expected: Floats, residual: Floats
) -> None:
    """The second stage: extend the loads and residuals by `STEPPED_HOURS`. The first step's inputs are kept."""
    pooled, hourly = np.empty(steps.POOLED_INPUTS, np.float32), np.empty(steps.HOURLY_INPUTS, np.float32)
    rough = 0.7 * roughness(residual, LAST, HOURS_PER_DAY)
    for t in range(PAST, PAST + STEPPED_HOURS):
        steps.pooled_inputs(frame, expected, residual, t, learned_step(weights, frame, t), rough, pooled)
        guess = predict(state.step_pooled[:], pooled)
        steps.hourly_inputs(frame, residual, smoothed, t, pooled, guess, hourly)
        frame.z[t] = frame.z[t - 1] + guess + predict(state.step_by_hour[(frame.origin + t) % HOURS_PER_DAY], hourly)
        residual[t] = frame.z[t] - expected[t]
        if t == PAST:
            state.pooled_step = guess
            copy_into(pooled, state.pooled_inputs[:])
            copy_into(hourly, state.hourly_inputs[:])


@borrowing
@kernel
def _forecast(
    state: State, frame: Frame, expected: Floats, residual: Floats, effects: Floats, is_read: bool, x: Singles
) -> None:
    """The third stage, on the working scale. A forecast made from a missing hour is not learned from."""
    rise = ahead.issue_inputs(frame, residual, LAST, x)
    state.forecast[0] = frame.z[PAST]
    for k in range(1, HORIZON):
        t, stepped = PAST + k, residual[PAST + min(k, STEPPED_HOURS - 1)]
        ahead.target_inputs(frame, residual, effects, LAST, t, rise, expected[t], stepped, x)
        by_part = state.ahead_by_part[(frame.origin + t) % HOURS_PER_DAY // ahead.PART_HOURS]
        state.forecast[k] = expected[t]
        for lead, share in ((ahead.BELOW[k], 1 - ahead.SHARE_ABOVE[k]), (ahead.BELOW[k] + 1, ahead.SHARE_ABOVE[k])):
            state.forecast[k] += share * (
                predict(state.ahead_pooled[lead], x) + ahead.PART_SHARE * predict(by_part[lead], x)
            )
            if ahead.LEADS[lead] == k + 1:
                slot = ahead.RING_STARTS[lead] + (frame.origin + t) % (k + 1)
                state.pending_expected[slot] = expected[t] if is_read else np.nan
                state.pending_stepped[slot] = stepped


@kernel
def advance(
    stored: Stored,
    hour_covariances: Stored,
    part_covariances: Singles,
    weights: Singles,
    end: int,
    loads: Floats,
    temperatures: Floats,
    holidays: Holidays,
    summer_time: NDArray[np.bool_],
    level: float,
) -> None:
    """Take in the last of the `PAST` loads before hour `end`. The temperatures, in °C, go on for `HORIZON` hours."""
    state, z, tens, hour = stored[0], np.empty(PAST + HORIZON), np.empty(PAST + HORIZON), end - 1
    for t in range(PAST - RECENT, len(tens)):
        tens[t] = 0.1 * temperatures[t]
    frame = Frame(end - PAST, z, tens, holidays, summer_time)
    is_read = math.isfinite(loads[LAST])
    to_scale(loads, state.unit * level, state.offset, z)
    _remember(state.foreseen, state.forecast[0])
    for i in range(RECENT):
        if math.isnan(z[PAST - RECENT + i]):
            z[PAST - RECENT + i] = state.foreseen[i]
    fill_gaps(z[:PAST])

    smoothed = structure.smooth_temperatures(frame.temperature, PAST)
    expected, residual, effects = np.zeros(len(z)), np.zeros(len(z)), np.zeros(len(z))
    room = np.empty(structure.INPUTS + occasions.INPUTS, np.float32)
    _expect(state, frame, smoothed, LAST, PAST, expected, effects, room)
    _remember(state.expected, expected[LAST])
    _remember(state.effects, effects[LAST])
    for i in range(RECENT):
        t = PAST - RECENT + i
        expected[t] = state.expected[i] if math.isfinite(state.expected[i]) else z[t]
        residual[t], effects[t] = z[t] - expected[t], state.effects[i]

    if is_read:
        _learn_structure(state, hour_covariances[0], hour, room[: structure.INPUTS], z[LAST])
        _learn_ahead(state, part_covariances, frame, residual, effects)
        if math.isfinite(loads[LAST - 1]) and math.isfinite(state.foreseen[RECENT - 1]):
            _learn_step(state, hour_covariances[0], hour, step(z, LAST))
    _learn_occasion(state, frame, loads, residual)

    _expect(state, frame, smoothed, PAST, PAST + HORIZON, expected, effects, room)
    _step_on(state, weights, frame, smoothed, expected, residual)
    _forecast(state, frame, expected, residual, effects, is_read, room[: ahead.INPUTS])
    keep_in_range(state.forecast[:], z[:PAST])


@borrowing
@kernel
def forecast_loads(stored: Stored, level: float, out: Floats) -> None:
    state = stored[0]
    for k in range(len(out)):
        out[k] = to_load(state.forecast[k], state.unit * level, state.offset) if state.unit else np.nan
