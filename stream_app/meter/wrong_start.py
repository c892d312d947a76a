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
# It ends in a step of at least this factor from one day to the next, which is more than weather makes.
LEAST_STEP = 1.8
# For their logarithms, loads count as at least this share of the highest.
LEAST_SIZE = 1e-4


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
    is_far = sizes > high * rule.factor if is_above else sizes < low / rule.factor
    if not high or not is_far.any():
        return 0
    surplus = np.cumsum(is_far - LEAST_SHARE)
    if surplus.max() <= 0:
        return 0
    # The wrong loads end about there. A load that was put right steps into its range, unlike one that grows or fades.
    logs = np.log(sizes[: int(surplus.argmax()) + 2 * HOURS_PER_DAY] + LEAST_SIZE * high)
    count, step = _largest_step(-logs if is_above else logs, last=int(surplus.argmax()) + HOURS_PER_DAY)
    if step <= np.log(max(rule.factor**0.5, LEAST_STEP)) or is_far[:count].mean() < LEAST_SHARE:
        return 0
    typical = np.median(sizes[:count][is_far[:count]])
    # Zeros among the last wrong loads look like that step too.
    is_still_wrong = (is_far & (sizes > (typical * high) ** 0.5))[count : count + HOURS_PER_DAY]
    if is_above and count >= HOURS_PER_DAY and is_still_wrong.any():
        count += int(np.flatnonzero(is_still_wrong)[-1]) + 1
    since = sizes[count:]
    if len(since) < max(rule.hours_since, rule.lengths_since * count) or count > rule.longest:
        return 0
    # The weather may have put the load a little outside its latest range since, but never as far as the start was.
    return count if (since >= typical if is_above else since <= typical).mean() <= rule.outliers else 0


def _largest_step(values: Floats, last: int) -> tuple[int, float]:
    """Where, up to `last`, values rise most from both the hour and the day before, and by how much from that day."""
    sums, places = np.concatenate([[0.0], np.cumsum(values)]), np.arange(1, min(last + 1, len(values)))
    starts, stops = np.maximum(places - HOURS_PER_DAY, 0), np.minimum(places + HOURS_PER_DAY, len(values))
    steps = (sums[stops] - sums[places]) / (stops - places) - (sums[places] - sums[starts]) / (places - starts)
    best = int((steps + values[places] - values[places - 1]).argmax())
    return int(places[best]), float(steps[best])
