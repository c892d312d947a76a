"""The stored form of a meter: the fields of one Redis hash.

| Field | Holds |
|---|---|
| `format` | `FORMAT`, in decimal |
| `head` | A `Head`, in MessagePack |
| `version` | The checksum of `head`, and so of everything |
| Any other | The part of that name |

A large `arrays` part is kept in a string beside the hash, which only `loading` and `writing` need to know: here it is a
field like any other.

A meter that was reset or removed has a head and no parts. docs/state.md says when and how the format changes.
"""

import contextlib
from collections.abc import Callable, Iterable, Mapping
from types import MappingProxyType

import msgspec
from xxhash import xxh3_64_digest, xxh3_128_digest

from stream_app.errors import LoadstreamError, StateError
from stream_app.meter.storage import migrate_format_1
from stream_app.worker.records import Origin

FORMAT = 2
HEADING = (b"format", b"head", b"version")
ARRAYS = b"arrays"

Fields = Mapping[bytes, bytes]
Parts = dict[str, bytes]
NO_FIELDS: Fields = MappingProxyType({})

# For each format before `FORMAT`, the step that turns its parts into those of the next.
MIGRATIONS: dict[int, Callable[[Parts], Parts]] = {1: migrate_format_1}


class DamagedStateError(StateError):
    """A stored state fails a checksum, or lacks a part that its head lists."""


class NewerStateError(LoadstreamError):
    """A later release has written to the store. That is no fault of one meter, so it stops the worker."""


class Head(msgspec.Struct, gc=False, omit_defaults=True):
    """What the store knows about a state. It is the same in every format, but for new fields with defaults."""

    # Each part's checksum.
    digests: dict[str, bytes] = {}
    # For each partition that the meter's readings have entered, the origin of the last record that it applied.
    applied_offsets: dict[int, Origin] = msgspec.field(default_factory=dict, name="marks")
    # From a removal until the meter has parts again.
    removed: bool = False
    # The id of the last command.
    command: str = ""
    # The parts that the next hour will read, beside those that every hour does. They are loaded with them.
    needed_next: list[str] = []
    # The time in the last `weather` command.
    weather_at: int = 0
    # A removed meter whose head is to be deleted too, once no rebuild can replay its readings.
    erased: bool = False


class StateChange(msgspec.Struct, frozen=True):
    """What turns one stored state into the next."""

    head: Head
    version: bytes
    written: dict[bytes, bytes]
    dropped: list[bytes]
    # The size of the parts that were in memory.
    state_bytes: int
    # Whether it keeps nothing of what was stored, as for a new, reset, imported or migrated meter.
    is_whole: bool

    def applied_to(self, fields: Fields) -> Fields:
        """The fields as they are after this change."""
        after = dict(self.written) if self.is_whole else {**fields, **self.written}
        for name in self.dropped:
            after.pop(name, None)
        return after


_head = msgspec.msgpack.Decoder(Head)
_encode = msgspec.msgpack.Encoder().encode


def changes(
    old: Head,
    parts: Mapping[str, bytes | memoryview],
    applied_offsets: dict[int, Origin],
    fields: Fields = NO_FIELDS,
    *,
    unfetched: Iterable[str] = (),
    needed_next: Iterable[str] = (),
) -> StateChange:
    """What to write, and what to delete, so that the stored parts become `parts` and those named in `unfetched`.

    `old` and `fields` are as they were loaded. A state of an older format is replaced whole.
    """
    stored = old.digests if is_current(fields) else {}
    dropped = stored.keys() - parts.keys()
    dropped.difference_update(unfetched)
    digests, written = dict(stored), {}
    for name in dropped:
        del digests[name]
    for name, part in parts.items():
        digests[name] = xxh3_64_digest(part)
        if digests[name] != stored.get(name):
            written[name.encode()] = bytes(part)
    if len(digests) + len(dropped) > len(stored):
        # New parts are sorted in, so that the version does not depend on the order in which they came.
        digests = dict(sorted(digests.items()))
    removed, erased = old.removed and not parts, old.erased and not parts
    head = Head(digests, applied_offsets, removed, old.command, [*needed_next], old.weather_at, erased)
    encoded = _encode(head)
    version = xxh3_128_digest(encoded)
    written |= {b"format": b"%d" % FORMAT, b"head": encoded, b"version": version}
    state_bytes = sum(map(len, parts.values()))
    return StateChange(head, version, written, [name.encode() for name in dropped], state_bytes, is_whole=not stored)


def is_current(fields: Fields) -> bool:
    """Whether a state is in the format that this release writes."""
    return fields.get(b"format") == b"%d" % FORMAT


def format_of(fields: Fields) -> int:
    """The format that a state was written in, or 0 if it does not say."""
    stored = fields.get(b"format", b"")
    return int(stored) if stored.isdigit() and len(stored) < 10 else 0


def checked_format(fields: Fields) -> int:
    """Return the format, or raise `NewerStateError` if a later release wrote this state."""
    stored = format_of(fields)
    if stored > FORMAT:
        raise NewerStateError(f"the state is in format {stored} and this release reads {FORMAT}; upgrade it")
    return stored


def read_head(fields: Fields) -> Head:
    """Check and decode the head."""
    encoded = fields.get(b"head", b"")
    if checked_format(fields) and xxh3_128_digest(encoded) == fields.get(b"version"):
        with contextlib.suppress(msgspec.DecodeError, UnicodeDecodeError):
            return _head.decode(encoded)
    raise DamagedStateError("the stored state's head is damaged")


def salvage_head(fields: Fields) -> Head:
    """The head, or an empty one in place of one that is damaged or absent."""
    try:
        return read_head(fields)
    except StateError:
        return Head()


def read_part(head: Head, name: str, fields: Fields) -> bytes:
    """Check one part."""
    part = fields.get(name.encode())
    if part is None or xxh3_64_digest(part) != head.digests.get(name):
        raise DamagedStateError(f"part {name!r} of the stored state is damaged")
    return part


def read_parts(head: Head, fields: Fields) -> Parts:
    """Check every part of a state that was read whole, and bring them to today's format."""
    parts = {name: read_part(head, name, fields) for name in head.digests}
    try:
        return migrate(format_of(fields), parts)
    except StateError as error:
        raise DamagedStateError(str(error)) from error


def migrate(stored_format: int, parts: Parts) -> Parts:
    """Take parts through each step from their format to today's."""
    if not 0 < stored_format <= FORMAT:
        raise StateError(f"the state is in format {stored_format} and this release reads 1 to {FORMAT}")
    for older in range(stored_format, FORMAT):
        parts = MIGRATIONS[older](parts) if parts else parts
    return parts
