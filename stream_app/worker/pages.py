"""The stored form of a meter: the fields of one Redis hash.

| Field | Holds |
|---|---|
| `format` | `FORMAT`, in decimal |
| `head` | A `Head`, in MessagePack |
| `version` | The checksum of `head`, and so of everything |
| `PART:N` | Page N of the part named PART |
"""

from collections.abc import Mapping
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


class Head(msgspec.Struct, gc=False):
    """`digests` holds each part's page checksums, end to end. `marks` holds the last origin applied, by partition."""

    digests: dict[str, bytes] = {}
    marks: dict[int, Origin] = {}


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
    head, written, state_bytes = Head({}, marks), {}, 0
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


def refuse_newer(fields: Fields) -> None:
    """Raise if a later release wrote this state. That is no fault of one meter, so it stops the worker."""
    stored = fields.get(b"format", b"")
    if stored.isdigit() and int(stored) > FORMAT:
        raise LoadstreamError(f"the state is in format {int(stored)} and this release reads {FORMAT}; upgrade it")


def read_head(fields: Fields) -> Head:
    """Check and decode the head."""
    refuse_newer(fields)
    stored_format, encoded, version = (fields.get(name, b"") for name in HEADING)
    if stored_format != b"%d" % FORMAT or xxh3_128_digest(encoded) != version:
        raise StateError("the stored state's head is damaged")
    return _head.decode(encoded)


def read_part(head: Head, name: str, fields: Fields) -> bytes:
    """Check and join a part's pages."""
    pages = [fields.get(page, b"") for page in page_names(name, page_count(head, name))]
    if b"".join(map(xxh3_64_digest, pages)) != head.digests[name]:
        raise StateError(f"part {name!r} of the stored state is damaged")
    return b"".join(pages)
