"""The fast way to decode readings: a compiled pass, for those that are all in Loadstream's JSON at its plainest."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import msgspec
from msgspec.structs import astuple

from stream_app.messages import limits
from stream_app.messages.dialect import Dialect
from stream_app.messages.inputs import read_inputs, with_loose_inputs
from stream_app.messages.quality import GOOD, read_quality
from stream_app.messages.readings import Reading

UNREADABLE_JSON = (msgspec.DecodeError, ValueError, RecursionError)
# The place of `inputs`. Of a reading's fields, only `intervals` follows it.
_INPUTS_AT = Reading.__struct_fields__.index("inputs")

_decode = msgspec.json.Decoder(Reading | list[Reading]).decode


def read_own_json(payload: bytes, dialect: Dialect) -> list[Reading] | None:
    """The readings, or None if any of them needs a closer look."""
    try:
        decoded = _decode(payload)
    except msgspec.ValidationError:
        return _with_further_keys(payload, dialect)
    except UNREADABLE_JSON:
        return None
    readings: list[Reading] = decoded if isinstance(decoded, list) else [decoded]
    for reading in readings:
        if reading.quality is not None and reading.quality != GOOD:
            reading.quality = read_quality(reading.quality, dialect.good_quality)
        if reading.inputs is not None:
            reading.inputs = read_inputs(reading.inputs, dialect.inputs)
    return readings


def _with_further_keys(payload: bytes, dialect: Dialect) -> list[Reading] | None:
    """For readings with inputs as keys of their own, or with keys that mean nothing here."""
    names = dialect.inputs
    try:
        decoded = _loose_decoder(names)(payload)
    except UNREADABLE_JSON:
        return None
    if limits.is_too_deep(payload):
        return None
    readings, nothing_more = [], (None,) * (2 + len(names))
    for fields in map(astuple, decoded if isinstance(decoded, list) else [decoded]):
        reading = Reading(*fields[:_INPUTS_AT])
        if reading.quality is not None and reading.quality != GOOD:
            reading.quality = read_quality(reading.quality, dialect.good_quality)
        if fields[_INPUTS_AT:] != nothing_more:
            nested, reading.intervals, *values = fields[_INPUTS_AT:]
            reading.inputs = read_inputs(dict(zip(names, values, strict=True)), names, nested)
        readings.append(reading)
    return readings


@lru_cache(16)
def _loose_decoder(names: tuple[str, ...]) -> Callable[[bytes], Any]:
    loose: Any = with_loose_inputs(Reading, names)
    return msgspec.json.Decoder(loose | list[loose], float_hook=float).decode
