"""Forecasts by the clock, for a meter whose readings are late or have stopped.

They are made on a copy. The meter itself is left alone, so it computes the same whether or not it was waited for.
They are `stale`, unless the readings are no later than the meter's `delay`.
"""

import math
from collections.abc import Iterator

from stream_app.config.durations import seconds_of
from stream_app.messages.outgoing import Alert, MeterMessage
from stream_app.meter import alerts
from stream_app.meter.clock import rfc3339
from stream_app.meter.forecast import Forecast, messages_of
from stream_app.meter.meter import Meter
from stream_app.meter.samples import Hour
from stream_app.meter.step import close
from stream_app.meter.weather import NO_WEATHER, Weather


def stale_forecasts(
    meter: Meter, until: int, weather: Weather = NO_WEATHER, since: int = 0
) -> Iterator[tuple[Meter, Forecast]]:
    """The forecast at the end of each open hour from `since` up to `until`, with the copy of the meter that made it."""
    start = meter.position.closed_until
    if start is None or meter.clock.hour_end(start) > until:
        return
    copy, delay = meter.copy(), seconds_of(meter.settings.delay)
    # The reading for the first open hour is expected before this.
    overdue_at = meter.clock.hour_end(start) + delay if meter.status != "stale" else 0
    # An open hour may have enough samples already, or be covered by one that holds.
    sampled = {hour.start: hour for hour in copy.samples.hours(start, until, copy.sampling, copy.clock)}
    while (end := meter.clock.hour_end(start)) <= until:
        close(copy, sampled.get(start, Hour(start, math.nan, math.nan, 0.0)), weather)
        if end >= since and not math.isnan(copy.position.expected):
            forecast = copy.forecast()
            if forecast.status == "stale" and end < overdue_at:
                forecast.status, forecast.load = copy.status_of_models, meter.position.load
            yield copy, forecast
        start = end


def forecast_for(meter: Meter, now: float, weather: Weather = NO_WEATHER) -> Forecast:
    """The forecast from the last closed hour on, rolled on towards `now` as far as the meter's delay allows."""
    forecast = meter.forecast()
    until = meter.clock.hour_start(min(int(now), forecast.issued_at + seconds_of(meter.settings.delay)))
    return next((rolled for _, rolled in stale_forecasts(meter, until, weather, since=until)), forecast)


def due_at(meter: Meter) -> float | None:
    """When a forecast has to be made for the meter unless a reading comes; None if it is not live, or long silent."""
    position = meter.position
    if not position.is_live or position.closed_until is None:
        return None
    issue = meter.clock.hour_end(max(position.closed_until, position.stale_published_until))
    return issue + seconds_of(meter.settings.grace) if issue <= _last_issue(meter, position.closed_until) else None


def _last_issue(meter: Meter, closed_until: int) -> int:
    return closed_until + seconds_of(meter.settings.delay) + seconds_of(meter.settings.stale_for)


def publish_stale(meter: Meter, now: float, weather: Weather) -> Iterator[MeterMessage]:
    """The messages of `roll_on`."""
    for result in roll_on(meter, now, weather):
        yield from messages_of(meter.id, result) if isinstance(result, Forecast) else [result]


def roll_on(meter: Meter, now: float, weather: Weather, *, unless_stale: bool = False) -> Iterator[Forecast | Alert]:
    """The forecasts that are due by `now`, and an alert when the first of them is stale."""
    position, clock, due = meter.position, meter.clock, due_at(meter)
    if due is None or due > now or position.closed_until is None:
        return
    delay, published_until = seconds_of(meter.settings.delay), position.stale_published_until
    until = int(now) - seconds_of(meter.settings.grace)
    until = clock.hour_start(min(until, _last_issue(meter, position.closed_until)))
    if unless_stale and until >= clock.hour_end(position.closed_until) + delay:
        return
    was_stale = False
    for _, forecast in stale_forecasts(meter, until, weather, since=published_until):
        if forecast.issued_at > published_until:
            if forecast.status == "stale" and not was_stale:
                since = position.closed_until if delay else clock.hour_start(forecast.issued_at - 1)
                message = f"No usable readings since {rfc3339(since)}; forecasts go on, marked stale"
                yield alerts.alert(meter.id, "silent-meter", since, message)
            if delay:
                # These are all the forecasts that such a meter has.
                yield from alerts.of_forecast(meter, forecast)
            meter.latest = forecast
            yield forecast
        was_stale = was_stale or forecast.status == "stale"
    position.stale_published_until = max(published_until, until)
