"""A meter's state on its way through a round, and the states that are kept between rounds."""

from collections import OrderedDict

import msgspec

from stream_app.worker.pages import Change, Fields, Head

# An allowance for the Python objects around a state's bytes.
OVERHEAD_BYTES = 2048


class Due(msgspec.Struct, frozen=True, gc=False):
    """When a meter needs attention unless a reading comes first, in epoch seconds; None for never."""

    home: int
    at: float | None


class State(msgspec.Struct):
    """A meter as it was loaded. A new one has no `fields`.

    `is_over_limit` marks a new meter that there is no room for. Stepping sets `head` once it has read it, `change`
    when there is something to write, `due` when it has opened the meter, `failed` when the meter has to be loaded
    again, and `damaged` when the stored state fails its checksums.
    """

    key: str
    fields: Fields
    head: Head = msgspec.field(default_factory=Head)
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
    """The fields of the meters that were written last, up to a number of bytes.

    A meter's fields are kept only from its second write within that reach. So a fleet too large for the cache, which
    would never be found in it, takes up none.
    """

    def __init__(self, most_bytes: int) -> None:
        self._room = most_bytes
        self._states: OrderedDict[str, tuple[Fields | None, int]] = OrderedDict()

    def get(self, meter: str) -> Fields | None:
        return self._states.get(meter, (None,))[0]

    def note(self, meter: str, before: Fields, change: Change) -> None:
        """Take in a change that has been written."""
        last, size = self._states.pop(meter, None), change.state_bytes + OVERHEAD_BYTES
        self._states[meter] = change.applied_to(before) if last else None, size
        self._room += (last[1] if last else 0) - size
        while self._room < 0:
            self._room += self._states.popitem(last=False)[1][1]
