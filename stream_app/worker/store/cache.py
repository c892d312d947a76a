"""The states that are kept between rounds."""

from collections import OrderedDict

from stream_app.worker.store.codec import Change, Fields

# An allowance for the Python objects around a state's bytes.
OVERHEAD_BYTES = 2048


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
