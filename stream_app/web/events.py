"""`GET /events`: forecasts and alerts as server-sent events.

An event is put into its form on the wire once, and every subscriber that wants it queues that same copy. A subscriber
that falls behind is disconnected, never skipped, so the last id that it has seen is a true place to resume from.
"""

import asyncio
import contextlib
from collections import deque
from collections.abc import AsyncIterator
from typing import Annotated, NamedTuple

import msgspec
from aiohttp import web
from msgspec import Meta

from stream_app.messages.events import Event, EventKind, EventSource, GapError
from stream_app.web.answers import RefusedError
from stream_app.web.backend import Backend
from stream_app.web.connections import PIECE_BYTES, write_in_pieces
from stream_app.web.queries import read_query

MOST_SUBSCRIBERS = 100
# How far a subscriber may fall behind in the events that it wants, and in all that are published. Whatever their
# filters, the backlogs thus hold no more than `WINDOW_BYTES` between them.
BACKLOG_BYTES = 8 * 2**20
WINDOW_BYTES = 32 * 2**20
KEEP_ALIVE_SECONDS = 15

_HEADERS = {"Content-Type": "text/event-stream", "Cache-Control": "no-store", "X-Accel-Buffering": "no"}


class EventQuery(msgspec.Struct):
    meter: Annotated[list[str], Meta(description="Only these meters.")] = []
    kind: Annotated[list[EventKind], Meta(description="Only these kinds of event.")] = []
    last_event_id: Annotated[str, Meta(description="Stands in for the header `Last-Event-ID`.")] = ""


class Gap(msgspec.Struct):
    """Events were missed and cannot be sent. The stream goes on from the present."""

    reason: str


class _Frame(NamedTuple):
    """An event as it is sent, and the number of bytes that were published before it."""

    data: bytes
    position: int


class _Subscriber:
    """One connection and the events that it has yet to take. `Connection` ends one whose writes stall."""

    def __init__(self, request: web.Request) -> None:
        self._request = request
        self.response = web.StreamResponse(headers=_HEADERS)
        query = read_query(request, EventQuery)
        self._meters, self._kinds = frozenset(query.meter), frozenset(query.kind)
        self._resume_at = request.headers.get("Last-Event-ID") or query.last_event_id
        self._backlog: deque[_Frame] = deque()
        self._backlog_bytes = 0
        self._has_news = asyncio.Event()
        self._has_joined = False
        self._open = True
        self._writing = False

    @property
    def is_connected(self) -> bool:
        """A peer that has left is otherwise noticed only at the next write."""
        return self._request.transport is not None and not self._request.transport.is_closing()

    def wants(self, kind: str, meter: str) -> bool:
        is_asked_for = (not self._meters or meter in self._meters) and (not self._kinds or kind in self._kinds)
        return is_asked_for and self._has_joined and self._open

    def offer(self, frame: _Frame) -> None:
        self._backlog.append(frame)
        self._backlog_bytes += len(frame.data)
        self._has_news.set()

    def drop_if_behind(self, published_bytes: int) -> None:
        is_outside_window = self._backlog and published_bytes - self._backlog[0].position > WINDOW_BYTES
        if is_outside_window or self._backlog_bytes > BACKLOG_BYTES:
            self._drop()

    def end(self) -> None:
        self._open = False
        self._has_news.set()
        if self._writing:
            self._drop()

    async def pump(self, feed: EventSource) -> None:
        """Send what was missed, while what is new gathers in the backlog, and then follow."""
        await feed.reach(self._resume_at)
        self._has_joined, joined_at = True, feed.cursor()
        await self.response.prepare(self._request)
        if self._resume_at:
            await self._write(b": connected\n\n")
            await self._catch_up(feed, joined_at)
        else:
            await self._write(_comment("connected", joined_at))
        while self._open:
            if not self._backlog:
                self._has_news.clear()
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(KEEP_ALIVE_SECONDS):
                        await self._has_news.wait()
            await (self._send_oldest() if self._backlog else self._write(_comment("keep-alive", feed.cursor())))

    async def _send_oldest(self) -> None:
        """They stay in the backlog, and count towards its limits, until they are written."""
        oldest, size = list[bytes](), 0
        for frame in self._backlog:
            if oldest and size + len(frame.data) > PIECE_BYTES:
                break
            oldest.append(frame.data)
            size += len(frame.data)
        # Joining a single one makes no copy.
        await self._write(b"".join(oldest))
        if self._open:
            self._backlog_bytes -= size
            for _ in oldest:
                self._backlog.popleft()

    async def _catch_up(self, feed: EventSource, until: str) -> None:
        try:
            async with contextlib.aclosing(feed.between(self._resume_at, until)) as missed:
                async for events in missed:
                    await self._send_missed(events)
                    if not self._open:
                        return
        except GapError as error:
            gap = Gap(f"{error}; fetch the latest forecasts again")
            await self._write(_event(until, "gap", msgspec.json.encode(gap)))

    async def _send_missed(self, events: list[Event]) -> None:
        data = b"".join(_event(it.cursor, it.kind, it.message) for it in events if self.wants(it.kind, it.meter))
        data = data or _comment("catching up", events[-1].cursor)
        # The write may wait for a minute, and one copy is enough to keep for so long.
        events.clear()
        await self._write(data)

    async def _write(self, data: bytes) -> None:
        """A stream that has ended has let events go by, so a further id would skip them."""
        if not self._open:
            return
        self._writing = True
        try:
            await write_in_pieces(self.response, data)
        finally:
            self._writing = False

    def _drop(self) -> None:
        self._open = False
        self._backlog.clear()
        self._backlog_bytes = 0
        if self._request.transport:
            self._request.transport.abort()


def _event(cursor: str, kind: str, message: bytes) -> bytes:
    return b"id: %b\nevent: %b\ndata: %b\n\n" % (cursor.encode(), kind.encode(), message)


def _comment(text: str, cursor: str) -> bytes:
    """An id without data is no event, but moves on the cursor that a reader resumes from."""
    return f": {text}\nid: {cursor}\n\n".encode()


class Events:
    """The route and its open connections."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._subscribers: set[_Subscriber] = set()
        self._published_bytes = 0
        self._feed: EventSource | None = None
        self._following, self._followers, self._starting = contextlib.AsyncExitStack(), 0, asyncio.Lock()

    async def get(self, request: web.Request) -> web.StreamResponse:
        """Stream what is published from the moment that the response's headers are sent, or from a reader's last id."""
        for gone in [each for each in self._subscribers if not each.is_connected]:
            gone.end()
            self._subscribers.remove(gone)
        if len(self._subscribers) >= MOST_SUBSCRIBERS:
            raise RefusedError(f"{MOST_SUBSCRIBERS} event streams are open; close one, or ask another worker", 429)
        subscriber = _Subscriber(request)
        self._subscribers.add(subscriber)
        try:
            async with self._shared_feed() as feed:
                with contextlib.suppress(ConnectionError):
                    await subscriber.pump(feed)
        finally:
            self._subscribers.discard(subscriber)
        return subscriber.response

    async def end(self, app: web.Application) -> None:
        """End every stream, since a shutdown would otherwise wait for them."""
        for subscriber in self._subscribers:
            subscriber.end()

    @contextlib.asynccontextmanager
    async def _shared_feed(self) -> AsyncIterator[EventSource]:
        """The backend is followed once, from the first subscriber's coming to the last one's leaving."""
        self._followers += 1
        try:
            async with self._starting:
                if not self._feed:
                    self._feed = await self._following.enter_async_context(self._backend.follow(self._publish))
            yield self._feed
        finally:
            self._followers -= 1
            if not self._followers:
                async with self._starting:
                    self._feed = None
                    await self._following.aclose()

    def _publish(self, kind: str, meter: str, message: bytes) -> None:
        takers = [subscriber for subscriber in self._subscribers if subscriber.wants(kind, meter)]
        size = len(message)
        if takers and self._feed:
            frame = _Frame(_event(self._feed.cursor(), kind, message), self._published_bytes)
            size = len(frame.data)
            for subscriber in takers:
                subscriber.offer(frame)
        self._published_bytes += size
        for subscriber in self._subscribers:
            subscriber.drop_if_behind(self._published_bytes)
