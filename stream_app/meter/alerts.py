"""Put what the models found into words for an operator."""

from collections.abc import Iterable, Iterator

from models.forecaster import Failure, Finding
from stream_app.messages.outgoing import Alert
from stream_app.meter.clock import instant, rfc3339
from stream_app.meter.meter import Meter


def alert(meter: str, kind: str, moment: int, message: str, about: str = "") -> Alert:
    """An alert whose id is the same whenever it is made again. `about` tells apart several of one kind and time."""
    name = "/".join(filter(None, (meter, kind, about, rfc3339(moment))))
    return Alert(id=name, meter=meter, timestamp=instant(moment), kind=kind, message=message)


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
