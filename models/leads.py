"""The lead times at which forecasts are kept until their hour is read. What is learned there is interpolated between.

Keeping every forecast would take 1,176 numbers for each model; these leads take 150.
"""

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats
from models.jit.kernel import kernel
from models.timeline import HORIZON

# Lead 1 is the next hour.
LEADS = np.array([1, 2, 3, 6, 12, 18, 24, 36, 48])
LEAD_COUNT = len(LEADS)
PENDING = int(LEADS.sum())
# Each lead has a ring as long as itself. Together they repeat after this many hours, so a table saves dividing.
_CYCLE = int(np.lcm.reduce(LEADS))
_SLOTS = (np.cumsum(LEADS) - LEADS + np.arange(_CYCLE)[:, None] % LEADS).astype(np.uint16)

DAY_AHEAD = LEADS.tolist().index(24)


def interpolation(leads: NDArray[np.int64]) -> tuple[NDArray[np.int64], Floats]:
    """For each step ahead: the index of the lead below it, and the share that goes to the one above."""
    position = np.interp(np.log(np.arange(1, HORIZON + 1)), np.log(leads), np.arange(len(leads)))
    below = np.minimum(position.astype(np.int64), len(leads) - 2)
    return below, position - below


BELOW, SHARE_ABOVE = interpolation(LEADS)


@kernel
def pending_slot(lead_index: int, target_hour: int) -> int:
    """Where the forecast for `target_hour` waits, in an array of length `PENDING`.

    The forecast that is made at the same lead once that hour is read takes its place.
    """
    return int(_SLOTS[target_hour % _CYCLE, lead_index])
