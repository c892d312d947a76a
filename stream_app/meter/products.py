"""All that a meter can publish as a forecast: the hourly one of `forecast`, and the two that settings add to it."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats
from models.spec import FORECAST, MEAN
from stream_app.messages.outgoing import (
    Extended,
    NextInterval,
    ProductKind,
    ProductMessage,
    Status,
    Tomorrow,
    WarningKind,
    decoder_of,
)
from stream_app.meter.adjustments import Change
from stream_app.meter.clock import SECONDS_PER_DAY, Span, clock_of, date_of, instant, stamps_of
from stream_app.meter.curves import Curve, adjusted_day
from stream_app.meter.forecast import Forecast, json_of, published_peak, unpacked
from stream_app.meter.rows import Text, decimals_of, rounded, rows_as_json

# The parts of a state that hold the last of each that was published.
PARTS = {"next-interval": "latest-interval", "extended": "latest-extended"}


class _Rows(msgspec.Struct, kw_only=True, gc=False, omit_defaults=True):
    """As in a `Forecast`."""

    issued_at: int
    status: Status
    unit: str | None
    columns: tuple[str, ...]
    packed_rows: bytes
    warnings: tuple[WarningKind, ...] = ()
    capacity: float | None = None
    changes: tuple[Change, ...] = ()

    def rows(self) -> Floats:
        """The baseline, rounded as if published."""
        return rounded(unpacked(self.packed_rows, self.columns))


class IntervalForecast(_Rows, kw_only=True):
    """A row for each interval from `issued_at` on, as they follow one another whatever the clock does."""

    resolution_minutes: int
    # That of the interval before, NaN if it is missing or faulty.
    load: float

    def intervals(self) -> Curve:
        rows, seconds = unpacked(self.packed_rows, self.columns), 60 * self.resolution_minutes
        return Curve.of(range(self.issued_at, self.issued_at + seconds * len(rows) + 1, seconds), rows, self.changes)


class ExtendedForecast(_Rows, kw_only=True):
    """A row for each hour of the wall clock from `issued_at` on."""

    timezone: str
    # For each day after today, its holiday's name if it has one.
    holidays: list[str | None]
    # Tomorrow's, as in a `Forecast`.
    peak: float

    @property
    def days(self) -> int:
        return len(self.holidays)

    def hours(self) -> Curve:
        span = clock_of(self.timezone).span(self.issued_at, self.days)
        return Curve.of(span.bounds, unpacked(self.packed_rows, self.columns)[span.steps], self.changes)


Product = Forecast | IntervalForecast | ExtendedForecast

_encode, _decode = msgspec.json.Encoder().encode, msgspec.json.decode


def read_product(kind: str, part: bytes) -> IntervalForecast | ExtendedForecast:
    """Decode one of `PARTS`."""
    if kind == "extended":
        return msgspec.msgpack.decode(part, type=ExtendedForecast)
    return msgspec.msgpack.decode(part, type=IntervalForecast)


def published(meter: str, product: Product) -> list[tuple[ProductKind, bytes]]:
    """The messages as they are published, each with its kind."""
    if isinstance(product, Forecast):
        next_hour, next_day = json_of(meter, product)
        return [("next-hour", next_hour), ("next-day", next_day)]
    if isinstance(product, IntervalForecast):
        return [("next-interval", _next_interval(meter, product))]
    return [("extended", _extended(meter, product))]


def messages(meter: str, product: Product) -> list[ProductMessage]:
    """The messages as a subscriber reads them."""
    return [decoder_of(kind, product.columns)(text) for kind, text in published(meter, product)]


def _next_interval(meter: str, forecast: IntervalForecast) -> bytes:
    rows, minutes = unpacked(forecast.packed_rows, forecast.columns), forecast.resolution_minutes
    issued_at, steps, stamps = _intervals_from(forecast.issued_at, 60 * minutes, len(rows))
    # These are JSON, or text, already.
    intervals: Any = msgspec.Raw(rows_as_json(rows, forecast.columns, forecast.capacity, steps, stamps).json)
    if forecast.changes:
        intervals = forecast.intervals().in_place_of(_decode(intervals), forecast.columns, forecast.capacity)
    resolution: Any = f"{minutes}m"
    message = NextInterval(
        id=f"{meter}/next-interval/{issued_at}",
        meter=meter,
        issued_at=issued_at,
        status=forecast.status,
        unit=forecast.unit,
        warnings=forecast.warnings,
        resolution=resolution,
        intervals=intervals,
    )
    return _encode(message)


@lru_cache(256)
def _intervals_from(first: int, seconds: int, count: int) -> tuple[Any, NDArray[np.int64], Text]:
    """The first stamp, and the steps and stamps to write the rows with. A fleet's meters share them."""
    place = first % SECONDS_PER_DAY // seconds
    stamps, stamp_bytes = _stamps_of_two_days(first - place * seconds, seconds)
    return stamps[place], np.arange(count), stamp_bytes[place : place + count]


@lru_cache(64)
def _stamps_of_two_days(first: int, seconds: int) -> tuple[list[str], Text]:
    """For one meter's history, writing them anew for each interval would take longer than forecasting it."""
    return stamps_of(range(first, first + 2 * SECONDS_PER_DAY, seconds))


def _extended(meter: str, forecast: ExtendedForecast) -> bytes:
    rows = unpacked(forecast.packed_rows, forecast.columns)
    span = clock_of(forecast.timezone).span(forecast.issued_at, forecast.days)
    hours: Any = msgspec.Raw(rows_as_json(rows, forecast.columns, forecast.capacity, span.steps, span.stamp_bytes).json)
    days: Any = list(_days(forecast, span))
    if forecast.changes:
        hours = forecast.hours().in_place_of(_decode(hours), forecast.columns, forecast.capacity)
        by_day = zip(_decode(_encode(days)), clock_of(forecast.timezone).later_days(span), strict=True)
        days = [adjusted_day(day, hours[own]) for day, own in by_day]
    message = Extended(
        id=f"{meter}/extended/{span.stamps[0]}",
        meter=meter,
        issued_at=instant(forecast.issued_at),
        status=forecast.status,
        unit=forecast.unit,
        warnings=forecast.warnings,
        hours=hours,
        days=days,
    )
    return _encode(message)


def _days(forecast: ExtendedForecast, span: Span) -> Iterator[Tomorrow]:
    clock, rows = clock_of(forecast.timezone), forecast.rows()[span.steps]
    decimals = decimals_of(unpacked(forecast.packed_rows, forecast.columns))
    for hours, holiday in zip(clock.later_days(span), forecast.holidays, strict=True):
        day, top_at = clock.day_of(span.starts[hours.start]), hours.start + int(rows[hours, FORECAST].argmax())
        top = rows.item(top_at, FORECAST)
        yield Tomorrow(
            date=date_of(day),
            holiday=holiday,
            peak=published_peak(forecast.peak, top) if date_of(day) == span.tomorrow else top,
            peak_at=instant(span.starts[top_at]),
            energy=round(float(rows[hours, MEAN].sum()), decimals),
        )
