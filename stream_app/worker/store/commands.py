"""What `loadstream meters` can have done to a meter, and what that does to its stored state.

With Kafka, a command is a record on the readings topic. It goes to its meter's key partition and carries the header
`COMMAND_HEADER`, which `POST /readings` cannot set. It is thus ordered with the readings, and a rebuild repeats it.
A command is forwarded and applied once, like a reading.

A reset, a removal, an erasure and an import *replace* the state, and publish nothing. They keep the meter's applied
offsets, so older readings that are delivered again stay skipped. The old state is not opened, so a damaged one can be
replaced. A state without parts is never due, and opens as a new meter when a reading comes. An erased meter's head is
deleted as well, once it has a tombstone and a sweep of snapshots has passed the command.

The embedded service has no topic. So `loadstream meters` writes a replaced state to its store, checked against the
version, and puts any other command on its `command_queue`.
"""

import datetime as dt
import uuid
import zlib
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import msgspec

from stream_app.config.meter import MeterSettings
from stream_app.errors import StateError
from stream_app.messages.adjustments import Adjustment
from stream_app.messages.readings import Rejection
from stream_app.messages.timestamps import YEARS
from stream_app.meter.meter import Meter
from stream_app.worker.records import LATEST_RECEIVED
from stream_app.worker.store import codec

COMMAND_HEADER = "loadstream-command"
# Many times the largest state. It bounds what a few compressed bytes can be made to take.
LARGEST_STATE_BYTES = 16 * 2**20
QUOTED_BYTES = 200

Action = Literal["reset", "remove", "erase", "import", "relearn", "exclude", "adjust", "take-back", "weather"]


class MeterCommand(msgspec.Struct, omit_defaults=True, forbid_unknown_fields=True):
    """An order about one meter."""

    action: Action
    meter: str
    # It is left in the meter's head, where the sender looks for it.
    id: str
    format: int
    # For an import, the parts in `format`, as `pack` gives them.
    state: bytes = b""
    # For an exclusion, its start and its end, and whether it is taken back. Without offsets, on the meter's clock.
    period: tuple[dt.datetime, dt.datetime] | None = None
    undo: bool = False
    # For `adjust`, the adjustment, and for `take-back` its id.
    adjustment: Adjustment | None = None
    adjustment_id: str = ""
    # For `weather`, which the fetcher sends: the second by which it had published what the meter is to take.
    weather_at: int = 0

    @property
    def replaces_state(self) -> bool:
        return self.action in ("reset", "remove", "erase", "import")


_command = msgspec.json.Decoder(MeterCommand)
_parts = msgspec.msgpack.Decoder(dict[str, bytes])


def new_command(action: Action, meter: str, state: bytes = b"", **details: Any) -> MeterCommand:
    """A command of this release, under an id of its own."""
    return MeterCommand(action, meter, uuid.uuid4().hex, codec.FORMAT, state, **details)


def is_command(headers: Iterable[tuple[str, object]] | None) -> bool:
    """Whether a Kafka record's headers mark it as a command."""
    return any(name == COMMAND_HEADER for name, _ in headers or ())


def encode(command: MeterCommand) -> bytes:
    """The record's value. It is JSON, like every other value on the topic."""
    return msgspec.json.encode(command)


def decode(value: bytes) -> MeterCommand | Rejection:
    """Read a record's value, and check all of it that can be checked without the meter's settings."""
    try:
        command = _command.decode(value)
        if not command.meter or not 0 < len(command.id) <= 64:
            raise StateError("it needs a meter and a short id")
        if command.action == "exclude" and not (command.period and all(each.year in YEARS for each in command.period)):
            raise StateError(f"it needs a period between {YEARS[0]} and {YEARS[-1]}")
        if command.action == "adjust" and not command.adjustment:
            raise StateError("it needs an adjustment")
        if command.action == "weather" and not 0 < command.weather_at < LATEST_RECEIVED:
            raise StateError("it needs the time of the weather")
        parts_after(command)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError, StateError) as error:
        reason = f"the command cannot be used ({error}); send it with `loadstream meters` of the workers' release"
        return Rejection(reason, value[:QUOTED_BYTES].decode(errors="replace"))
    return command


def apply(command: MeterCommand, head: codec.Head, settings: MeterSettings) -> tuple[codec.Head, Meter | None]:
    """The head to write against and the meter, if any, once it is replaced. Raises `StateError` for a bad import."""
    parts = parts_after(command)
    return head_after(command, head), Meter.restore(command.meter, settings, parts) if parts else None


def head_after(command: MeterCommand, head: codec.Head) -> codec.Head:
    """A head that keeps the applied offsets and lists no stored part, so that each is written again or dropped."""
    removed, erased = head.removed or command.action in ("remove", "erase"), head.erased or command.action == "erase"
    return codec.Head({}, head.applied_offsets, removed, command.id, erased=erased)


def parts_after(command: MeterCommand) -> dict[str, bytes]:
    """The parts that a command leaves its meter with, in today's format."""
    return codec.migrate(command.format, unpack(command.state)) if command.action == "import" else {}


def pack(parts: Mapping[str, bytes]) -> bytes:
    """A state's parts as one compressed string."""
    return zlib.compress(msgspec.msgpack.encode(parts), 1)


def unpack(state: bytes) -> dict[str, bytes]:
    """Undo `pack`, checking the string's own checksum."""
    inflater = zlib.decompressobj()
    try:
        encoded = inflater.decompress(state, LARGEST_STATE_BYTES)
        if not inflater.eof:
            raise StateError("the packed state is cut short or too large")
        return _parts.decode(encoded)
    except (zlib.error, msgspec.DecodeError, UnicodeDecodeError):
        raise StateError("the packed state is damaged") from None
