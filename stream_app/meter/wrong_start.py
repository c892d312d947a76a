"""Find a start that later loads show to be wrong, as when a meter went live in the wrong unit.

Screening judges a load by those before it, so it has to believe the first ones. With hindsight, a start is wrong if it
lies far outside the range that the load has kept to since. The further outside, the sooner that can be told.
"""

from typing import NamedTuple

import numpy as np

from models.arrays import Floats
from models.periods import HOURS_PER_DAY, HOURS_PER_WEEK


class Evidence(NamedTuple):
    """A start is wrong if it is off by `factor`, and enough has been read since: in hours, and in its own lengths."""

    factor: float
    hours_since: int
    lengths_since: float
    longest: float = np.inf


RULES = (
    Evidence(500, 3, 3),
    Evidence(20, HOURS_PER_DAY, 1 / 3),
    # A weekend can be as far from a working week. After two weeks, the watch for level shifts takes over.
    Evidence(1.5, HOURS_PER_WEEK + HOURS_PER_DAY, 2, longest=2 * HOURS_PER_WEEK),
)
# At least this share of a wrong start's hours is outside the range, and at most this share of the later ones.
LEAST_SHARE, MOST_SHARE_SINCE = 0.3, 0.02


def wrong_hours(loads: Floats) -> int:
    """How many of these loads, all finite and oldest first, are a wrong start.

    >>> day = 100 + 20 * np.sin(np.arange(24) / 4)
    >>> wrong_hours(np.concatenate([1000 * day, day, day])), wrong_hours(np.tile(day, 3))
    (24, 0)
    """
    sizes = np.abs(loads)
    latest = np.sort(sizes[-max(len(sizes) // 4, 3) :])
    if len(sizes) <= 3 or latest[0] == latest[-1]:
        # A load that stands still is more likely the fault.
        return 0
    low, high = latest[len(latest) // 100], latest[-1 - len(latest) // 100]
    found = 0
    for rule in RULES:
        for is_far, is_outside in (
            (sizes > high * rule.factor, sizes > high * rule.factor**0.25),
            (sizes < low / rule.factor, sizes < low / rule.factor**0.25),
        ):
            surplus = np.cumsum(is_far - LEAST_SHARE)
            count = int(surplus.argmax()) + 1
            if not high or surplus[count - 1] <= 0:
                continue
            # The wrong loads may end in a night or a peak that is not quite as far off.
            count += int(is_outside[count : count + HOURS_PER_DAY].argmin()) if count < len(sizes) else 0
            since = is_far[count:]
            is_long_ago = len(since) >= max(rule.hours_since, rule.lengths_since * count)
            if is_long_ago and count <= rule.longest and since.mean() <= MOST_SHARE_SINCE:
                found = max(found, count)
    return found
