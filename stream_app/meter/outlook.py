"""What a meter expects of the coming hours, and how far that can be trusted: its forecast, status and warnings.

Nothing here changes the meter. `issuing` decides whether a forecast is published.
"""

import math

import numpy as np

from models.arrays import Floats
from models.periods import HORIZON, HOURS_PER_DAY
from stream_app.messages.outgoing import Status, WarningKind
from stream_app.meter.clock import date_of
from stream_app.meter.forecast import Forecast, packed
from stream_app.meter.meter import Meter
from stream_app.meter.screening import HELD_HOURS


def forecast_of(meter: Meter) -> Forecast:
    """The forecast issued at the end of the last closed hour."""
    issued_at, ensemble, settings = meter.position.closed_until, meter.ensemble, meter.settings
    if issued_at is None:
        raise ValueError(f"meter {meter.id!r} has no reading yet")
    tomorrow = date_of(meter.clock.wall_hour(issued_at) // HOURS_PER_DAY + 1)
    rows = published_rows(meter)
    return Forecast(
        issued_at=issued_at,
        status=status_of(meter),
        timezone=settings.timezone,
        unit=settings.unit,
        holiday=meter.calendar.names.get(tomorrow),
        peak=ensemble.tomorrows_peak if rows is ensemble.rows else math.nan,
        packed_rows=packed(rows),
        load=meter.position.load,
        error=ensemble.next_hour_error,
        columns=meter.spec.columns,
        resolution_minutes=meter.spec.resolution_minutes,
        warnings=warnings_of(meter),
        packed_intervals=packed_intervals(meter, rows) if meter.subhourly else b"",
        capacity=settings.capacity,
        changes=meter.changes_from(issued_at, HORIZON + 1),
        packed_naive=packed(ensemble.forecasts[-1]),
    )


def published_rows(meter: Meter) -> Floats:
    """The ensemble's rows, unless it is failing or a shutdown is ahead."""
    return meter.with_shutdowns(_naive_rows(meter) if _is_failing(meter) else meter.ensemble.rows)


def packed_intervals(meter: Meter, rows: Floats) -> bytes:
    """The intervals of these coming hours, if the meter has a resolution and is read often enough for it."""
    if not (meter.subhourly and meter.position.intervals and meter.position.intervals.has_intervals):
        return b""
    return packed(meter.subhourly.day_rows(meter.timeline.hour, rows, meter.timeline.holidays))


def _is_failing(meter: Meter) -> bool:
    return meter.accuracy.is_failing and len(meter.ensemble.models) > 1


def _naive_rows(meter: Meter) -> Floats:
    naive = np.empty(meter.spec.horizon_hours)
    meter.ensemble.models[-1].forecast(meter.timeline, naive)
    return meter.accuracy.naive_rows(naive, meter.spec)


def warnings_of(meter: Meter) -> tuple[WarningKind, ...]:
    """Why the forecast from the end of the last closed hour is in doubt."""
    warnings: tuple[WarningKind, ...] = ("poor-accuracy",) if meter.accuracy.is_poor or meter.relearning.reason else ()
    if meter.weather_watch.has_implausible(meter.timeline.hour):
        warnings += ("implausible-weather",)
    may_lack = meter.timeline.inputs or meter.settings.weather_source
    return (*warnings, "no-weather") if may_lack and missing_forecasts(meter) else warnings


def missing_forecasts(meter: Meter) -> list[str]:
    """The inputs that the meter has learned from and has no forecast of, unless they are implausible."""
    if not meter.reads_weather:
        return []
    # The user counts on fetched weather even if none has ever come. For a replay of the past, it comes afterwards.
    is_promised = meter.position.is_live and meter.settings.has_weather_source
    watch = meter.weather_watch
    missing = ["temperature"] if watch.lacks_temperatures(meter.timeline, is_promised=is_promised) else []
    if lacking := watch.others_without_forecast(meter.timeline):
        missing += sorted(lacking.intersection(meter.spec.inputs, meter.ensemble.inputs_in_use()))
    return missing


def status_of(meter: Meter) -> Status:
    if math.isnan(meter.position.load) and not _has_just_spiked(meter):
        return "stale"
    return status_of_models(meter)


def status_of_models(meter: Meter) -> Status:
    """The status, leaving aside whether the last hour was read."""
    if meter.ensemble.is_warming:
        return "warming"
    return "fallback" if meter.ensemble.is_falling_back or _is_failing(meter) else "ok"


def _has_just_spiked(meter: Meter) -> bool:
    held = meter.screen.held
    return (
        bool(held)
        and meter.screen.faulty <= HELD_HOURS
        and meter.clock.hour_end(held[-1].start) == meter.position.closed_until
    )
