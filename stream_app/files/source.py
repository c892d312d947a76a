"""A file's bytes: from a path or a pipe, unpacked, and with their encoding found."""

import codecs
import contextlib
import gzip
import re
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, cast

from stream_app.errors import InvalidInputError

BLOCK_BYTES = 1 << 20
_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp949", "cp932", "gb18030", "cp950", "cp874", *(f"cp{page}" for page in range(1250, 1258))]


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


def marked_encoding(file: IO[bytes]) -> str | None:
    start = head(file, 4)
    return next((encoding for mark, encoding in _MARKS.items() if start.startswith(mark)), None)


def likely_encoding(file: IO[bytes]) -> str:
    start = head(file, 4096)
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    foreign = b""
    try:
        while block := file.read(BLOCK_BYTES) + file.readline():
            if not block.isascii():
                block.decode()
    except UnicodeDecodeError:
        foreign = b"\n".join([line for line in block.splitlines() if not line.isascii()][:200])
    file.seek(0)
    # UTF-8 with a damaged byte is still UTF-8, and fails as such when it is read.
    decoded = foreign.decode(errors="replace")
    damaged = decoded.count("\ufffd")
    return _code_page(foreign) if 3 * damaged > sum(not char.isascii() for char in decoded) else "utf-8"


def _code_page(text: bytes) -> str:
    """A header has too few letters for statistics, so the two commonest cases go by their shape."""
    korean = text.decode("euc-kr", "replace")
    if re.fullmatch(r"[\0-\x7f가-힣°℃℉㎾㎿·～]*", korean) and not re.search("[a-z][가-힣][a-z]", korean):
        return "cp949"
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", text):
        return "cp1252"
    import charset_normalizer

    best = charset_normalizer.from_bytes(text, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
