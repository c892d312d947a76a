"""Arrays laid end to end and cut into pages, so that only the pages that have changed need be written."""

from collections.abc import Mapping, Sequence
from itertools import count, takewhile

# With Redis's own string header, a page just fits an allocation of 12 KiB. A light meter's arrays take one.
PAGE_BYTES = 12_272


class ArrayPages:
    """Copies some arrays out to pages and in from them, with no stop between."""

    def __init__(self, arrays: Sequence[memoryview]) -> None:
        # For each page, the pieces of arrays that it is made of, and their places in it.
        self._pages: dict[str, tuple[list[memoryview], list[slice]]] = {}
        offset = 0
        for array in arrays:
            while array:
                number, at = divmod(offset, PAGE_BYTES)
                piece, array = array[: PAGE_BYTES - at], array[PAGE_BYTES - at :]
                pieces, places = self._pages.setdefault(_name(number), ([], []))
                pieces.append(piece)
                places.append(slice(at, at + len(piece)))
                offset += len(piece)

    def pages(self) -> dict[str, bytes | memoryview]:
        """A page within one array is a view of it."""
        return {name: b"".join(it) if len(it) > 1 else it[0] for name, (it, _) in self._pages.items()}

    def fill(self, pages: Mapping[str, bytes]) -> None:
        """Raises `KeyError` or `ValueError` for a page that is missing or short."""
        for name, (pieces, places) in self._pages.items():
            if len(pieces) == 1:
                pieces[0][:] = pages[name]
            else:
                page = memoryview(pages[name])
                for piece, place in zip(pieces, places, strict=True):
                    piece[:] = page[place]


def joined(pages: Mapping[str, bytes]) -> bytes:
    """The arrays end to end, whatever the size of their pages."""
    return b"".join(pages[name] for name in takewhile(pages.__contains__, map(_name, count())))


def _name(number: int) -> str:
    return f"arrays:{number}"
