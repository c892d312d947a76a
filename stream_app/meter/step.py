"""The step function. The worker, the embedded service, `backtest` and `forecast` all go through it.

A reading goes: stamp -> samples -> closed hour -> screening -> models -> forecast. A late one mends the history.
`take` follows that way, and gives each forecast as it is stored. `step` turns those into messages.
"""

import math
from collections.abc import Iterable, Iterator

import msgspec

from stream_app.config.durations import seconds_of
from stream_app.errors import InvalidInputError
from stream_app.messages.outgoing import Alert, MeterMessage
from stream_app.messages.readings import Reading, Rejection
from stream_app.meter.alerts import alert, alerts_of, capacity_alerts, fault_alerts, is_news
from stream_app.meter.clock import SECONDS_PER_DAY, SECONDS_PER_HOUR
from stream_app.meter.forecast import Forecast, messages_of
from stream_app.meter.hourly import Sampling
from stream_app.meter.late import mend, mend_from_samples
from stream_app.meter.meter import Meter
from stream_app.meter.placement import begin_of
from stream_app.meter.samples import Hour, whole_hour
from stream_app.meter.weather import NO_WEATHER, Weather

LIVE_SECONDS = SECONDS_PER_DAY
# Of closed hours.
SAMPLES_KEPT = {"full": 600, "light": 36}
AS_GIVEN = Sampling()


def step(
    meter: Meter, arrivals: Iterable[tuple[Reading, float]], weather: Weather = NO_WEATHER
) -> Iterator[MeterMessage | Rejection]:
    """Advance the meter by readings, each with the time it was received, and yield what is to be published.

    Everything goes by event time, so the result does not depend on how the readings are batched.
    """
    for reading, received in arrivals:
        for result in take(meter, reading, received, weather):
            if isinstance(result, Forecast):
                yield from messages_of(meter.id, result)
            else:
                yield result


def take(meter: Meter, reading: Reading, received: float, weather: Weather) -> Iterator[Forecast | Alert | Rejection]:
    """Advance the meter by one reading."""
    try:
        begin = begin_of(meter, reading, received)
        if begin > meter.samples.newest and begin >= (meter.position.closed_until or 0):
            meter.position.is_live = not reading.history and received - begin <= LIVE_SECONDS
        for result in _take_sample(meter, reading, begin, weather):
            if not reading.history:
                yield result
    except InvalidInputError as error:
        yield Rejection(str(error), msgspec.json.encode(reading).decode())


def _take_sample(meter: Meter, reading: Reading, begin: int, weather: Weather) -> Iterator[Forecast | Alert]:
    samples, sampling, clock = meter.samples, meter.sampling, meter.clock
    start, flag = clock.hour_start(begin), _flag(meter, reading)
    sample = (None if flag else reading.load, reading.temperature)
    if (closed_until := meter.position.closed_until or 0) > samples.closed_until:
        samples.closed_until = closed_until
    is_late = start < samples.closed_until
    if flag and not is_late:
        yield from fault_alerts(meter, flag, start, reading.load if flag == "sentinel" else math.nan)
    if reading.hourly or (is_late and sampling.is_hourly and begin == start and start not in samples.buckets):
        hour = whole_hour(start, sample, AS_GIVEN if reading.hourly else sampling)
        yield from mend(meter, hour) if is_late else close(meter, hour, weather, reading.history)
        return
    if samples.get(begin, clock) == sample:
        return
    bucket = samples.add(start, begin, sample)
    if len(bucket.samples) > 2 * SECONDS_PER_HOUR / sampling.interval and is_news(
        meter, "interval-mismatch", not sampling.is_held and sampling.quantity != "register"
    ):
        message = f"Readings come more often than every {sampling.interval} s, so hours close early; set the interval"
        yield alert(meter.id, "interval-mismatch", start, message)
    hours = samples.close(start, begin, seconds_of(meter.settings.grace), sampling, clock)
    if is_late or (hours and sampling.quantity == "register"):
        yield from mend_from_samples(meter, begin, hours[0].start if hours else samples.closed_until)
    for hour in hours:
        yield from close(meter, hour, weather, reading.history)
    for unused in samples.trim(SAMPLES_KEPT[meter.settings.profile], sampling) if hours or is_late else ():
        message = "Late readings for part of this hour were not used, since its others are gone; send the whole hour"
        yield alert(meter.id, "late-readings", unused, message)


def _flag(meter: Meter, reading: Reading) -> str | None:
    if reading.quality and reading.quality.lower() != "good":
        return "bad-quality"
    return "sentinel" if reading.load in meter.settings.sentinels else None


def close(meter: Meter, hour: Hour, weather: Weather, quietly: bool = False) -> Iterator[Forecast | Alert]:
    """Screen an hour, advance the models by it, and unless `quietly`, issue the forecast."""
    start, load, position = hour.start, hour.load, meter.position
    findings = meter.pass_gap(start, weather)
    if math.isnan(load):
        if hour.covered and not any(
            episode.end > start for episode in meter.screen.episodes if episode.kind != "incomplete"
        ):
            yield from fault_alerts(meter, "incomplete", start)
    elif meter.settings.screening:
        verdict = meter.screen.judge(start, load, meter.expectation(), meter.sampling.is_held)
        for earlier, value in verdict.mends:
            meter.mend_hour(earlier, value, math.nan)
        if verdict.fault:
            for faulty in (*sorted(earlier for earlier, _ in verdict.mends), start):
                yield from fault_alerts(meter, verdict.fault, faulty, load)
            meter.track_record.keep_screened(meter.clock.wall_hour(start), load)
            load = math.nan
    findings += meter.close_hour(start, load, hour.temperature, weather)
    if not quietly and position.closed_until is not None:
        if findings:
            yield from alerts_of(meter, start, findings)
        forecast = meter.forecast()
        # A silent meter's stale forecasts may have run ahead of the readings that now come in.
        if not meter.latest or forecast.issued_at >= meter.latest.issued_at:
            meter.latest = forecast
        if meter.settings.capacity is not None:
            yield from capacity_alerts(meter, forecast, meter.settings.capacity)
        yield forecast
