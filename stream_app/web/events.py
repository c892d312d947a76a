"""`GET /events`: forecasts and alerts as server-sent events."""

import asyncio
import contextlib

from aiohttp import web

from stream_app.web.answers import RefusedError
from stream_app.web.backend import Backend

MOST_SUBSCRIBERS = 100
BACKLOG_BYTES = 8 * 2**20
STALL_SECONDS = 60
KEEP_ALIVE_SECONDS = 15

_HEADERS = {"Content-Type": "text/event-stream", "Cache-Control": "no-store", "X-Accel-Buffering": "no"}


class _Subscriber:
    """One connection and the events that it has yet to take."""

    def __init__(self, request: web.Request) -> None:
        self._request = request
        self._meters = frozenset(request.query.getall("meter", ()))
        self._backlog = bytearray()
        self._stirred = asyncio.Event()
        self._open = True
        self._writing = False

    @property
    def is_connected(self) -> bool:
        """A peer that has left is otherwise noticed only at the next write."""
        return self._request.transport is not None and not self._request.transport.is_closing()

    def offer(self, kind: str, meter: str, message: bytes) -> None:
        if self._open and (not self._meters or meter in self._meters):
            self._backlog += b"event: %b\ndata: %b\n\n" % (kind.encode(), message)
            self._stirred.set()
            if len(self._backlog) > BACKLOG_BYTES:
                self._drop()

    def end(self) -> None:
        self._open = False
        self._stirred.set()
        if self._writing:
            self._drop()

    async def pump(self, response: web.StreamResponse) -> None:
        await response.write(b": connected\n\n")
        while self._open:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(KEEP_ALIVE_SECONDS):
                    await self._stirred.wait()
            self._stirred.clear()
            events, self._backlog = self._backlog, bytearray()
            self._writing = True
            try:
                async with asyncio.timeout(STALL_SECONDS):
                    await response.write(events or b": keep-alive\n\n")
            except TimeoutError:
                self._drop()
            self._writing = False

    def _drop(self) -> None:
        self._open = False
        self._backlog.clear()
        if self._request.transport:
            self._request.transport.abort()


class Events:
    """The route and its open connections."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._subscribers: set[_Subscriber] = set()

    async def get(self, request: web.Request) -> web.StreamResponse:
        """Stream what is published from the moment that the response's headers are sent."""
        for gone in [each for each in self._subscribers if not each.is_connected]:
            gone.end()
            self._subscribers.remove(gone)
        if len(self._subscribers) >= MOST_SUBSCRIBERS:
            raise RefusedError(f"{MOST_SUBSCRIBERS} event streams are open; close one, or ask another worker", 429)
        subscriber, response = _Subscriber(request), web.StreamResponse(headers=_HEADERS)
        self._subscribers.add(subscriber)
        try:
            async with self._backend.follow(subscriber.offer):
                with contextlib.suppress(ConnectionError):
                    await response.prepare(request)
                    await subscriber.pump(response)
        finally:
            self._subscribers.discard(subscriber)
        return response

    async def end(self, app: web.Application) -> None:
        """End every stream, since a shutdown would otherwise wait for them."""
        for subscriber in self._subscribers:
            subscriber.end()
