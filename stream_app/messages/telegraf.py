"""Turn Telegraf's metrics, of tags and fields, into readings."""

from typing import Any

import msgspec

from stream_app.messages.dialect import Dialect, reading_of
from stream_app.messages.readings import Reading

# Stands for a metric's name where a tag is asked for.
MEASUREMENT = "_measurement"


class Metric(msgspec.Struct, gc=False):
    """One point, as Telegraf's JSON and the line protocol both carry it."""

    fields: dict[str, Any]
    name: str = ""
    tags: dict[str, Any] = {}
    timestamp: Any = None


def reading_of_metric(metric: Metric, received: float, dialect: Dialect) -> Reading:
    """Tags and fields stand in for each other, and letter case only breaks ties. Raises `ValueError`."""
    named = {MEASUREMENT: metric.name} | metric.tags | metric.fields
    folded = {name.lower(): value for name, value in named.items()}

    def find(name: str) -> Any:
        return named[name] if name in named else folded.get(name.lower())

    meter, load = metric.tags.get(dialect.meter_tag, find(dialect.meter_tag)), find(dialect.load_field)
    if meter is None:
        raise ValueError(f"no tag {dialect.meter_tag!r} among {list(metric.tags)!r:.200}; add it, or set --meter-tag")
    if load is None:
        among = f"{list(metric.fields)!r:.200}"
        raise ValueError(f"no field {dialect.load_field!r} among {among}; add it, or set --load-field")
    values = {
        "meter": meter,
        "timestamp": received if metric.timestamp is None else metric.timestamp,
        "load": load,
        "temperature": find(dialect.temperature_field),
        "quality": find(dialect.quality_field),
    }
    return reading_of(values, dialect)
