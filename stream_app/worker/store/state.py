"""A meter's stored state on its way through a round."""

import msgspec

from stream_app.worker.store.codec import Change, Fields, Head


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
