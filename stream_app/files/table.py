"""The readings of a file, held as columns."""

import datetime as dt
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from stream_app.messages.readings import Reading

Floats = NDArray[np.float64]
CHUNK_ROWS = 10_000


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
        for first in range(0, len(self), CHUNK_ROWS):
            columns = (self.meter_index, self.seconds, self.load, self.temperature)
            chunks = (column[first : first + CHUNK_ROWS].tolist() for column in columns)
            for index, seconds, load, temperature in zip(*chunks, strict=True):
                stamp = dt.datetime.fromtimestamp(seconds, dt.UTC)
                degrees = None if math.isnan(temperature) else temperature
                yield Reading(self.meters[index], stamp, load, degrees, hourly=True)

    def of_meter(self, meter: str) -> Iterator[Reading]:
        return iter(self.only(meter))

    def only(self, meter: str) -> "ReadingTable":
        rows = self._rows_by_meter[meter]
        index = np.zeros(len(rows), np.int32)
        return ReadingTable([meter], index, self.seconds[rows], self.load[rows], self.temperature[rows])

    @cached_property
    def _rows_by_meter(self) -> dict[str, NDArray[np.intp]]:
        ends = np.cumsum(np.bincount(self.meter_index, minlength=len(self.meters)))
        return dict(zip(self.meters, np.split(np.argsort(self.meter_index, kind="stable"), ends[:-1]), strict=True))
