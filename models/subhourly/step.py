"""The step into the next interval.

    step = curve's step − pull × gap + features · coefficients + Σ trust × correction

One equation is pooled over all times. Three corrections are then learned from its errors: one for the slot, one for the
block of the day, and one for the place in the hour. There are too many of them to keep covariances, so each is a Kalman
filter with only variances. They overfit a rough meter, and a last equation learns how far to trust each.
"""

import math
from typing import NamedTuple

import numpy as np

from models.arrays import Floats, Singles, State, Stored
from models.days import SATURDAY
from models.jit.kernel import borrowing, kernel, vector_kernel
from models.numerics.tracking import STARTING_ERROR, predict, track
from models.periods import HOURS_PER_DAY
from models.subhourly.curve import curves_at, group_of, in_errors, index_of
from models.subhourly.errors import expected_error
from models.subhourly.features import (
    CORRECTING,
    OF_SLOT,
    STEP,
    CorrectionTerms,
    StepTerms,
    write_correction,
    write_step,
)
from models.subhourly.screening import jump_limit
from models.subhourly.state import BLOCK_HOURS, BLOCKS, DAY_GROUPS, READ

STEP_COUNT, SLOT_COUNT, CORRECTING_COUNT = len(STEP), len(OF_SLOT), len(CORRECTING)
# The share of the gap that is left after an hour, until the equation knows better.
STARTING_GAP_LEFT = 0.4
# The prior variances of the corrections by slot, and by block or place, as shares of the tables'.
SLOT_VARIANCE, PART_VARIANCE = 0.25, 0.025
STARTING_TRUST, TRUST_PRIOR = 0.7, 0.3
# Memories in days: of the pooled equation and the trust, and of the corrections.
EQUATION_DAYS, CORRECTION_DAYS = 70, 200
# And of the profiles: on all days, by day group, and by day type.
STEP_DAYS, MISS_DAYS, RECENT_MISS_DAYS = (3, 8), (30, 12, 10), 4
# In expected errors: from where a correction's error counts by its size and not its square, and the largest surprise.
ROBUST_PAST, LARGEST_SURPRISE = 0.5, 3.0
# The variance of noise whose mean absolute size is one.
NOISE_VARIANCE = 1.5
# Bounds on the terms `height` and `unrest`.
MOST_HEIGHT, MOST_UNREST = 4.0, 2.0


class Step(NamedTuple):
    """A forecast of the interval after one that was read, with what is needed to learn from it."""

    last: float
    forecast: float
    terms: StepTerms
    # How far the load has jumped from the curve, which is then moved along with it. Mostly 0.
    offset: float
    # What the pooled equation adds to, and the unit of the features and of what they give.
    starting_step: float
    unit: float
    x: Singles
    correcting: Singles
    corrections: Singles


@borrowing
@kernel
def _step_into(core: State, hours: Stored, slots: Stored, weights: Floats, position: int, limit: float) -> float:
    """A past step. The curve's stands in for one that is unknown, or was a jump."""
    slot, before = slots[position % len(slots)], slots[(position - 1) % len(slots)]
    if slot.status == READ and before.status == READ and abs(float(slot.load) - before.load) <= limit:
        return float(slot.load) - float(before.load)
    return curves_at(core, hours, weights, position)[0] - curves_at(core, hours, weights, position - 1)[0]


@borrowing
@kernel
def _terms_of(core: State, hours: Stored, slots: Stored, weights: Floats, position: int) -> tuple[StepTerms, float]:
    """Also returns the offset."""
    hour, place = divmod(position, len(weights))
    kind, errors, limit = hours[index_of(core, hour)].day_type, core.errors, jump_limit(core, hour)
    slot, after = slots[position % len(slots)], slots[(position + 1) % len(slots)]
    before, second = slots[(position - 1) % len(slots)], slots[(position - 2) % len(slots)]
    curve, earlier = curves_at(core, hours, weights, position)
    curve_before, earlier_before = curves_at(core, hours, weights, position - 1)
    last, group, scale = np.float64(before.load), group_of(kind), expected_error(core, hour)
    offset = last - curve_before if abs(last - curve_before) > limit else 0.0
    curve_step, step_after = curve - curve_before, curves_at(core, hours, weights, position + 1)[0] - curve
    if offset:
        # The hourly models may have taken in part of the jump, and then their curve says nothing of the step.
        curve_step = step_after = earlier - earlier_before
    height = (last - core.week.mean) / core.week.spread if core.week.spread > 0 else 0.0
    unrest = math.log(scale / errors.typical) if scale > 0 else 0.0
    terms = StepTerms(
        curve_step=curve_step,
        curve_step_after=step_after,
        gap=last - offset - curve_before,
        earlier_step=earlier - earlier_before,
        earlier_gap=_bounded(last - offset - earlier_before, limit),
        step_1=_step_into(core, hours, slots, weights, position - 1, limit),
        step_2=_step_into(core, hours, slots, weights, position - 2, limit),
        step_3=_step_into(core, hours, slots, weights, position - 3, limit),
        step_4=_step_into(core, hours, slots, weights, position - 4, limit),
        recent=float(slot.steps[0]),
        recent_1=float(before.steps[0]),
        recent_after=float(after.steps[0]),
        usual=float(slot.steps[group]),
        usual_1=float(before.steps[group]),
        usual_2=float(second.steps[group]),
        usual_after=float(after.steps[group]),
        miss=float(slot.misses[0]),
        group_miss=float(slot.misses[group]),
        weekday_miss=float(slot.misses[1 + DAY_GROUPS + kind]),
        recent_miss=float(slot.recent_miss),
        shape_step=float(slot.departures[0] - before.departures[0]),
        group_shape_step=float(slot.departures[group] - before.departures[group]),
        scale=scale,
        typical=errors.typical,
        height=_bounded(height, MOST_HEIGHT),
        unrest=_bounded(unrest, MOST_UNREST),
        persistence=errors.persistence,
        starts_hour=place == 0,
    )
    return terms, offset


@kernel
def _parts_at(position: int, per_hour: int) -> tuple[int, int]:
    """Where the corrections of an interval's block and of its place are."""
    return position // (per_hour * BLOCK_HOURS) % BLOCKS, BLOCKS + position % per_hour


@kernel
def forecast_step(core: State, hours: Stored, slots: Stored, parts: Stored, weights: Floats, position: int) -> Step:
    """Forecast the interval at `position`. The one before it must have been read."""
    per_hour, raw = len(weights), np.empty(CORRECTING_COUNT)
    terms, offset = _terms_of(core, hours, slots, weights, position)
    x, correcting = np.empty(STEP_COUNT, np.float32), np.empty(CORRECTING_COUNT, np.float32)

    # Weighing restless times less is what least squares asks for, and weighing all alike what the mean error does.
    write_step(terms, raw)
    unit = in_errors(raw, math.sqrt(terms.scale * terms.typical), 0.0, x)
    starting_step = terms.curve_step - (1 - STARTING_GAP_LEFT ** (1 / per_hour)) * terms.gap
    step = starting_step + unit * predict(core.step_equation, x)

    hour = hours[index_of(core, position // per_hour)]
    known = CorrectionTerms(
        step=step,
        curve_step=terms.curve_step,
        curve_step_after=terms.curve_step_after,
        gap=terms.gap,
        step_1=terms.step_1,
        recent=terms.recent,
        usual=terms.usual,
        typical=terms.typical,
        height=terms.height,
        temperature=core.temperature,
        is_off=hour.day_type >= SATURDAY,
        is_summer=hour.is_summer,
    )
    write_correction(known, raw)
    for i in range(CORRECTING_COUNT):
        correcting[i] = x[i + STEP_COUNT - CORRECTING_COUNT] if i >= SLOT_COUNT else raw[i] / unit if unit > 0 else 0.0
    block, place = _parts_at(position, per_hour)
    corrections = np.empty(3, np.float32)
    corrections[0] = predict(slots[position % len(slots)].correction.coefficients, correcting[:SLOT_COUNT])
    corrections[1] = predict(parts[block].coefficients, correcting)
    corrections[2] = predict(parts[place].coefficients, correcting)
    for i in range(len(corrections)):
        step += unit * corrections[i] * (STARTING_TRUST + TRUST_PRIOR * core.trust_equation[i])
    last = np.float64(slots[(position - 1) % len(slots)].load)
    return Step(last, last + step, terms, offset, starting_step, unit, x, correcting, corrections)


@kernel
def learn_step(core: State, hours: Stored, slots: Stored, parts: Stored, step: Step, load: float) -> None:
    """Learn from the load at `core.position`."""
    per_hour, terms, change = len(parts) - BLOCKS, step.terms, load - step.last
    slot = slots[core.position % len(slots)]
    if step.unit > 0 and abs(change) < 1e6 * step.unit:
        target, corrections = (change - step.starting_step) / step.unit, step.corrections
        error, memory = target - predict(core.step_equation, step.x), float(EQUATION_DAYS * len(slots))
        corrected = corrections[0] + corrections[1] + corrections[2]
        track(core.step_equation, step.x, target, memory, 1.0, 0.0)

        block, place = _parts_at(core.position, per_hour)
        x, left = step.correcting, error - corrected
        variance = NOISE_VARIANCE * STARTING_ERROR * max(abs(left), ROBUST_PAST * STARTING_ERROR)
        variance += SLOT_VARIANCE * _doubt(slot.correction.certainty, x)
        variance += PART_VARIANCE * (_doubt(parts[block].certainty, x) + _doubt(parts[place].certainty, x))
        _correct(slot.correction.coefficients, slot.correction.certainty, x, left, SLOT_VARIANCE / variance, 1)
        for part in (block, place):
            daily = BLOCK_HOURS * per_hour if part == block else HOURS_PER_DAY
            _correct(parts[part].coefficients, parts[part].certainty, x, left, PART_VARIANCE / variance, daily)

        for i in range(len(corrections)):
            corrections[i] *= TRUST_PRIOR
        track(core.trust_equation, corrections, error - STARTING_TRUST * corrected, memory, 1.0, 0.0)

    if terms.scale > 0:
        both = _bounded((change - terms.usual) / terms.scale, LARGEST_SURPRISE)
        both *= _bounded((terms.step_1 - terms.usual_1) / terms.scale, LARGEST_SURPRISE)
        core.errors.persistence += (both - core.errors.persistence) / (len(slots) / 2)
    _learn_profiles(slot, hours[index_of(core, core.position // per_hour)].day_type, change, change - terms.curve_step)


@kernel
def _bounded(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


@borrowing
@vector_kernel
def _doubt(certainty: Singles, x: Singles) -> float:
    """The variance of a correction, in units of its prior variance."""
    total = np.float32(0)
    for i in range(len(certainty)):
        total += (np.float32(1) - certainty[i]) * x[i] * x[i]
    return float(total)


@borrowing
@vector_kernel
def _correct(coefficients: Singles, certainty: Singles, x: Singles, error: float, gain: float, daily: int) -> None:
    """Update a correction that learns `daily` times a day. `gain` is its prior variance over the error's."""
    inflation, one = np.float32(1 + 1 / (CORRECTION_DAYS * daily)), np.float32(1)
    for i in range(len(coefficients)):
        variance = one - certainty[i]
        share = np.float32(gain) * variance * x[i]
        coefficients[i] += share * np.float32(error)
        certainty[i] = one - min(max(variance * (one - share * x[i]), np.float32(1e-4)) * inflation, one)


@borrowing
@kernel
def _learn_profiles(slot: State, kind: int, step: float, miss: float) -> None:
    for span, row in enumerate((0, group_of(kind), 1 + DAY_GROUPS + kind)):
        slot.days[row] = days = min(slot.days[row] + 1, MISS_DAYS[0])
        slot.misses[row] += (miss - slot.misses[row]) / min(days + 1, MISS_DAYS[span])
        if span < len(STEP_DAYS):
            slot.steps[row] += (step - slot.steps[row]) / min(days, STEP_DAYS[span])
    slot.recent_miss += (miss - slot.recent_miss) / RECENT_MISS_DAYS
