"""The series that the equations read, side by side, and ways to look back along them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats, Singles
from models.jit.kernel import borrowing, kernel, vector_kernel
from models.timeline import HORIZON, HOURS_PER_DAY, HOURS_PER_WEEK, Holidays

# Hours of load, and of residuals and temperature, that the inputs reach back to.
PAST = 4 * HOURS_PER_WEEK + HORIZON + 2
RECENT = 10 * HOURS_PER_DAY


class Frame(NamedTuple):
    """Index `t` of each series is the hour `origin + t`. Temperatures are in tens of °C, and NaN without weather."""

    origin: int
    # The load on the working scale, gaps filled.
    z: Floats
    temperature: Floats
    holidays: Holidays
    summer_time: NDArray[np.bool_]


@borrowing
@vector_kernel
def mean(series: Floats, last: int, hours: int) -> float:
    """Over the `hours` up to and including `last`."""
    span, total = series[last - hours + 1 :], 0.0
    for i in range(hours):
        total += span[i]
    return total / hours


@borrowing
@kernel
def daily_mean(series: Floats, last: int) -> float:
    """Over the same hour of the seven days up to and including `last`."""
    week, total = series[last - 6 * HOURS_PER_DAY :], 0.0
    for day in range(7):
        total += week[HOURS_PER_DAY * day]
    return total * (1 / 7)


@borrowing
@kernel
def weekly_median(series: Floats, t: int) -> float:
    """Over the same hour of the four weeks before `t`."""
    a, b, c, d = (
        series[t - HOURS_PER_WEEK],
        series[t - 2 * HOURS_PER_WEEK],
        series[t - 3 * HOURS_PER_WEEK],
        series[t - 4 * HOURS_PER_WEEK],
    )
    return float(a + b + c + d - max(a, b, c, d) - min(a, b, c, d)) / 2


@borrowing
@kernel
def step(series: Floats, t: int) -> float:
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
    month, total = series[t - 4 * HOURS_PER_WEEK - 1 :], 0.0
    for week in range(4):
        total += step(month, HOURS_PER_WEEK * week + 1)
    return total / 4


@borrowing
@vector_kernel
def roughness(series: Floats, last: int, lag: int) -> float:
    """The mean absolute difference between a step and the one `lag` hours before, over the week up to `last`."""
    now, then = series[last - HOURS_PER_WEEK :], series[last - HOURS_PER_WEEK - lag :]
    total = 0.0
    for i in range(HOURS_PER_WEEK):
        total += abs(now[i + 1] - now[i] - then[i + 1] + then[i])
    return total / HOURS_PER_WEEK


@kernel
def above(temperature: float, knot: float) -> float:
    """Zero without weather."""
    return temperature - knot if temperature > knot else 0.0


@kernel
def below(temperature: float, knot: float) -> float:
    """Zero without weather."""
    return knot - temperature if temperature < knot else 0.0


@kernel
def departure(temperature: float, usual: float) -> float:
    """Zero without weather."""
    return 0.0 if np.isnan(temperature) else temperature - usual


@kernel
def put(inputs: Singles, at: int, values: tuple[float, ...]) -> int:
    """Write `values` from `at` on, and return where the next go."""
    for i in range(len(values)):
        inputs[at + i] = values[i]
    return at + len(values)
