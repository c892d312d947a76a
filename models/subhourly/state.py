"""What the sub-hourly model stores.

With n intervals an hour, an interval's *position* is `wall hour × n + k`. Its *place* is k, and its *slot* is its
number within the day. The state is one `CORE`, and arrays of the other records whose lengths go by n. So a kernel meets
the same record types at every resolution.
"""

from functools import cache

import numpy as np

from models.numerics.tracking import width
from models.periods import HOURS_PER_DAY
from models.spec import RESOLUTIONS
from models.subhourly.features import CORRECTING, LATER, OF_SLOT, SHAPE, STEP

MOST_PER_HOUR = 60 // min(RESOLUTIONS)
# How far `next_rows` goes.
NEXT_HOURS = 4
# The hours that are kept of the hourly forecast: some before the hour that it starts at, and all of them together.
PAST_HOURS, KEPT_HOURS = 8, 36
# The day is corrected in blocks of this many hours.
BLOCK_HOURS = 3
# Later intervals are learned at this many leads, and interpolated between them.
KNOTS = 4
# Working days, Saturdays, and Sundays with holidays.
DAY_GROUPS = 3


def _correction(count: int) -> np.dtype[np.void]:
    """Coefficients, and the share of each one's prior variance that has been learned away."""
    return np.dtype([("coefficients", "f4", (count,)), ("certainty", "f4", (count,))])


# An hour of the hourly forecast.
HOUR = np.dtype(
    [
        # The forecast, or for a past hour its sound load.
        ("load", "f4"),
        # What was forecast for it on the day before.
        ("earlier", "f4"),
        # The size of error that its band stands for.
        ("scale", "f4"),
        ("day_type", "u1"),
        ("is_summer", "?"),
        # Whether `load` was read.
        ("is_read", "?"),
    ],
    align=True,
)
# The sizes of errors, which are in the load's unit or relative to one that is.
ERRORS = np.dtype(
    [
        # The next interval's mean absolute error, and the intervals that it is over.
        ("typical", "f8"),
        ("scored", "f8"),
        # How far the errors are above that, as shares of it: at each time of day, and in the last few intervals.
        ("by_hour", "f4", (HOURS_PER_DAY,)),
        ("lately", "f8"),
        # How much each step's surprise has been like the one before, over the last half day.
        ("persistence", "f8"),
        # At each time of day: how far intervals lie from the shape of their hour, and the hours that this is over.
        ("within_hour", "f4", (HOURS_PER_DAY,)),
        ("within_hours", "u1", (HOURS_PER_DAY,)),
    ],
    align=True,
)
SCREEN = np.dtype(
    [
        # The last load that was read, and the intervals in a row that have been kept out.
        ("last", "f8"),
        ("held", "i8"),
        # Fading records of the absolute load and of the error, and a fading count of the runs that were kept out.
        ("record_load", "f8"),
        ("record_error", "f8"),
        ("runs", "f8"),
        # Whether the last interval was screened. A late one then is too.
        ("is_on", "?"),
    ],
    align=True,
)
# Of the last week's sound hourly loads.
WEEK = np.dtype([(name, "f8") for name in ("mean", "spread", "size", "smallest", "largest")])
CORE = np.dtype(
    [
        ("position", "i8"),
        # The first hour of the hourly forecast, or 0 without one. It is at `PAST_HOURS` in the array of `HOUR`.
        ("hour", "i8"),
        # The hour at which the clock last moved. The latest loads before it are not at their own time of day.
        ("moved_at", "i8"),
        # The first hour whose shape has not been learned.
        ("shaped_until", "i8"),
        # A running mean of the week's size, to which the profiles and the errors belong.
        ("size", "f8"),
        ("temperature", "f8"),
        ("has_exported", "?"),
        ("step_equation", "f4", (width(len(STEP)),)),
        ("trust_equation", "f4", (width(3),)),
        ("later_equation", "f4", (width(KNOTS * len(LATER)),)),
        ("shape_equation", "f4", (width(len(SHAPE)),)),
        # For the next interval and each knot, in expected errors: the mean error, and the mean absolute one less 1.
        ("bias", "f4", (1 + KNOTS,)),
        ("excess", "f4", (1 + KNOTS,)),
        ("scored", "f4", (1 + KNOTS,)),
        # The mean departure from the smooth curve at each place in the hour, and the hours that it is over.
        ("place_departures", "f4", (MOST_PER_HOUR,)),
        ("shaped_hours", "f4"),
        ("errors", ERRORS),
        ("screen", SCREEN),
        ("week", WEEK),
    ],
    align=True,
)
# What is usual at one slot. In each field the first is over all days, and the next three are by day group.
PROFILE_FIELDS = [
    # The step into the interval.
    ("steps", "f4", (1 + DAY_GROUPS,)),
    # How far the interval lies above the smooth curve through the hours' true loads.
    ("departures", "f4", (1 + DAY_GROUPS,)),
    # How much the step exceeds the forecast curve's: also by day type, and over the last few days.
    ("misses", "f4", (1 + DAY_GROUPS + 7,)),
    ("recent_miss", "f4"),
    # The days that the steps and misses are over, and those of the departures.
    ("days", "u1", (1 + DAY_GROUPS + 7,)),
    ("departure_days", "u1", (1 + DAY_GROUPS,)),
]
SLOT = np.dtype(
    [
        # The slots are also a ring of the last day's loads.
        ("load", "f4"),
        ("correction", _correction(len(OF_SLOT))),
        *PROFILE_FIELDS,
        # Whether `load` can be used, was read and kept out, or neither.
        ("status", "u1"),
    ],
    align=True,
)
UNREAD, READ, HELD = range(3)
# The blocks of the day, and after them the places in the hour.
PART = _correction(len(CORRECTING))
BLOCKS = HOURS_PER_DAY // BLOCK_HOURS
# At each lead, one forecast waits for its interval.
PENDING = np.dtype(
    [("position", "i8"), ("forecast", "f4"), ("base", "f4"), ("scale", "f4"), ("x", "f4", (len(LATER),))], align=True
)


@cache
def layout_for(per_hour: int) -> np.dtype[np.void]:
    return np.dtype(
        [
            ("core", CORE, (1,)),
            ("pending", PENDING, (NEXT_HOURS * per_hour,)),
            ("hours", HOUR, (KEPT_HOURS,)),
            ("slots", SLOT, (HOURS_PER_DAY * per_hour,)),
            ("parts", PART, (BLOCKS + per_hour,)),
        ],
        align=True,
    )
