"""The second stage: the step from one hour to the next.

One equation for all hours adapts within weeks. One for each hour of the day corrects it over years.
"""

from models.arrays import Floats, Singles
from models.days import FRIDAY, SATURDAY, SUNDAY, day_group, day_type, is_off
from models.jit.kernel import borrowing, kernel
from models.regression.cycles import season
from models.regression.frame import Frame, above, below, daily_mean, daily_step, departure, mean, put, step, weekly_step
from models.timeline import HOURS_PER_DAY, HOURS_PER_WEEK

# The inputs that both equations have come first.
COMMON_INPUTS = 19
POOLED_INPUTS = COMMON_INPUTS + 20
HOURLY_INPUTS = COMMON_INPUTS + 23
POOLED_MEMORY_HOURS = 500.0
HOURLY_MEMORY_DAYS = 700.0
ROBUST_PAST = 1.3
# The hourly equation is expected to need this share of the pooled one's coefficients.
HOURLY_SHARE = 0.25


@borrowing
@kernel
def _step_on_like_days(frame: Frame, t: int) -> float:
    """The step into this hour on the last five days of the same group, the latest counting most."""
    day = (frame.origin + t) // HOURS_PER_DAY
    group, total, weights, weight = day_group(frame.holidays, day), 0.0, 1e-9, 1.0
    for back in range(1, 29):
        if day_group(frame.holidays, day - back) == group:
            total, weights, weight = (
                total + weight * step(frame.z, t - HOURS_PER_DAY * back),
                weights + weight,
                weight * 0.7,
            )
            if weight < 0.2:
                break
    return total / weights


@kernel
def _clip(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


@borrowing
@kernel
def pooled_inputs(
    frame: Frame, expected: Floats, residual: Floats, t: int, learned: float, rough: float, x: Singles
) -> None:
    """`learned` is the network's step, and `rough` the usual size of a residual's step."""
    z, last = frame.z, frame.z[t - 1]
    due, surprise, daily = step(expected, t), step(residual, t - 1), daily_step(z, t)
    at = put(x, 0, (0.01, 0.5 * learned, 0.4 * due, 0.3 * step(expected, t - 1), 0.3 * daily_step(residual, t)))
    at = put(
        x,
        at,
        (
            0.3 * step(z, t - 1),
            0.3 * step(z, t - 2),
            0.3 * step(z, t - HOURS_PER_DAY),
            0.3 * step(z, t - HOURS_PER_DAY - 1),
        ),
    )
    at = put(x, at, (0.3 * daily, 0.3 * weekly_step(z, t), 0.3 * _step_on_like_days(frame, t)))
    at = put(
        x, at, (0.1 * residual[t - 1], 0.05 * (last - mean(z, t - 1, HOURS_PER_DAY)), 0.3 * _clip(surprise, rough))
    )
    at = put(
        x,
        at,
        (0.2 * step(residual, t - HOURS_PER_DAY + 1), (last - z[t - HOURS_PER_DAY - 1]) * daily, residual[t - 1] * due),
    )
    at = put(x, at, (2 * surprise * abs(due),))

    at = put(
        x, at, (0.3 * step(expected, t - HOURS_PER_DAY), 0.3 * daily_step(residual, t - 1), 0.3 * daily_step(z, t - 1))
    )
    at = put(x, at, (0.3 * weekly_step(z, t - 1), 0.3 * _step_on_like_days(frame, t - 1), 0.3 * step(z, t - 3)))
    at = put(
        x,
        at,
        (0.3 * step(z, t - HOURS_PER_DAY + 1), 0.3 * step(z, t - 2 * HOURS_PER_DAY), 0.3 * step(z, t - HOURS_PER_WEEK)),
    )
    at = put(
        x,
        at,
        (
            0.3 * step(z, t - HOURS_PER_WEEK - 1),
            0.05 * residual[t - HOURS_PER_DAY],
            0.1 * mean(residual, t - 1, HOURS_PER_DAY),
        ),
    )
    at = put(x, at, (0.05 * (last - mean(z, t - 1, HOURS_PER_WEEK)), 0.1 * (daily_mean(z, t - HOURS_PER_DAY) - last)))
    at = put(
        x,
        at,
        (
            0.2 * step(residual, t - 2),
            0.2 * step(residual, t - HOURS_PER_DAY - 1),
            0.2 * step(residual, t - HOURS_PER_WEEK),
        ),
    )
    at = put(x, at, (0.2 * _clip(step(residual, t - HOURS_PER_DAY), rough), 0.2 * _clip(step(residual, t - 2), rough)))
    put(x, at, (0.1 * mean(residual, t - 1, 6),))


@borrowing
@kernel
def hourly_inputs(
    frame: Frame, residual: Floats, smoothed: Floats, t: int, pooled: Singles, guess: float, x: Singles
) -> None:
    """`pooled` holds the pooled equation's inputs, and `guess` its step."""
    for i in range(COMMON_INPUTS):
        x[i] = HOURLY_SHARE * pooled[i]
    day = (frame.origin + t) // HOURS_PER_DAY
    kind, off, was_off = day_type(frame.holidays, day), is_off(frame.holidays, day), is_off(frame.holidays, day - 1)
    cos, sin = season(day)
    surprise, yesterday = step(residual, t - 1), step(residual, t - HOURS_PER_DAY)
    at = put(x, COMMON_INPUTS, (0.1 * guess, 0.006 * was_off))
    at = put(x, at, (0.006 * (kind == FRIDAY), 0.006 * (kind == SATURDAY), 0.006 * (kind == SUNDAY)))
    at = put(x, at, (0.003 * cos, 0.003 * sin, 0.06 * cos * surprise, 0.06 * sin * surprise))
    at = put(x, at, (0.06 * off * surprise, 0.06 * (off != was_off) * yesterday))
    now, before, earlier = frame.temperature[t], frame.temperature[t - 1], frame.temperature[t - 2]
    at = put(x, at, (0.02 * (above(now, 1.8) - above(before, 1.8)), 0.02 * (above(before, 1.8) - above(earlier, 1.8))))
    at = put(x, at, (0.02 * (below(now, 1.5) - below(before, 1.5)), 0.02 * (below(before, 1.5) - below(earlier, 1.5))))
    day_before = frame.temperature[t - HOURS_PER_DAY]
    at = put(
        x, at, (0.006 * (above(now, 1.8) - above(day_before, 1.8)), 0.006 * (below(now, 1.5) - below(day_before, 1.5)))
    )
    hours, days = smoothed[0, t], smoothed[1, t]
    at = put(x, at, (0.003 * below(hours, 1.1), 0.005 * above(hours, 1.7), 0.005 * above(hours, 2.2)))
    put(x, at, (0.003 * below(days, 1.5), 0.005 * above(days, 2.0), 0.06 * departure(now, 1.5) * surprise))
