"""The readings of a file, held as columns."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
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
from stream_app.files.interval_loads import IntervalLoads, OpenHour
from stream_app.files.units import Unit
from stream_app.messages.readings import Reading
from stream_app.meter.clock import Clock, instant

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
    # Of each meter that has a resolution.
    intervals: dict[str, IntervalLoads] = field(default_factory=dict)
    # By meter: the unit that the file states, and under `--compare` the table of that column.
    units: dict[str, Unit] = field(default_factory=dict)
    compared: dict[str, "ReadingTable"] = field(default_factory=dict)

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
        if self.intervals:
            self._add_intervals(readings, self.meter_index[rows], self.seconds[rows])
        return readings

    def _add_intervals(self, readings: list[Reading], meter_index: NDArray[np.int32], starts: Floats) -> None:
        for index in np.unique(meter_index).tolist():
            if own := self.intervals.get(self.meters[index]):
                places = np.flatnonzero(meter_index == index)
                for place, row in zip(places.tolist(), own.at(starts[places]).tolist(), strict=True):
                    if not all(map(math.isnan, row)):
                        readings[place].intervals = [None if math.isnan(load) else load for load in row]

    def with_thin_hours(self) -> "ReadingTable":
        """One meter's table to step through, with a load of NaN for each later hour that has nothing but intervals."""
        if not (own := self.intervals.get(self.meters[0])):
            return self
        seconds = np.union1d(self.seconds, own.starts[own.starts > self.seconds[0]])
        columns = np.full((1 + len(self.inputs), len(seconds)), np.nan)
        columns[:, np.searchsorted(seconds, self.seconds)] = [self.load, *self.inputs.values()]
        index, inputs = np.zeros(len(seconds), np.int32), dict(zip(self.inputs, columns[1:], strict=True))
        return ReadingTable(self.meters, index, seconds, columns[0], inputs, intervals=self.intervals)

    def so_far(self, clock: Clock) -> tuple["ReadingTable", OpenHour | None]:
        """One meter's table as a live feed has it. With a resolution, a last hour that is under way is kept apart."""
        meter = self.meters[0]
        own = self.intervals.get(meter)
        if not own or own.starts.max(initial=-math.inf) < self.seconds[-1]:
            return self, None
        # Without a whole hour before it, there would be nothing to forecast from.
        if not (over := self.seconds < clock.hour_start(own.read_until)).any():
            return self, None
        (closed, open_hour), index, inputs = own.split(clock), self.meter_index[over], rows_of(self.inputs, over)
        table = ReadingTable(
            self.meters, index, self.seconds[over], self.load[over], not_empty(inputs), self.unread, {meter: closed}
        )
        # The weather of its first minutes is only worth keeping as the start of the weather to come.
        if meter in self.unread and self.unread[meter].seconds[-1] > self.seconds[-1]:
            table = table.filled(self.seconds[~over], rows_of(self.inputs, ~over))
        return table, open_hour

    def only(self, meter: str) -> "ReadingTable":
        rows = self._rows_by_meter[meter]
        index, inputs = np.zeros(len(rows), np.int32), not_empty(rows_of(self.inputs, rows))
        unread = {meter: self.unread[meter]} if meter in self.unread else {}
        intervals = {meter: self.intervals[meter]} if meter in self.intervals else {}
        table = ReadingTable([meter], index, self.seconds[rows], self.load[rows], inputs, unread, intervals)
        return replace(table, compared={meter: self.compared[meter]}) if meter in self.compared else table

    def compared_values(self) -> dict[int, tuple[Floats, Floats]]:
        """Of one meter's table: the starts and the values of that column's hours and intervals, by their minutes."""
        if not (theirs := self.compared.get(self.meters[0])):
            return {}
        within = {each.seconds // 60: each.series() for each in theirs.intervals.values() if len(each.starts)}
        return {60: (theirs.seconds, theirs.load), **within}

    def by_meter(self) -> Iterator["ReadingTable"]:
        return map(self.only, self.meters)

    def without_inputs(self) -> "ReadingTable":
        return replace(self, inputs={}, unread={})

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
        return replace(self, inputs=not_empty(rows_of(columns, has_load)), unread=unread)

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
