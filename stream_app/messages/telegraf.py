"""Turn Telegraf's metrics, of tags and fields, into readings."""

from functools import lru_cache
from typing import Any

import msgspec

from stream_app.messages.dialect import Dialect, reading_of
from stream_app.messages.quality import GOOD, read_quality
from stream_app.messages.readings import Reading

# Stands for a metric's name where a tag is asked for.
MEASUREMENT = "_measurement"
# A field with the device's own stamp. It goes before the metric's time, which is when Telegraf got the message.
DEVICE_STAMP = "_timestamp"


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
    if load is None and _is_only_a_bad_flag(metric, dialect):
        # It is never used: a flagged reading counts as missing.
        load = 0.0
    if load is None:
        among = f"{list(metric.fields)!r:.200}"
        raise ValueError(f"no field {dialect.load_field!r} among {among}; add it, or set --load-field")
    values = {
        "meter": meter,
        "timestamp": metric.fields.get(DEVICE_STAMP, received if metric.timestamp is None else metric.timestamp),
        "load": load,
        "temperature": find(dialect.temperature_field),
        "quality": find(dialect.quality_field),
    }
    if not _input_fields(dialect).keys().isdisjoint(folded):
        values["inputs"] = _inputs_of(metric, dialect)
    return reading_of(values, dialect)


def _is_only_a_bad_flag(metric: Metric, dialect: Dialect) -> bool:
    """An OPC UA server sends no value with a bad status. Beside any other field, the flag may not be the load's."""
    fields = {name.lower(): value for name, value in metric.fields.items() if name != DEVICE_STAMP}
    flag = fields.pop(dialect.quality_field.lower(), None)
    return not fields and read_quality(flag, dialect.good_quality) not in (None, GOOD)


def _inputs_of(metric: Metric, dialect: Dialect) -> dict[str, Any]:
    """Inputs are fields only, since a tag such as `wind=farm-3` is a label."""
    folded = {name.lower(): value for name, value in metric.fields.items()}
    found = (
        (name, folded[field]) for field, names in _input_fields(dialect).items() if field in folded for name in names
    )
    return {name: metric.fields.get(name, value) for name, value in found}


@lru_cache(16)
def _input_fields(dialect: Dialect) -> dict[str, list[str]]:
    """The inputs by their names in lower case. A field that holds something else, such as the load, is no input."""
    taken = dialect.meter_tag, dialect.load_field, dialect.temperature_field, dialect.quality_field
    fields: dict[str, list[str]] = {}
    for name in dialect.inputs:
        if name.lower() not in map(str.lower, taken):
            fields.setdefault(name.lower(), []).append(name)
    return fields
