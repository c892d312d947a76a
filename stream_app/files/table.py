"""The readings of a file, held as columns."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats
from stream_app.files.inputs import (
    InputHours,
    Inputs,
    forecasts,
    in_order,
    joined,
    not_empty,
    nothing,
    observed,
    rows_of,
)
from stream_app.messages.readings import Reading
from stream_app.meter.clock import instant

CHUNK_ROWS = 10_000
# The meters of a file mostly have the same hours.
_instant = lru_cache(2**16)(instant)


@dataclass(frozen=True)
class ReadingTable:
    """Hourly mean power in time order. `meter_index` points into `meters`."""

    meters: list[str]
    meter_index: NDArray[np.int32]
    seconds: Floats
    load: Floats
    # The columns of weather and of the meters' own inputs that have any value.
    inputs: Inputs = field(default_factory=dict)
    # By meter: the hours that have inputs and no load, in its gaps or after its last reading.
    unread: dict[str, InputHours] = field(default_factory=dict)

    @property
    def temperature(self) -> Floats:
        return self.inputs.get("temperature", nothing(len(self)))

    def __len__(self) -> int:
        return len(self.load)

    def __iter__(self) -> Iterator[Reading]:
        chunks = (slice(first, first + CHUNK_ROWS) for first in range(0, len(self), CHUNK_ROWS))
        return itertools.chain.from_iterable(map(self.readings, chunks))

    def readings(self, rows: slice, history: bool = False) -> list[Reading]:
        meters = map(self.meters.__getitem__, self.meter_index[rows].tolist())
        stamps, inputs = map(_instant, self.seconds[rows].tolist()), not_empty(rows_of(observed(self.inputs), rows))
        degrees: Iterable[float | None] = itertools.repeat(None)
        if "temperature" in inputs:
            degrees = [None if math.isnan(each) else each for each in inputs.pop("temperature").tolist()]
        quality, is_history, is_hourly = itertools.repeat(None), itertools.repeat(history), itertools.repeat(True)
        readings = list(map(Reading, meters, stamps, self.load[rows].tolist(), degrees, quality, is_history, is_hourly))
        for reading, *row in zip(readings, *(each.tolist() for each in inputs.values()), strict=True) if inputs else ():
            known = {name: value for name, value in zip(inputs, row, strict=True) if not math.isnan(value)}
            reading.inputs = known or None
        return readings

    def only(self, meter: str) -> "ReadingTable":
        rows = self._rows_by_meter[meter]
        index, inputs = np.zeros(len(rows), np.int32), not_empty(rows_of(self.inputs, rows))
        unread = {meter: self.unread[meter]} if meter in self.unread else {}
        return ReadingTable([meter], index, self.seconds[rows], self.load[rows], inputs, unread)

    def by_meter(self) -> Iterator["ReadingTable"]:
        return map(self.only, self.meters)

    def without_inputs(self) -> "ReadingTable":
        return ReadingTable(self.meters, self.meter_index, self.seconds, self.load)

    def observed_hours(self) -> InputHours:
        """Of one meter's table: what was recorded of each input, in hours with a load or without."""
        seconds, inputs = self._input_hours()
        return InputHours(seconds, observed(inputs))

    def forecast_hours(self) -> InputHours:
        """Likewise, what was forecast."""
        seconds, inputs = self._input_hours()
        return InputHours(seconds, forecasts(inputs))

    def filled(self, seconds: Floats, inputs: Inputs) -> "ReadingTable":
        """One meter's table with these inputs of the hours at `seconds`, wherever it has no value of its own."""
        own = self._input_hours()
        starts, columns = np.union1d(own.seconds, seconds), dict[str, Floats]()
        for given, values_by_name in ((seconds, inputs), own):
            for name, values in values_by_name.items():
                known, column = np.isfinite(values), columns.setdefault(name, np.full(len(starts), np.nan))
                column[np.searchsorted(starts, given[known])] = values[known]
        columns, has_load = {name: columns[name] for name in in_order(columns)}, np.isin(starts, self.seconds)
        unread = {} if has_load.all() else {self.meters[0]: InputHours(starts[~has_load], rows_of(columns, ~has_load))}
        inputs = not_empty(rows_of(columns, has_load))
        return ReadingTable(self.meters, self.meter_index, self.seconds, self.load, inputs, unread)

    def _input_hours(self) -> InputHours:
        if not (unread := self.unread.get(self.meters[0])):
            return InputHours(self.seconds, self.inputs)
        seconds = np.concatenate([self.seconds, unread.seconds])
        inputs, order = joined([self.inputs, unread.inputs], [len(self), len(unread.seconds)]), np.argsort(seconds)
        return InputHours(seconds[order], rows_of(inputs, order))

    @cached_property
    def _rows_by_meter(self) -> dict[str, NDArray[np.intp]]:
        ends = np.cumsum(np.bincount(self.meter_index, minlength=len(self.meters)))
        return dict(zip(self.meters, np.split(np.argsort(self.meter_index, kind="stable"), ends[:-1]), strict=True))
