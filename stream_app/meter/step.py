"""The step function. The worker, the embedded service, `backtest`, `forecast` and the Python API all go through it.

This file reads from top to bottom as the stages of a reading:

    1. place     its stamp becomes the second at which what it measures begins
    2. collect   it joins its hour's other samples, which may close that hour and earlier ones
    3. correct   if the models have passed its hour, it changes the history, and goes no further
    4. relearn   if the history has changed enough, the meter learns from all of it again before it goes on
    5. screen    each hour that it closes gets a verdict
    6. learn     the hour goes into the history, and advances the models
    7. issue     their forecast is published

On a meter with a `resolution`, a reading may also close `intervals`, each of which issues a forecast of its own.

Everything goes by event time, so the result does not depend on how the readings are batched.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain

import msgspec

from models.timeline import Verdict
from stream_app.config.durations import seconds_of
from stream_app.errors import InvalidInputError
from stream_app.messages.outgoing import Alert, MeterMessage
from stream_app.messages.readings import Reading, Rejection
from stream_app.meter import alerts, corrections, intervals, relearning
from stream_app.meter.clock import SECONDS_PER_DAY, SECONDS_PER_HOUR
from stream_app.meter.hourly import Sampling
from stream_app.meter.input_watch import can_be_true
from stream_app.meter.issuing import issue, issue_intervals, roll_back, roll_back_intervals
from stream_app.meter.late_weather import look_for_late_weather
from stream_app.meter.meter import Meter
from stream_app.meter.placement import begin_of
from stream_app.meter.products import Product, messages
from stream_app.meter.samples import Hour, Inputs, Sample, whole_hour
from stream_app.meter.verdicts import verdict_on
from stream_app.meter.weather import NO_WEATHER, Weather
from stream_app.meter.weather_watch import is_in_range

# A meter is live while its readings are received within this time, and its delay, of their stamps.
LIVE_SECONDS = SECONDS_PER_DAY
# By profile: how many samples of closed hours are kept, so that late ones can still be averaged in.
SAMPLES_KEPT = {"full": 600, "light": 36}
# A reading marked `hourly` is the hour's mean power, whatever the settings say of the meter's samples.
AS_GIVEN = Sampling()
# Of the alerts that collecting can raise, history has only these, which say that a reading was not taken.
ALERTS_OF_HISTORY = ("late-readings", "conflicting-readings")

# What one stage has to publish, which is mostly nothing. A forecast is as it is stored.
Output = Sequence[Product | Alert | Rejection]


def step(
    meter: Meter, arrivals: Iterable[tuple[Reading, float]], weather: Weather = NO_WEATHER
) -> Iterator[MeterMessage | Rejection]:
    """Advance the meter by readings, each with the time it was received, and yield what is to be published.

    >>> import datetime as dt
    >>> from stream_app.config.meter import MeterSettings
    >>> meter = Meter("feeder-7", MeterSettings(model="naive"))
    >>> reading = Reading("feeder-7", dt.datetime(2026, 1, 5, 8, tzinfo=dt.UTC), 41.0)
    >>> [message.id for message in step(meter, [(reading, reading.timestamp.timestamp() + 3600)])]
    ['feeder-7/next-hour/2026-01-05T09:00:00Z', 'feeder-7/next-day/2026-01-05T09:00:00Z']
    """
    for reading, received in arrivals:
        for result in chain.from_iterable(take(meter, reading, received, weather)):
            if isinstance(result, Product):
                yield from messages(meter.id, result)
            else:
                yield result


def take(meter: Meter, reading: Reading, received: float, weather: Weather) -> Iterator[Output]:
    """Take one reading through the stages, and yield each one's output.

    For `history`, that is only what tells of input that was not used, and of relearning.
    """
    try:
        begin = _place(meter, reading, received)
        closed, raised = _collect(meter, reading, begin)
    except InvalidInputError as error:
        yield [Rejection(str(error), msgspec.json.encode(reading).decode())]
        return
    if seconds_of(meter.settings.delay):
        if is_news := closed or begin < (meter.position.closed_until or 0):
            roll_back(meter, received)
        if meter.subhourly and (is_news or intervals.is_closed_by(meter, begin)):
            roll_back_intervals(meter, received)
    if not reading.history:
        yield raised
    elif raised:
        yield [alert for alert in raised if alert.kind in ALERTS_OF_HISTORY]

    for hour in closed:
        if meter.subhourly:
            yield from _at_ends(meter, intervals.close_hours_intervals(meter, hour, weather), reading.history)
        if weather is not NO_WEATHER:
            look_for_late_weather(meter, weather, meter.clock.hour_end(hour.start))
            relearning.note_first_forecast(meter, weather, hour.start)
        if (reason := meter.relearning.reason) and relearning.is_due(meter, is_history=reading.history):
            yield from relearning.relearn(meter, weather, reason, meter.clock.hour_end(hour.start))
        verdict, raised = verdict_on(meter, hour, weather)
        if reading.history:
            previous = meter.position.closed_until or 0
            _learn(meter, hour, verdict, weather)
            meter.position.note_unpublished(previous, meter.position.closed_until or 0)
            relearning.review(meter)
            meter.position.extended_at = 0
            continue
        yield raised + _overload(meter, hour)
        yield _learn(meter, hour, verdict, weather)
        relearning.review(meter)
        yield issue(meter, weather)

    if meter.subhourly and meter.sampling.has_intervals and not reading.hourly:
        yield from _at_ends(meter, intervals.close_sampled(meter, begin, weather), reading.history)
    if meter.weather_watch.has_unreported() or meter.position.hours_cut_off:
        yield alerts.of_unused_input(meter, meter.clock.hour_start(begin))


def take_open_hour(meter: Meter, start: int, loads: Sequence[float], weather: Weather = NO_WEATHER) -> Iterator[Output]:
    """As `take`, for the first intervals of an hour that is under way. NaN stands for one that is missing."""
    if meter.position.intervals and start >= (meter.position.closed_until or 0):
        meter.position.intervals.has_intervals = True
        yield from _at_ends(meter, intervals.close_intervals(meter, start, loads, weather), is_history=False)


def close(meter: Meter, hour: Hour, weather: Weather) -> None:
    """Screen an hour and learn from it, with nothing to publish."""
    _learn(meter, hour, verdict_on(meter, hour, weather)[0], weather)


# 1. Place


def _place(meter: Meter, reading: Reading, received: float) -> int:
    """The second at which the reading begins. The newest reading also tells whether the meter is live."""
    begin, position, delay = begin_of(meter, reading, received), meter.position, seconds_of(meter.settings.delay)
    if begin > meter.samples.newest and begin >= (position.closed_until or 0):
        position.is_live = not reading.history and received - begin <= LIVE_SECONDS + delay
    return begin


# 2. Collect, and 3. Correct


def _collect(meter: Meter, reading: Reading, begin: int) -> tuple[list[Hour], list[Alert]]:
    """Take the reading in. Returns the hours that it closes, oldest first, and the alerts that it raises."""
    samples, sampling = meter.samples, meter.sampling
    start, learned_until = meter.clock.hour_start(begin), meter.position.closed_until or 0
    # A reading marked `hourly` closes its hour without passing through the samples.
    samples.closed_until = max(samples.closed_until, learned_until)
    if samples.scale != sampling.scale:
        samples.use_scale(sampling.scale, meter.clock)
    is_late = start < learned_until
    if is_late:
        corrections.check_reach(meter, start)

    # The sender may say that the value is no measurement.
    flag, raised = _flag(meter, reading), []
    sample = (None if flag else reading.load, _temperature(meter, reading, start))
    inputs = _inputs(meter, reading.inputs, start) if reading.inputs else None
    if flag and start >= samples.closed_until:
        raised += alerts.note_fault(meter, flag, start, reading.load if flag == "sentinel" else math.nan)

    is_whole_hour = reading.hourly or (sampling.is_hourly and begin == start)
    if reading.hourly or (is_whole_hour and is_late and start not in samples.buckets):
        hour = whole_hour(start, sample, AS_GIVEN if reading.hourly else sampling, inputs)
        if flag:
            hour = _flagged(meter, hour, reading, flag)
        elif reading.intervals and reading.hourly and meter.subhourly:
            hour = msgspec.structs.replace(hour, intervals=intervals.at_resolution(meter, reading.intervals))
        if start in samples.buckets and is_late:
            samples.drop(start, meter.clock)
        return ([], corrections.correct(meter, hour) + _overload(meter, hour)) if is_late else ([hour], raised)

    is_next_hour = is_whole_hour and not flag and start == learned_until
    if is_next_hour and samples.take_next_hourly(start, sample, inputs, meter.clock):
        return [whole_hour(start, sample, sampling, inputs)], raised

    closed = _add_sample(meter, begin, sample, inputs, flag, raised)
    if flag and is_whole_hour and start in samples.buckets and len(samples.buckets[start].samples) == 1:
        closed = [_flagged(meter, hour, reading, flag) if hour.start == start else hour for hour in closed]
    return closed, raised


def _add_sample(
    meter: Meter, begin: int, sample: Sample, inputs: Inputs, flag: str | None, raised: list[Alert]
) -> list[Hour]:
    """Returns the hours that the sample closes, and adds its alerts to `raised`."""
    samples, sampling, clock = meter.samples, meter.sampling, meter.clock
    start, learned_until = clock.hour_start(begin), meter.position.closed_until or 0
    before = samples.get(begin, clock)
    if before and start < learned_until and not sampling.is_hourly:
        samples.buckets[start].resent += 1
        samples.wait_for_more(samples.buckets[start])
    if before == sample and samples.buckets[start].inputs_at(begin - start) == inputs:
        return []
    if before and before[0] != sample[0] and meter.conflicts.note(begin, samples.newest, sampling):
        raised.append(alerts.conflicting_readings(meter, begin))

    is_new_hour = start not in samples.buckets
    bucket = samples.add(start, begin, sample, inputs)
    bucket.flag = flag or bucket.flag
    if start < samples.closed_until:
        samples.wait_for_more(bucket)
    if len(bucket.samples) > 2 * SECONDS_PER_HOUR / sampling.interval:
        raised += alerts.interval_mismatch(meter, start)

    closed: list[Hour] = []
    if start < learned_until:
        raised += corrections.take_late_sample(meter, start, bucket, is_new=before is None)
    else:
        closed = samples.close(begin, learned_until, seconds_of(meter.settings.grace), sampling, clock)
        if sampling.quantity == "register" and (closed or before or begin < samples.newest):
            # A register's reading also completes the hours since the one before it, which may be learned.
            raised += corrections.rework(meter, start)
        if samples.unapplied_hours and begin == samples.newest:
            raised += corrections.settle(meter, is_final=bool(closed))
        if closed and samples.is_waiting:
            samples.closings += 1

    is_trimmed = closed or (start < learned_until and is_new_hour)
    if is_trimmed and (unused := samples.trim(SAMPLES_KEPT[meter.settings.profile], sampling, clock)):
        raised.append(alerts.unused_late_readings(meter, unused))
    return closed


def _flag(meter: Meter, reading: Reading) -> str | None:
    """The kind of fault, if the reading is marked as bad or holds a sentinel."""
    if reading.quality and reading.quality.lower() != "good":
        return "bad-quality"
    return "sentinel" if reading.load in meter.settings.sentinels else None


def _flagged(meter: Meter, hour: Hour, reading: Reading, flag: str) -> Hour:
    """An hour whose only reading is flagged has no load, but the history keeps what was read."""
    as_read = reading.load * (1 if reading.hourly else meter.sampling.scale)
    return msgspec.structs.replace(hour, flag=flag, flagged_load=as_read)


def _temperature(meter: Meter, reading: Reading, start: int) -> float | None:
    """A wild temperature is left out here, before it can spoil the mean of its hour."""
    if reading.temperature is None or is_in_range(reading.temperature):
        return reading.temperature
    meter.weather_watch.refuse(reading.temperature, max(meter.clock.wall_hour(start), meter.timeline.hour))
    return None


def _inputs(meter: Meter, sent: Mapping[str, float], start: int) -> Inputs:
    """As `_temperature`, for those of the other inputs that are this meter's."""
    inputs = {}
    for name in meter.spec.inputs:
        if name == "temperature" or math.isnan(value := sent.get(name, math.nan)):
            continue
        if can_be_true(name, value, meter.settings.sentinels):
            inputs[name] = float(value)
        else:
            hour = max(meter.clock.wall_hour(start), meter.timeline.hour)
            meter.weather_watch.of(name, meter.timeline).refuse(value, hour)
    return inputs or None


def _overload(meter: Meter, hour: Hour) -> list[Alert]:
    capacity = meter.settings.capacity
    return [] if capacity is None else alerts.overload(meter, hour.start, hour.load, capacity)


# 6. Learn


def _learn(meter: Meter, hour: Hour, verdict: Verdict, weather: Weather) -> list[Alert]:
    """Add the hour to the history and advance the models. Returns the alerts that this raises."""
    load = hour.flagged_load if hour.flag else hour.load
    findings = meter.close_hour(hour.start, load, hour.temperature, weather, verdict, hour.inputs)
    if meter.subhourly:
        intervals.follow_hour(meter)
    return alerts.of_findings(meter, hour.start, findings) if findings else []


# 7. Issue


def _at_ends(meter: Meter, ends: Iterator[int], is_history: bool) -> Iterator[Output]:
    """Issue a forecast as each interval closes."""
    for _ in ends:
        if not is_history:
            yield issue_intervals(meter)
