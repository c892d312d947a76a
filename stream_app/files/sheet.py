"""A table as named columns of text, whatever it was read from."""

import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_app.errors import InvalidInputError
from stream_app.files.notes import listed

BLOCK_ROWS = 20_000
SAMPLE_CELLS = 100
_NUMERAL = re.compile(r"[-+−(]?[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?[-)]?")


def is_numeral(text: str) -> bool:
    return _NUMERAL.fullmatch(text) is not None


class Column:
    """Each block of rows keeps its distinct cells in one string: no larger than the file, and each parsed once."""

    def __init__(self, name: str, is_for_numbers: bool = False) -> None:
        self.name = name
        # Whether the source gives it a type of numbers, which holds even while it is empty.
        self.is_for_numbers = is_for_numbers
        # What stands below the name, where the header has a row of units.
        self.unit = ""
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
        return np.concatenate([parse(joined.split("\0"))[codes] for joined, codes in self._blocks])

    def cells(self) -> list[str]:
        texts, codes = self.coded()
        return [texts[code] for code in codes.tolist()]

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
    # What the numbers in `lines` count: lines of text, or rows.
    row_noun: str
    # Its name within a workbook.
    title: str = ""

    def place(self, row: int) -> str:
        return f"{self.name}, {self.row_noun} {self.lines[row]}"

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
