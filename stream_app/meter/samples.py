"""The samples of a meter's open hours, and of some closed ones so that late samples can still be averaged in.

The history holds hours, not samples. So a closed hour keeps its samples while more of them may come, and is then
*dropped*. Samples that come for a dropped hour are *stray*: they replace its load only as a whole new set.
"""

import bisect
import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import msgspec
import numpy as np

from models.arrays import Floats
from stream_app.meter.clock import SECONDS_PER_HOUR, Clock
from stream_app.meter.hourly import (
    QUARTER_HOUR_SECONDS,
    ROUNDING,
    Sampling,
    hourly_inputs,
    hourly_loads,
    interval_loads,
)
from stream_app.meter.registers import NEIGHBOURS

# An hour of which this share is covered has all its samples.
WHOLE = 0.999
# Closed hours that are kept at most, of those that have all their samples. Of hourly readings few are needed.
KEPT_HOURS, KEPT_OF_HOURLY = 48, 2
# Hours that wait for more late samples keep this many between them, each until this many hours have closed without one.
MOST_WAITING_SAMPLES, PATIENT_HOURS = 100_000, 24
# Other hours that lack samples keep this many times as many as the complete hours do.
LACKING_SHARE = 2
# Beyond this many runs of dropped hours, the oldest are joined.
MOST_DROPPED_RUNS = 16

# A value, None if it is flagged, and a temperature.
Sample = tuple[float | None, float | None]
# A sample after the second at which it begins.
_Row = tuple[int, float | None, float | None]
# The inputs other than the temperature, by name. None if there are none, as for most meters.
Inputs = Mapping[str, float] | None

# An hour's samples are read from the state as bytes, and written back to it in either form.
if TYPE_CHECKING:
    _StoredSamples = msgspec.Raw | dict[int, Sample]
else:
    _StoredSamples = msgspec.Raw
_decode_samples = msgspec.msgpack.Decoder(dict[int, Sample]).decode


class Hour(msgspec.Struct, frozen=True, gc=False):
    """An hour's mean load and temperature, NaN where there is none, and the share of it that its samples cover."""

    start: int
    load: float
    temperature: float
    covered: float = 1.0
    # If the hour has no load because its sender has flagged it: the kind of fault, and any one value that was read.
    flag: str | None = None
    flagged_load: float = math.nan
    # The means of its other inputs.
    inputs: Inputs = None
    # The loads of its intervals, if the meter has a resolution and was read often enough for it.
    intervals: list[float] | None = None


class Bucket(msgspec.Struct, omit_defaults=True, gc=False):
    """One hour's samples."""

    _samples: _StoredSamples = msgspec.field(name="samples")
    # Whether the hour had been dropped before these came, and they have not yet replaced its load.
    is_stray: bool = False
    # How many came late, and how many of those the history does not reflect yet.
    late: int = 0
    unapplied: int = 0
    # How many have been sent again since the hour was learned. Until all have, the others may be on their way.
    resent: int = 0
    # Until `Samples.closings` reaches this, it waits for more.
    waits_until: int = 0
    # The kind of the last fault that a sample was flagged with.
    flag: str | None = None
    # The samples' other inputs, by name and then by second.
    inputs: dict[str, dict[int, float]] | None = None

    @property
    def samples(self) -> dict[int, Sample]:
        """By the second of the hour at which they begin. They are decoded only now, since most readings need few."""
        if isinstance(self._samples, msgspec.Raw):
            self._samples = _decode_samples(self._samples)
        return self._samples

    def inputs_at(self, second: int) -> Inputs:
        """Those of one sample."""
        if not self.inputs:
            return None
        return {name: values[second] for name, values in self.inputs.items() if second in values} or None

    def set_inputs(self, second: int, inputs: Inputs) -> None:
        """Replace those of one sample."""
        kept = self.inputs or {}
        for values in kept.values():
            values.pop(second, None)
        for name, value in (inputs or {}).items():
            kept.setdefault(name, {})[second] = value
        self.inputs = {name: values for name, values in kept.items() if values} or None

    def plain_mean(self, place: int, sampling: Sampling) -> float | None:
        """The load of one interval, if its samples are all there and on time. NumPy would take far longer."""
        seconds, interval, total, count = sampling.seconds_per_part, sampling.interval, 0.0, 0
        for at, (value, _) in self.samples.items():
            if at // seconds == place:
                if value is None or at % interval:
                    return None
                total, count = total + value, count + 1
        if count * interval != seconds or sampling.quantity == "register":
            return None
        return total / count * (SECONDS_PER_HOUR / interval if sampling.quantity == "energy" else 1) * sampling.scale

    def is_full(self, sampling: Sampling) -> bool:
        """Whether there is a sample for each interval."""
        count = SECONDS_PER_HOUR // sampling.interval
        return len(self.samples) >= count and max(self.samples) + sampling.interval >= SECONDS_PER_HOUR


class Samples(msgspec.Struct, omit_defaults=True):
    """Readings that wait for their hour to close. An hour closes once it is covered, or once its grace is over."""

    # By the hour's start. The one that was added to longest ago comes first.
    buckets: dict[int, Bucket] = {}
    # The second at which the newest sample begins, and the end of the last hour whose time is up.
    newest: int = 0
    closed_until: int = 0
    # The start and the end of each run of dropped hours, in order.
    dropped: list[tuple[int, int]] = []
    # The hours that have unapplied samples.
    unapplied_hours: dict[int, None] = {}
    # Counts the times that hours close while any bucket waits, up to the last of their `waits_until`.
    closings: int = 0
    waits_until: int = 0
    # How many hours the last `trim` left.
    kept_hours: int = 0
    # The setting that the closed hours' loads were worked out with.
    scale: float | None = None
    # The most that a register has counted in a closed hour, which tells a leap of load from a new meter.
    record: float = 0.0

    def decode_all(self) -> None:
        """Raises `msgspec.DecodeError` if any hour's stored samples make no sense."""
        for bucket in self.buckets.values():
            _ = bucket.samples

    def get(self, begin: int, clock: Clock) -> Sample | None:
        """The sample that begins at this second, if it is kept."""
        start = clock.hour_start(begin)
        return bucket.samples.get(begin - start) if (bucket := self.buckets.get(start)) else None

    def add(self, start: int, begin: int, sample: Sample, inputs: Inputs = None) -> Bucket:
        """Keep a sample that begins at `begin`, in the hour at `start`. Returns that hour's samples."""
        bucket = self.buckets.pop(start, None) or Bucket({}, is_stray=self.was_dropped(start))
        bucket.samples[begin - start] = sample
        if inputs or bucket.inputs:
            bucket.set_inputs(begin - start, inputs)
        self.buckets[start] = bucket
        self.newest = max(self.newest, begin)
        return bucket

    def wait_for_more(self, bucket: Bucket) -> None:
        """A late sample has come for this hour, so others may."""
        bucket.waits_until = self.waits_until = self.closings + PATIENT_HOURS

    @property
    def is_waiting(self) -> bool:
        return self.closings < self.waits_until

    def was_dropped(self, start: int) -> bool:
        if not self.dropped or start >= self.dropped[-1][1]:
            return False
        place = bisect.bisect_left(self.dropped, (start + 1, 0))
        return place > 0 and start < self.dropped[place - 1][1]

    def starts_between(self, first: int, until: int) -> list[int]:
        """The hours with samples that start from `first` up to `until`."""
        quarters = range(first + -first % QUARTER_HOUR_SECONDS, until, QUARTER_HOUR_SECONDS)
        if len(quarters) < len(self.buckets):
            return [start for start in quarters if start in self.buckets]
        return [start for start in self.buckets if first <= start < until]

    def hours(self, first: int, until: int, sampling: Sampling, clock: Clock) -> list[Hour]:
        """The hours that start from `first` up to `until`, as far as any sample touches them."""
        near, rows = self._bearing_on(first, until, sampling)
        if sampling.is_hourly and all(row[0] in self.buckets for row in rows):
            # Every sample is at the start of its hour, so there is nothing to average.
            hours: Iterator[Hour] = (
                whole_hour(row[0], row[1:], sampling, self.buckets[row[0]].inputs_at(0)) for row in rows
            )
        else:
            begins, values, temperatures = np.array(rows, np.float64).reshape(-1, 3).T
            means = hourly_loads(begins, values, temperatures, sampling, clock, record=self.record)
            hours = (Hour(*row) for row in zip(*(column.tolist() for column in means), strict=True))
            if sampled := self._inputs_of(near, begins):
                hours = _with_inputs(hours, hourly_inputs(begins, sampled, sampling, clock))
            if sampling.has_intervals:
                loads = interval_loads(begins, values, sampling, clock, means.starts, record=self.record).tolist()
                hours = (msgspec.structs.replace(hour, intervals=own) for hour, own in zip(hours, loads, strict=True))
        return [self._with_flag(hour) for hour in hours if first <= hour.start < until]

    def interval_loads(self, start: int, first: int, stop: int, sampling: Sampling, clock: Clock) -> list[float]:
        """The loads of the hour at `start`, from its interval `first` up to `stop`."""
        if stop == first + 1 and (load := self.buckets[start].plain_mean(first, sampling)) is not None:
            return [load]
        begins, values, _ = np.array(self._bearing_on(start, start + SECONDS_PER_HOUR, sampling)[1], np.float64).T
        loads: list[float] = interval_loads(begins, values, sampling, clock, np.array([start]), record=self.record)[
            0
        ].tolist()
        return loads[first:stop]

    def _bearing_on(self, first: int, until: int, sampling: Sampling) -> tuple[list[int], list[_Row]]:
        """The hours whose samples have a bearing on this time, and those samples in order."""
        # An earlier sample may hold into it, and a register's differences are judged by those before them.
        context = sampling.hold + (NEIGHBOURS * sampling.interval if sampling.quantity == "register" else 0)
        near = self.starts_between(first - context - SECONDS_PER_HOUR + 1, until + sampling.hold)
        return near, sorted(
            (start + at, *sample) for start in near for at, sample in self.buckets[start].samples.items()
        )

    def _inputs_of(self, starts: list[int], begins: Floats) -> dict[str, Floats]:
        """For each input that these hours have, its value at each of their samples' `begins`, or NaN."""
        sampled: dict[str, Floats] = {}
        for start in starts:
            for name, values in (self.buckets[start].inputs or {}).items():
                column = sampled.setdefault(name, np.full(len(begins), np.nan))
                column[np.searchsorted(begins, start + np.array(list(values)))] = list(values.values())
        return sampled

    def _with_flag(self, hour: Hour) -> Hour:
        if not math.isnan(hour.load) or not (bucket := self.buckets.get(hour.start)):
            return hour
        is_flagged = any(value is None for value, _ in bucket.samples.values())
        return msgspec.structs.replace(hour, flag=bucket.flag or "bad-quality") if is_flagged else hour

    # Closing

    def take_next_hourly(self, start: int, sample: Sample, inputs: Inputs, clock: Clock) -> bool:
        """The usual case in one go: `add`, `close` and `trim` for the next of a run of hourly readings.

        Returns False, and does nothing, if the samples are in any other state.
        """
        buckets, end = self.buckets, clock.hour_start(start + SECONDS_PER_HOUR)
        if not self.newest < self.closed_until == start < end or self.unapplied_hours or self.is_waiting:
            return False
        if len(buckets) != KEPT_OF_HOURLY:
            return False
        oldest, bucket = next(iter(buckets.items()))
        if oldest != min(buckets) or bucket.unapplied or 0 not in bucket.samples:
            return False
        self.drop(oldest, clock)
        buckets[start], self.newest, self.closed_until = Bucket({0: sample}), start, end
        if inputs:
            buckets[start].set_inputs(0, inputs)
        return True

    def close(self, begin: int, learned_until: int, grace: int, sampling: Sampling, clock: Clock) -> list[Hour]:
        """The hours from `learned_until` on that the sample just added, at `begin`, brings to a close."""
        # Hours before `overdue_until` have just run out of grace. Those before `complete_until` have their last sample.
        overdue_until = clock.hour_start(self.newest - grace)
        overdue_until = overdue_until if overdue_until > self.closed_until else 0
        until = max(overdue_until, self._complete_until(begin, sampling, clock))
        if until <= learned_until:
            return []
        hours = self.hours(learned_until or min(self.buckets), until, sampling, clock)

        # An hour with too few samples stays open through its grace, since the others may be on their way.
        enough = WHOLE if sampling.quantity == "register" else sampling.min_coverage - ROUNDING
        if hours and hours[-1].start >= overdue_until and hours[-1].covered < enough and not sampling.is_hourly:
            until = hours.pop().start
            hours = hours if overdue_until or sampling.quantity == "register" else []
        self.closed_until = max(self.closed_until, until if hours else overdue_until)
        if sampling.quantity == "register":
            counted = (abs(hour.load / sampling.scale) for hour in hours if not math.isnan(hour.load))
            self.record = max(self.record, max(counted, default=0.0))
        return hours

    def _complete_until(self, begin: int, sampling: Sampling, clock: Clock) -> int:
        """The end of the hour of which this is the last sample, or the last to come. Otherwise 0."""
        start = clock.hour_start(begin)
        if sampling.quantity == "register":
            # A register's reading measures the time before it, and any other sample the interval after it.
            end = clock.hour_end(start)
            return end if end in self.buckets and self.buckets[start].is_full(sampling) else start
        next_start = clock.hour_start(begin + sampling.interval)
        if next_start > start:
            return next_start
        return clock.hour_end(start) if begin < self.newest and self.buckets[start].is_full(sampling) else 0

    # Dropping

    def trim(self, most_samples: int, sampling: Sampling, clock: Clock) -> list[int]:
        """Drop closed hours beyond the limits. Returns the start of each that had late samples which were not used."""
        # While many hours wait, going through them all for each new one would take quadratic time.
        if self.is_waiting and len(self.buckets) <= self.kept_hours * 9 // 8:
            return []
        closed = [start for start in self.buckets if start < self.closed_until]
        # The hour added to last may be filling up late, and the latest holds the sample that the next one starts from.
        spared = (closed[-1], max(closed)) if closed else ()
        complete: list[int] = []
        waiting: list[int] = []
        lacking: list[int] = []
        for start in closed:
            if self._is_complete(start, sampling, clock):
                complete.append(start)
            else:
                (waiting if self.buckets[start].waits_until > self.closings else lacking).append(start)
        surplus = [
            *self._beyond(complete, most_samples, KEPT_OF_HOURLY if sampling.is_hourly else KEPT_HOURS),
            *self._beyond(waiting, MOST_WAITING_SAMPLES, MOST_WAITING_SAMPLES),
            *self._beyond(lacking, LACKING_SHARE * most_samples, KEPT_HOURS),
        ]
        unused = [start for start in surplus if start not in spared and self.drop(start, clock).unapplied]
        self.kept_hours = len(self.buckets)
        return unused

    def _is_complete(self, start: int, sampling: Sampling, clock: Clock) -> bool:
        """Whether neither an hour nor its neighbours have any use for its samples, unless one is corrected."""
        bucket = self.buckets[start]
        if 0 < bucket.resent < len(bucket.samples) and bucket.waits_until > self.closings:
            return False
        if bucket.unapplied or not (bucket.is_full(sampling) or (sampling.is_held and not bucket.late)):
            return False
        if sampling.is_held or (sampling.quantity != "register" and 0 in bucket.samples):
            return True
        for other in (clock.hour_start(start - 1), clock.hour_end(start)):
            beside = self.buckets.get(other)
            if not (beside.is_full(sampling) if beside else self.was_dropped(other)):
                return False
        return True

    def _beyond(self, starts: list[int], most_samples: int, most_hours: int) -> Iterator[int]:
        """Of these hours, all but as many of the last as the limits allow."""
        count = 0
        for hours, start in enumerate(reversed(starts), 1):
            count += len(self.buckets[start].samples)
            if hours > most_hours or count > most_samples:
                yield start

    def drop(self, start: int, clock: Clock) -> Bucket:
        """Let go of a closed hour's samples."""
        end, runs = clock.hour_end(start), self.dropped
        if runs and runs[-1][1] == start:
            runs[-1] = runs[-1][0], end
        elif not self.was_dropped(start):
            first = last = bisect.bisect_left(runs, (start, 0))
            run_start, run_end = start, end
            if first and runs[first - 1][1] == start:
                first, run_start = first - 1, runs[first - 1][0]
            if last < len(runs) and runs[last][0] == end:
                last, run_end = last + 1, runs[last][1]
            runs[first:last] = [(run_start, run_end)]
            if not self.is_waiting and len(runs) > MOST_DROPPED_RUNS:
                runs[: 1 - MOST_DROPPED_RUNS] = [(runs[0][0], runs[-MOST_DROPPED_RUNS][1])]
        self.unapplied_hours.pop(start, None)
        return self.buckets.pop(start)

    def use_scale(self, scale: float, clock: Clock) -> None:
        """After a change of the setting, a sample that is sent again is a correction, and no duplicate."""
        if self.scale is not None:
            for start in [start for start in self.buckets if start < self.closed_until]:
                self.drop(start, clock)
        self.scale = scale


def _with_inputs(hours: Iterator[Hour], means: Mapping[str, Floats]) -> Iterator[Hour]:
    for place, hour in enumerate(hours):
        known = {name: values.item(place) for name, values in means.items() if not math.isnan(values[place])}
        yield msgspec.structs.replace(hour, inputs=known or None)


def whole_hour(start: int, sample: Sample, sampling: Sampling, inputs: Inputs = None) -> Hour:
    """The hour of which this is the only sample."""
    value, temperature = sample
    load = math.nan if value is None else value * sampling.scale
    return Hour(start, load, math.nan if temperature is None else temperature, float(value is not None), inputs=inputs)
