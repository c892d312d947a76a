"""What each named holiday, the days beside it, and each date around New Year add to the expected load.

An occasion has a small equation of its own: how far the day goes toward a Sunday, and a smooth curve over the day.
It is learned when the day is over, so that it describes earlier years alone.
"""

import math
from typing import NamedTuple

import numpy as np

from models.arrays import Floats, Singles, State
from models.days import MONDAY, SUNDAY, from_new_year, weekday
from models.jit.kernel import borrowing, kernel
from models.numerics.tracking import PRIOR_VARIANCE, correct, parts_of, predict
from models.periods import HOURS_PER_DAY, HOURS_PER_WEEK
from models.regression.features import HOLIDAY, PER_ONE, PER_Z, Feature, FeatureTable
from models.regression.formulas import day_cos, day_sin
from models.regression.frame import LAST, PAST, Frame
from models.timeline import Holidays

# The state has room for this many occasions. A new one takes the slot of the one that was seen longest ago.
SLOTS = 72
NO_SLOT = -1
# A day's residuals are far from independent, so this many hours count as one observation.
HOURS_PER_OBSERVATION = 8.0
# Each year the variances grow by this much, up to the prior.
INFLATION = 1.2
# An occasion is measured against the level and the error, in z, of the residuals on ordinary days.
LEVEL_MEMORY_HOURS, ERROR_MEMORY_HOURS = 72, 500
STARTING_ERROR, LEAST_ERROR = 0.03, 1e-3
COMPARED_WEEKS = 3

# An occasion's number is stored. It is a holiday's code, or one of these plus a code or a date.
ORDINARY = 0
_AFTER, _BEFORE, _BY_DATE = 1 << 16, 2 << 16, 3 << 16
# From 22 December to 4 January, each date is an occasion.
DAYS_BEFORE_NEW_YEAR, DAYS_AFTER_NEW_YEAR = 10, 3


class OccasionTerms(NamedTuple):
    """What the formulas may use."""

    z: Floats
    t: int
    hour: int


@borrowing
@kernel
def _way_to_sunday(z: Floats, t: int, hour: int) -> float:
    """How far this hour of recent Sundays lay above this hour of this weekday."""
    day = weekday(hour // HOURS_PER_DAY)
    if day == SUNDAY:
        return 0.0
    sunday = t - HOURS_PER_DAY * (day + 1)
    if day == MONDAY:
        # Yesterday may not be known yet.
        sunday -= HOURS_PER_WEEK
    way = 0.0
    for weeks in range(COMPARED_WEEKS):
        way += (z[sunday - HOURS_PER_WEEK * weeks] - z[t - HOURS_PER_WEEK * (weeks + 1)]) / COMPARED_WEEKS
    return way


FEATURES = FeatureTable(
    Feature("the way to a Sunday", HOLIDAY, 0.5, PER_Z, lambda z, t, hour: _way_to_sunday(z, t, hour)),
    Feature("level", HOLIDAY, 0.03, PER_ONE, lambda: 1.0),
    Feature("daily cosine", HOLIDAY, 0.015, PER_ONE, lambda hour: day_cos(hour, 1)),
    Feature("daily sine", HOLIDAY, 0.015, PER_ONE, lambda hour: day_sin(hour, 1)),
    Feature("half-day cosine", HOLIDAY, 0.008, PER_ONE, lambda hour: day_cos(hour, 2)),
    Feature("half-day sine", HOLIDAY, 0.008, PER_ONE, lambda hour: day_sin(hour, 2)),
)
FEATURE_COUNT = len(FEATURES)
_write_features = FEATURES.writer(OccasionTerms)


@borrowing
@kernel
def occasion_of(holidays: Holidays, day: int) -> int:
    """A number that is the same each year for the same occasion, or `ORDINARY`."""
    if holidays[day]:
        return int(holidays[day])
    if -DAYS_BEFORE_NEW_YEAR <= from_new_year(day) <= DAYS_AFTER_NEW_YEAR:
        return _BY_DATE + from_new_year(day) + DAYS_BEFORE_NEW_YEAR
    if holidays[day - 1]:
        return _AFTER + int(holidays[day - 1])
    if holidays[day + 1]:
        return _BEFORE + int(holidays[day + 1])
    return ORDINARY


@borrowing
@kernel
def slot_of(state: State, occasion: int) -> int:
    """`NO_SLOT` for an ordinary day, or an occasion that has not been seen."""
    if occasion != ORDINARY:
        for slot in range(SLOTS):
            if state.occasion[slot] == occasion:
                return slot
    return NO_SLOT


@borrowing
@kernel
def effect(state: State, slot: int, frame: Frame, t: int, x: Singles) -> float:
    """What the occasion in `slot` adds to the hour `t`. `x` is room for the features."""
    _write_features(OccasionTerms(frame.z, t, frame.origin + t), x)
    return predict(state.occasion_effect[slot], x)


@kernel
def learn(state: State, frame: Frame, loads: Floats, residual: Floats) -> None:
    """Take in the hour just read. `loads` are as read, and tell which hours are missing."""
    day, time_of_day = divmod(frame.origin + LAST, HOURS_PER_DAY)
    occasion = occasion_of(frame.holidays, day)
    if occasion == ORDINARY:
        if math.isfinite(loads[LAST]):
            surprise = residual[LAST] - state.ordinary_level
            state.ordinary_error += (abs(surprise) - state.ordinary_error) / ERROR_MEMORY_HOURS
            state.ordinary_level += surprise / LEVEL_MEMORY_HOURS
    elif time_of_day == HOURS_PER_DAY - 1:
        slot = slot_of(state, occasion)
        if slot == NO_SLOT:
            slot = _free_oldest_slot(state)
        state.occasion[slot] = occasion
        state.occasion_day[slot] = day
        _learn_day(state, state.occasion_effect[slot], frame, loads, residual)


@kernel
def _free_oldest_slot(state: State) -> int:
    oldest = 0
    for slot in range(SLOTS):
        if state.occasion_day[slot] < state.occasion_day[oldest]:
            oldest = slot
    state.occasion_effect[oldest] = 0
    return oldest


@kernel
def _learn_day(state: State, equation: Singles, frame: Frame, loads: Floats, residual: Floats) -> None:
    """Learn from the day that has just ended."""
    before = equation.copy()
    diagonal = parts_of(equation, FEATURE_COUNT).diagonal
    for j in range(FEATURE_COUNT):
        diagonal[j] = min(diagonal[j] * INFLATION, PRIOR_VARIANCE) if diagonal[j] else PRIOR_VARIANCE

    noise_variance = HOURS_PER_OBSERVATION * max(state.ordinary_error, LEAST_ERROR) ** 2
    x = np.empty(FEATURE_COUNT, np.float32)
    for t in range(PAST - HOURS_PER_DAY, PAST):
        if math.isfinite(loads[t]):
            _write_features(OccasionTerms(frame.z, t, frame.origin + t), x)
            # The residual is what was left after the effect as it was known before the day.
            whole_effect = residual[t] - state.ordinary_level + predict(before, x)
            correct(equation, x, whole_effect - predict(equation, x), noise_variance)
