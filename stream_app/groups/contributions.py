"""What a member tells its groups: its forecasts, its loads, and that it has gone."""

from typing import Literal

import msgspec
import numpy as np

from models.arrays import Floats, Singles
from models.periods import HORIZON
from models.spec import FORECAST, MEAN
from stream_app.config.durations import seconds_of
from stream_app.config.meter import MeterSettings
from stream_app.messages.outgoing import Status, WarningKind
from stream_app.meter.clock import clock_of
from stream_app.meter.curves import Curve
from stream_app.meter.forecast import VALUE_TYPE, Forecast, packed
from stream_app.meter.products import IntervalForecast, Product

# The hourly forecast makes both the next-hour and the next-day message.
Kind = Literal["next-day", "next-interval", "extended"]
# The columns of a contribution: the mean, half the width of the 90% band, and what adjustments have added.
COLUMNS = EXPECTED, SPREAD, ADJUSTMENT = range(3)


class Contribution(msgspec.Struct, tag=True, array_like=True, gc=False):
    """One forecast of a member, as far as a total needs it. Its rows follow one another from `issued_at` on."""

    meter: str
    kind: Kind
    issued_at: int
    status: Status
    warnings: tuple[WarningKind, ...]
    unit: str | None
    timezone: str
    # The length of its intervals, which is 60 if it has none, and the meter's setting `days`.
    minutes: int
    days: int
    # For how long after its last reading the meter is still forecast.
    patience_seconds: int
    packed_hours: bytes
    packed_intervals: bytes
    packed_naive: bytes
    # False for the forecast at the end of a history. That makes the meter a member, but asks for no total.
    is_published: bool = True

    def hours(self) -> Singles:
        return np.frombuffer(self.packed_hours, VALUE_TYPE).reshape(-1, len(COLUMNS))

    def intervals(self) -> Singles:
        return np.frombuffer(self.packed_intervals, VALUE_TYPE).reshape(-1, len(COLUMNS))


class NewLoads(msgspec.Struct, tag=True, array_like=True, gc=False):
    """Loads that were read or corrected, each with its minutes and its start. NaN is one that is not believed."""

    meter: str
    timezone: str
    loads: list[tuple[int, int, float]]


class Gone(msgspec.Struct, tag=True, array_like=True, gc=False):
    """The meter's state has been replaced, so its forecasts no longer stand."""

    meter: str
    is_erased: bool = False


MemberNews = Contribution | NewLoads | Gone


def contribution_of(
    meter: str, settings: MeterSettings, product: Product, *, is_published: bool = True
) -> Contribution:
    kind: Kind
    hours = intervals = naive = b""
    minutes = settings.resolution_minutes
    if isinstance(product, Forecast):
        kind, (hours, intervals, naive) = "next-day", _all_rows(product)
        minutes = product.resolution_minutes if intervals else 60
    elif isinstance(product, IntervalForecast):
        kind, intervals = "next-interval", _packed(product.intervals(), product.columns)
    else:
        kind, hours = "extended", _packed(product.hours(), product.columns)
    patience = seconds_of(settings.delay) + seconds_of(settings.stale_for)
    about = product.status, product.warnings, settings.unit, settings.timezone, minutes, settings.days, patience
    return Contribution(meter, kind, product.issued_at, *about, hours, intervals, naive, is_published)


def _all_rows(forecast: Forecast) -> tuple[bytes, bytes, bytes]:
    """They go beyond the end of tomorrow, which serves when the forecast has to be carried forward."""
    span, rows = clock_of(forecast.timezone).span(forecast.issued_at, 2), forecast.unrounded_rows()
    steps = span.steps[span.steps < HORIZON]
    hours = Curve.of(span.bounds[: len(steps) + 1], rows[steps], forecast.changes)
    naive = np.frombuffer(forecast.packed_naive, VALUE_TYPE)[steps].tobytes() if forecast.packed_naive else b""
    if not forecast.packed_intervals:
        return _packed(hours, forecast.columns), b"", naive

    parts = 60 // forecast.resolution_minutes
    bounds = np.interp(np.arange(len(steps) * parts + 1), np.arange(len(steps) + 1) * parts, hours.bounds)
    rows = forecast.unrounded_interval_rows()[(steps[:, None] * parts + np.arange(parts)).ravel()]
    intervals = Curve.of(bounds.astype(np.int64).tolist(), rows, forecast.changes)
    hours = hours.agreeing_with(intervals) if forecast.changes else hours
    return _packed(hours, forecast.columns), _packed(intervals, forecast.columns), naive


def _packed(curve: Curve, columns: tuple[str, ...]) -> bytes:
    values = curve.values
    rows: Floats = np.empty((len(values), len(COLUMNS)))
    rows[:, EXPECTED], rows[:, ADJUSTMENT] = values[:, MEAN], values[:, FORECAST] - curve.baseline
    rows[:, SPREAD] = (values[:, columns.index("p95")] - values[:, columns.index("p05")]) / 2
    return packed(rows)
