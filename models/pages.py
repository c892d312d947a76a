"""State that few hours need, kept apart so that a worker need not fetch it for every reading."""

from collections.abc import Callable, Iterable, Sequence
from itertools import filterfalse
from typing import Any

import numpy as np
from numpy.typing import NDArray

# Gives the bytes of some stored pages, by their numbers.
PageSource = Callable[[Sequence[int]], Sequence[bytes]]


class FetchError(Exception):
    """A page was needed, and could not be had. This is no failure of a model: the meter cannot go on without it."""


class Pages:
    """An array cut into equal pages, each stored by itself and fetched when it is first asked for.

    Read the array only through this, since a page that has not been fetched holds leftovers. A page that is all `blank`
    is not stored, and so costs nothing.

    >>> pages = Pages(np.zeros(6, np.uint8), count=3)
    >>> pages.attach(stored=[1], source=lambda numbers: [bytes([7, 8])])
    >>> pages[0].tolist(), pages[1].tolist()
    ([0, 0], [7, 8])
    """

    def __init__(self, array: NDArray[Any], count: int, blank: float = 0) -> None:
        self.dtype, self.shape, self.blank = array.dtype, array.shape, blank
        self._rows = rows = array.reshape(count, array.size // max(count, 1))
        self._bytes = [row.view(np.uint8).data for row in rows]
        self._blank_page = np.full(rows.shape[1:], blank, rows.dtype).tobytes() if blank else bytes(rows[:1].nbytes)
        self._in_memory = set(range(len(rows)))
        self._stored: tuple[int, ...] = ()
        self._source: PageSource = _no_source

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, number: int) -> NDArray[Any]:
        """One page, which may be changed in place. Raises `FetchError`."""
        if number not in self._in_memory:
            self.fetch([number])
        page: NDArray[Any] = self._rows[number]
        return page

    def all(self) -> NDArray[Any]:
        """The whole array, with a row for each page. Raises `FetchError`."""
        self.fetch(range(len(self)))
        return self._rows

    def fetch(self, numbers: Iterable[int]) -> None:
        """Bring pages into memory, asking the source once for all those that it has. Raises `FetchError`."""
        missing = [number for number in numbers if number not in self._in_memory]
        wanted = [number for number in missing if number in self._stored]
        try:
            found = dict(zip(wanted, self._source(wanted), strict=True)) if wanted else {}
            for number in missing:
                self._bytes[number][:] = found.get(number, self._blank_page)
        except FetchError:
            raise
        except Exception as error:
            raise FetchError(f"stored pages could not be fetched: {error!r}") from error
        self._in_memory.update(missing)

    def replace(self, number: int, values: NDArray[Any]) -> None:
        """Overwrite a page without fetching it."""
        self._rows[number] = values
        self._in_memory.add(number)

    def clear(self) -> None:
        """Make every page blank."""
        self.attach((), _no_source)
        self.fetch(range(len(self)))

    def attach(self, stored: Iterable[int], source: PageSource) -> None:
        """Stand for a stored array: the pages in `stored` come from `source`, and the others are blank."""
        self._in_memory, self._stored, self._source = set(), tuple(stored), source

    def dump(self) -> tuple[dict[int, memoryview], tuple[int, ...]]:
        """What is to be stored: the pages in memory that are not blank, and the numbers of those never fetched."""
        if not self._in_memory:
            return {}, self._stored
        filled = {}
        for number in sorted(self._in_memory):
            if self._bytes[number].tobytes() != self._blank_page:
                filled[number] = self._bytes[number]
        return filled, tuple(filterfalse(self._in_memory.__contains__, self._stored))


def _no_source(numbers: Sequence[int]) -> Sequence[bytes]:
    raise LookupError(f"there is nowhere to fetch pages {list(numbers)} from")
