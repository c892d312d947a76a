"""Forecasts and alerts as one stream, in which a reader can resume from where it was."""

from collections.abc import AsyncGenerator
from typing import Literal, NamedTuple, Protocol

EventKind = Literal["next-hour", "next-day", "next-interval", "extended", "alert"]

# A reader that resumes gets what it missed in slices, each ending with the event that takes it to this size.
# One that has stopped reading holds a slice in memory.
MISSED_SLICE_BYTES = 256 * 1024


class Event(NamedTuple):
    """`cursor` is the source's just after this event."""

    cursor: str
    kind: str
    meter: str
    message: bytes


class GapError(Exception):
    """The events after a cursor cannot be given. The message says why."""


class EventSource(Protocol):
    """A cursor is a line of ASCII that only the source can read."""

    def cursor(self) -> str:
        """The cursor just after the event that listeners were last called with."""

    async def reach(self, cursor: str) -> None:
        """Wait a little for this source to get as far as another worker's had."""

    def between(self, start: str, stop: str) -> AsyncGenerator[list[Event], None]:
        """The events from a reader's cursor to one that this source has given, in slices. Raises `GapError`.

        Each list is the caller's to keep or change. While it waits, the source keeps nothing large for that caller.
        """
