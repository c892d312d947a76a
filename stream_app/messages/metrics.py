"""Turn loosely typed values, and Telegraf's metrics of tags and fields, into readings."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import msgspec

from stream_app.messages.quality import read_quality
from stream_app.messages.readings import Reading
from stream_app.messages.stamps import read_stamp

# Stands for a metric's name where a tag is asked for.
MEASUREMENT = "_measurement"


class Dialect(NamedTuple):
    """Which tag or field of a metric holds what, and which quality flags are good if not the usual ones."""

    meter_tag: str = "meter"
    load_field: str = "load"
    temperature_field: str = "temperature"
    quality_field: str = "quality"
    good_quality: frozenset[str] = frozenset()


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


def reading_of(loose: Mapping[str, Any], dialect: Dialect) -> Reading:
    """Take a reading's own fields in any of the types that feeds give them. Raises `ValueError`."""
    values = dict(loose, quality=read_quality(loose.get("quality"), dialect.good_quality))
    if type(values.get("meter")) is int:
        values["meter"] = str(values["meter"])
    if "timestamp" in values:
        values["timestamp"] = read_stamp(values["timestamp"])
    for name in ("load", "temperature"):
        if isinstance(text := values.get(name), str):
            with contextlib.suppress(ValueError):
                values[name] = float(text)
    load, temperature = values.get("load"), values.get("temperature")
    if isinstance(load, float) and not math.isfinite(load):
        raise ValueError(f"the load is {load}; send a finite number, or leave the reading out")
    if isinstance(temperature, float) and math.isnan(temperature):
        del values["temperature"]
    return msgspec.convert(values, Reading)
