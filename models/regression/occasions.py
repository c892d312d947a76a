"""What each named holiday, the days beside it, and each date around New Year add to the expected load.

An occasion has a small equation of its own: how far the day goes toward a Sunday, and a smooth curve over the day.
It is learned when the day is over, so that it describes earlier years alone.
"""

import math

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats, Singles
from models.days import MONDAY, SUNDAY, from_new_year, weekday
from models.jit.kernel import borrowing, kernel
from models.numerics.tracking import correct, parts_of, predict
from models.regression.cycles import CLOCK
from models.regression.frame import put
from models.timeline import HOURS_PER_DAY, HOURS_PER_WEEK, Holidays

SLOTS = 72
INPUTS = 6
# A day's residuals are far from independent, so this many hours count as one observation.
HOURS_PER_OBSERVATION = 8.0
# Each year the variances grow by this much, up to the prior.
INFLATION = 1.2
_AFTER, _BEFORE, _BY_DATE = 1 << 16, 2 << 16, 3 << 16


@borrowing
@kernel
def occasion_of(holidays: Holidays, day: int) -> int:
    """A number that is the same each year for the same occasion, or 0 for an ordinary day."""
    if holidays[day]:
        return int(holidays[day])
    if -10 <= from_new_year(day) <= 3:
        return _BY_DATE + from_new_year(day) + 10
    if holidays[day - 1]:
        return _AFTER + int(holidays[day - 1])
    return _BEFORE + int(holidays[day + 1]) if holidays[day + 1] else 0


@borrowing
@kernel
def slot_of(occasions: NDArray[np.int32], occasion: int) -> int:
    """-1 for an ordinary day, or an occasion that has not been seen."""
    for slot in range(SLOTS if occasion else 0):
        if occasions[slot] == occasion:
            return slot
    return -1


@borrowing
@kernel
def _inputs(z: Floats, t: int, hour: int, x: Singles) -> None:
    day, to_sunday = weekday(hour // HOURS_PER_DAY), 0.0
    for weeks in range(0 if day == SUNDAY else 3):
        # Yesterday may not be known yet.
        sunday = t - HOURS_PER_DAY * (day + 1) - HOURS_PER_WEEK * (weeks + (day == MONDAY))
        to_sunday += (z[sunday] - z[t - HOURS_PER_WEEK * (weeks + 1)]) / 3
    clock = CLOCK[hour % HOURS_PER_DAY]
    put(x, 0, (0.5 * to_sunday, 0.03, 0.015 * clock[0], 0.015 * clock[1], 0.008 * clock[2], 0.008 * clock[3]))


@borrowing
@kernel
def effect(equation: Singles, z: Floats, t: int, hour: int, x: Singles) -> float:
    """`x` is room for the inputs."""
    _inputs(z, t, hour, x)
    return predict(equation, x)


@kernel
def learn_day(equation: Singles, z: Floats, first: int, surprises: Floats, day: int, typical_error: float) -> None:
    """`surprises` are the residuals beyond the recent level, NaN where missing. `first` indexes the day's start."""
    x, before = np.empty(INPUTS, np.float32), equation.copy()
    diagonal = parts_of(equation, INPUTS).diagonal
    for j in range(INPUTS):
        diagonal[j] = min(diagonal[j] * INFLATION, 1.0) if diagonal[j] else 1.0
    for k in range(HOURS_PER_DAY):
        if math.isfinite(surprises[k]):
            _inputs(z, first + k, day * HOURS_PER_DAY + k, x)
            error = surprises[k] + predict(before, x) - predict(equation, x)
            correct(equation, x, error, HOURS_PER_OBSERVATION * typical_error**2)
