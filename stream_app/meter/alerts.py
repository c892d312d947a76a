"""Put what screening and the models found into words for an operator."""

import math
from collections.abc import Iterable, Iterator

from models.ensemble.ensemble import Failure, Finding
from models.ensemble.intervals import FORECAST
from stream_app.messages.outgoing import Alert
from stream_app.meter.clock import instant, rfc3339
from stream_app.meter.forecast import Forecast
from stream_app.meter.meter import Meter


def alert(meter: str, kind: str, moment: float, message: str, about: str = "") -> Alert:
    """An alert whose id is the same whenever it is made again. `about` tells apart several of one kind and time."""
    second = int(moment)
    name = "/".join(filter(None, (meter, kind, about, rfc3339(second))))
    return Alert(id=name, meter=meter, timestamp=instant(second), kind=kind, message=message)


FAULTS = {
    "bad-quality": "Readings are flagged as bad, and are not used",
    "sentinel": "Readings hold the sentinel {load:g}, and are not used",
    "incomplete": "Readings cover too little of the hour for it to count; check the interval and hold settings",
    "spike": "A load of {load:g} is far from the {expected:g} expected, and is used only if the next hours agree",
    "dropout": "The load has dropped to {load:g} where {expected:g} was expected, and is not used",
    "flatline": "The load stands still at {load:g}, and is not used until it moves",
}
EPISODES_KEPT = {"full": 64, "light": 8}


def fault_alerts(meter: Meter, kind: str, start: int, load: float = math.nan) -> Iterator[Alert]:
    """Note a faulty hour, and give an alert if it is the first of its episode."""
    if meter.screen.note(kind, start, meter.clock.hour_end(start), load, EPISODES_KEPT[meter.settings.profile]):
        yield alert(meter.id, kind, start, FAULTS[kind].format(load=load, expected=meter.position.expected))


def is_news(meter: Meter, kind: str, holds: bool) -> bool:
    """Whether a condition has begun since it was last looked at."""
    told = meter.position.told
    if holds != (kind in told):
        meter.position.told = [*told, kind] if holds else [other for other in told if other != kind]
        return holds
    return False


def capacity_alerts(meter: Meter, forecast: Forecast, capacity: float) -> Iterator[Alert]:
    span = meter.clock.span(forecast.issued_at)
    loads = forecast.rows()[span.steps, FORECAST]
    if is_news(meter, "over-capacity", loads.max() > capacity):
        message = f"The forecast for {rfc3339(span.starts[loads.argmax()])} is {loads.max():g}, above {capacity:g}"
        yield alert(meter.id, "over-capacity", forecast.issued_at, message)


def alerts_of(meter: Meter, start: int, findings: Iterable[Finding]) -> Iterator[Alert]:
    """The alerts for the findings of the hour at `start`. A shift is told when it is first taken, and if withdrawn."""
    for finding in findings:
        if isinstance(finding, Failure):
            message = f"Model {finding.model} sits out until it is refitted: {finding.cause}"
            yield alert(meter.id, "model-failure", start, message, about=finding.model)
        elif finding.before == 1:
            message = f"The load has moved to {finding.factor:.2f} times its level, and forecasts follow it"
            yield alert(meter.id, "level-shift", meter.clock.start_of(finding.hour), message)
        elif finding.factor == 1:
            message = "The load left its level only for a while, and forecasts are back at the old one"
            yield alert(meter.id, "level-shift", meter.clock.start_of(finding.hour), message)
