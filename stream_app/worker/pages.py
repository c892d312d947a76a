"""The stored form of a meter: the fields of one Redis hash.

| Field | Holds |
|---|---|
| `format` | `FORMAT`, in decimal |
| `head` | A `Head`, in MessagePack |
| `version` | The checksum of `head`, and so of everything |
| `PART:N` | Page N of the part named PART |

A meter that was reset or removed has a head and no parts. docs/state.md says when and how the format changes.
"""

import contextlib
from collections.abc import Callable, Mapping
from typing import NamedTuple

import msgspec
from xxhash import xxh3_64_digest, xxh3_128_digest

from stream_app.errors import LoadstreamError, StateError
from stream_app.worker.records import Origin

FORMAT = 1
# With Redis's own string header, a page just fits an allocation of 4 KiB.
PAGE_BYTES = 4080
DIGEST_BYTES = 8
HEADING = (b"format", b"head", b"version")

Fields = Mapping[bytes, bytes]
Parts = dict[str, bytes]

# For each format before `FORMAT`, the step that turns its parts into those of the next.
MIGRATIONS: dict[int, Callable[[Parts], Parts]] = {}


class Head(msgspec.Struct, gc=False, omit_defaults=True):
    """The same in every format, but for new fields with defaults."""

    # Each part's page checksums, end to end.
    digests: dict[str, bytes] = {}
    # The last origin applied, by partition.
    marks: dict[int, Origin] = {}
    # From a removal until the meter has parts again.
    removed: bool = False
    # The id of the last reset, removal or import.
    command: str = ""


class Change(NamedTuple):
    """What turns one stored state into the next."""

    head: Head
    version: bytes
    written: dict[bytes, bytes]
    dropped: list[bytes]
    state_bytes: int


_head = msgspec.msgpack.Decoder(Head)


def page_names(part: str, stop: int, start: int = 0) -> list[bytes]:
    """The fields that hold a range of a part's pages."""
    return [f"{part}:{page}".encode() for page in range(start, stop)]


def page_count(head: Head, part: str) -> int:
    """How many pages a part has; none if it is absent."""
    return len(head.digests.get(part, b"")) // DIGEST_BYTES


def changes(old: Head, parts: Mapping[str, bytes | memoryview], marks: dict[int, Origin]) -> Change:
    """Copy out the pages whose checksums differ from the stored ones, and name those that are left over."""
    head, written, state_bytes = Head({}, marks, old.removed and not parts, old.command), {}, 0
    for name, part in parts.items():
        view = memoryview(part)
        data = view.cast("B") if view.nbytes else memoryview(b"")
        state_bytes += len(data)
        digests = [xxh3_64_digest(data[start : start + PAGE_BYTES]) for start in range(0, len(data), PAGE_BYTES)]
        head.digests[name], before = b"".join(digests), old.digests.get(name, b"")
        if head.digests[name] == before:
            continue
        for page, digest in enumerate(digests):
            if not before.startswith(digest, page * DIGEST_BYTES):
                written[f"{name}:{page}".encode()] = bytes(data[page * PAGE_BYTES : (page + 1) * PAGE_BYTES])
    dropped = [page for name in old.digests for page in page_names(name, page_count(old, name), page_count(head, name))]
    encoded = msgspec.msgpack.encode(head)
    version = xxh3_128_digest(encoded)
    written.update(zip(HEADING, (b"%d" % FORMAT, encoded, version), strict=True))
    return Change(head, version, written, dropped, state_bytes)


def format_of(fields: Fields) -> int:
    """The format that a state was written in, or 0 if it does not say."""
    stored = fields.get(b"format", b"")
    return int(stored) if stored.isdigit() and len(stored) < 10 else 0


def refuse_newer(fields: Fields) -> None:
    """Raise if a later release wrote this state. That is no fault of one meter, so it stops the worker."""
    stored = format_of(fields)
    if stored > FORMAT:
        raise LoadstreamError(f"the state is in format {stored} and this release reads {FORMAT}; upgrade it")


def read_head(fields: Fields) -> Head:
    """Check and decode the head."""
    refuse_newer(fields)
    encoded = fields.get(b"head", b"")
    if format_of(fields) and xxh3_128_digest(encoded) == fields.get(b"version"):
        with contextlib.suppress(msgspec.DecodeError, UnicodeDecodeError):
            return _head.decode(encoded)
    raise StateError("the stored state's head is damaged")


def salvage_head(fields: Fields) -> Head:
    """The head, or an empty one in place of one that is damaged or absent."""
    try:
        return read_head(fields)
    except StateError:
        return Head()


def void_digests(head: Head, fields: Fields) -> dict[str, bytes]:
    """Checksums that match nothing, for every page that the head lists or the fields hold."""
    counts = {name: page_count(head, name) for name in head.digests}
    for field in fields:
        name, _, page = field.decode(errors="replace").rpartition(":")
        if page.isascii() and page.isdigit() and len(page) < 5:
            counts[name] = max(counts.get(name, 0), int(page) + 1)
    return {name: bytes(count * DIGEST_BYTES) for name, count in counts.items()}


def read_part(head: Head, name: str, fields: Fields) -> bytes:
    """Check and join a part's pages."""
    pages = [fields.get(page, b"") for page in page_names(name, page_count(head, name))]
    if b"".join(map(xxh3_64_digest, pages)) != head.digests[name]:
        raise StateError(f"part {name!r} of the stored state is damaged")
    return b"".join(pages)


def read_parts(head: Head, fields: Fields) -> Parts:
    """Check and join every part, and bring them to today's format. This is how a stored meter is opened."""
    return migrate(format_of(fields), {name: read_part(head, name, fields) for name in head.digests})


def migrate(stored_format: int, parts: Parts) -> Parts:
    """Take parts through each step from their format to today's."""
    if not 0 < stored_format <= FORMAT:
        raise StateError(f"the state is in format {stored_format} and this release reads 1 to {FORMAT}")
    for older in range(stored_format, FORMAT):
        parts = MIGRATIONS[older](parts) if parts else parts
    return parts
