"""The size of error to expect of the next interval.

    scale = typical × (1 + by_hour[time of day]) × (1 + share × lately)

`typical` is the last week's mean absolute error, and `lately` how far the last few errors were above the first two.
"""

from models.arrays import State
from models.jit.kernel import kernel
from models.periods import HOURS_PER_DAY, HOURS_PER_WEEK

# Memories: of `by_hour` in days, and of `lately` in intervals.
BY_HOUR_DAYS, LATELY_INTERVALS = 20, 6
LATELY_SHARE = 0.5
# The error that is assumed at first, in errors of the next hour, and for how many hours' worth that guess counts.
STARTING_SHARE, STARTING_HOURS = 0.8, 2
# One error counts as at most this many expected ones, or this share of the meter's size.
LARGEST_SURPRISE, ALWAYS_COUNTED = 8.0, 0.05
# No time of day is expected to be calmer than this share of the typical error.
CALMEST = 0.02


@kernel
def usual_error(core: State, hour: int) -> float:
    """At this time of day, whatever the last intervals were like."""
    return float(core.errors.typical * max(1 + core.errors.by_hour[hour % HOURS_PER_DAY], CALMEST))


@kernel
def expected_error(core: State, hour: int) -> float:
    return float(usual_error(core, hour) * (1 + LATELY_SHARE * core.errors.lately))


@kernel
def learn_error(core: State, hour: int, per_hour: int, error: float) -> None:
    errors, usual, size, time_of_day = core.errors, usual_error(core, hour), abs(error), hour % HOURS_PER_DAY
    errors.scored += 1
    if usual > 0:
        days = min(errors.scored / (HOURS_PER_DAY * per_hour) + 3, BY_HOUR_DAYS)
        surprise = min(size / errors.typical, LARGEST_SURPRISE) - 1
        errors.by_hour[time_of_day] += (surprise - errors.by_hour[time_of_day]) / (days * per_hour)
        errors.lately += (min(size / usual, LARGEST_SURPRISE) - 1 - errors.lately) / LATELY_INTERVALS
        size = min(size, max(LARGEST_SURPRISE * errors.typical * (2 + errors.lately), ALWAYS_COUNTED * core.week.size))
    errors.typical += (size - errors.typical) / min(
        errors.scored + STARTING_HOURS * per_hour, HOURS_PER_WEEK * per_hour
    )
