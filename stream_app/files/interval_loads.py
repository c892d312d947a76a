"""The loads of the intervals within each hour, for a meter that has a `resolution`."""

from typing import NamedTuple

import numpy as np

from models.arrays import Floats
from stream_app.files.samples import SampleColumns, is_off_grid
from stream_app.meter.clock import SECONDS_PER_HOUR, Clock
from stream_app.meter.hourly import Sampling, interval_loads


class OpenHour(NamedTuple):
    """An hour that is under way, and the loads of its intervals so far."""

    start: int
    loads: list[float]


class IntervalLoads(NamedTuple):
    """One meter's hours that have the load of any interval, also those too thin for a load of their own."""

    starts: Floats
    # A row for each hour, with the mean power of each interval, or NaN.
    loads: Floats
    # The end of the last sample. If that is within an hour, the hour is under way.
    read_until: int
    # The seconds between samples, where they come most often.
    rate: int

    @classmethod
    def of(cls, starts: Floats, loads: Floats, read_until: int, rate: int) -> "IntervalLoads":
        """Leaves out the hours that have none."""
        has_any = np.isfinite(loads).any(axis=1)
        return cls(starts[has_any], loads[has_any], read_until, rate)

    @property
    def seconds(self) -> int:
        """The length of an interval."""
        return SECONDS_PER_HOUR // int(self.loads.shape[1])

    def at(self, starts: Floats) -> Floats:
        """A row for each of these hours."""
        rows, loads = np.searchsorted(self.starts, starts), np.full((len(starts), self.loads.shape[1]), np.nan)
        found = np.flatnonzero(rows < len(self.starts))
        found = found[self.starts[rows[found]] == starts[found]]
        loads[found] = self.loads[rows[found]]
        return loads

    def series(self) -> tuple[Floats, Floats]:
        """The start and the load of each interval that has one."""
        starts = self.starts[:, None] + self.seconds * np.arange(self.loads.shape[1])
        known = np.isfinite(self.loads)
        return starts[known], self.loads[known]

    def split(self, clock: Clock) -> tuple["IntervalLoads", OpenHour | None]:
        """The hours that are over by `read_until`, and the one that is then under way if it has closed an interval."""
        start = clock.hour_start(self.read_until)
        over = self._replace(starts=self.starts[self.starts < start], loads=self.loads[self.starts < start])
        loads = self.at(np.array([start], np.float64))[0, : (self.read_until - start) // self.seconds]
        return over, None if np.isnan(loads).all() else OpenHour(start, loads.tolist())


def loads_within(samples: SampleColumns, sampling: Sampling, clock: Clock, hour_starts: Floats) -> Floats:
    """A row for each hour. An interval that lies in a longer sample has no load."""
    seconds, begins, lengths = SECONDS_PER_HOUR // sampling.parts, samples.begins, samples.intervals
    holds = np.maximum(lengths, sampling.hold, dtype=np.int32)
    loads = interval_loads(begins, samples.values, sampling, clock, hour_starts, holds)
    # A power that is written whenever it changes is known at every instant, however seldom that is.
    is_on_change = samples.hold or (sampling.is_held and is_off_grid(begins, sampling.interval))
    if not is_on_change and (lengths > seconds).any():
        middles = hour_starts[:, None] + seconds * (np.arange(sampling.parts) + 0.5)
        standing = np.maximum(np.searchsorted(begins, middles, "right") - 1, 0)
        loads[lengths[standing] > seconds] = np.nan
    return loads


def read_until(samples: SampleColumns) -> int:
    """A register's last reading closes the time before it, and any other sample lasts for its interval."""
    last = int(np.flatnonzero(np.isfinite(samples.values))[-1])
    return int(samples.begins[last]) + (0 if samples.quantity == "register" else int(samples.intervals[last]))
