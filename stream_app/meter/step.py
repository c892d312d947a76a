"""The step function. The worker, the embedded service, `backtest`, `forecast` and the Python API all go through it.

This file reads from top to bottom as the stages of a reading:

    1. place     its stamp becomes the second at which what it measures begins
    2. collect   it joins its hour's other samples, which may close that hour and earlier ones
    3. correct   if its hour was closed already, it changes the history, and goes no further
    4. screen    each hour that it closes gets a verdict
    5. learn     the hour goes into the history, and advances the models
    6. issue     their forecast is published

Everything goes by event time, so the result does not depend on how the readings are batched.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import msgspec

from models.timeline import SOUND, Verdict
from stream_app.config.durations import seconds_of
from stream_app.errors import InvalidInputError
from stream_app.messages.outgoing import Alert, MeterMessage
from stream_app.messages.readings import Reading, Rejection
from stream_app.meter import alerts
from stream_app.meter.clock import SECONDS_PER_DAY, SECONDS_PER_HOUR
from stream_app.meter.corrections import correct, correct_from_samples
from stream_app.meter.forecast import Forecast, messages_of
from stream_app.meter.hourly import Sampling
from stream_app.meter.meter import Meter
from stream_app.meter.placement import begin_of
from stream_app.meter.samples import Hour, whole_hour
from stream_app.meter.screening import VERDICTS
from stream_app.meter.weather import NO_WEATHER, Weather

# A meter is live while its readings are received within this time of their stamps.
LIVE_SECONDS = SECONDS_PER_DAY
# By profile: how many samples of closed hours are kept, so that late ones can still be averaged in.
SAMPLES_KEPT = {"full": 600, "light": 36}
# A reading marked `hourly` is the hour's mean power, whatever the settings say of the meter's samples.
AS_GIVEN = Sampling()

# What one stage has to publish, which is mostly nothing. A forecast is as it is stored.
Output = Sequence[Forecast | Alert | Rejection]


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
            if isinstance(result, Forecast):
                yield from messages_of(meter.id, result)
            else:
                yield result


def take(meter: Meter, reading: Reading, received: float, weather: Weather) -> Iterator[Output]:
    """Take one reading through the stages, and yield each one's output. For `history`, that is only a rejection."""
    try:
        begin = _place(meter, reading, received)
        closed, raised = _collect(meter, reading, begin)
        if reading.history:
            for hour in closed:
                verdict, _ = _screen(meter, hour, weather)
                _learn(meter, hour, verdict, weather)
        else:
            yield raised
            for hour in closed:
                yield from close(meter, hour, weather)
    except InvalidInputError as error:
        yield [Rejection(str(error), msgspec.json.encode(reading).decode())]


def close(meter: Meter, hour: Hour, weather: Weather) -> Iterator[Output]:
    """Take a closed hour through the last three stages, and yield each one's output."""
    verdict, raised = _screen(meter, hour, weather)
    yield raised
    yield _learn(meter, hour, verdict, weather)
    yield _issue(meter)


# 1. Place


def _place(meter: Meter, reading: Reading, received: float) -> int:
    """The second at which the reading begins. The newest reading also tells whether the meter is live."""
    begin, position = begin_of(meter, reading, received), meter.position
    if begin > meter.samples.newest and begin >= (position.closed_until or 0):
        position.is_live = not reading.history and received - begin <= LIVE_SECONDS
    return begin


# 2. Collect, and 3. Correct


def _collect(meter: Meter, reading: Reading, begin: int) -> tuple[list[Hour], list[Alert]]:
    """Take the reading in. Returns the hours that it closes, oldest first, and the alerts that it raises."""
    samples, sampling, clock = meter.samples, meter.sampling, meter.clock
    start = clock.hour_start(begin)
    # A reading marked `hourly` closes its hour without passing through the samples.
    samples.closed_until = max(samples.closed_until, meter.position.closed_until or 0)
    is_late = start < samples.closed_until

    # The sender may say that the value is no measurement.
    flag, raised = _flag(meter, reading), []
    sample = (None if flag else reading.load, reading.temperature)
    if flag and not is_late:
        raised += alerts.note_fault(meter, flag, start, reading.load if flag == "sentinel" else math.nan)

    is_whole_hour = reading.hourly or (sampling.is_hourly and begin == start)
    if reading.hourly or (is_whole_hour and is_late and start not in samples.buckets):
        hour = whole_hour(start, sample, AS_GIVEN if reading.hourly else sampling)
        hour = _flagged(meter, hour, reading, flag) if flag else hour
        return ([], [*correct(meter, hour)]) if is_late else ([hour], raised)
    if samples.get(begin, clock) == sample:
        return [], raised

    bucket = samples.add(start, begin, sample)
    if len(bucket.samples) > 2 * SECONDS_PER_HOUR / sampling.interval:
        raised += alerts.interval_mismatch(meter, start)
    closed = samples.close(start, begin, seconds_of(meter.settings.grace), sampling, clock)
    if flag and is_whole_hour and len(bucket.samples) == 1:
        closed = [_flagged(meter, hour, reading, flag) if hour.start == start else hour for hour in closed]

    # A register's reading also completes the hours since the one before it, which may be closed.
    if is_late or (closed and sampling.quantity == "register"):
        raised += correct_from_samples(meter, begin, closed[0].start if closed else samples.closed_until)
    if is_late or closed:
        for unused in samples.trim(SAMPLES_KEPT[meter.settings.profile], sampling):
            raised.append(alerts.unused_late_readings(meter, unused))
    return closed, raised


def _flag(meter: Meter, reading: Reading) -> str | None:
    """The kind of fault, if the reading is marked as bad or holds a sentinel."""
    if reading.quality and reading.quality.lower() != "good":
        return "bad-quality"
    return "sentinel" if reading.load in meter.settings.sentinels else None


def _flagged(meter: Meter, hour: Hour, reading: Reading, flag: str) -> Hour:
    """An hour whose only reading is flagged has no load, but the history keeps what was read."""
    as_read = reading.load * (1 if reading.hourly else meter.sampling.scale)
    return msgspec.structs.replace(hour, flag=flag, flagged_load=as_read)


# 4. Screen


def _screen(meter: Meter, hour: Hour, weather: Weather) -> tuple[Verdict, list[Alert]]:
    """The verdict on an hour, and its alerts. That needs the hour's own forecast, so any gap before it is passed."""
    findings = meter.pass_gap(hour.start, weather)
    verdict, raised = _judge(meter, hour)
    return verdict, raised + alerts.of_findings(meter, hour.start, findings) if findings else raised


def _judge(meter: Meter, hour: Hour) -> tuple[Verdict, list[Alert]]:
    """This may also change the verdicts on the hours just before."""
    start, load, history = hour.start, hour.load, meter.history
    if math.isnan(load):
        if flag := meter.screen.fault_at(start):
            return VERDICTS[flag], []
        if not hour.covered:
            return SOUND, []
        # If readings after this hour are flagged too, their alert has said enough.
        is_explained = any(each.end > start and each.kind != "incomplete" for each in meter.screen.episodes)
        return Verdict.INCOMPLETE, [] if is_explained else alerts.note_fault(meter, "incomplete", start)
    if not meter.settings.screening:
        return SOUND, []

    judgement = meter.screen.judge(start, load, meter.expectation(), meter.sampling.is_held)
    for held in judgement.accepted:
        if history.reaches(held.start):
            history.record_load(held.start, held.load, SOUND)
    if not judgement.fault:
        return SOUND, []
    verdict, raised = VERDICTS[judgement.fault], []
    for earlier in judgement.stuck:
        history.record_load(earlier, history[earlier].load, verdict)
    for faulty in (*judgement.stuck, start):
        raised += alerts.note_fault(meter, judgement.fault, faulty, load)
    return verdict, raised


# 5. Learn


def _learn(meter: Meter, hour: Hour, verdict: Verdict, weather: Weather) -> list[Alert]:
    """Add the hour to the history and advance the models. Returns the alerts that this raises."""
    load = hour.flagged_load if hour.flag else hour.load
    findings = meter.close_hour(hour.start, load, hour.temperature, weather, verdict)
    return alerts.of_findings(meter, hour.start, findings) if findings else []


# 6. Issue


def _issue(meter: Meter) -> list[Forecast | Alert]:
    """The forecast from the end of the last closed hour on, after any alert about it."""
    if meter.position.closed_until is None:
        # The meter has yet to read a sound load.
        return []
    forecast = meter.forecast()
    # A silent meter's stale forecasts may have run ahead of the readings that now come in.
    if not meter.latest or forecast.issued_at >= meter.latest.issued_at:
        meter.latest = forecast
    if meter.settings.capacity is None:
        return [forecast]
    return [*alerts.over_capacity(meter, forecast, meter.settings.capacity), forecast]
