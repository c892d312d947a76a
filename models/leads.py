"""Lead times: how many hours ahead of its issue a forecast is. Lead 1 is the next hour.

To learn from a forecast, it has to be kept until its hour is read. Keeping all 48 hours of every issue would take 1,176
numbers for each model. So only a few leads are kept, which takes 150, and what is learned at those is interpolated for
the hours between.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats, Stored
from models.jit.kernel import kernel
from models.periods import HORIZON

_LEARNED_AT = (1, 2, 3, 6, 12, 18, 24, 36, 48, 72, 120, 168, 240)
# Positions among the leads, whatever the horizon.
NEXT_HOUR, DAY_AHEAD = _LEARNED_AT.index(1), _LEARNED_AT.index(24)

LEAD = np.dtype([("hours", "i8"), ("first_slot", "i8")])
STEP = np.dtype([("below", "i8"), ("share_above", "f8")])


class Leads:
    """The leads at which the blend and the intervals learn, up to a horizon. Get one from `leads_to`.

    A forecast that waits for its hour is pending. Pending forecasts lie in one array of `slot_count` slots, in which
    each lead has a ring as long as itself.

    >>> leads_to(48).hours, leads_to(48).slot_count
    ([1, 2, 3, 6, 12, 18, 24, 36, 48], 150)
    """

    def __init__(self, horizon: int) -> None:
        self.hours = [*(lead for lead in _LEARNED_AT if lead < horizon), horizon]
        self.slot_count = sum(self.hours)
        # For kernels: a `LEAD` for each lead, and a `STEP` for each hour of the horizon.
        self.table: Stored = np.zeros(len(self.hours), LEAD)
        self.table["hours"], self.table["first_slot"] = self.hours, np.cumsum(self.hours) - self.hours
        self.steps: Stored = np.zeros(horizon, STEP)
        self.steps["below"], self.steps["share_above"] = interpolation(np.array(self.hours), horizon)


leads_to = cache(Leads)


def interpolation(leads: NDArray[np.int64], horizon: int = HORIZON) -> tuple[NDArray[np.int64], Floats]:
    """For each hour ahead: the position of the lead below it, and the share that goes to the one above."""
    position = np.interp(np.log(np.arange(1, horizon + 1)), np.log(leads), np.arange(len(leads)))
    below = np.minimum(position.astype(np.int64), len(leads) - 2)
    return below, position - below


@kernel
def pending_slot(leads: Stored, lead: int, target_hour: int) -> int:
    """Where the forecast for `target_hour` waits. Once that hour is read, the next at the same lead takes its place."""
    return int(leads[lead].first_slot + target_hour % leads[lead].hours)
