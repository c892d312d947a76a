"""Readings, whichever format they came in."""

import datetime as dt
from typing import Annotated

from msgspec import Meta, Struct

# Loads are kept in single precision and squared by the models.
LARGEST_LOAD = 1e15
LONGEST_ID = 256

Load = Annotated[float, Meta(ge=-LARGEST_LOAD, le=LARGEST_LOAD)]
Id = Annotated[str, Meta(min_length=1, max_length=LONGEST_ID)]


# Unknown fields are not an error: they only send a message on to a slower decoder. See `own_json`.
class Reading(Struct, omit_defaults=True, forbid_unknown_fields=True, gc=False):
    """One sample of a meter. A stamp without an offset is on the meter's clock.

    With `history`, the meter learns from it and publishes nothing. With `hourly`, it is the mean power over the hour
    that starts at the stamp, whatever the meter's settings say of its samples.
    """

    meter: Id
    timestamp: dt.datetime
    load: Load
    # Whatever it is, the load is taken. The meter judges whether it can be true.
    temperature: float | None = None
    quality: str | None = None
    history: bool = False
    hourly: bool = False
    # The inputs other than the temperature, by name: irradiance, wind, humidity, and the meter's own.
    inputs: dict[str, float] | None = None
    # Only with `hourly`: the mean power in each of the hour's equal parts, None where that is missing.
    intervals: Annotated[list[Load | None], Meta(min_length=2, max_length=60)] | None = None


class Rejection(Struct, frozen=True, gc=False):
    """A message, or one reading of it, that cannot be used."""

    reason: str
    payload: str
