"""When a meter that is silent, or has a `delay`, is due its forecasts by the clock, which `rolling` makes."""

import math
from collections.abc import Iterator

from stream_app.config.durations import seconds_of
from stream_app.messages.outgoing import Alert, MeterMessage
from stream_app.meter import alerts
from stream_app.meter.clock import rfc3339
from stream_app.meter.extended import extended_forecast, is_extended_due
from stream_app.meter.forecast import Forecast
from stream_app.meter.issuing import keep_extended
from stream_app.meter.meter import Meter
from stream_app.meter.products import IntervalForecast, Product, messages
from stream_app.meter.rolling import by_the_clock, without_recent_intervals
from stream_app.meter.weather import Weather


def due_at(meter: Meter) -> float | None:
    """When a forecast has to be made for the meter unless a reading comes; None if it is not live, or long silent."""
    position = meter.position
    if not position.is_live or position.closed_until is None:
        return None
    issue = _next_hour_due(meter, position.closed_until)
    if position.intervals and position.intervals.has_intervals:
        seconds, done = meter.sampling.seconds_per_part, position.intervals
        issue = min(
            issue, meter.clock.interval_start(max(done.closed_until, done.stale_published_until), seconds) + seconds
        )
    return issue + seconds_of(meter.settings.grace) if issue <= _last_issue(meter, position.closed_until) else None


def _next_hour_due(meter: Meter, closed_until: int) -> int:
    return meter.clock.hour_end(max(closed_until, meter.position.stale_published_until))


def _last_issue(meter: Meter, closed_until: int) -> int:
    return closed_until + seconds_of(meter.settings.delay) + seconds_of(meter.settings.stale_for)


def publish_stale(meter: Meter, now: float, weather: Weather) -> Iterator[MeterMessage]:
    """The messages of `roll_on`."""
    for result in roll_on(meter, now, weather):
        yield from [result] if isinstance(result, Alert) else messages(meter.id, result)


def roll_on(meter: Meter, now: float, weather: Weather, *, unless_stale: bool = False) -> Iterator[Product | Alert]:
    """The forecasts that are due by `now`, and an alert when the first hourly one is stale."""
    position, clock, due = meter.position, meter.clock, due_at(meter)
    if due is None or due > now or position.closed_until is None:
        return
    delay, published_until = seconds_of(meter.settings.delay), position.stale_published_until
    until = min(int(now) - seconds_of(meter.settings.grace), _last_issue(meter, position.closed_until))
    until = clock.interval_start(until, meter.sampling.seconds_per_part)
    if unless_stale and until >= clock.hour_end(position.closed_until) + delay:
        return
    was_stale = False
    for issuer, product in _due(meter, until, weather, position.closed_until):
        if isinstance(product, IntervalForecast):
            meter.latest_products.keep(product)
            yield product
            continue
        if product.issued_at > published_until:
            yield from _with_alerts(meter, product, was_stale)
            if meter.extended and is_extended_due(meter, product.issued_at, position.extended_at):
                yield keep_extended(meter, extended_forecast(issuer, product, weather))
        was_stale = was_stale or product.status == "stale"
    position.stale_published_until = max(published_until, clock.hour_start(until))
    if position.intervals:
        position.intervals.stale_published_until = max(position.intervals.stale_published_until, until)


def _due(
    meter: Meter, until: int, weather: Weather, closed_until: int
) -> Iterator[tuple[Meter, Forecast | IntervalForecast]]:
    """What has yet to be published up to `until`, after the last hourly forecast that has been."""
    position, seconds = meter.position.intervals, meter.sampling.seconds_per_part
    intervals_since = position.stale_published_until + 1 if position else math.inf
    is_one_interval = position and until - seconds < intervals_since and until < _next_hour_due(meter, closed_until)
    if is_one_interval and (due := without_recent_intervals(meter, meter.latest, until)):
        yield meter, due
    else:
        yield from by_the_clock(meter, until, weather, meter.position.stale_published_until, intervals_since)


def _with_alerts(meter: Meter, forecast: Forecast, was_stale: bool) -> Iterator[Forecast | Alert]:
    has_delay = seconds_of(meter.settings.delay) > 0
    if forecast.status == "stale" and not was_stale:
        since = (meter.position.closed_until or 0) if has_delay else meter.clock.hour_start(forecast.issued_at - 1)
        message = f"No usable readings since {rfc3339(since)}; forecasts go on, marked stale"
        yield alerts.alert(meter.id, "silent-meter", since, message)
    if has_delay:
        # These are all the forecasts that such a meter has.
        yield from alerts.of_forecast(meter, forecast)
    if not meter.latest:
        meter.position.first_issued_at = forecast.issued_at
    meter.latest = forecast
    yield forecast
