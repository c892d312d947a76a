"""The export file: meters' states without their applied offsets, which mean nothing in another deployment.

It is the line `loadstream-meters VERSION`, an `ExportedMeter` in MessagePack for each meter with its length before it,
a length of zero, and the XXH3-128 checksum of all that. A length takes four bytes, the highest first.
"""

import re
from collections.abc import Iterator, Set
from typing import IO

import msgspec
from xxhash import xxh3_128

from stream_app.errors import InvalidInputError, StateError
from stream_app.meter.meter import Meter
from stream_app.worker.store import codec, commands

VERSION = 1
LENGTH_BYTES = 4

_FIRST_LINE = re.compile(rb"loadstream-meters ([1-9][0-9]{0,8})\n")


class ExportedMeter(msgspec.Struct):
    """One meter in an export. `state` is its parts in `format`, as `commands.pack` gives them."""

    meter: str
    format: int
    state: bytes

    def parts(self) -> codec.Parts:
        """The parts in today's format."""
        return codec.migrate(self.format, commands.unpack(self.state))

    def command(self) -> commands.MeterCommand:
        """The command that imports it."""
        return msgspec.structs.replace(commands.new_command("import", self.meter, self.state), format=self.format)


class ExportWriter:
    """Writes an export, a meter at a time. Until `finish` has been called, it cannot be imported."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._checksum = file, xxh3_128()
        self._write(b"loadstream-meters %d\n" % VERSION)

    def add(self, meter: str, parts: codec.Parts) -> None:
        encoded = msgspec.msgpack.encode(ExportedMeter(meter, codec.FORMAT, commands.pack(parts)))
        self._write(len(encoded).to_bytes(LENGTH_BYTES) + encoded)

    def finish(self) -> None:
        self._write(bytes(LENGTH_BYTES))
        self._file.write(self._checksum.digest())
        self._file.flush()

    def _write(self, data: bytes) -> None:
        self._checksum.update(data)
        self._file.write(data)


def read_export(file: IO[bytes], meters: Set[str] = frozenset()) -> Iterator[ExportedMeter]:
    """Check the whole of a seekable file and open each state, and only then give the named meters' entries, or all."""
    for _ in _frames(file):
        pass
    missing = set(meters)
    for entry in _entries(file):
        missing.discard(entry.meter)
        if entry.format > codec.FORMAT:
            raise _newer(f"holds states in format {entry.format}", codec.FORMAT)
        try:
            Meter.restore_as_stored(entry.meter, entry.parts())
        except StateError as error:
            raise _damaged(str(error)) from None
    if missing:
        raise InvalidInputError(f"the export has no meter {min(missing)!r}, so nothing was imported; correct --meter")
    return (entry for entry in _entries(file) if not meters or entry.meter in meters)


def _entries(file: IO[bytes]) -> Iterator[ExportedMeter]:
    for frame in _frames(file):
        try:
            entry = msgspec.msgpack.decode(frame, type=ExportedMeter)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            raise _damaged(str(error)) from None
        if not entry.meter:
            raise _damaged("a meter has no id")
        yield entry


def _frames(file: IO[bytes]) -> Iterator[bytes]:
    file.seek(0)
    line = file.readline(64)
    if not (found := _FIRST_LINE.fullmatch(line)):
        raise InvalidInputError("the file is not an export; give one that `loadstream meters export` wrote")
    if int(found[1]) > VERSION:
        raise _newer(f"is of version {int(found[1])}", VERSION)
    checksum = xxh3_128(line)

    def read(count: int) -> bytes:
        if count > commands.LARGEST_STATE_BYTES or len(data := file.read(count)) < count:
            raise _damaged("it ends too soon")
        checksum.update(data)
        return data

    while length := int.from_bytes(read(LENGTH_BYTES)):
        yield read(length)
    if file.read(checksum.digest_size + 1) != checksum.digest():
        raise _damaged("its checksum does not match")


def _damaged(cause: str) -> InvalidInputError:
    return InvalidInputError(f"the export is damaged ({cause}), so nothing was imported; use another copy")


def _newer(what: str, known: int) -> InvalidInputError:
    return InvalidInputError(f"the export {what} and this release reads {known}, so nothing was imported; upgrade it")
