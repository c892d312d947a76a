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
from functools import lru_cache
from itertools import repeat
from types import MappingProxyType
from typing import Annotated, NamedTuple

import msgspec
from xxhash import xxh3_64_digest, xxh3_128_digest

from stream_app.errors import LoadstreamError, StateError
from stream_app.worker.records import Origin

FORMAT = 1
# With Redis's own string header, a page just fits an allocation of 12 KiB. It holds a light meter's arrays.
PAGE_BYTES = 12_272
MOST_PAGES = 10_000
HEADING = (b"format", b"head", b"version")

Fields = Mapping[bytes, bytes]
Parts = dict[str, bytes]
NO_FIELDS: Fields = MappingProxyType({})

# For each format before `FORMAT`, the step that turns its parts into those of the next.
MIGRATIONS: dict[int, Callable[[Parts], Parts]] = {}


class Paging(msgspec.Struct, array_like=True, gc=False):
    """How many pages a part has, and its checksum."""

    pages: Annotated[int, msgspec.Meta(ge=0, le=MOST_PAGES)]
    digest: bytes


class Head(msgspec.Struct, gc=False, omit_defaults=True):
    """The same in every format, but for new fields with defaults."""

    parts: dict[str, Paging] = {}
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

    def applied_to(self, fields: Fields) -> Fields:
        after = {**fields, **self.written}
        for name in self.dropped:
            del after[name]
        return after


_head = msgspec.msgpack.Decoder(Head)
_encode = msgspec.msgpack.Encoder().encode


@lru_cache(256)
def page_names(part: str, count: int) -> tuple[bytes, ...]:
    """The fields that hold a part's first pages."""
    return tuple(f"{part}:{page}".encode() for page in range(count))


def changes(old: Head, parts: Mapping[str, bytes], marks: dict[int, Origin], fields: Fields = NO_FIELDS) -> Change:
    """Copy out the pages that differ from the stored `fields`, and name those that are left over."""
    head, written, state_bytes = Head({}, marks, old.removed and not parts, old.command), {}, 0
    has_same_pages = 0 < len(parts) == len(old.parts)
    for name, data in parts.items():
        state_bytes += len(data)
        starts, before = range(0, len(data), PAGE_BYTES), old.parts.get(name)
        head.parts[name] = paging = Paging(len(starts), xxh3_64_digest(data))
        if paging == before:
            continue
        has_same_pages &= before is not None and before.pages == paging.pages
        for field, start in zip(page_names(name, len(starts)), starts, strict=True):
            stored = fields.get(field, b"")
            if len(stored) != min(len(data) - start, PAGE_BYTES) or not data.startswith(stored, start):
                written[field] = data[start : start + PAGE_BYTES]
    encoded = _encode(head)
    version = xxh3_128_digest(encoded)
    written[b"format"], written[b"head"], written[b"version"] = b"%d" % FORMAT, encoded, version
    return Change(head, version, written, [] if has_same_pages else _left_over(head, fields), state_bytes)


def _left_over(head: Head, fields: Fields) -> list[bytes]:
    kept = set(HEADING).union(*(page_names(name, paging.pages) for name, paging in head.parts.items()))
    return [field for field in fields if field not in kept]


def format_of(fields: Fields) -> int:
    """The format that a state was written in, or 0 if it does not say."""
    stored = fields.get(b"format", b"")
    return int(stored) if stored.isdigit() and len(stored) < 10 else 0


def refuse_newer(fields: Fields) -> int:
    """The format, unless a later release wrote this state. That is no fault of one meter, so it stops the worker."""
    stored = format_of(fields)
    if stored > FORMAT:
        raise LoadstreamError(f"the state is in format {stored} and this release reads {FORMAT}; upgrade it")
    return stored


def read_head(fields: Fields) -> Head:
    """Check and decode the head."""
    encoded = fields.get(b"head", b"")
    if refuse_newer(fields) and xxh3_128_digest(encoded) == fields.get(b"version"):
        with contextlib.suppress(msgspec.DecodeError, UnicodeDecodeError):
            return _head.decode(encoded)
    raise StateError("the stored state's head is damaged")


def salvage_head(fields: Fields) -> Head:
    """The head, or an empty one in place of one that is damaged or absent."""
    try:
        return read_head(fields)
    except StateError:
        return Head()


def read_part(head: Head, name: str, fields: Fields) -> bytes:
    """Join and check a part's pages."""
    paging = head.parts[name]
    data = b"".join(map(fields.get, page_names(name, paging.pages), repeat(b"")))
    if xxh3_64_digest(data) != paging.digest:
        raise StateError(f"part {name!r} of the stored state is damaged")
    return data


def read_parts(head: Head, fields: Fields) -> Parts:
    """Join and check every part, and bring them to today's format. This is how a stored meter is opened."""
    return migrate(format_of(fields), {name: read_part(head, name, fields) for name in head.parts})


def migrate(stored_format: int, parts: Parts) -> Parts:
    """Take parts through each step from their format to today's."""
    if not 0 < stored_format <= FORMAT:
        raise StateError(f"the state is in format {stored_format} and this release reads 1 to {FORMAT}")
    for older in range(stored_format, FORMAT):
        parts = MIGRATIONS[older](parts) if parts else parts
    return parts
