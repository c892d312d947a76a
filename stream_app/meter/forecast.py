"""A forecast as it is issued and stored, and the two messages made from it."""

import math
from typing import Any

import msgspec
import numpy as np

from models.arrays import Floats
from models.ensemble.intervals import COLUMNS
from models.timeline import HORIZON
from stream_app.messages.outgoing import NextDay, NextHour, Status, Tomorrow
from stream_app.meter.clock import clock_of
from stream_app.meter.formatting import SIGNIFICANT_DIGITS, hours_as_json, rounded

LATEST_PART = "latest"
ROW_TYPE = np.dtype("<f4")

_SHAPE = HORIZON, len(COLUMNS)
_PEAK_FORM = f"%.{SIGNIFICANT_DIGITS}g"
_encode = msgspec.json.Encoder().encode
_next_hour, _next_day = msgspec.json.Decoder(NextHour), msgspec.json.Decoder(NextDay)


class Forecast(msgspec.Struct, array_like=True, gc=False):
    """All that the messages need, so that they can be made again without the meter or its settings."""

    issued_at: int
    status: Status
    timezone: str
    unit: str | None
    holiday: str | None
    peak: float
    # `COLUMNS` for each wall-clock hour from `issued_at` on, in single precision.
    packed_rows: bytes
    # For an overview of the fleet: the load of the hour before, NaN if it is missing, and the recent mean absolute
    # next-hour error.
    load: float = math.nan
    error: float = math.nan

    def rows(self) -> Floats:
        """The values as published."""
        return rounded(np.ndarray(_SHAPE, ROW_TYPE, self.packed_rows))


read_latest = msgspec.msgpack.Decoder(Forecast | None).decode


def json_of(meter: str, forecast: Forecast) -> tuple[bytes, bytes]:
    """The next-hour and next-day messages, as they are published."""
    span, rows = (
        clock_of(forecast.timezone).span(forecast.issued_at),
        np.ndarray(_SHAPE, ROW_TYPE, forecast.packed_rows),
    )
    text, (middle, p05, p10, p90, p95), top_at, top, energy = hours_as_json(rows, span.steps, span.text, span.midnight)
    hours: Any = msgspec.Raw(text.data)
    issued_at, status, unit = span.stamps[0], forecast.status, forecast.unit
    next_hour = NextHour(
        id=f"{meter}/next-hour/{span.name}",
        meter=meter,
        issued_at=issued_at,
        status=status,
        unit=unit,
        timestamp=issued_at,
        forecast=middle,
        p05=p05,
        p10=p10,
        p90=p90,
        p95=p95,
    )
    next_day = NextDay(
        id=f"{meter}/next-day/{span.name}",
        meter=meter,
        issued_at=issued_at,
        status=status,
        unit=unit,
        hours=hours,
        tomorrow=Tomorrow(
            date=span.tomorrow,
            holiday=forecast.holiday,
            peak=max(top, float(_PEAK_FORM % forecast.peak)),
            peak_at=span.stamps[top_at],
            energy=energy,
        ),
    )
    return _encode(next_hour), _encode(next_day)


def messages_of(meter: str, forecast: Forecast) -> tuple[NextHour, NextDay]:
    next_hour, next_day = json_of(meter, forecast)
    return _next_hour.decode(next_hour), _next_day.decode(next_day)


def latest_forecasts(meter: str, part: bytes) -> tuple[NextHour, NextDay] | None:
    """The messages last published for a meter, from the part of its state named `LATEST_PART`."""
    forecast = read_latest(part)
    return messages_of(meter, forecast) if forecast else None
