"""Find a start that later loads show to be wrong, as when a meter went live in the wrong unit.

Screening judges a load by those before it, so it has to believe the first ones. With hindsight, a start is wrong if it
lies far outside the range that the load has kept to since. The further outside, the sooner that can be told.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats
from models.periods import HOURS_PER_DAY, HOURS_PER_WEEK


class Evidence(NamedTuple):
    """A start is wrong if it is off by `factor`, and enough has been read since: in hours, and in its own lengths."""

    factor: float
    hours_since: int
    lengths_since: float
    # The share of the later loads that may be outside their range at each side, as faults or rare peaks.
    outliers: float
    longest: float = np.inf


RULES = (
    Evidence(500, 3, 3, outliers=0.1),
    Evidence(20, HOURS_PER_DAY, 1 / 3, outliers=0.1),
    # A weekend can be as far from a working week. After two weeks, the watch for level shifts takes over.
    Evidence(1.5, HOURS_PER_WEEK + HOURS_PER_DAY, 2, outliers=0.01, longest=2 * HOURS_PER_WEEK),
)
# At least this share of a wrong start's hours is that far off.
LEAST_SHARE = 0.3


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
    return max(_wrong_by(rule, sizes, latest, is_above) for rule in RULES for is_above in (True, False))


def _wrong_by(rule: Evidence, sizes: Floats, latest: Floats, is_above: bool) -> int:
    """The length of a start that one rule finds too high, or too low. `latest` are the last sizes, sorted."""
    outliers = int(rule.outliers * len(latest))
    low, high = latest[outliers], latest[-1 - outliers]

    def is_off(factor: float) -> NDArray[np.bool_]:
        return np.asarray(sizes > high * factor if is_above else sizes < low / factor)

    is_far = is_off(rule.factor)
    if not high or not is_far.any():
        return 0
    surplus = np.cumsum(is_far - LEAST_SHARE)
    count = int(surplus.argmax()) + 1
    if surplus[count - 1] <= 0 or count == len(sizes):
        return 0
    # The wrong loads may end in a night or a peak that is not quite as far off.
    count += int(is_off(rule.factor**0.25)[count : count + HOURS_PER_DAY].argmin())
    is_long_ago = len(sizes) - count >= max(rule.hours_since, rule.lengths_since * count)
    # A load that grows or fades gets into the range by degrees, and one that was put right does so at once.
    is_sudden = is_off(rule.factor**0.25)[count : count + HOURS_PER_DAY].mean() < LEAST_SHARE
    is_over = is_far[count:].mean() <= 2 * rule.outliers
    return count if is_long_ago and is_sudden and is_over and count <= rule.longest else 0
