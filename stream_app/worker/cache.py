"""A meter's state on its way through a round, and the states that are kept between rounds."""

from collections import OrderedDict
from dataclasses import dataclass, field
from typing import NamedTuple

from stream_app.worker.pages import Change, Fields, Head

# An allowance for the Python objects around a state's bytes.
OVERHEAD_BYTES = 2048


class Due(NamedTuple):
    """When a meter needs attention unless a reading comes first, in epoch seconds; None for never."""

    home: int
    at: float | None


@dataclass(slots=True)
class State:
    """A meter as it was loaded. A new one has no `fields`.

    `is_over_limit` marks a new meter that there is no room for. Stepping sets `head` once it has read it, `change`
    when there is something to write, `due` when it has opened the meter, `failed` when the meter has to be loaded
    again, and `damaged` when the stored state fails its checksums.
    """

    key: str
    fields: Fields
    head: Head = field(default_factory=Head)
    change: Change | None = None
    due: Due | None = None
    failed: bool = False
    damaged: bool = False
    is_over_limit: bool = False

    @property
    def version(self) -> bytes:
        return self.fields.get(b"version", b"")

    @property
    def is_absent(self) -> bool:
        """Whether the store had nothing, and stepping has not looked at it yet."""
        return not (self.fields or self.due or self.failed)


class Cache:
    """Drops the least recently stored meters beyond a number of bytes. It is never ahead of the store."""

    def __init__(self, most_bytes: int) -> None:
        self._room = most_bytes
        self._states: OrderedDict[str, tuple[Fields, int]] = OrderedDict()

    def take(self, meter: str) -> Fields | None:
        """Remove and return a meter's fields, if they are here."""
        fields, size = self._states.pop(meter, (None, 0))
        self._room += size
        return fields

    def put(self, meter: str, fields: Fields, state_bytes: int) -> None:
        """Keep a meter's fields, making room for them."""
        self.take(meter)
        self._states[meter] = fields, state_bytes + OVERHEAD_BYTES
        self._room -= state_bytes + OVERHEAD_BYTES
        while self._room < 0:
            self._room += self._states.popitem(last=False)[1][1]
