"""What an operator declares of a meter's load, as it is posted, listed and sent to the workers."""

import datetime as dt
import math
import uuid
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct

from stream_app.errors import InvalidInputError
from stream_app.messages.readings import LARGEST_LOAD
from stream_app.messages.timestamps import YEARS

LONGEST_NOTE = 500
LARGEST_SCALE = 1000


class NewAdjustment(Struct, kw_only=True, omit_defaults=True, forbid_unknown_fields=True):
    """A known change to the load from `from` up to `to`, or for good. It has one of `add`, `scale` and `set`.

    A time without an offset is on the meter's clock.
    """

    start: dt.datetime = msgspec.field(name="from")
    end: dt.datetime | None = msgspec.field(default=None, name="to")
    add: Annotated[float | None, Meta(description="Power to add, in the meter's unit. It may be negative.")] = None
    scale: Annotated[float | None, Meta(description="A factor on the load.")] = None
    set: Annotated[float | None, Meta(description="The load itself, as in a shutdown.")] = None
    note: Annotated[str, Meta(max_length=LONGEST_NOTE)] = ""

    def __post_init__(self) -> None:
        values = [value for value in (self.add, self.scale, self.set) if value is not None]
        if len(values) != 1:
            raise ValueError("give exactly one of add, scale and set")
        if not math.isfinite(values[0]) or abs(values[0]) > LARGEST_LOAD:
            raise ValueError(f"{values[0]} is no usable number")
        if self.scale is not None and not 0 <= self.scale <= LARGEST_SCALE:
            raise ValueError(f"the scale must be from 0 to {LARGEST_SCALE:,}")
        if any(each.year not in YEARS for each in (self.start, self.end) if each):
            raise ValueError(f"its times must lie between {YEARS[0]} and {YEARS[-1]}")
        if self.end and bool(self.start.tzinfo) != bool(self.end.tzinfo):
            raise ValueError("give both of its times an offset, or neither for the meter's own clock")
        if self.end and _seconds(self.end) <= _seconds(self.start):
            raise ValueError("it must end after it starts; the end itself is not included")


class Adjustment(NewAdjustment, kw_only=True):
    """One that has been declared."""

    id: Annotated[str, Meta(min_length=1, max_length=64)]


class AdjustmentList(Struct):
    """In the order in which they were declared, which is the order in which they apply."""

    adjustments: list[Adjustment]


def new_adjustment(fields: Any) -> Adjustment:
    """Check the fields of a `NewAdjustment`, and give it an id. Raises `InvalidInputError`."""
    if isinstance(fields, dict):
        fields = fields | {name: _as_time(fields[name]) for name in ("from", "to") if name in fields}
    try:
        checked = msgspec.convert(fields, NewAdjustment)
        checked.note.encode()
    except (msgspec.ValidationError, UnicodeEncodeError) as error:
        raise InvalidInputError(f"the adjustment cannot be used: {str(error).replace('`$.', '`'):.300}") from None
    return Adjustment(**msgspec.structs.asdict(checked), id=uuid.uuid4().hex[:16])


def _as_time(given: object) -> object:
    """RFC 3339 would refuse a date alone, and a time without its seconds."""
    try:
        return dt.datetime.fromisoformat(given) if isinstance(given, str) else given
    except ValueError:
        return given


def _seconds(moment: dt.datetime) -> int:
    return int((moment if moment.tzinfo else moment.replace(tzinfo=dt.UTC)).timestamp())
