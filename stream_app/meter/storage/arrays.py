"""Named arrays as stored parts, and the description of their shapes that is stored with them.

The arrays that every hour needs lie end to end in the part `arrays`. An array in `Pages` has a part for each page that
is not blank, such as `load:12`. The part `shapes` says what all those bytes are, so any release can read them.
"""

import io
import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from functools import cache, lru_cache, partial
from typing import Annotated, Any

import msgspec
import numpy as np
from numpy.lib.format import descr_to_dtype, dtype_to_descr
from numpy.typing import NDArray

from models.pages import Pages

ARRAYS_PART, SHAPES_PART = "arrays", "shapes"
# An imported state could claim any size.
MOST_SHAPES_BYTES, MOST_ARRAY_BYTES = 2**20, 2**26

# Gives stored parts by their names.
Fetch = Callable[[Sequence[str]], Mapping[str, bytes]]
# By the name of a paged array, the numbers of its pages that are stored.
StoredPages = dict[str, tuple[int, ...]]


class ArrayShape(msgspec.Struct, omit_defaults=True):
    """`dtype` is as in NumPy's .npy files: the type, or the name, type and shape of each field."""

    name: str
    dtype: Any
    shape: list[Annotated[int, msgspec.Meta(ge=0)]]
    # For an array that is cut into pages: how many, and the value that fills one which is not stored.
    pages: Annotated[int, msgspec.Meta(ge=0)] = 0
    blank: float = 0.0


class Shapes(msgspec.Struct):
    """What a state's arrays are, and what the places along their axes stand for."""

    arrays: list[ArrayShape]
    history_hours: int
    # The models in the blend, the lead times in hours, and the quantiles' probabilities.
    models: list[str]
    leads: list[int]
    quantiles: list[float]

    @classmethod
    def decode(cls, part: bytes) -> "Shapes":
        try:
            return msgspec.msgpack.decode(zlib.decompressobj().decompress(part, MOST_SHAPES_BYTES), type=cls)
        except zlib.error as error:
            raise ValueError(f"its shapes cannot be unpacked: {error}") from None


class ArraySet:
    """Copies some arrays out to parts, and in from them. The keywords are the other fields of `Shapes`."""

    def __init__(self, arrays: Mapping[str, NDArray[Any] | Pages], **meaning: Any) -> None:
        self.pages = {name: each for name, each in arrays.items() if isinstance(each, Pages)}
        self.name_of = {pages: name for name, pages in self.pages.items()}
        hourly = [array for array in arrays.values() if not isinstance(array, Pages)]
        self._views = [array.reshape(-1).view(np.uint8).data for array in hourly]
        self._size = sum(map(len, self._views))
        encoded = msgspec.msgpack.encode(Shapes([_shape_of(*each) for each in arrays.items()], **meaning))
        self.checksum, self._shapes_part = zlib.crc32(encoded), _compressed(encoded)

    def dump(self) -> tuple[dict[str, bytes | memoryview], list[str], StoredPages]:
        """The parts that are in memory, the names of those that were never fetched, and which pages there are."""
        parts: dict[str, bytes | memoryview] = {ARRAYS_PART: b"".join(self._views), SHAPES_PART: self._shapes_part}
        unfetched: list[str] = []
        stored_pages = {}
        for name, pages in self.pages.items():
            in_memory, elsewhere = pages.dump()
            unfetched += page_names(name, elsewhere)
            stored_pages[name] = tuple(sorted([*in_memory, *elsewhere])) if in_memory else elsewhere
            for number, page in in_memory.items():
                parts[page_name(name, number)] = page
        return parts, unfetched, stored_pages

    def fill(self, hourly: bytes, stored_pages: StoredPages, fetch: Fetch) -> None:
        """Overwrite the arrays with ones that were stored in the same shapes. Pages are fetched when they are read."""
        if len(hourly) != self._size:
            raise ValueError(f"its arrays have {len(hourly)} bytes, and their shapes {self._size}")
        read_into = io.BytesIO(hourly).readinto
        for view in self._views:
            read_into(view)
        for name, pages in self.pages.items():
            pages.attach(stored_pages[name], partial(_fetch_pages, fetch, name))


def read_arrays(shapes: Shapes, hourly: bytes, stored_pages: StoredPages, fetch: Fetch) -> dict[str, NDArray[Any]]:
    """All of a state's arrays, in the shapes that they were stored in. Raises `ValueError` if those make no sense."""
    arrays, offset = {}, 0
    for each in shapes.arrays:
        dtype, count = descr_to_dtype(each.dtype), math.prod(each.shape)
        if dtype.hasobject or count * dtype.itemsize > MOST_ARRAY_BYTES:
            raise ValueError(f"its array {each.name!r} is not plain data of a sane size")
        if not each.pages:
            arrays[each.name] = np.frombuffer(hourly, dtype, count, offset).reshape(each.shape)
            offset += count * dtype.itemsize
        else:
            arrays[each.name] = np.zeros(each.shape, dtype)
            rows = arrays[each.name].reshape(each.pages, -1)
            rows[:] = each.blank
            numbers = stored_pages[each.name]
            for number, page in zip(numbers, _fetch_pages(fetch, each.name, numbers), strict=True):
                rows[number] = np.frombuffer(page, dtype).reshape(rows.shape[1])
    if offset != len(hourly):
        raise ValueError(f"its arrays have {len(hourly)} bytes, and their shapes {offset}")
    return arrays


def page_name(array: str, number: int) -> str:
    return f"{array}:{number}"


@lru_cache(4096)
def page_names(array: str, numbers: tuple[int, ...]) -> tuple[str, ...]:
    """A mature meter has over a hundred pages. Naming them anew took a third of the time of a dump."""
    return tuple(page_name(array, number) for number in numbers)


def _fetch_pages(fetch: Fetch, array: str, numbers: Sequence[int]) -> list[bytes]:
    names = [page_name(array, number) for number in numbers]
    found = fetch(names)
    return [found[name] for name in names]


def _shape_of(name: str, array: NDArray[Any] | Pages) -> ArrayShape:
    pages, blank = (len(array), float(array.blank)) if isinstance(array, Pages) else (0, 0.0)
    return ArrayShape(name, _description(array.dtype), list(array.shape), pages, blank)


# A fleet's meters have few different shapes.
_description = cache(dtype_to_descr)
_compressed = lru_cache(64)(partial(zlib.compress, level=9))
