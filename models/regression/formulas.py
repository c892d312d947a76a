"""What the features' formulas are written with: looks back along an hourly series, degrees, and cycles."""

from collections.abc import Callable

import numpy as np

from models.arrays import Floats
from models.jit.kernel import borrowing, kernel, vector_kernel
from models.periods import HOURS_PER_DAY, HOURS_PER_WEEK, HOURS_PER_YEAR

# A loop below that slices its series first does so to count up from zero. Numba then leaves out its check for a
# negative index, which would keep the loop from using vector instructions.


@borrowing
@vector_kernel
def mean(series: Floats, last: int, hours: int) -> float:
    """Over the `hours` up to and including `last`."""
    span = series[last - hours + 1 :]
    total = 0.0
    for i in range(hours):
        total += span[i]
    return total / hours


@borrowing
@kernel
def daily_mean(series: Floats, last: int) -> float:
    """Over the same hour of the seven days up to and including `last`."""
    week = series[last - 6 * HOURS_PER_DAY :]
    total = 0.0
    for day in range(7):
        total += week[HOURS_PER_DAY * day]
    return total * (1 / 7)


@borrowing
@kernel
def weekly_median(series: Floats, t: int) -> float:
    """Over the same hour of the four weeks before `t`: the mean of the two that are neither highest nor lowest."""
    a = series[t - HOURS_PER_WEEK]
    b = series[t - 2 * HOURS_PER_WEEK]
    c = series[t - 3 * HOURS_PER_WEEK]
    d = series[t - 4 * HOURS_PER_WEEK]
    return float(a + b + c + d - max(a, b, c, d) - min(a, b, c, d)) / 2


@borrowing
@kernel
def step(series: Floats, t: int) -> float:
    """The step into `t`, from the hour before."""
    return float(series[t] - series[t - 1])


@borrowing
@kernel
def daily_step(series: Floats, t: int) -> float:
    """The mean step into the same hour on the seven days before `t`."""
    return daily_mean(series, t - HOURS_PER_DAY) - daily_mean(series, t - HOURS_PER_DAY - 1)


@borrowing
@kernel
def weekly_step(series: Floats, t: int) -> float:
    """The mean step into the same hour of the four weeks before `t`."""
    month = series[t - 4 * HOURS_PER_WEEK - 1 :]
    total = 0.0
    for week in range(4):
        total += step(month, HOURS_PER_WEEK * week + 1)
    return total / 4


@borrowing
@vector_kernel
def roughness(series: Floats, last: int, lag: int) -> float:
    """The mean absolute difference between a step and the one `lag` hours before, over the week up to `last`."""
    now = series[last - HOURS_PER_WEEK :]
    then = series[last - HOURS_PER_WEEK - lag :]
    total = 0.0
    for i in range(HOURS_PER_WEEK):
        total += abs(now[i + 1] - now[i] - then[i + 1] + then[i])
    return total / HOURS_PER_WEEK


@kernel
def same_hour_known(last: int, t: int) -> int:
    """The latest hour at the time of day of `t` that is not after `last`, for a `t` up to two days after it."""
    return t - (HOURS_PER_DAY if t - last <= HOURS_PER_DAY else 2 * HOURS_PER_DAY)


@kernel
def clip(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


# These three give zero for NaN, so that a meter without weather needs no equations of its own.


@kernel
def above(value: float, threshold: float) -> float:
    """How far above the threshold, if at all. Of a temperature, these are cooling degrees."""
    return value - threshold if value > threshold else 0.0


@kernel
def below(value: float, threshold: float) -> float:
    """How far below the threshold, if at all. Of a temperature, these are heating degrees."""
    return threshold - value if value < threshold else 0.0


@kernel
def departure(value: float, reference: float) -> float:
    return 0.0 if np.isnan(value) else value - reference


def degrees_name(side: Callable[[float, float], float], celsius: float) -> str:
    """What a temperature `above` or `below` a threshold is called."""
    return f"{'cooling' if side is above else 'heating'} degrees {side.__name__} {celsius:g} °C"


# Cosines and sines are looked up. Four years are a whole number of days.
_DAYS_PER_LEAP_CYCLE = round(4 * HOURS_PER_YEAR / HOURS_PER_DAY)
_YEAR_ANGLES = 2 * np.pi * np.arange(_DAYS_PER_LEAP_CYCLE) * HOURS_PER_DAY / HOURS_PER_YEAR
_YEAR_COS, _YEAR_SIN = np.cos(_YEAR_ANGLES), np.sin(_YEAR_ANGLES)
_DAY_ANGLES = 2 * np.pi * np.arange(HOURS_PER_DAY) / HOURS_PER_DAY
_DAY_COS, _DAY_SIN = np.cos(_DAY_ANGLES), np.sin(_DAY_ANGLES)


@kernel
def year_cos(day: int, harmonic: int) -> float:
    """The cosine of the time of year, which is 1 at New Year. It goes round `harmonic` times a year."""
    return float(_YEAR_COS[harmonic * day % _DAYS_PER_LEAP_CYCLE])


@kernel
def year_sin(day: int, harmonic: int) -> float:
    return float(_YEAR_SIN[harmonic * day % _DAYS_PER_LEAP_CYCLE])


@kernel
def day_cos(hour: int, harmonic: int) -> float:
    """The cosine of the time of day, which is 1 at midnight. It goes round `harmonic` times a day."""
    return float(_DAY_COS[harmonic * hour % HOURS_PER_DAY])


@kernel
def day_sin(hour: int, harmonic: int) -> float:
    return float(_DAY_SIN[harmonic * hour % HOURS_PER_DAY])
