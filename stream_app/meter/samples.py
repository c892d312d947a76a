"""The samples of a meter's open hours, and of a few closed ones so that late samples can still be averaged in."""

import math

import msgspec
import numpy as np

from stream_app.meter.clock import SECONDS_PER_HOUR, Clock
from stream_app.meter.hourly import ROUNDING, Sampling, hourly_loads
from stream_app.meter.registers import NEIGHBOURS

# An hour of which this share is covered has all its samples.
WHOLE = 0.999
# Closed hours that are kept at most. Of hourly readings few are needed, since each is an hour by itself.
KEPT_HOURS, KEPT_OF_HOURLY = 48, 2

# A value, None if it is flagged, and a temperature.
Sample = tuple[float | None, float | None]


class Hour(msgspec.Struct, frozen=True, gc=False):
    """An hour's mean load and temperature, NaN where there is none, and the share of it that its samples cover."""

    start: int
    load: float
    temperature: float
    covered: float = 1.0
    # If the hour is one reading that its sender has flagged: the kind of fault, and the value that is not used.
    flag: str | None = None
    flagged_load: float = math.nan


class Bucket(msgspec.Struct, omit_defaults=True):
    """One hour's samples, by the second of the hour at which they begin."""

    samples: dict[int, Sample]
    # Whether the hour had been closed and its samples dropped before these came, and they have not yet corrected it.
    is_stray: bool = False


class Samples(msgspec.Struct):
    """Readings that wait for their hour to close. An hour closes once it is covered, or once its grace is over."""

    # By the hour's start. The one that was added to longest ago comes first.
    buckets: dict[int, Bucket] = {}
    # The second at which the newest sample begins, and the end of the last closed hour.
    newest: int = 0
    closed_until: int = 0
    # Samples of hours before this may have been dropped.
    dropped_until: int = 0

    def get(self, begin: int, clock: Clock) -> Sample | None:
        """The sample that begins at this second, if it is kept."""
        start = clock.hour_start(begin)
        return bucket.samples.get(begin - start) if (bucket := self.buckets.get(start)) else None

    def add(self, start: int, begin: int, sample: Sample) -> Bucket:
        """Keep a sample that begins at `begin`, in the hour at `start`. Returns that hour's samples."""
        bucket = self.buckets.pop(start, None) or Bucket({}, is_stray=start < self.dropped_until)
        bucket.samples[begin - start] = sample
        self.buckets[start] = bucket
        self.newest = max(self.newest, begin)
        return bucket

    def hours(self, first: int, until: int, sampling: Sampling, clock: Clock) -> list[Hour]:
        """The hours that start from `first` up to `until`, as far as any sample touches them."""
        # An earlier sample may hold into these hours, and a register's differences are judged by those before them.
        context = sampling.hold + (NEIGHBOURS * sampling.interval if sampling.quantity == "register" else 0)
        near = [start for start in self.buckets if first - context - SECONDS_PER_HOUR < start < until + sampling.hold]
        rows = sorted((start + at, *sample) for start in near for at, sample in self.buckets[start].samples.items())
        if sampling.is_hourly and all(row[0] in self.buckets for row in rows):
            # Every sample is at the start of its hour, so there is nothing to average.
            return [whole_hour(row[0], row[1:], sampling) for row in rows if first <= row[0] < until]
        begins, values, temperatures = np.array(rows, np.float64).reshape(-1, 3).T
        means = hourly_loads(begins, values, temperatures, sampling, clock)
        hours = map(Hour, *(column.tolist() for column in means))
        return [hour for hour in hours if first <= hour.start < until]

    def close(self, start: int, begin: int, grace: int, sampling: Sampling, clock: Clock) -> list[Hour]:
        """The hours that the sample just added, at `begin` in the hour at `start`, brings to a close."""
        if begin == start == self.closed_until == self.newest and sampling.is_hourly:
            # The usual case: the next of a run of hourly readings.
            self.closed_until = clock.hour_start(start + SECONDS_PER_HOUR)
            return [whole_hour(start, self.buckets[start].samples[0], sampling)] if self.closed_until > start else []

        # Hours before `overdue_until` are past their grace, and those before `complete_until` have their last sample.
        overdue_until = clock.hour_start(self.newest - grace)
        complete_until = _complete_until(start, begin, sampling, clock)
        until = max(overdue_until, complete_until)
        if until <= self.closed_until:
            return []
        hours = self.hours(self.closed_until or min(self.buckets), until, sampling, clock)

        # An hour with too few samples stays open through its grace, since the others may be on their way.
        enough = WHOLE if sampling.quantity == "register" else sampling.min_coverage - ROUNDING
        if hours and hours[-1].start >= overdue_until and hours[-1].covered < enough and not sampling.is_hourly:
            until = hours.pop().start
        self.closed_until = max(self.closed_until, until)
        return hours

    def trim(self, most_samples: int, sampling: Sampling) -> list[int]:
        """Drop closed hours beyond the limits, and give the start of each whose late samples were never used."""
        closed, count, unused = [], 0, []
        for start, bucket in self.buckets.items():
            if start < self.closed_until:
                closed.append(start)
                count += len(bucket.samples)
        surplus = len(closed) - (KEPT_OF_HOURLY if sampling.is_hourly else KEPT_HOURS)
        # The hour added to last may be filling up late, and the latest holds the sample that the next one starts from.
        for start in closed[:-1]:
            if (surplus > 0 or count > most_samples) and start != max(closed):
                bucket = self.buckets.pop(start)
                surplus, count = surplus - 1, count - len(bucket.samples)
                self.dropped_until = max(self.dropped_until, start + 1)
                if bucket.is_stray:
                    unused.append(start)
        return unused


def _complete_until(start: int, begin: int, sampling: Sampling, clock: Clock) -> int:
    """The end of the hour whose last sample this one is, or 0 if it is not the last of any."""
    if sampling.quantity == "register":
        # A register's reading measures the time before it, and any other sample the interval after it.
        return clock.hour_start(begin)
    next_start = clock.hour_start(begin + sampling.interval)
    return next_start if next_start > start else 0


def whole_hour(start: int, sample: Sample, sampling: Sampling) -> Hour:
    """The hour of which this is the only sample."""
    value, temperature = sample
    load = math.nan if value is None else value * sampling.scale
    return Hour(start, load, math.nan if temperature is None else temperature, float(value is not None))
