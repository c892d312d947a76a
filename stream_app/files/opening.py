"""A file's bytes: from a path or a pipe, and unpacked."""

import contextlib
import gzip
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, cast

from stream_app.errors import InvalidInputError


def name_of(path: Path) -> str:
    return "standard input" if str(path) == "-" else str(path)


@contextlib.contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    """The content, which can be read more than once. `-` is standard input."""
    try:
        with contextlib.ExitStack() as stack:
            file: IO[bytes] = sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb"))
            if str(path) == "-" or not file.seekable():
                copy = stack.enter_context(tempfile.TemporaryFile())
                shutil.copyfileobj(file, copy)
                file = copy
            if head(file, 2) == b"\x1f\x8b":
                file = cast(IO[bytes], stack.enter_context(gzip.GzipFile(fileobj=file, mode="rb")))
            if head(file, 4) == b"PK\x03\x04":
                archive = stack.enter_context(zipfile.ZipFile(file))
                members = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
                if not {"[Content_Types].xml", "mimetype"} & set(members):
                    if len(members) != 1 or archive.getinfo(members[0]).flag_bits & 1:
                        raise InvalidInputError(f"{name_of(path)} is locked or holds several files; unpack it first")
                    file = stack.enter_context(archive.open(members[0]))
            file.seek(0)
            yield file
    except (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile) as error:
        raise InvalidInputError(f"{name_of(path)} is damaged or cut short ({error}); fetch it again") from None
    except OSError as error:
        raise InvalidInputError(f"cannot read {name_of(path)}: {error.strerror or error}; check the path") from None


def head(file: IO[bytes], size: int) -> bytes:
    file.seek(0)
    start = file.read(size)
    file.seek(0)
    return start
