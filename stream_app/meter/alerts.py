"""Put what the step function finds into words for an operator."""

import math
from collections.abc import Iterable

from models.ensemble.ensemble import Failure, Finding
from models.spec import FORECAST
from stream_app.messages.outgoing import Alert
from stream_app.meter.clock import instant, rfc3339
from stream_app.meter.forecast import Forecast
from stream_app.meter.meter import Meter

FAULT_MESSAGES = {
    "bad-quality": "Readings are flagged as bad, and are not used",
    "sentinel": "Readings hold the sentinel {load:g}, and are not used",
    "incomplete": "Readings cover too little of the hour for it to count; check the interval and hold settings",
    "spike": "A load of {load:g} is far from the {expected:g} expected, and is used only if the next hours agree",
    "dropout": "The load has dropped to {load:g} where {expected:g} was expected, and is not used",
    "flatline": "The load stands still at {load:g}, and is not used until it moves",
}
# By profile.
EPISODES_KEPT = {"full": 64, "light": 8}


def alert(meter: str, kind: str, moment: float, message: str, about: str = "") -> Alert:
    """An alert whose id is the same whenever it is made again. `about` tells apart several of one kind and time."""
    second = int(moment)
    name = "/".join(filter(None, (meter, kind, about, rfc3339(second))))
    return Alert(id=name, meter=meter, timestamp=instant(second), kind=kind, message=message)


def note_fault(meter: Meter, kind: str, start: int, load: float = math.nan) -> list[Alert]:
    """Add a faulty hour to the meter's episodes. Only the first hour of an episode gives an alert."""
    if not meter.screen.note(kind, start, meter.clock.hour_end(start), load, EPISODES_KEPT[meter.settings.profile]):
        return []
    return [alert(meter.id, kind, start, FAULT_MESSAGES[kind].format(load=load, expected=meter.position.expected))]


def interval_mismatch(meter: Meter, start: int) -> list[Alert]:
    """For an hour with far more samples than the interval allows. That is normal for some kinds of feed."""
    sampling = meter.sampling
    if not _has_begun(meter, "interval-mismatch", not sampling.is_held and sampling.quantity != "register"):
        return []
    message = f"Readings come more often than every {sampling.interval} s, so hours close early; set the interval"
    return [alert(meter.id, "interval-mismatch", start, message)]


def unused_late_readings(meter: Meter, start: int) -> Alert:
    message = "Late readings for part of this hour were not used, since its others are gone; send the whole hour"
    return alert(meter.id, "late-readings", start, message)


def over_capacity(meter: Meter, forecast: Forecast, capacity: float) -> list[Alert]:
    """An alert if this forecast goes above the capacity, and the one before did not."""
    span = meter.clock.span(forecast.issued_at)
    loads = forecast.rows()[span.steps, FORECAST]
    if not _has_begun(meter, "over-capacity", loads.max() > capacity):
        return []
    message = f"The forecast for {rfc3339(span.starts[loads.argmax()])} is {loads.max():g}, above {capacity:g}"
    return [alert(meter.id, "over-capacity", forecast.issued_at, message)]


def of_findings(meter: Meter, start: int, findings: Iterable[Finding]) -> list[Alert]:
    """The alerts for what the ensemble found at `start`. A level shift has one when it is new, and if withdrawn."""
    alerts = []
    for finding in findings:
        if isinstance(finding, Failure):
            message = f"Model {finding.model} sits out until it is refitted: {finding.cause}"
            alerts.append(alert(meter.id, "model-failure", start, message, about=finding.model))
        elif finding.before == 1:
            message = f"The load has moved to {finding.factor:.2f} times its level, and forecasts follow it"
            alerts.append(alert(meter.id, "level-shift", meter.clock.start_of(finding.hour), message))
        elif finding.factor == 1:
            message = "The load left its level only for a while, and forecasts are back at the old one"
            alerts.append(alert(meter.id, "level-shift", meter.clock.start_of(finding.hour), message))
    return alerts


def _has_begun(meter: Meter, kind: str, holds: bool) -> bool:
    """Note whether a condition holds, and say if it did not when it was last looked at."""
    position = meter.position
    was_active = kind in position.active_alerts
    if holds != was_active:
        others = [other for other in position.active_alerts if other != kind]
        position.active_alerts = [*others, kind] if holds else others
    return holds and not was_active
