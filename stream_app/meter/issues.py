"""A forecast as it is issued and stored, and the two messages made from it."""

import math

import msgspec
import numpy as np
from numpy.typing import NDArray

from models.intervals import COLUMNS
from models.kernel import Floats, Singles, kernel
from models.timeline import HORIZON
from stream_app.messages.outgoing import HourRow, NextDay, NextHour, Status, Tomorrow
from stream_app.meter.clock import clock_of

LATEST_PART = "latest"
SIGNIFICANT_DIGITS = 6
_SHAPE, _SINGLE, _EVERY_STEP = (HORIZON, len(COLUMNS)), np.dtype("<f4"), np.arange(HORIZON)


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
        return self.columns(_EVERY_STEP).T

    def columns(self, steps: NDArray[np.int64]) -> Floats:
        """Some of `rows`, as a row for each of `COLUMNS`."""
        columns = np.empty((len(COLUMNS), len(steps)))
        _round(np.ndarray(_SHAPE, _SINGLE, self.packed_rows), steps, columns)
        return columns


read_latest = msgspec.msgpack.Decoder(Forecast | None).decode


@kernel
def _round(rows: Singles, steps: NDArray[np.int64], columns: Floats) -> None:
    """Drop the digits that are only noise. All values are cut at the same place, which keeps their order."""
    largest = 1e-30
    for value in rows.flat:
        largest = max(largest, abs(np.float64(value)))
    shift = 10.0 ** max(SIGNIFICANT_DIGITS - 1 - math.floor(math.log10(largest)), 0)
    for column in range(len(columns)):
        for i in range(len(steps)):
            columns[column, i] = np.rint(rows[steps[i], column] * shift) / shift + 0.0


def messages_of(meter: str, forecast: Forecast) -> tuple[NextHour, NextDay]:
    span = clock_of(forecast.timezone).span(forecast.issued_at)
    columns = forecast.columns(span.steps).tolist()
    hours = list(map(HourRow, span.stamps, *columns))
    tomorrow = columns[0][span.midnight :]
    top, stamp, first = max(tomorrow), span.name, hours[0]
    next_hour = NextHour(
        id=f"{meter}/next-hour/{stamp}",
        meter=meter,
        issued_at=first.timestamp,
        status=forecast.status,
        unit=forecast.unit,
        timestamp=first.timestamp,
        forecast=first.forecast,
        p05=first.p05,
        p10=first.p10,
        p90=first.p90,
        p95=first.p95,
    )
    next_day = NextDay(
        id=f"{meter}/next-day/{stamp}",
        meter=meter,
        issued_at=first.timestamp,
        status=forecast.status,
        unit=forecast.unit,
        hours=hours,
        tomorrow=Tomorrow(
            date=span.tomorrow,
            holiday=forecast.holiday,
            peak=max(float(f"{forecast.peak:.{SIGNIFICANT_DIGITS}g}"), top),
            peak_at=span.stamps[span.midnight + tomorrow.index(top)],
            energy=float(f"{math.fsum(tomorrow):.12g}"),
        ),
    )
    return next_hour, next_day


def latest_forecasts(meter: str, part: bytes) -> tuple[NextHour, NextDay] | None:
    """The messages last published for a meter, from the part of its state named `LATEST_PART`."""
    forecast = read_latest(part)
    return messages_of(meter, forecast) if forecast else None
