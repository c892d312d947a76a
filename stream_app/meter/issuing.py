"""Which forecasts are published as an hour or an interval closes, and which the meter keeps as its latest.

A silent meter's forecasts by the clock may have run ahead of the readings that now come in. Theirs are published all
the same, in place of the stale ones, but do not become the latest. A meter with a `delay` publishes only by the clock.
"""

import math

from msgspec.structs import replace

from models.periods import HORIZON, HOURS_PER_DAY
from stream_app.config.durations import seconds_of
from stream_app.messages.outgoing import Alert
from stream_app.meter import alerts, intervals
from stream_app.meter.extended import extended_forecast, is_extended_due
from stream_app.meter.meter import Meter
from stream_app.meter.outlook import forecast_of
from stream_app.meter.products import ExtendedForecast, Product
from stream_app.meter.weather import Weather


def issue(meter: Meter, weather: Weather) -> list[Product | Alert]:
    """The forecasts from the end of the last closed hour on, after any alerts about them."""
    if math.isnan(meter.position.expected):
        # The meter has no sound load to go by.
        return []
    forecast, position = forecast_of(meter), meter.position
    if not meter.latest:
        position.first_issued_at = forecast.issued_at
    if not meter.latest or forecast.issued_at >= meter.latest.issued_at:
        meter.latest = forecast
    issued: list[Product | Alert] = []
    if position.intervals:
        issued += alerts.too_slow(meter, forecast.issued_at, not position.intervals.has_intervals)
        if not position.intervals.has_intervals:
            meter.latest_products.drop("next-interval")
    if forecast.issued_at <= position.stale_published_until and _goes_by_the_clock(meter):
        return issued
    issued += *alerts.of_forecast(meter, forecast), forecast
    if position.intervals and position.intervals.closed_until == forecast.issued_at:
        issued += issue_intervals(meter)
    if meter.extended and is_extended_due(meter, forecast.issued_at, position.extended_at):
        issued.append(keep_extended(meter, extended_forecast(meter, forecast, weather)))
    return issued


def issue_intervals(meter: Meter) -> list[Product | Alert]:
    """The forecast from the end of the last closed interval on."""
    position = meter.position.intervals
    assert position
    is_overtaken = position.closed_until <= position.stale_published_until and _goes_by_the_clock(meter)
    if is_overtaken or not (forecast := intervals.next_interval(meter)):
        return []
    if forecast.issued_at >= position.stale_published_until:
        meter.latest_products.keep(forecast)
    return [forecast]


def issue_again(meter: Meter) -> list[Product | Alert]:
    """The latest forecasts, with the adjustments as they are now. None if history has come since."""
    latest, issued = meter.latest, list[Product | Alert]()
    if not latest or latest.issued_at < (meter.position.closed_until or 0):
        return issued
    meter.latest = latest = replace(latest, changes=meter.changes_from(latest.issued_at, HORIZON + 1))
    issued += *alerts.of_forecast(meter, latest), latest
    for product in meter.further_products():
        hours = (meter.settings.days + 1) * HOURS_PER_DAY + 1
        meter.latest_products.keep(again := replace(product, changes=meter.changes_from(product.issued_at, hours)))
        issued.append(again)
    return issued


def keep_extended(meter: Meter, forecast: ExtendedForecast) -> ExtendedForecast:
    """Note that it is published."""
    if forecast.issued_at >= meter.position.extended_at:
        meter.latest_products.keep(forecast)
        meter.position.extended_at = forecast.issued_at
    return forecast


def roll_back(meter: Meter, received: float) -> None:
    """A meter with a delay knows more now. So the present hour's forecast is due again, but no earlier one's."""
    if meter.position.is_live:
        present = meter.clock.hour_start(_present(meter, received))
        present = max(present, meter.latest.issued_at if meter.latest else 0)
        meter.position.stale_published_until = meter.clock.hour_start(present - 1)


def roll_back_intervals(meter: Meter, received: float) -> None:
    """Likewise, for the present interval."""
    if (position := meter.position.intervals) and meter.position.is_live:
        present = max(_present(meter, received), position.stale_published_until + 1)
        position.stale_published_until = meter.clock.interval_start(present, meter.sampling.seconds_per_part) - 1


def _present(meter: Meter, received: float) -> int:
    return int(received) - seconds_of(meter.settings.grace)


def _goes_by_the_clock(meter: Meter) -> bool:
    return meter.position.is_live and seconds_of(meter.settings.delay) > 0
