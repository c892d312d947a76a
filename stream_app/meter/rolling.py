"""Forecasts by the clock, for a meter whose readings are late or have stopped.

They are made on a copy. The meter itself is left alone, so it computes the same whether or not it was waited for.
They are `stale`, unless the readings are no later than the meter's `delay`.
"""

import math
from collections.abc import Iterator

from stream_app.config.durations import seconds_of
from stream_app.meter import intervals
from stream_app.meter.clock import SECONDS_PER_HOUR
from stream_app.meter.extended import extended_forecast, is_extended_due
from stream_app.meter.forecast import Forecast
from stream_app.meter.meter import Meter
from stream_app.meter.outlook import forecast_of, status_of, status_of_models
from stream_app.meter.products import IntervalForecast, Product
from stream_app.meter.samples import Hour
from stream_app.meter.step import close
from stream_app.meter.weather import NO_WEATHER, Weather


def stale_forecasts(
    meter: Meter, until: int, weather: Weather = NO_WEATHER, since: int = 0
) -> Iterator[tuple[Meter, Forecast]]:
    """The forecast at the end of each open hour from `since` up to `until`, with the copy of the meter that made it."""
    for copy, product in by_the_clock(meter, until, weather, since, intervals_since=math.inf):
        if isinstance(product, Forecast):
            yield copy, product


def stale_products(
    meter: Meter, until: int, weather: Weather = NO_WEATHER, since: int = 0
) -> Iterator[tuple[Meter, Product]]:
    """As `stale_forecasts`, with any next-interval and extended forecasts, in the order of their issue."""
    extended_at = meter.position.extended_at
    for copy, product in by_the_clock(meter, until, weather, since, since):
        yield copy, product
        if isinstance(product, Forecast) and copy.extended and is_extended_due(copy, product.issued_at, extended_at):
            yield copy, extended_forecast(copy, product, weather)
            extended_at = product.issued_at


def by_the_clock(
    meter: Meter, until: int, weather: Weather, since: int, intervals_since: float
) -> Iterator[tuple[Meter, Forecast | IntervalForecast]]:
    """The hourly forecasts from `since` and the next-interval ones from `intervals_since`, each up to `until`."""
    start, clock = meter.position.closed_until, meter.clock
    first_interval = _first_open_interval(meter) if intervals_since <= until else None
    if start is None or min(clock.hour_end(start), first_interval or math.inf) > until:
        return
    copy, delay = meter.copy(), seconds_of(meter.settings.delay)
    # The reading for the first open hour is expected before this.
    overdue_at = clock.hour_end(start) + delay if status_of(meter) != "stale" else 0
    # An open hour may have enough samples already, or be covered by one that holds.
    sampled = {hour.start: hour for hour in copy.samples.hours(start, until, copy.sampling, clock)}
    forecast = meter.latest
    while start < until:
        hour, end = sampled.get(start, Hour(start, math.nan, math.nan, 0.0)), clock.hour_end(start)
        for issued_at in intervals.close_hours_intervals(copy, hour, weather) if copy.subhourly else ():
            if issued_at > until:
                return
            if issued_at >= intervals_since and (due := _next_interval(meter, copy, forecast, issued_at)):
                yield copy, due
        if end > until:
            return
        close(copy, hour, weather)
        if end >= min(since, intervals_since - SECONDS_PER_HOUR) and not math.isnan(copy.position.expected):
            forecast = forecast_of(copy)
            if forecast.status == "stale" and end < overdue_at:
                forecast.status, forecast.load = status_of_models(copy), meter.position.load
            if end >= since:
                yield copy, forecast
            is_due = first_interval and end >= max(first_interval, intervals_since)
            if is_due and (due := _next_interval(meter, copy, forecast, end)):
                yield copy, due
        start = end


def _first_open_interval(meter: Meter) -> int | None:
    """Its end, if the meter has intervals."""
    position = meter.position.intervals
    return position.closed_until + meter.sampling.seconds_per_part if position and position.has_intervals else None


def _next_interval(meter: Meter, copy: Meter, forecast: Forecast | None, issued_at: int) -> IntervalForecast | None:
    """`copy` has closed the intervals up to `issued_at`, and `forecast` is the last hourly one."""
    if due := without_recent_intervals(meter, forecast, issued_at) or intervals.next_interval(copy):
        overdue_at = (_first_open_interval(meter) or 0) + seconds_of(meter.settings.delay)
        if issued_at < overdue_at and due.status == "stale" and status_of(meter) != "stale":
            due.status = status_of_models(copy)
    return due


def without_recent_intervals(meter: Meter, forecast: Forecast | None, issued_at: int) -> IntervalForecast | None:
    """After some hours, the last readings add nothing to the hourly forecast, and it needs no copy of the meter."""
    position = meter.position.intervals
    read_until = max(position.closed_until if position else 0, meter.samples.newest + meter.sampling.hold)
    is_long_ago = issued_at - read_until >= intervals.REACH_HOURS * SECONDS_PER_HOUR
    is_current = forecast and forecast.issued_at == meter.clock.hour_start(issued_at)
    return intervals.next_interval_of(forecast, issued_at, meter) if forecast and is_long_ago and is_current else None


def forecast_for(meter: Meter, now: float, weather: Weather = NO_WEATHER) -> Forecast:
    """The forecast from the last closed hour on, rolled on towards `now` as far as the meter's delay allows."""
    return _rolled_on(meter, now, weather)[1]


def products_for(meter: Meter, now: float, weather: Weather = NO_WEATHER) -> list[Product]:
    """`forecast_for`, and then any next-interval and extended forecast of the same moment, whatever its time of day."""
    issuer, forecast = _rolled_on(meter, now, weather)
    products: list[Product] = [forecast]
    if position := meter.position.intervals:
        until = min(int(now), position.closed_until + seconds_of(meter.settings.delay))
        until = meter.clock.interval_start(until, meter.sampling.seconds_per_part)
        rolled = (each for _, each in by_the_clock(meter, until, weather, until + 1, until))
        products += filter(None, [next(rolled, None) or intervals.next_interval(meter)])
    return [*products, extended_forecast(issuer, forecast, weather)] if meter.extended else products


def _rolled_on(meter: Meter, now: float, weather: Weather) -> tuple[Meter, Forecast]:
    forecast = forecast_of(meter)
    until = meter.clock.hour_start(min(int(now), forecast.issued_at + seconds_of(meter.settings.delay)))
    return next(stale_forecasts(meter, until, weather, since=until), (meter, forecast))
