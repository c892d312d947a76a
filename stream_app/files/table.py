"""The readings of a file, held as columns."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats
from stream_app.messages.readings import Reading
from stream_app.meter.clock import instant

CHUNK_ROWS = 10_000
# The meters of a file mostly have the same hours.
_instant = lru_cache(2**16)(instant)


@dataclass(frozen=True)
class ReadingTable:
    """Hourly mean power in time order. `meter_index` points into `meters`; a missing temperature is NaN."""

    meters: list[str]
    meter_index: NDArray[np.int32]
    seconds: Floats
    load: Floats
    temperature: Floats

    def __len__(self) -> int:
        return len(self.load)

    def __iter__(self) -> Iterator[Reading]:
        chunks = (slice(first, first + CHUNK_ROWS) for first in range(0, len(self), CHUNK_ROWS))
        return itertools.chain.from_iterable(map(self.readings, chunks))

    def readings(self, rows: slice, history: bool = False) -> list[Reading]:
        meters = map(self.meters.__getitem__, self.meter_index[rows].tolist())
        stamps, temperatures = map(_instant, self.seconds[rows].tolist()), self.temperature[rows]
        degrees: Iterable[float | None] = itertools.repeat(None)
        if not np.isnan(temperatures).all():
            degrees = [None if math.isnan(each) else each for each in temperatures.tolist()]
        quality, is_history, is_hourly = itertools.repeat(None), itertools.repeat(history), itertools.repeat(True)
        return list(map(Reading, meters, stamps, self.load[rows].tolist(), degrees, quality, is_history, is_hourly))

    def only(self, meter: str) -> "ReadingTable":
        rows = self._rows_by_meter[meter]
        index = np.zeros(len(rows), np.int32)
        return ReadingTable([meter], index, self.seconds[rows], self.load[rows], self.temperature[rows])

    @cached_property
    def _rows_by_meter(self) -> dict[str, NDArray[np.intp]]:
        ends = np.cumsum(np.bincount(self.meter_index, minlength=len(self.meters)))
        return dict(zip(self.meters, np.split(np.argsort(self.meter_index, kind="stable"), ends[:-1]), strict=True))
