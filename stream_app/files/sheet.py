"""A table as named columns of text, whatever it was read from."""

import copy
import dataclasses
import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_app.errors import InvalidInputError
from stream_app.files.notes import listed
from stream_app.files.plain_text import is_plain, plain
from stream_app.files.units import SUFFIX

BLOCK_ROWS = 20_000
SAMPLE_CELLS = 100
# Some rows of a sheet, by their places in it.
RowPlaces = NDArray[np.intp] | slice
_NUMERAL = re.compile(rf"([-+−(]?[.,]?\d[\d.,'’\s]*+(?:[eE][-+]?\d+)?[-)]?) ?({SUFFIX})?")


def is_numeral(text: str) -> bool:
    """Whether it is a number, perhaps with its unit."""
    return _NUMERAL.fullmatch(text if text.isascii() else plain(text)) is not None


class Column:
    """Each block of rows keeps its distinct cells in one string: no larger than the file, and each parsed once.

    Parsers get the cells as `plain` text. `cells`, `coded` and `cell` give them as written, since they may be ids.
    """

    def __init__(self, name: str, is_for_numbers: bool = False) -> None:
        self.name = name
        # Whether the source gives it a type of numbers, which holds even while it is empty.
        self.is_for_numbers = is_for_numbers
        # What stands below the name, where the header has a row of units.
        self.unit = ""
        # The words that stand right above the name, the nearest first.
        self.above: list[str] = []
        self._blocks: list[tuple[str, NDArray[np.uint16]]] = []

    def extend(self, cells: Sequence[str]) -> str:
        """Add a block, and return its distinct cells as they are kept."""
        places: dict[str, int] = defaultdict(itertools.count().__next__)
        codes = np.fromiter(map(places.__getitem__, cells), np.uint16, len(cells))
        joined = "\0".join(map(str.strip, places))
        if joined.count("\0") >= len(places):
            joined = "\0".join(cell.strip().replace("\0", "\ufffd") for cell in places)
        self._blocks.append((joined, codes if len(places) > 1 else np.broadcast_to(np.uint16(0), len(cells))))
        return joined

    def extend_empty(self, count: int) -> None:
        self._blocks.append(("", np.broadcast_to(np.uint16(0), count)))

    def _like(self, blocks: list[tuple[str, NDArray[np.uint16]]]) -> "Column":
        column = Column(self.name, self.is_for_numbers)
        column.unit, column.above, column._blocks = self.unit, self.above, blocks
        return column

    def only(self, wanted: NDArray[np.bool_]) -> "Column":
        """A column of just these rows."""
        blocks, first = [], 0
        for joined, codes in self._blocks:
            used, places = np.unique(codes[wanted[first : (first := first + len(codes))]], return_inverse=True)
            if len(used):
                blocks.append(("\0".join(map(joined.split("\0").__getitem__, used.tolist())), places.astype(np.uint16)))
        return self._like(blocks)

    def without_units(self) -> tuple["Column", "Column | None"]:
        """Cells such as `988 W` as a column of numbers, and a nameless one of units if there are any."""
        if not any((found := _NUMERAL.fullmatch(text)) and found[2] for text in self.sample):
            return self, None
        numbers, units = self._like([]), Column("")
        for joined, codes in self._plain_blocks():
            cells = [
                (found[1], found[2] or "") if (found := _NUMERAL.fullmatch(text)) else (text, "")
                for text in joined.split("\0")
            ]
            numbers._blocks.append(("\0".join(number.strip() for number, _ in cells), codes))
            units._blocks.append(("\0".join(unit for _, unit in cells), codes))
        return numbers, units

    def rewritten(self, rewrite: Callable[[str], str]) -> "Column":
        blocks = self._plain_blocks()
        return self._like([("\0".join(map(rewrite, joined.split("\0"))), codes) for joined, codes in blocks])

    def _plain_blocks(self) -> Iterator[tuple[str, NDArray[np.uint16]]]:
        for joined, codes in self._blocks:
            yield joined if is_plain(joined) else "\0".join(map(plain, joined.split("\0"))), codes

    @property
    def has_empty_cells(self) -> bool:
        return any("\0\0" in f"\0{joined}\0" for joined, _ in self._blocks)

    @property
    def heading(self) -> str:
        return f"{self.name} {self.unit}".rstrip()

    def fill_down(self) -> None:
        """Give each empty cell the text above it, as a merged cell has."""
        cells, self._blocks = self.cells(), []
        for row in range(1, len(cells)):
            cells[row] = cells[row] or cells[row - 1]
        for first in range(0, len(cells), BLOCK_ROWS):
            self.extend(cells[first : first + BLOCK_ROWS])

    def parsed(self, parse: Callable[[list[str]], NDArray[Any]]) -> NDArray[Any]:
        """A value for each row, from a function that gives one for each text."""
        return np.concatenate([parse(joined.split("\0"))[codes] for joined, codes in self._plain_blocks()])

    def cells(self) -> list[str]:
        texts, codes = self.coded()
        return [texts[code] for code in codes.tolist()]

    def coded(self) -> tuple[list[str], NDArray[np.int32]]:
        """The distinct cells, and each row's place among them."""
        places: dict[str, int] = {}
        blocks = [
            np.array([places.setdefault(text, len(places)) for text in joined.split("\0")], np.int32)[codes]
            for joined, codes in self._blocks
        ]
        return list(places), np.concatenate(blocks)

    def contains(self, pattern: str) -> bool:
        """Whether a regular expression is found anywhere in the column. A NUL stands between cells."""
        return any(re.search(pattern, joined) for joined, _ in self._plain_blocks())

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
        for joined, _ in self._plain_blocks():
            found |= dict.fromkeys(filter(None, joined.split("\0", SAMPLE_CELLS)[:SAMPLE_CELLS]))
        return list(found)[:: len(found) // (2 * SAMPLE_CELLS) + 1]


@dataclass(frozen=True)
class Sheet:
    name: str
    columns: list[Column]
    lines: NDArray[np.int32]
    has_header: bool
    delimiter: str
    # What the numbers in `lines` count: lines of text, or rows.
    row_noun: str
    # Its name within a workbook.
    title: str = ""
    # The rows of titles above it and of notes below it.
    remarks: Sequence[list[str]] = ()
    # As in `Rows`.
    is_standard: bool = False
    # Whether more rows may follow, as with the frames of a Forecaster, so that where it ends says nothing.
    may_grow: bool = False

    def only(self, wanted: NDArray[np.bool_]) -> "Sheet":
        return dataclasses.replace(self, columns=[each.only(wanted) for each in self.columns], lines=self.lines[wanted])

    def copy(self) -> "Sheet":
        """One whose columns can be filled down without a change to these."""
        return dataclasses.replace(self, columns=list(map(copy.copy, self.columns)))

    def place(self, row: int) -> str:
        return f"{self.name}, {self.row_noun} {self.lines[row]}"

    def mistake(self, column: Column, wrong: NDArray[np.bool_], problem: str) -> InvalidInputError:
        """An error about the first of the wrong rows."""
        row = int(wrong.argmax())
        return InvalidInputError(f"{self.place(row)}: {column.cell(row)[:80]!r} in {column.name!r} {problem}")

    def _called(self, name: str) -> list[Column]:
        found = [column for column in self.columns if column.name == name.strip()]
        return found or [column for column in self.columns if plain(column.name).casefold() == plain(name).casefold()]

    def matching(self, glob: str) -> list[Column]:
        """The columns of that name, or else those that it matches as a glob."""
        pattern = plain(glob).casefold()
        return self._called(glob) or [
            each for each in self.columns if fnmatchcase(plain(each.name).casefold(), pattern)
        ]

    def named(self, name: str, flag: str) -> Column:
        found = self._called(name)
        if len(found) > 1:
            raise InvalidInputError(f"{self.name} has {len(found)} columns called {name!r}; give them different names")
        if not found:
            names = listed(column.name for column in self.columns)
            raise InvalidInputError(f"{self.name} has no column {name!r}; {flag} takes one of {names}")
        return found[0]
