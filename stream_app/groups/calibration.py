"""Quantiles of a total, learned from the errors of that total.

    quantile = sum of the means + q[lead] × typical[lead] × spread

The members' quantiles cannot be added, since their errors partly cancel, and nobody knows in advance how far. `spread`
is a first guess from their bands, so it follows at once when one of them joins or leaves. `typical` is the total's
recent mean absolute error in such spreads, and `models.quantiles` learns `q`, as it does for a meter.
"""

import math
from collections.abc import Sequence

import msgspec
import numpy as np

from models.arrays import Floats, Singles
from models.quantiles import at_other_levels, learn_quantiles, put_in_order, starting_quantiles
from models.spec import FORECAST, MEAN
from stream_app.meter.clock import SECONDS_PER_DAY

# Half of a 90% band is about 2.3 mean absolute errors. That guess counts as so many errors.
STARTING_TYPICAL, STARTING_ERRORS = 1 / 2.3, 12
LARGEST_SURPRISE = 8.0
# A forecast waits this long for its total, which is more than the longest `delay`.
PENDING_SECONDS = 9 * SECONDS_PER_DAY
# An error teaches nothing if more than this share of the members has come or gone since the forecast.
MOST_TURNOVER = 0.01

# A forecast that waits for its total: the place of its lead, its mean, its spread, and the number of members.
Pending = tuple[int, float, float, int]


class Learned(msgspec.Struct):
    """All that a `Calibration` stores. `pending` goes by the start of what was forecast."""

    levels: tuple[float, ...]
    typical: list[float]
    scored: list[int]
    q: list[list[float]]
    pending: dict[int, list[Pending]] = {}


class Calibration:
    """For one kind of row. `leads` count rows from 1, and those between them are interpolated.

    `typical` is a mean over about `memory` errors, and `speed` is as for `learn_quantiles`.
    """

    def __init__(self, leads: Sequence[int], levels: tuple[float, ...], memory: int, speed: float = 1.0) -> None:
        self._leads, self._levels, self._probabilities = leads, levels, np.array(levels)
        self._memory, self._speed = memory, speed
        self._typical, self._scored = [STARTING_TYPICAL] * len(leads), [STARTING_ERRORS] * len(leads)
        self._q: Singles = np.tile(starting_quantiles(self._probabilities), (len(leads), 1))
        self.pending: dict[int, list[Pending]] = {}

    def learned(self) -> Learned:
        return Learned(self._levels, self._typical, self._scored, self._q.tolist(), self.pending)

    def restore(self, learned: Learned) -> None:
        self._typical, self._scored, self.pending = learned.typical, learned.scored, learned.pending
        self._q = np.ascontiguousarray(at_other_levels(np.array(learned.q, np.float32), learned.levels, self._levels))

    def rows(self, mean: Floats, spread: Floats, floor: float) -> Floats:
        """The forecast, the quantiles and the mean."""
        rows, steps = np.empty((len(mean), len(self._levels) + 2)), np.arange(1, len(mean) + 1)
        rows[:, FORECAST] = rows[:, MEAN] = mean
        for column, by_lead in enumerate(self._q.T * self._typical, FORECAST + 1):
            rows[:, column] = mean + spread * np.interp(steps, self._leads, by_lead)
        for row in rows:
            put_in_order(row, self._probabilities, floor)
        return rows

    def expect(self, starts: Sequence[int], mean: Floats, spread: Floats, counts: Sequence[int]) -> None:
        """Keep a forecast to learn from."""
        for place, lead in enumerate(self._leads):
            if lead <= len(mean):
                issued = place, mean.item(lead - 1), spread.item(lead - 1), int(counts[lead - 1])
                self.pending.setdefault(starts[lead - 1], []).append(issued)
        for start in [start for start in self.pending if start < starts[0] - PENDING_SECONDS]:
            del self.pending[start]

    def learn(self, start: int, total: float, count: int) -> None:
        """Take in what was read, by so many members."""
        for place, mean, spread, issued_count in self.pending.pop(start, ()) if math.isfinite(total) else ():
            if spread > 0 and abs(count - issued_count) <= MOST_TURNOVER * count:
                error, typical = (total - mean) / spread, self._typical[place]
                learn_quantiles(self._q[place], self._probabilities, error, typical, self._speed)
                self._scored[place] = min(self._scored[place] + 1, self._memory)
                size = min(abs(error), LARGEST_SURPRISE * max(typical, STARTING_TYPICAL))
                self._typical[place] += (size - typical) / self._scored[place]
