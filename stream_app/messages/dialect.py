"""How a feed names and types its values, and the reading that they make."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import msgspec

from stream_app.messages.inputs import OTHER_WEATHER, read_inputs
from stream_app.messages.quality import read_quality
from stream_app.messages.readings import LARGEST_LOAD, Reading
from stream_app.messages.timestamps import read_stamp

# Stands for a temperature that is no number, such as "ERR", so that the meter reports it like any other wild one.
UNREADABLE_TEMPERATURE = -9999.0
_PLAIN_KEYS = frozenset(Reading.__struct_fields__) - {"inputs", "intervals"}


class Dialect(NamedTuple):
    """Which tag or field of a metric holds what, and which quality flags are good if not the usual ones.

    `own_inputs` are the names that any meter has in its setting `inputs`.
    """

    meter_tag: str = "meter"
    load_field: str = "load"
    temperature_field: str = "temperature"
    quality_field: str = "quality"
    good_quality: frozenset[str] = frozenset()
    own_inputs: tuple[str, ...] = ()

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names that `Reading.inputs` may have."""
        return OTHER_WEATHER + self.own_inputs


def reading_of(loose: Mapping[str, Any], dialect: Dialect) -> Reading:
    """Take a reading's own fields in any of the types that feeds give them. Raises `ValueError`."""
    values = dict(loose, quality=read_quality(loose.get("quality"), dialect.good_quality))
    if not _PLAIN_KEYS.issuperset(values):
        values = {name: values[name] for name in _PLAIN_KEYS if name in values}
        values["inputs"] = read_inputs(loose, dialect.inputs, loose.get("inputs"))
        # On any other reading, a key of this name is the sender's own, and is ignored like the rest.
        values["intervals"] = loose.get("intervals") if loose.get("hourly") else None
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
    if temperature == "" or (isinstance(temperature, float) and math.isnan(temperature)):
        del values["temperature"]
    elif temperature is not None and not _is_number(temperature):
        values["temperature"] = UNREADABLE_TEMPERATURE
    return msgspec.convert(values, Reading)


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and bool(abs(value) <= LARGEST_LOAD)
