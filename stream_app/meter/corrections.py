"""Readings for hours that the models have passed. They change the history, and count towards relearning.

The last word on an hour stands, whatever the order of the hours. A correction publishes no forecast.
"""

import math
from collections.abc import Iterator

from models.timeline import SOUND, Verdict
from stream_app.errors import InvalidInputError
from stream_app.messages.outgoing import Alert
from stream_app.meter import alerts, relearning
from stream_app.meter.clock import SECONDS_PER_HOUR
from stream_app.meter.history import FLAGGED, RecordedHour
from stream_app.meter.intervals import correct_intervals
from stream_app.meter.late_weather import record_late_inputs
from stream_app.meter.meter import Meter
from stream_app.meter.samples import WHOLE, Bucket, Hour
from stream_app.meter.screening import VERDICTS

# An hour is worked out again for each of its first late samples, and after those once this share of its samples is new.
# Doing it for every sample of a one-second feed would take a hundred times as long as they did when they were on time.
PROMPT_SAMPLES, REWORKED_SHARE = 12, 1 / 12


def check_reach(meter: Meter, start: int) -> None:
    """Raise `InvalidInputError` if the history has no place for a past hour."""
    if not meter.history.reaches(start):
        raise InvalidInputError("the reading is older than the history that the meter keeps")


# Whole hours


def correct(meter: Meter, hour: Hour) -> list[Alert]:
    """Put a past hour's load and inputs into the history."""
    start, raised = hour.start, []
    before = meter.history[start]
    if after := _corrected(meter, hour, before):
        meter.correct_hour(start, after.load, after.verdict)
        relearning.note_new_load(meter, before, after)
        if after.verdict in (Verdict.SPIKE, Verdict.DROPOUT):
            raised += alerts.late_fault(meter, start, after.load, after.verdict)
    if hour.intervals:
        correct_intervals(meter, start, hour.intervals)
    inputs = {"temperature": hour.temperature, **(hour.inputs or {})}
    record_late_inputs(meter, start, inputs)
    for name, watch in meter.weather_watch.by_input().items() if after else ():
        if name not in before.inputs and math.isnan(inputs.get(name, math.nan)):
            watch.note_gap(meter.clock.wall_hour(start), meter.timeline.hour)
    return raised


def _corrected(meter: Meter, hour: Hour, before: RecordedHour) -> RecordedHour | None:
    """The hour's new load and verdict, or None if it says nothing new. A verdict of screening's is for now only."""
    load, has_load = hour.load, not math.isnan(before.load) and before.verdict not in FLAGGED
    if hour.flag:
        # A sentinel says that the sender has no value, not that the one we have is wrong.
        is_news = before.verdict is not VERDICTS[hour.flag] and not (hour.flag == "sentinel" and has_load)
        return RecordedHour(hour.flagged_load, VERDICTS[hour.flag]) if is_news else None
    if math.isnan(load):
        return RecordedHour(load, Verdict.INCOMPLETE) if hour.covered and before.is_empty else None
    if has_load and math.isclose(load, before.load, rel_tol=1e-7):
        return None
    if meter.relearning.excludes(hour.start, meter.clock):
        return RecordedHour(load, Verdict.EXCLUDED)
    if math.isnan(baseline := meter.baseline_of(load, hour.start)):
        return RecordedHour(load, Verdict.SET)
    is_screened = meter.settings.screening and not meter.is_declared(hour.start)
    fault = meter.screen.fault_of_late(baseline) if is_screened else None
    return RecordedHour(load, VERDICTS[fault] if fault else SOUND)


# Samples


def take_late_sample(meter: Meter, start: int, bucket: Bucket, *, is_new: bool) -> list[Alert]:
    """Follow up a sample that has just been put into a past hour's `bucket`, where it `is_new` or replaces one."""
    samples, sampling = meter.samples, meter.sampling
    samples.unapplied_hours[start] = None
    bucket.late, bucket.unapplied, is_first = bucket.late + 1, bucket.unapplied + 1, not bucket.late
    if is_first and len(bucket.samples) == 1 and sampling.hold == sampling.interval and sampling.quantity != "register":
        # The hour's load may have come whole, as from a file.
        bucket.is_stray |= not math.isnan(meter.history[start].load)
    count, full_count = len(bucket.samples), SECONDS_PER_HOUR // sampling.interval
    is_due = bucket.late <= PROMPT_SAMPLES or bucket.unapplied >= REWORKED_SHARE * count
    is_due &= not bucket.is_stray or count >= full_count
    due = [start] if is_due or (is_new and count == full_count) else []
    if is_first:
        # With this hour, one beside it may have late samples on both sides.
        due += [other for other in _near(meter, start) if other != start and other in samples.unapplied_hours]
    return [alert for each in due for alert in rework(meter, each)]


def settle(meter: Meter, *, is_final: bool) -> Iterator[Alert]:
    """The feed has moved on, so use the late samples that still wait. As an hour closes, report those that are left."""
    samples = meter.samples
    for start in sorted(samples.unapplied_hours):
        if start in samples.unapplied_hours and (is_final or not samples.buckets[start].is_stray):
            yield from rework(meter, start, is_final=is_final)
    if is_final and (unused := sorted(samples.unapplied_hours)):
        yield alerts.unused_late_readings(meter, unused)
        for start in unused:
            samples.buckets[start].unapplied = 0
        samples.unapplied_hours = {}


def rework(meter: Meter, start: int, *, is_final: bool = False) -> Iterator[Alert]:
    """Work out again the past hours on which the samples of the hour at `start` have a bearing."""
    samples, sampling, clock = meter.samples, meter.sampling, meter.clock
    first = clock.hour_start(start - sampling.hold) if sampling.quantity == "register" else start
    end = start + max(samples.buckets[start].samples) + sampling.hold
    for hour in samples.hours(first, min(end, meter.position.closed_until or 0), sampling, clock):
        if meter.history.reaches(hour.start) and _may_replace(meter, hour, hour.start == start, is_final):
            if bucket := samples.buckets.get(hour.start):
                bucket.is_stray, bucket.unapplied = False, 0
                samples.unapplied_hours.pop(hour.start, None)
            yield from correct(meter, hour)


def _may_replace(meter: Meter, hour: Hour, is_own: bool, is_final: bool) -> bool:
    """Whether the samples at hand say at least as much about an hour as those that its load came from."""
    samples, sampling, clock, start = meter.samples, meter.sampling, meter.clock, hour.start
    bucket, is_whole = samples.buckets.get(start), hour.covered >= WHOLE
    if not (bucket.is_stray if bucket else samples.was_dropped(start)):
        # Its own samples are all here, but it may need one of a neighbour's.
        needed = [] if bucket and 0 in bucket.samples else [clock.hour_start(start - 1)]
        needed += [clock.hour_end(start)] if sampling.quantity == "register" else []
        is_one_gone = any(other not in samples.buckets and samples.was_dropped(other) for other in needed)
        return not is_one_gone or (is_own and sampling.interval < SECONDS_PER_HOUR)
    if bucket and bucket.is_full(sampling) and (is_whole or hour.flag):
        return True
    # A new set may have holes, if it goes on at both sides of the hour.
    late = [other for other in _near(meter, start) if samples.buckets[other].late]
    if bucket and late and min(late) < start < max(late) and (is_final or sampling.quantity != "register"):
        return not math.isnan(hour.load) or bool(hour.flag)
    return not math.isnan(hour.load) and math.isnan(meter.history[start].load)


def _near(meter: Meter, start: int) -> list[int]:
    """The hours with samples that are no further from this one than a sample can hold."""
    reach = meter.sampling.hold + SECONDS_PER_HOUR
    return meter.samples.starts_between(start - reach + 1, start + reach)
