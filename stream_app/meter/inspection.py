"""How a meter and each of its models are doing, for users to see."""

import datetime as dt
import math
from typing import Any

import msgspec
import numpy as np

from models.leads import DAY_AHEAD
from models.timeline import HOURS_PER_DAY
from stream_app.meter.clock import date_of, instant
from stream_app.meter.meter import Meter


class AtLead(msgspec.Struct, gc=False):
    """A model's weight in the blend, and its mean absolute error over about two weeks, if it has one yet."""

    weight: float
    error: float | None


class ModelReport(msgspec.Struct):
    name: str
    ready: bool
    next_hour: AtLead
    # At a lead of 24 hours.
    day_ahead: AtLead
    details: dict[str, Any]


def model_reports(meter: Meter) -> list[ModelReport]:
    ensemble = meter.ensemble
    members = ensemble.blend.state
    models = ensemble.models[: len(members)]
    ready = [ensemble.progress.standings[model.name].ready for model in models]
    weights = ensemble.blend.weights_for(np.array(ready))

    def at(lead: int, index: int) -> AtLead:
        error = float(f"{members['error'][index, lead]:.5g}") if members["scored"][index, lead] else None
        return AtLead(round(weights.item(lead, index), 4), error)

    return [
        ModelReport(
            model.name, ready[i], at(0, i), at(DAY_AHEAD, i), model.details(ensemble.timeline) if ready[i] else {}
        )
        for i, model in enumerate(models)
    ]


class PastHour(msgspec.Struct, gc=False):
    """An hour beside what was forecast for it: at its start, and at 10:00 on the day before."""

    timestamp: dt.datetime
    # None if it is missing, or was screened out.
    load: float | None
    next_hour: float | None
    day_ahead: float | None
    temperature: float | None
    holiday: str | None
    # Why the hour was kept from the models, and what it read.
    fault: str | None
    screened_load: float | None


def recent_hours(meter: Meter) -> list[PastHour]:
    """The closed hours that the track record holds, oldest first. Of a repeated hour the meter keeps the second."""
    timeline, clock, track_record, hours = meter.ensemble.timeline, meter.clock, meter.track_record, []
    for hour in range(timeline.hour - min(timeline.length, track_record.past_hours), timeline.hour):
        start, at = clock.start_of(hour), hour % timeline.capacity
        if clock.wall_hour(start) != hour:
            continue
        next_hour, day_ahead, screened = map(as_single, track_record.entries[hour % len(track_record.entries)].tolist())
        load, temperature = as_single(timeline.load.item(at)), as_single(timeline.temperature.item(at))
        faults = [each.kind for each in meter.screen.episodes if each.start <= start < each.end and load is None]
        holiday = meter.calendar.names.get(date_of(hour // HOURS_PER_DAY))
        fault, screened = faults[-1] if faults else None, screened if load is None else None
        hours.append(PastHour(instant(start), load, next_hour, day_ahead, temperature, holiday, fault, screened))
    return hours


def as_single(value: float) -> float | None:
    """Single precision, without the digits that widening it adds."""
    return float(f"{value:.7g}") if math.isfinite(value) else None
