"""How a meter and each of its models are doing, for users to see."""

import datetime as dt
import math
from typing import Any

import msgspec
import numpy as np

from models.inputs import INPUTS
from models.leads import DAY_AHEAD, NEXT_HOUR
from models.timeline import HOURS_PER_DAY
from stream_app.meter.adjustments import with_adjustments
from stream_app.meter.clock import date_of, instant
from stream_app.meter.history import TRUE_LOADS
from stream_app.meter.meter import Meter
from stream_app.meter.screening import FAULT_NAMES


class AtLead(msgspec.Struct, gc=False):
    """A model's weight in the blend, and its mean absolute error over about two weeks, if it has one yet."""

    weight: float
    error: float | None


class ModelReport(msgspec.Struct):
    """One model of a meter's blend. `details` is whatever the model itself has to show."""

    name: str
    ready: bool
    next_hour: AtLead
    # At a lead of 24 hours.
    day_ahead: AtLead
    details: dict[str, Any]


def model_reports(meter: Meter) -> list[ModelReport]:
    """How each model in the blend is doing."""
    ensemble = meter.ensemble
    models, blend = ensemble.blended_models, ensemble.blend
    ready = [ensemble.schedule.models[model.name].ready for model in models]
    reaches_lead = np.array(blend.leads.hours)[:, None] <= ensemble.reaches[: len(models)]
    weights = blend.weights_for(reaches_lead & ready)

    def at(lead: int, index: int) -> AtLead:
        score = blend.scores[lead, index]
        error = float(f"{score['error']:.5g}") if score["scored"] else None
        return AtLead(round(weights.item(lead, index), 4), error)

    return [
        ModelReport(
            name=model.name,
            ready=ready[i],
            next_hour=at(NEXT_HOUR, i),
            day_ahead=at(DAY_AHEAD, i),
            details=model.details(meter.timeline) if ready[i] else {},
        )
        for i, model in enumerate(models)
    ]


class PastHour(msgspec.Struct, gc=False):
    """An hour beside what was forecast for it: at its start, and at the gate on the day before."""

    timestamp: dt.datetime
    # None if it is missing, or was screened out.
    load: float | None
    next_hour: float | None
    day_ahead: float | None
    temperature: float | None = None
    holiday: str | None = None
    # Why the hour was kept from the models, and what it read.
    fault: str | None = None
    screened_load: float | None = None
    irradiance: float | None = None
    wind: float | None = None
    humidity: float | None = None
    # Those that the meter's setting `inputs` names.
    inputs: dict[str, float | None] = {}
    # False for a forecast that was worked out from history, and that no subscriber ever saw.
    next_hour_published: bool = True
    day_ahead_published: bool = True


def recent_hours(meter: Meter) -> list[PastHour]:
    """The closed hours that the track record holds, oldest first. Both of autumn's repeated hours are among them."""
    timeline, clock, end = meter.timeline, meter.clock, meter.position.closed_until
    first_hour = timeline.hour - min(timeline.length, meter.track_record.past_hours)
    hours = []
    while end is not None and clock.wall_hour(start := clock.hour_start(end - 1)) >= first_hour:
        hours.append(_past_hour(meter, start))
        end = start
    return hours[::-1]


def _past_hour(meter: Meter, start: int) -> PastHour:
    recorded, hour = meter.history[start], meter.clock.wall_hour(start)
    gate = meter.clock.gate_on(hour // HOURS_PER_DAY - 1, meter.settings.gate_hour)
    next_hour, day_ahead = (
        with_adjustments(
            baseline, [it for it in meter.adjustments if it.since <= at], start, meter.clock.hour_end(start)
        )
        for baseline, at in zip(meter.track_record[hour], (start, gate), strict=True)
    )
    is_true = recorded.verdict in TRUE_LOADS
    inputs = {name: as_single(recorded.inputs.get(name, math.nan)) for name in meter.spec.inputs}
    return PastHour(
        timestamp=instant(start),
        load=as_single(recorded.load) if is_true else None,
        next_hour=as_single(next_hour),
        day_ahead=as_single(day_ahead),
        temperature=inputs["temperature"],
        holiday=meter.calendar.names.get(date_of(hour // HOURS_PER_DAY)),
        fault=None if is_true else FAULT_NAMES[recorded.verdict],
        screened_load=None if is_true else as_single(recorded.load),
        irradiance=inputs["irradiance"],
        wind=inputs["wind"],
        humidity=inputs["humidity"],
        inputs={name: value for name, value in inputs.items() if name not in INPUTS},
        next_hour_published=not math.isnan(next_hour) and meter.position.was_published(start),
        day_ahead_published=not math.isnan(day_ahead) and meter.position.was_published(gate),
    )


def as_single(value: float) -> float | None:
    """Single precision, without the digits that widening it adds."""
    return float(f"{value:.7g}") if math.isfinite(value) else None
