"""Resets, removals and imports, as records on the readings topic.

A command is keyed by its meter, goes to that meter's home partition and carries the header `COMMAND_HEADER`, which
`POST /readings` cannot set. It is thus ordered with the readings, and a rebuild from the topic repeats it.
The embedded service has no topic: `loadstream meters` writes the outcome to its store, checked against the version.
It finds a running service's store by the URL that `run_valkey` keeps in the file `address` of the data directory.

A command is forwarded and marked like a reading, and publishes nothing. It never clears the marks, so older readings
that come again stay skipped. The old meter is not opened, so that a damaged state can be replaced. A state without
parts is never due, and opens as a new meter when a reading comes.
"""

import uuid
import zlib
from collections.abc import Iterable, Mapping
from typing import Literal

import msgspec

from stream_app.config.meter import MeterSettings
from stream_app.errors import StateError
from stream_app.messages.readings import Rejection
from stream_app.meter.meter import Meter
from stream_app.worker.store import codec

COMMAND_HEADER = "loadstream-command"
# Many times the largest state. It bounds what a few compressed bytes can be made to take.
LARGEST_STATE_BYTES = 16 * 2**20
QUOTED_BYTES = 200

Action = Literal["reset", "remove", "import"]


class Command(msgspec.Struct, omit_defaults=True, forbid_unknown_fields=True):
    """`id` is left in the meter's head, where the sender looks for it. `state` is an import's, as `pack` gives it."""

    action: Action
    meter: str
    id: str
    format: int
    state: bytes = b""


_command = msgspec.json.Decoder(Command)
_parts = msgspec.msgpack.Decoder(dict[str, bytes])


def new_command(action: Action, meter: str, state: bytes = b"") -> Command:
    """A command of this release, under an id of its own."""
    return Command(action, meter, uuid.uuid4().hex, codec.FORMAT, state)


def is_command(headers: Iterable[tuple[str, object]] | None) -> bool:
    """Whether a Kafka record's headers mark it as a command."""
    return any(name == COMMAND_HEADER for name, _ in headers or ())


def encode(command: Command) -> bytes:
    """The record's value. It is JSON, like every other value on the topic."""
    return msgspec.json.encode(command)


def decode(value: bytes) -> Command | Rejection:
    """Read a record's value, and check all of it that can be checked without the meter's settings."""
    try:
        command = _command.decode(value)
        if not command.meter or not 0 < len(command.id) <= 64:
            raise StateError("it needs a meter and a short id")
        parts_after(command)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError, StateError) as error:
        reason = f"the command cannot be used ({error}); send it with `loadstream meters` of the workers' release"
        return Rejection(reason, value[:QUOTED_BYTES].decode(errors="replace"))
    return command


def apply(command: Command, head: codec.Head, settings: MeterSettings) -> tuple[codec.Head, Meter | None]:
    """The head to write against and the meter, if any, after a command. Raises `StateError` for a bad import."""
    parts = parts_after(command)
    return head_after(command, head), Meter.restore(command.meter, settings, parts) if parts else None


def head_after(command: Command, head: codec.Head) -> codec.Head:
    """A head that keeps the marks and vouches for no stored part, so that each is written again or dropped."""
    return codec.Head({}, head.marks, head.removed or command.action == "remove", command.id)


def parts_after(command: Command) -> dict[str, bytes]:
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
