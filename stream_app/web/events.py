"""`GET /events`: forecasts and alerts as server-sent events."""

import asyncio
import contextlib
from typing import Annotated

import msgspec
from aiohttp import web
from msgspec import Meta

from stream_app.messages.events import EventKind, EventSource, GapError
from stream_app.web.answers import RefusedError
from stream_app.web.backend import Backend
from stream_app.web.queries import read_query

MOST_SUBSCRIBERS = 100
BACKLOG_BYTES = 8 * 2**20
STALL_SECONDS = 60
KEEP_ALIVE_SECONDS = 15

_HEADERS = {"Content-Type": "text/event-stream", "Cache-Control": "no-store", "X-Accel-Buffering": "no"}


class EventQuery(msgspec.Struct):
    meter: Annotated[list[str], Meta(description="Only these meters.")] = []
    kind: Annotated[list[EventKind], Meta(description="Only these kinds of event.")] = []
    last_event_id: Annotated[str, Meta(description="Stands in for the header `Last-Event-ID`.")] = ""


class Gap(msgspec.Struct):
    """Events were missed and cannot be sent. The stream goes on from the present."""

    reason: str


class _Subscriber:
    """One connection and the events that it has yet to take."""

    def __init__(self, request: web.Request) -> None:
        self._request = request
        query = read_query(request, EventQuery)
        self._meters, self._kinds = frozenset(query.meter), frozenset(query.kind)
        self._resume_at = request.headers.get("Last-Event-ID") or query.last_event_id
        self._feed: EventSource | None = None
        self._backlog = bytearray()
        self._stirred = asyncio.Event()
        self._open = True
        self._writing = False

    @property
    def is_connected(self) -> bool:
        """A peer that has left is otherwise noticed only at the next write."""
        return self._request.transport is not None and not self._request.transport.is_closing()

    def offer(self, kind: str, meter: str, message: bytes) -> None:
        if self._feed and self._open and self._wants(kind, meter):
            self._backlog += _event(self._feed.cursor(), kind, message)
            self._stirred.set()
            if len(self._backlog) > BACKLOG_BYTES:
                self._drop()

    def end(self) -> None:
        self._open = False
        self._stirred.set()
        if self._writing:
            self._drop()

    async def pump(self, response: web.StreamResponse, feed: EventSource) -> None:
        """Send what was missed, while what is new gathers in the backlog, and then follow."""
        await feed.reach(self._resume_at)
        self._feed, joined_at = feed, feed.cursor()
        await response.prepare(self._request)
        if self._resume_at:
            await self._write(response, b": connected\n\n")
            await self._catch_up(response, feed, joined_at)
        else:
            await self._write(response, _comment("connected", joined_at))
        while self._open:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(KEEP_ALIVE_SECONDS):
                    await self._stirred.wait()
            self._stirred.clear()
            events, self._backlog = self._backlog, bytearray()
            await self._write(response, events or _comment("keep-alive", feed.cursor()))

    async def _catch_up(self, response: web.StreamResponse, feed: EventSource, until: str) -> None:
        try:
            async with contextlib.aclosing(feed.between(self._resume_at, until)) as missed:
                async for events in missed:
                    wanted = [_event(it.cursor, it.kind, it.message) for it in events if self._wants(it.kind, it.meter)]
                    await self._write(response, b"".join(wanted) or _comment("catching up", events[-1].cursor))
                    if not self._open:
                        return
        except GapError as error:
            gap = Gap(f"{error}; fetch the latest forecasts again")
            await self._write(response, _event(until, "gap", msgspec.json.encode(gap)))

    def _wants(self, kind: str, meter: str) -> bool:
        return (not self._meters or meter in self._meters) and (not self._kinds or kind in self._kinds)

    async def _write(self, response: web.StreamResponse, data: bytes | bytearray) -> None:
        """A stream that has ended has let events go by, so a further id would skip them."""
        if not self._open:
            return
        self._writing = True
        try:
            async with asyncio.timeout(STALL_SECONDS):
                await response.write(data)
        except TimeoutError:
            self._drop()
        self._writing = False

    def _drop(self) -> None:
        self._open = False
        self._backlog.clear()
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

    async def get(self, request: web.Request) -> web.StreamResponse:
        """Stream what is published from the moment that the response's headers are sent, or from a reader's last id."""
        for gone in [each for each in self._subscribers if not each.is_connected]:
            gone.end()
            self._subscribers.remove(gone)
        if len(self._subscribers) >= MOST_SUBSCRIBERS:
            raise RefusedError(f"{MOST_SUBSCRIBERS} event streams are open; close one, or ask another worker", 429)
        subscriber, response = _Subscriber(request), web.StreamResponse(headers=_HEADERS)
        self._subscribers.add(subscriber)
        try:
            async with self._backend.follow(subscriber.offer) as feed:
                with contextlib.suppress(ConnectionError):
                    await subscriber.pump(response, feed)
        finally:
            self._subscribers.discard(subscriber)
        return response

    async def end(self, app: web.Application) -> None:
        """End every stream, since a shutdown would otherwise wait for them."""
        for subscriber in self._subscribers:
            subscriber.end()
