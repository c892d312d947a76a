"""Forecasts for a meter whose readings have stopped.

They are made on a copy. The meter itself is left alone, so it computes the same whether or not it was waited for.
"""

import math
from collections.abc import Iterator
from itertools import chain

from stream_app.config.durations import seconds_of
from stream_app.messages.outgoing import MeterMessage
from stream_app.meter.alerts import alert
from stream_app.meter.clock import rfc3339
from stream_app.meter.forecast import Forecast, messages_of
from stream_app.meter.meter import Meter
from stream_app.meter.samples import Hour
from stream_app.meter.step import close
from stream_app.meter.weather import NO_WEATHER, Weather


def stale_forecasts(meter: Meter, until: int, weather: Weather = NO_WEATHER) -> Iterator[tuple[Meter, Forecast]]:
    """The forecast at the end of each open hour up to `until`, with the copy of the meter that made it."""
    start = meter.position.closed_until
    if start is None or meter.clock.hour_end(start) > until:
        return
    copy = meter.copy()
    # An open hour may have enough samples already, or be covered by one that holds.
    sampled = {hour.start: hour for hour in copy.samples.hours(start, until, copy.sampling, copy.clock)}
    while (end := meter.clock.hour_end(start)) <= until:
        hour = sampled.get(start, Hour(start, math.nan, math.nan, 0.0))
        for result in chain.from_iterable(close(copy, hour, weather)):
            if isinstance(result, Forecast):
                yield copy, result
        start = end


def due_at(meter: Meter) -> float | None:
    """When a forecast has to be made for the meter unless a reading comes; None if it is not live, or long silent."""
    position, settings = meter.position, meter.settings
    if not position.is_live or position.closed_until is None:
        return None
    issue = meter.clock.hour_end(max(position.closed_until, position.stale_published_until))
    return (
        issue + seconds_of(settings.grace) if issue <= position.closed_until + seconds_of(settings.stale_for) else None
    )


def publish_stale(meter: Meter, now: float, weather: Weather) -> Iterator[MeterMessage]:
    """The forecasts that are due by `now`, and an alert when the first of them is stale."""
    position, settings, due = meter.position, meter.settings, due_at(meter)
    if due is None or due > now or position.closed_until is None:
        return
    until = min(int(now) - seconds_of(settings.grace), position.closed_until + seconds_of(settings.stale_for))
    has_gone_stale = False
    for _, forecast in stale_forecasts(meter, until, weather):
        is_new = forecast.issued_at > position.stale_published_until
        if forecast.status == "stale" and not has_gone_stale:
            has_gone_stale = True
            if is_new:
                since = meter.clock.hour_start(forecast.issued_at - 1)
                message = f"No usable readings since {rfc3339(since)}; forecasts go on, marked stale"
                yield alert(meter.id, "silent-meter", since, message)
        if is_new:
            position.stale_published_until, meter.latest = forecast.issued_at, forecast
            yield from messages_of(meter.id, forecast)
