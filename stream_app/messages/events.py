"""Forecasts and alerts as one stream, in which a reader can find its place again."""

from collections.abc import AsyncGenerator
from typing import Literal, NamedTuple, Protocol

EventKind = Literal["next-hour", "next-day", "alert"]


class Event(NamedTuple):
    """`place` is the source's just after this event."""

    place: str
    kind: str
    meter: str
    message: bytes


class GapError(Exception):
    """The events after a place cannot be given. The message says why."""


class EventSource(Protocol):
    """A place is a line of ASCII that only the source can read."""

    def place(self) -> str:
        """The place just after the event that listeners were last called with."""

    async def reach(self, place: str) -> None:
        """Wait a little for this source to get as far as another worker's had."""

    def between(self, start: str, stop: str) -> AsyncGenerator[list[Event], None]:
        """The events from a reader's place to one that this source has given, some at a time. Raises `GapError`."""
