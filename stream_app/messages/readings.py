"""Readings as they come in, and how a message is decoded into them."""

import datetime as dt
from typing import Annotated, NamedTuple

import msgspec
from msgspec import Meta, Struct

# Loads are kept in single precision and squared by the models.
LARGEST_LOAD = 1e15
LONGEST_ID = 256

Id = Annotated[str, Meta(min_length=1, max_length=LONGEST_ID)]


class Reading(Struct, omit_defaults=True, gc=False):
    """One sample of a meter. A stamp without an offset is on the meter's clock.

    With `history`, the meter learns from it and publishes nothing. With `hourly`, it is the mean power over the hour
    that starts at the stamp, whatever the meter's settings say of its samples.
    """

    meter: Id
    timestamp: dt.datetime
    load: Annotated[float, Meta(ge=-LARGEST_LOAD, le=LARGEST_LOAD)]
    temperature: Annotated[float, Meta(ge=-100, le=100)] | None = None
    quality: str | None = None
    history: bool = False
    hourly: bool = False


class Refusal(NamedTuple):
    """A message, or one reading of it, that cannot be used."""

    reason: str
    payload: str


_whole = msgspec.json.Decoder(Reading | list[Reading])
_parts = msgspec.json.Decoder(list[msgspec.Raw])
_reading = msgspec.json.Decoder(Reading)
_UNREADABLE = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)


def decode_readings(payload: bytes) -> tuple[list[Reading], list[Refusal]]:
    """Decode one reading or an array of them. A bad element of an array is refused alone."""
    try:
        decoded = _whole.decode(payload)
    except _UNREADABLE as error:
        try:
            parts = _parts.decode(payload)
        except _UNREADABLE:
            return [], [_refusal(error, payload)]
    else:
        return (decoded if isinstance(decoded, list) else [decoded]), []
    readings, refusals = [], []
    for part in parts:
        try:
            readings.append(_reading.decode(part))
        except _UNREADABLE as error:
            refusals.append(_refusal(error, bytes(part)))
    return readings, refusals


def _refusal(error: Exception, payload: bytes) -> Refusal:
    kind = "invalid reading" if isinstance(error, msgspec.ValidationError) else "not JSON"
    return Refusal(f"{kind}: {error}", payload.decode(errors="backslashreplace"))
