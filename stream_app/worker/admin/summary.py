"""What a stored state says about its meter, without the settings that it was stepped under."""

import datetime as dt

import msgspec

from stream_app.errors import StateError
from stream_app.meter.inspection import AtLead, model_reports
from stream_app.meter.meter import Meter
from stream_app.meter.outlook import status_of
from stream_app.worker.store import codec


class ModelSummary(msgspec.Struct):
    """One model's weight and recent error, as `loadstream meters show` prints them."""

    name: str
    ready: bool
    next_hour: AtLead
    day_ahead: AtLead


class MeterSummary(msgspec.Struct, kw_only=True):
    """One meter, as `loadstream meters` lists and shows it.

    `status` is a forecast's, or `empty` until an hour has closed, or `damaged`. `last_hour` names that hour's start.
    """

    meter: str
    status: str
    last_hour: dt.datetime | None = None
    history_hours: int = 0
    state_bytes: int
    format: int
    timezone: str | None = None
    unit: str | None = None
    resolution: str | None = None
    days: int | None = None
    quantiles: tuple[float, ...] = ()
    models: list[ModelSummary] | msgspec.UnsetType = msgspec.UNSET
    problem: str | msgspec.UnsetType = msgspec.UNSET


def summarise(meter_id: str, fields: codec.Fields, *, with_models: bool) -> MeterSummary:
    """Check all of a state, and describe it."""
    size = sum(map(len, fields.values()))
    summary = MeterSummary(meter=meter_id, status="empty", state_bytes=size, format=codec.format_of(fields))
    try:
        parts = codec.read_parts(codec.read_head(fields), fields)
        meter = Meter.restore_as_stored(meter_id, parts) if parts else None
    except StateError as error:
        return msgspec.structs.replace(summary, status="damaged", problem=str(error))
    if with_models:
        reports = model_reports(meter) if meter else []
        summary.models = [ModelSummary(each.name, each.ready, each.next_hour, each.day_ahead) for each in reports]
    if meter and (until := meter.position.closed_until) is not None:
        latest, timeline = meter.latest, meter.timeline
        # Forecasts for a silent meter run ahead of it, and history is learned without any.
        summary.status = latest.status if latest and latest.issued_at >= until else status_of(meter)
        summary.last_hour = dt.datetime.fromtimestamp(meter.clock.hour_start(until - 1), dt.UTC)
        summary.history_hours = min(timeline.hour - timeline.first_hour, timeline.capacity)
        summary.timezone, summary.unit = meter.settings.timezone, latest.unit if latest else None
        summary.resolution, summary.days = meter.settings.resolution, meter.settings.days
        summary.quantiles = meter.settings.quantile_levels
    return summary
