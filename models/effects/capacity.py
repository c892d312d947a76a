"""Follow installed capacity: notice when the last days show an input's effect at another size than the fit has.

The fit remembers over a year, and takes large errors for noise, so it would need months to follow a new farm. Here the
errors of the last days are regressed on the effect. A slope of 0.5 says that the effect is half as large again.
"""

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats, State
from models.periods import HOURS_PER_DAY

RECENT_DAYS, CARRY_OVER = 8, 0.8
# The slope is smoothed over so many days. Of what lies beyond this many times its scatter, a share is taken each day.
SLOPE_DAYS, SCATTERS, STEP = 6, 1.8, 0.4
# The scatter is learned over so many days, from this start. It is never taken to be less than the last.
SCATTER_DAYS, STARTING_SCATTER, LEAST_SCATTER = 100, 0.2, 0.01
# An effect that is new must be this many standard errors, counting a whole day as one observation.
NEW_ERRORS = 5.0

# For one input that is in use.
CAPACITY = np.dtype([("days", "u2"), ("slope", "f4"), ("scatter", "f4")], align=True)


def departures(columns: Floats, is_read: NDArray[np.bool_], kinds: NDArray[np.int64]) -> Floats:
    """A row for each recent hour that `is_read`: its `columns`, less their means on the recent days of its kind."""
    # Taking most of the hour before off each hour removes the ups and downs of whole days.
    columns = columns[-RECENT_DAYS:, 1:] - CARRY_OVER * columns[-RECENT_DAYS:, :-1]
    is_read, kinds, rows = is_read[-RECENT_DAYS:, 1:] & is_read[-RECENT_DAYS:, :-1], kinds[-RECENT_DAYS:], []
    for kind in set(kinds.tolist()):
        days, counts_for = columns[kinds == kind], is_read[kinds == kind]
        days, counts = (days - days[0]) * counts_for[..., None], counts_for.sum(axis=0)
        rows.append((days - days.sum(axis=0) / np.maximum(counts, 1)[:, None])[counts_for & (counts > 1)])
    return np.concatenate(rows)


def growth(capacity: State, effect: Floats, errors: Floats) -> float:
    """The share by which an effect that is in use has grown, or zero if that could be chance."""
    if not _is_telling(effect):
        return 0.0
    slope = np.clip(effect @ errors / (effect @ effect), -1.0, 1.0)
    if not capacity["days"]:
        capacity["scatter"] = STARTING_SCATTER
    capacity["days"] = min(capacity["days"] + 1, SCATTER_DAYS)
    surprise, scatter = slope - capacity["slope"], max(capacity["scatter"], LEAST_SCATTER)
    capacity["slope"] += surprise / SLOPE_DAYS
    capacity["scatter"] += (min(abs(surprise), 3 * scatter) - scatter) / (capacity["days"] + RECENT_DAYS)
    change = STEP * (capacity["slope"] - np.clip(capacity["slope"], -SCATTERS * scatter, SCATTERS * scatter))
    capacity["slope"] -= change
    return float(change)


def new_effect(feature: Floats, errors: Floats) -> float:
    """The coefficient of an unused input's chief feature, or zero if that could be chance."""
    if not _is_telling(feature):
        return 0.0
    squares = feature @ feature
    slope = float(feature @ errors / squares)
    left = (errors - slope * feature) ** 2
    variance = HOURS_PER_DAY * max(left @ feature**2 / squares, left.mean()) / squares
    return slope if slope**2 > NEW_ERRORS**2 * variance else 0.0


def _is_telling(effect: Floats) -> bool:
    return len(effect) >= RECENT_DAYS * HOURS_PER_DAY / 2 and bool(effect @ effect > 0)
