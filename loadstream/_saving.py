"""A `Forecaster` as a file. It holds data only, so opening one runs nothing.

The file is the line `loadstream-forecaster 1`, a zlib-compressed MessagePack map, and the XXH3-128 checksum of both.
The map has the keywords, every row as it was given, the adjustments, and what each meter had learned.
"""

import os
import tempfile
import zlib
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from xxhash import xxh3_128_digest

from loadstream._learner import SavedLearner
from stream_app.errors import InvalidInputError, LoadstreamError
from stream_app.files.sheet import BLOCK_ROWS, Column, Sheet
from stream_app.meter.adjustments import Declared

NAME, FORMAT = b"loadstream-forecaster ", 1
CHECKSUM_BYTES = 16


class SavedSheet(msgspec.Struct):
    """Each column has its name, whether it is typed as numbers, and its cells."""

    row_numbers: list[int]
    columns: list[tuple[str, bool, list[str]]]

    @classmethod
    def of(cls, sheet: Sheet) -> "SavedSheet":
        return cls(sheet.lines.tolist(), [(it.name, it.is_for_numbers, list(it.cells())) for it in sheet.columns])

    def sheet(self, name: str) -> Sheet:
        columns = [Column(label, is_for_numbers) for label, is_for_numbers, _ in self.columns]
        for column, (_, _, cells) in zip(columns, self.columns, strict=True):
            for first in range(0, len(cells), BLOCK_ROWS):
                column.extend(cells[first : first + BLOCK_ROWS])
        return Sheet(name, columns, np.array(self.row_numbers, np.int32), True, "", "row", may_grow=True)


class Saved(msgspec.Struct):
    keywords: dict[str, Any]
    # The zone that the first rows implied, if the keywords name none.
    implied_zone: str | None
    rows: SavedSheet | None
    adjustments: dict[str, tuple[Declared, ...]]
    learners: list[tuple[tuple[str, ...], SavedLearner]]
    # What has been warned of, and is not warned of again.
    told: list[str]


def write(path: str | os.PathLike[str], saved: Saved) -> None:
    """The file is replaced only once the new one is whole. Only its owner can read it."""
    content = b"%b%d\n%b" % (NAME, FORMAT, zlib.compress(msgspec.msgpack.encode(saved, enc_hook=_plain), 1))
    target = Path(path).resolve()
    try:
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".loadstream-") as folder:
            (draft := Path(folder, "draft")).touch(0o600)
            with draft.open("wb") as file:
                file.write(content + xxh3_128_digest(content))
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
    except OSError as error:
        raise LoadstreamError(f"cannot write {path}: {error.strerror}") from None


def read(path: str | os.PathLike[str]) -> Saved:
    try:
        whole = Path(path).read_bytes()
    except OSError as error:
        raise InvalidInputError(f"cannot read {path}: {error.strerror}") from None
    if not whole.startswith(NAME):
        raise InvalidInputError(f"{path} is not a file that Forecaster.save has written")
    content, checksum = whole[:-CHECKSUM_BYTES], whole[-CHECKSUM_BYTES:]
    format, _, packed = content.removeprefix(NAME).partition(b"\n")
    if format.isdigit() and len(format) < 5 and int(format) > FORMAT:
        raise InvalidInputError(f"{path} was saved by a later release of Loadstream; upgrade this one")
    try:
        if xxh3_128_digest(content) == checksum:
            return msgspec.msgpack.decode(zlib.decompress(packed), type=Saved)
    except (zlib.error, msgspec.DecodeError, UnicodeDecodeError):
        pass
    raise InvalidInputError(f"{path} is damaged or cut short; open a copy, or save it again")


def _plain(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise LoadstreamError(f"a setting cannot be saved, since it is a {type(value).__name__}; give it as plain data")
