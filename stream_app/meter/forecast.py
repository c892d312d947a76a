"""An hourly forecast as it is issued and stored, and the two messages made from it."""

import math
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats, Singles
from models.periods import HORIZON
from models.spec import DEFAULT_SPEC, FORECAST, LEADING_COLUMNS, MEAN
from stream_app.messages.outgoing import ForecastMessage, NextDay, NextHour, Status, Tomorrow, WarningKind, decoder_of
from stream_app.meter.adjustments import Change
from stream_app.meter.clock import clock_of
from stream_app.meter.curves import Curve, adjusted_day, significant
from stream_app.meter.rows import rounded, rows_as_json

LATEST_PART = "latest"
VALUE_TYPE = np.dtype("<f4")


class Forecast(msgspec.Struct, gc=False, omit_defaults=True):
    """Labelled rows, with all else that the messages need, so that they can be made again without the meter."""

    issued_at: int
    status: Status
    timezone: str
    unit: str | None
    # Tomorrow's holiday, and its peak, or NaN if that is simply the top of the rows.
    holiday: str | None
    peak: float
    # A row for each step of the wall clock from `issued_at` on, with a `VALUE_TYPE` for each of `columns`.
    packed_rows: bytes
    # For an overview of the fleet: the load of the hour before, NaN if it is missing, and the recent mean absolute
    # next-hour error.
    load: float = math.nan
    error: float = math.nan
    # By default, those of format 1, which did not name them.
    columns: tuple[str, ...] = LEADING_COLUMNS
    # That of `packed_intervals`, which are like `packed_rows` with a row for each interval, or else empty.
    resolution_minutes: int = DEFAULT_SPEC.resolution_minutes
    warnings: tuple[WarningKind, ...] = ()
    # For the overview too: whether the history has changed since, so much that the meter waits to relearn.
    is_superseded: bool = False
    packed_intervals: bytes = b""
    capacity: float | None = None
    # The rows are the baseline. These adjustments are put on them as they are published.
    changes: tuple[Change, ...] = ()
    # The naive forecast of each row, to score this one against.
    packed_naive: bytes = b""

    def __post_init__(self) -> None:
        row_bytes = len(self.columns) * VALUE_TYPE.itemsize
        if not row_bytes or len(self.packed_rows) % row_bytes or len(self.packed_rows) < HORIZON * row_bytes:
            raise ValueError(f"{len(self.packed_rows)} bytes are not a forecast's rows of {self.columns}")
        if self.packed_intervals and len(self.packed_intervals) * self.resolution_minutes != len(self.packed_rows) * 60:
            raise ValueError(f"{len(self.packed_intervals)} bytes are not the intervals of its hours")
        if self.columns[MEAN] != "mean":
            self.packed_rows, self.columns = with_means(self.unrounded_rows()).tobytes(), (*self.columns, "mean")

    def rows(self) -> Floats:
        """The baseline, rounded as if published. Raises `ValueError` if one is not a number."""
        return rounded(self.unrounded_rows())

    def next_hour(self) -> tuple[float, float, float]:
        """The first row's forecast, p05 and p95, not rounded."""
        values = self.hours().values[0].tolist() if self.changes else memoryview(self.packed_rows).cast("f")
        place_of = self.columns.index
        return values[FORECAST], values[place_of("p05")], values[place_of("p95")]

    def unrounded_rows(self) -> Singles:
        return unpacked(self.packed_rows, self.columns)

    def interval_rows(self) -> Floats | None:
        """As `rows`, for the steps of a `Clock.interval_span`. None if it has no intervals."""
        return rounded(self.unrounded_interval_rows()) if self.packed_intervals else None

    def unrounded_interval_rows(self) -> Singles:
        return unpacked(self.packed_intervals + self.packed_rows, self.columns)

    def hours(self) -> Curve:
        """Those of the next-day message."""
        span = clock_of(self.timezone).span(self.issued_at)
        hours = Curve.of(span.bounds, self.unrounded_rows()[span.steps], self.changes)
        intervals = self.intervals() if self.changes else None
        return hours.agreeing_with(intervals) if intervals else hours

    def intervals(self) -> Curve | None:
        """Those of the next-day message, if it has any."""
        if not self.packed_intervals:
            return None
        span = clock_of(self.timezone).interval_span(self.issued_at, self.resolution_minutes)
        return Curve.of(span.bounds, self.unrounded_interval_rows()[span.steps], self.changes)


def packed(rows: NDArray[Any]) -> bytes:
    return rows.astype(VALUE_TYPE).tobytes()


def unpacked(packed_rows: bytes, columns: tuple[str, ...]) -> Singles:
    return np.frombuffer(packed_rows, VALUE_TYPE).reshape(-1, len(columns))


def with_means(rows: NDArray[Any]) -> NDArray[Any]:
    """Rows of release 0.1, which had no `mean`, with the forecast in its place."""
    return np.column_stack([rows, rows[:, FORECAST]])


class _Format1Forecast(Forecast, array_like=True):
    """Format 1 stored the fields up to `error`, without their names."""


_decode = msgspec.msgpack.Decoder(Forecast | None).decode
_decode_format_1 = msgspec.msgpack.Decoder(_Format1Forecast).decode
# How MessagePack begins a short array.
_ARRAY_TAGS = range(0x90, 0xA0)


def write_latest(forecast: Forecast | None) -> bytes:
    """The part of a state named `LATEST_PART`. Only a forecast's first publication is scored, so it needs no naive."""
    return msgspec.msgpack.encode(forecast and msgspec.structs.replace(forecast, packed_naive=b""))


def read_latest(part: bytes) -> Forecast | None:
    """Decode the part of a state named `LATEST_PART`. It is often read alone, so it may be in any format."""
    if part and part[0] in _ARRAY_TAGS:
        return Forecast(*msgspec.structs.astuple(_decode_format_1(part)))
    forecast: Forecast | None = _decode(part)
    return forecast


_encode = msgspec.json.Encoder().encode


def json_of(meter: str, forecast: Forecast) -> tuple[bytes, bytes]:
    """The next-hour and next-day messages, as they are published."""
    span = clock_of(forecast.timezone).span(forecast.issued_at)
    text, first_row_end, top_at, top, energy = rows_as_json(
        forecast.unrounded_rows(), forecast.columns, forecast.capacity, span.steps, span.stamp_bytes, span.midnight
    )
    # These are JSON, or text, already.
    hours: Any = msgspec.Raw(text)
    issued_at: Any = span.stamps[0]
    peak_at: Any = span.stamps[top_at]
    next_hour = ForecastMessage(
        id=f"{meter}/next-hour/{issued_at}",
        meter=meter,
        issued_at=issued_at,
        status=forecast.status,
        unit=forecast.unit,
        warnings=forecast.warnings,
    )
    next_day = NextDay(
        id=f"{meter}/next-day/{issued_at}",
        meter=meter,
        issued_at=issued_at,
        status=forecast.status,
        unit=forecast.unit,
        warnings=forecast.warnings,
        hours=hours,
        tomorrow=Tomorrow(
            date=span.tomorrow,
            holiday=forecast.holiday,
            peak=published_peak(forecast.peak, top),
            peak_at=peak_at,
            energy=energy,
        ),
    )
    if forecast.packed_intervals:
        _add_intervals(next_day, forecast)
    if forecast.changes:
        return _with_adjustments(next_hour, next_day, forecast, span.midnight)
    # A `NextHour` is one object with the fields of a `ForecastMessage`, and then those of the first row.
    first_row_fields = text[len(b"[{") : first_row_end]
    return _encode(next_hour)[:-1] + b"," + first_row_fields, _encode(next_day)


def published_peak(peak: float, top: float) -> float:
    """A day's peak, given the one that was forecast apart, or NaN, and the highest of its hours."""
    return top if math.isnan(peak) else max(top, significant(peak))


def _add_intervals(next_day: Any, forecast: Forecast) -> None:
    span = clock_of(forecast.timezone).interval_span(forecast.issued_at, forecast.resolution_minutes)
    rows = forecast.unrounded_interval_rows()
    written = rows_as_json(rows, forecast.columns, forecast.capacity, span.steps, span.stamp_bytes)
    next_day.resolution, next_day.intervals = f"{forecast.resolution_minutes}m", msgspec.Raw(written.json)


def _with_adjustments(
    heading: ForecastMessage, next_day: NextDay, forecast: Forecast, midnight: int
) -> tuple[bytes, bytes]:
    day, layout = msgspec.json.decode(_encode(next_day)), (forecast.columns, forecast.capacity)
    day["hours"] = forecast.hours().in_place_of(day["hours"], *layout)
    day["tomorrow"] = adjusted_day(day["tomorrow"], day["hours"][midnight:])
    if intervals := forecast.intervals():
        day["intervals"] = intervals.in_place_of(day["intervals"], *layout)
    return _encode(msgspec.to_builtins(heading) | day["hours"][0]), _encode(day)


def messages_of(meter: str, forecast: Forecast) -> tuple[NextHour, NextDay]:
    """The two messages, as a subscriber reads them."""
    next_hour, next_day = json_of(meter, forecast)
    return decoder_of("next-hour", forecast.columns)(next_hour), decoder_of("next-day", forecast.columns)(next_day)


def latest_forecasts(meter: str, part: bytes) -> tuple[NextHour, NextDay] | None:
    """The messages last published for a meter, from the part of its state named `LATEST_PART`."""
    forecast = read_latest(part)
    return messages_of(meter, forecast) if forecast else None
