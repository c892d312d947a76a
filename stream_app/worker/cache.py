"""Meters kept open between batches."""

from collections import OrderedDict
from dataclasses import dataclass, field
from typing import NamedTuple

from stream_app.meter.meter import Meter
from stream_app.worker.pages import Change, Fields, Head

# An allowance for the Python objects around a meter's arrays.
OVERHEAD_BYTES = 8192


class Due(NamedTuple):
    """When a meter needs attention unless a reading comes first, in epoch seconds; None for never."""

    home: int
    at: float | None


@dataclass(slots=True)
class State:
    """A meter as it was loaded: open if it was cached, as `fields` if it was fetched, and neither if it is new.

    `is_over_limit` marks a new meter that there is no room for. Stepping sets `change` when there is something to
    write, `due` when it has opened the meter, `failed` when the meter has to be loaded again, and `damaged` when the
    stored state fails its checksums.
    """

    key: str
    version: bytes = b""
    fields: Fields = field(default_factory=dict)
    head: Head = field(default_factory=Head)
    meter: Meter | None = None
    change: Change | None = None
    due: Due | None = None
    failed: bool = False
    damaged: bool = False
    is_over_limit: bool = False

    @property
    def is_absent(self) -> bool:
        """Whether the store had nothing, and stepping has not looked at it yet."""
        return not (self.version or self.fields or self.meter or self.due or self.failed)


class Cache:
    """Drops the least recently stored meters beyond a number of bytes.

    A meter leaves the cache while it is stepped and returns once written, so the cache is never ahead of the store.
    """

    def __init__(self, most_bytes: int) -> None:
        self._room = most_bytes
        self._states: OrderedDict[str, tuple[State, int]] = OrderedDict()

    def take(self, meter: str) -> State | None:
        """Remove and return a meter's state, if it is here."""
        state, size = self._states.pop(meter, (None, 0))
        self._room += size
        return state

    def put(self, meter: str, state: State, state_bytes: int) -> None:
        """Keep a state, making room for it."""
        self.take(meter)
        self._states[meter] = state, state_bytes + OVERHEAD_BYTES
        self._room -= state_bytes + OVERHEAD_BYTES
        while self._room < 0:
            self.take(next(iter(self._states)))
