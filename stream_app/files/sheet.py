"""Any file as named columns of text, without its title rows, empty rows and footer."""

import csv
import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_app.config.files import FileSettings
from stream_app.errors import InvalidInputError
from stream_app.files.delimited import DelimitedText, Grid
from stream_app.files.formats import HEAD_ROWS, IsKey, Row, Rows, rows_of
from stream_app.files.names import TIME, has_word
from stream_app.files.notes import Notes, listed
from stream_app.files.source import name_of, opened

BLOCK_ROWS = 20_000
FOOTER_ROWS = 20
SAMPLE_CELLS = 100
_NUMERAL = re.compile(r"[-+−(]?[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?[-)]?")
Numbered = list[tuple[int, Row]]


def is_numeral(text: str) -> bool:
    return _NUMERAL.fullmatch(text) is not None


class Column:
    """Each block of rows keeps its distinct cells in one string: no larger than the file, and each parsed once."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._blocks: list[tuple[str, NDArray[np.uint16]]] = []

    def extend(self, cells: Sequence[str]) -> str:
        """Add a block, and return its distinct cells as they are kept."""
        places: dict[str, int] = defaultdict(itertools.count().__next__)
        codes = np.fromiter(map(places.__getitem__, cells), np.uint16, len(cells))
        joined = "\0".join(map(str.strip, places))
        if joined.count("\0") >= len(places):
            joined = "\0".join(cell.strip().replace("\0", "\ufffd") for cell in places)
        self._blocks.append((joined, codes))
        return joined

    def parsed(self, parse: Callable[[list[str]], NDArray[Any]]) -> NDArray[Any]:
        """A value for each row, from a function that gives one for each text."""
        return np.concatenate([parse(joined.split("\0"))[codes] for joined, codes in self._blocks])

    def coded(self) -> tuple[list[str], NDArray[np.int32]]:
        """The distinct cells, and each row's place among them."""
        places: dict[str, int] = {}
        codes = self.parsed(lambda texts: np.array([places.setdefault(text, len(places)) for text in texts], np.int32))
        return list(places), codes

    def contains(self, pattern: str) -> bool:
        """Whether a regular expression is found anywhere in the column. A NUL stands between cells."""
        return any(re.search(pattern, joined) for joined, _ in self._blocks)

    def cell(self, row: int) -> str:
        for joined, codes in self._blocks:
            if row < len(codes):
                return joined.split("\0")[int(codes[row])]
            row -= len(codes)
        raise IndexError(row)

    @cached_property
    def sample(self) -> list[str]:
        """Some distinct cells that are not empty, from all along the column."""
        found: dict[str, None] = {}
        for joined, _ in self._blocks:
            found |= dict.fromkeys(filter(None, joined.split("\0", SAMPLE_CELLS)[:SAMPLE_CELLS]))
        return list(found)[:: len(found) // (2 * SAMPLE_CELLS) + 1]


@dataclass(frozen=True)
class Sheet:
    name: str
    columns: list[Column]
    lines: NDArray[np.int32]
    has_header: bool
    delimiter: str
    unit: str

    def place(self, row: int) -> str:
        return f"{self.name}, {self.unit} {self.lines[row]}"

    def mistake(self, column: Column, wrong: NDArray[np.bool_], problem: str) -> InvalidInputError:
        """An error about the first of the wrong rows."""
        row = int(wrong.argmax())
        return InvalidInputError(f"{self.place(row)}: {column.cell(row)[:80]!r} in {column.name!r} {problem}")

    def named(self, name: str, flag: str) -> Column:
        found = [column for column in self.columns if column.name == name.strip()]
        found = found or [column for column in self.columns if column.name.casefold() == name.strip().casefold()]
        if len(found) > 1:
            raise InvalidInputError(f"{self.name} has {len(found)} columns called {name!r}; give them different names")
        if not found:
            names = listed(column.name for column in self.columns)
            raise InvalidInputError(f"{self.name} has no column {name!r}; {flag} takes one of {names}")
        return found[0]


def read_sheet(path: Path, settings: FileSettings, is_key: IsKey, notes: Notes) -> Sheet:
    """`is_key` tells data from titles: it knows the kind of cell that every row of data has."""
    name = name_of(path)
    try:
        with opened(path) as file:
            return _gather(rows_of(file, name, settings, is_key, notes), name, is_key, notes)
    except UnicodeError:
        raise InvalidInputError(f"{name} is not all in one known encoding; name it with --encoding") from None
    except csv.Error as error:
        raise InvalidInputError(f"{name} is not well-formed CSV ({error}); look for an unclosed quote") from None


def _gather(source: Rows, name: str, is_key: IsKey, notes: Notes) -> Sheet:
    rows = (each for each in source.numbered if "".join(each[1]).strip())
    top = list(itertools.islice(rows, HEAD_ROWS))
    key, at, first = (None, 0, 1) if source.starts_with_header else _find_header([row for _, row in top], is_key)
    if first >= len(top):
        raise InvalidInputError(f"{name} has no data; it needs a header and rows below it")
    header = top[at][1] if at is not None else [""] * max(len(row) for _, row in top[first:])

    def skip(skipped: Numbered) -> None:
        if skipped:
            example = f"{source.unit} {skipped[0][0]}, {' '.join(skipped[0][1]).strip()[:60]!r}"
            notes.count(f"{name}: rows skipped as titles, headers or footers", len(skipped), example)

    skip([each for index, each in enumerate(top[:first]) if index != at])
    names = [" ".join(cell.replace("\ufeff", "").split()) for cell in header]
    columns = [Column(each or f"column {number}") for number, each in enumerate(names, 1)]
    lines = []
    for block, is_last in _blocks(top[first:], rows, source.text, header):
        if isinstance(block, Grid):
            for column, cells in zip(columns, block.columns, strict=True):
                column.extend(cells)
            lines.append(np.arange(block.first_line, block.first_line + BLOCK_ROWS, dtype=np.int32))
            continue
        if is_last and key is not None:
            end = len(block)
            while end > max(len(block) - FOOTER_ROWS, 1) and _is_footer(block[end - 1][1], key, is_key):
                end -= 1
            skip(block[end:])
            block = block[:end]
        if repeats := [each for each in block if each[1] == header]:
            skip(repeats)
            block = [each for each in block if each[1] != header]
        if block:
            _store(block, columns, f"{name}, {source.unit}", source.delimiter)
            lines.append(np.array([number for number, _ in block], np.int32))
    if not lines:
        raise InvalidInputError(f"{name} has no data; it needs a header and rows below it")
    kept = [column for column, given in zip(columns, names, strict=True) if given or column.sample]
    return Sheet(name, kept, np.concatenate(lines), at is not None, source.delimiter, source.unit)


def _find_header(top: list[Row], is_key: IsKey) -> tuple[int | None, int | None, int]:
    """The column of the keys, the header's row and the first row of data."""
    top = [[cell.strip() for cell in row] for row in top]
    keys = Counter(at for row in top for at, cell in enumerate(row[:20]) if is_key(cell))
    if not keys:
        widest = max(range(min(len(top), 20)), key=lambda at: sum(map(bool, top[at])), default=0)
        return None, widest, widest + 1
    key = keys.most_common(1)[0][0]
    keyed = [at for at, row in enumerate(top) if key < len(row) and is_key(row[key])]
    first = next((at for at in keyed if any(map(is_numeral, top[at][:key] + top[at][key + 1 :]))), keyed[0])
    while first - 1 in keyed:
        first -= 1

    def likeness(at: int) -> tuple[bool, int, int, int]:
        cells = [cell for cell in top[at] if cell]
        is_named = key < len(top[at]) and has_word(top[at][key], TIME) and len(top[at]) >= len(top[first])
        return is_named, min(len(cells), len(top[first])), sum(not is_numeral(cell) for cell in cells), at

    candidates = [at for at in range(first) if at not in keyed and len(top[at]) > 1 and any(top[at][1:])]
    if not candidates:
        return key, None, first
    header = max(candidates, key=likeness)
    # Units may stand below the header. A row with a number in it is data, whatever is wrong with it.
    data = (at for at in range(header + 1, first) if at in keyed or any(map(is_numeral, top[at])))
    return key, header, next(data, first)


def _is_footer(row: Row, key: int, is_key: IsKey) -> bool:
    cell = row[key].strip() if key < len(row) else ""
    has_words = any(re.match(r"\s*[^\d\s+-]", each) for each in row[: key + 1])
    return has_words and not is_key(cell) and not cell[:1].isdigit()


def _blocks(
    top: Numbered, rows: Iterator[tuple[int, Row]], text: DelimitedText | None, header: Row
) -> Iterator[tuple[Numbered | Grid, bool]]:
    """Each with whether it is the last, which is long enough to hold any footer."""
    block = top + list(itertools.islice(rows, max(BLOCK_ROWS - len(top), 0)))
    while True:
        while text and (grid := text.grid(BLOCK_ROWS, FOOTER_ROWS + 1, header)):
            yield block, False
            yield grid, False
            block = []
        if len(following := list(itertools.islice(rows, BLOCK_ROWS))) <= FOOTER_ROWS:
            yield block + following, True
            return
        yield block, False
        block = following


def _store(block: Numbered, columns: list[Column], place: str, delimiter: str) -> None:
    width, rows = len(columns), [row for _, row in block]
    if set(map(len, rows)) != {width}:
        for number, row in block:
            if "".join(row[width:]).strip():
                raise InvalidInputError(f"{place} {number} has more cells than the header; quote numbers with commas")
        rows = [(row + [""] * width)[:width] for row in rows]
    for column, cells in zip(columns, zip(*rows, strict=True), strict=True):
        if "\n" in column.extend(cells) and delimiter:
            for (number, _), cell in zip(block, cells, strict=True):
                if any(line.count(delimiter) >= width - 1 for line in cell.split("\n")[1:]):
                    start = number - cell.rstrip("\n").count("\n")
                    raise InvalidInputError(f"{place} {start}: a quote takes in the rows below it; close or remove it")
