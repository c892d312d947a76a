"""The embedded service's `EventSource`: its last events, in memory."""

import contextlib
import re
import uuid
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator
from itertools import islice
from typing import Self

from stream_app.messages.events import MISSED_SLICE_BYTES, Event, GapError
from stream_app.worker.agent.interfaces import Listener

KEPT_BYTES = 16 * 2**20
EVENTS_AT_ONCE = 200


class RecentEvents:
    """Passes events on to listeners, and keeps the last for readers that resume. A cursor is a run's id and a count."""

    def __init__(self) -> None:
        self._run = uuid.uuid4().hex[:8]
        self._listeners: set[Listener] = set()
        self._kept: deque[tuple[str, str, bytes]] = deque()
        self._count = self._bytes = 0

    def publish(self, kind: str, meter: str, message: bytes) -> None:
        self._kept.append((kind, meter, message))
        self._count += 1
        self._bytes += len(message)
        while self._bytes > KEPT_BYTES:
            self._bytes -= len(self._kept.popleft()[2])
        for listener in self._listeners:
            listener(kind, meter, message)

    @contextlib.asynccontextmanager
    async def follow(self, listener: Listener) -> AsyncIterator[Self]:
        self._listeners.add(listener)
        try:
            yield self
        finally:
            self._listeners.discard(listener)

    def cursor(self) -> str:
        return f"{self._run}-{self._count}"

    async def reach(self, cursor: str) -> None:
        """There is no other worker."""

    async def between(self, start: str, stop: str) -> AsyncGenerator[list[Event], None]:
        done, last = self._count_at(start), self._count_at(stop)
        while done < last:
            events = self._slice_after(done, min(EVENTS_AT_ONCE, last - done))
            done += len(events)
            yield events

    def _slice_after(self, done: int, most: int) -> list[Event]:
        skipped = done - (self._count - len(self._kept))
        if skipped < 0:
            raise GapError("the events since that id are no longer kept")
        events, size = [], 0
        for number, (kind, meter, message) in enumerate(islice(self._kept, skipped, skipped + most), done + 1):
            events.append(Event(f"{self._run}-{number}", kind, meter, message))
            if (size := size + len(message)) >= MISSED_SLICE_BYTES:
                break
        return events

    def _count_at(self, cursor: str) -> int:
        found = re.fullmatch(rf"{self._run}-([0-9]{{1,18}})", cursor)
        if not found or int(found[1]) > self._count:
            raise GapError("that id is not from this run of the service")
        return int(found[1])
