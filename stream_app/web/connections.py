"""Limits on connections: how many there are, how long a client may keep one waiting, and what is held for them all.

aiohttp has none of these, but for one timeout that cannot tell an idle connection from a header that never ends. So a
`Connection` stands between each socket and aiohttp's protocol, and sees the bytes arrive and the writes back up.

When room is short, the connection that has been silent the longest is closed. Clients that are stuck therefore cannot
keep out one that is not.
"""

import asyncio
import contextlib
import resource
import socket
import time
from collections.abc import Callable, Iterator
from http import HTTPStatus
from operator import attrgetter
from typing import cast

import msgspec
from aiohttp import StreamReader, web
from aiohttp.typedefs import Handler

from stream_app.web.answers import Problem, error
from stream_app.web.guard import OPEN_PATHS

MOST_CONNECTIONS = 1000
# Of the connections, this share may have a request under way. The rest leave room for the probes.
BUSY_SHARE = 0.9
# From connecting, or from a later request's first byte, to the end of its header.
HEADER_SECONDS = 20
LARGEST_HEADER_BYTES = 64 * 1024
# Longer than proxies keep an idle connection, since a request is lost if it crosses our closing it.
IDLE_SECONDS = 620
# Large answers and events are written a piece at a time, and a write may wait this long for the client.
PIECE_BYTES, STALL_SECONDS = 64 * 1024, 60
# Of all the answers that wait for their clients.
UNSENT_BYTES = 64 * 2**20
# Left alone, Linux takes 4 MiB for each client that does not read, and counts that towards a container's memory.
# Unlike a smaller socket buffer, this limit leaves out what is in flight, so it does not slow a distant client.
KERNEL_UNSENT_BYTES = 128 * 1024
CHECK_SECONDS = 1.0

_HEADER_END = b"\r\n\r\n"


class Connection(asyncio.Protocol):
    """Passes everything on to aiohttp's protocol, and notes since when the client has kept us waiting."""

    def __init__(self, inner: asyncio.Protocol, connections: "Connections") -> None:
        self._inner, self._connections = inner, connections
        self.active_at = time.monotonic()
        self.is_busy = False
        self.is_backed_up = False
        self._large_answer_bytes = 0
        self._last_body: StreamReader | None = None
        self._header_since: float | None = self.active_at
        self._header_bytes, self._header_tail, self._has_header = 0, b"", False

    @property
    def held_bytes(self) -> int:
        """Of answers that wait for the client. Event streams are written while busy, and have limits of their own."""
        is_waiting = self.is_backed_up and not self.is_busy
        return self._large_answer_bytes + (self.transport.get_write_buffer_size() if is_waiting else 0)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        with contextlib.suppress(AttributeError, OSError):
            options = socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, KERNEL_UNSENT_BYTES
            transport.get_extra_info("socket").setsockopt(*options)
        self._inner.connection_made(transport)
        self._connections.admit(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._connections.forget(self)
        self._inner.connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        # A request that was refused unread may still be sending its body, which aiohttp drops for a few seconds.
        if not self.is_busy and not self._has_header and (self._last_body is None or self._last_body.is_eof()):
            self._header_since = self._header_since or time.monotonic()
            seen = self._header_tail + data
            self._has_header, self._header_tail = _HEADER_END in seen, seen[-len(_HEADER_END) :]
            self._header_bytes += len(data)
            if not self._has_header and self._header_bytes > LARGEST_HEADER_BYTES:
                self._refuse(f"the header is over {LARGEST_HEADER_BYTES:,} bytes; send less", 431)
                return
        self._inner.data_received(data)

    def eof_received(self) -> bool | None:
        return self._inner.eof_received()

    def pause_writing(self) -> None:
        self.is_backed_up, self.active_at = True, time.monotonic()
        self._inner.pause_writing()
        if self.held_bytes:
            self._connections.limit_unsent(sparing=self)

    def resume_writing(self) -> None:
        self.is_backed_up, self.active_at = False, time.monotonic()
        self._inner.resume_writing()

    @contextlib.contextmanager
    def handling(self, request: web.Request) -> Iterator[None]:
        """While a route has the request, the limits on reading are the route's."""
        self.is_busy, self._last_body = True, request.content
        try:
            yield
        finally:
            self.is_busy, self.active_at = False, time.monotonic()
            self._header_since, self._header_bytes, self._header_tail, self._has_header = None, 0, b"", False

    async def send_large(self, request: web.Request, whole: web.Response, body: bytes) -> web.StreamResponse:
        """aiohttp would copy the body into the transport's buffer, and keep it until the connection's next request."""
        response = web.StreamResponse(status=whole.status, headers=whole.headers)
        response.content_length = self._large_answer_bytes = len(body)
        try:
            with contextlib.suppress(ConnectionError):
                await response.prepare(request)
                await write_in_pieces(response, body)
        finally:
            self._large_answer_bytes = 0
        return response

    def close_if_overdue(self) -> None:
        now = time.monotonic()
        if self.is_backed_up:
            if now - self.active_at > STALL_SECONDS:
                self.close()
        elif not self.is_busy:
            if self._header_since is None:
                if now - self.active_at > IDLE_SECONDS:
                    self.close()
            elif now - self._header_since > HEADER_SECONDS:
                self._refuse(f"no whole header came within {HEADER_SECONDS} seconds; send the request again", 408)

    def close(self) -> None:
        """A transport's own `close` would wait for the client to take what is unsent."""
        self._connections.forget(self)
        self.transport.abort()

    def _refuse(self, message: str, status: int) -> None:
        """A client that has sent nothing has asked nothing, and would take an answer for that of its next request."""
        if self._header_bytes and not self._large_answer_bytes and not self.transport.is_closing():
            body = msgspec.json.encode(Problem(message))
            head = f"HTTP/1.1 {status} {HTTPStatus(status).phrase}\r\nContent-Type: application/json\r\n"
            self.transport.write(f"{head}Content-Length: {len(body)}\r\nConnection: close\r\n\r\n".encode() + body)
        self.close()


class Connections:
    """A server's open connections. `track` has to be its application's first middleware."""

    def __init__(self) -> None:
        self._open: dict[asyncio.BaseTransport | None, Connection] = {}
        self._busy = 0
        # The store, the brokers and the kernels' files need descriptors too.
        files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        self._most = MOST_CONNECTIONS if files == resource.RLIM_INFINITY else min(MOST_CONNECTIONS, files // 2)

    @contextlib.contextmanager
    def watching(self, protocol: Callable[[], asyncio.Protocol]) -> Iterator[Callable[[], Connection]]:
        """Give the protocol factory to listen with. On exit, the connections that are left are closed."""
        checking = asyncio.create_task(self._check_deadlines())
        try:
            yield lambda: Connection(protocol(), self)
        finally:
            checking.cancel()
            for connection in list(self._open.values()):
                connection.close()

    @web.middleware
    async def track(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Tell the connection that its header has come, and refuse a request that would leave no room for others."""
        if not (connection := self._open.get(request.transport)):
            return await handler(request)
        with connection.handling(request):
            if self._busy >= BUSY_SHARE * self._most and request.path not in OPEN_PATHS:
                return error(f"{self._busy:,} requests are under way; try again shortly, or ask another worker", 503)
            self._busy += 1
            try:
                response = await handler(request)
            finally:
                self._busy -= 1
        if isinstance(response, web.Response) and isinstance(body := response.body, bytes):
            is_large = len(body) > PIECE_BYTES and request.method != "HEAD"
            return await connection.send_large(request, response, body) if is_large else response
        return response

    def admit(self, connection: Connection) -> None:
        self._open[connection.transport] = connection
        if len(self._open) > self._most:
            min((each for each in self._open.values() if not each.is_busy), key=attrgetter("active_at")).close()

    def forget(self, connection: Connection) -> None:
        self._open.pop(connection.transport, None)

    def limit_unsent(self, sparing: Connection) -> None:
        """An answer of any size can be sent, if need be as the only one that waits."""
        others = [each for each in self._open.values() if each.held_bytes and each is not sparing]
        excess = sparing.held_bytes + sum(each.held_bytes for each in others) - UNSENT_BYTES
        for connection in sorted(others, key=attrgetter("active_at")):
            if excess <= 0:
                break
            excess -= connection.held_bytes
            connection.close()

    async def _check_deadlines(self) -> None:
        while True:
            await asyncio.sleep(CHECK_SECONDS)
            for connection in list(self._open.values()):
                connection.close_if_overdue()


async def write_in_pieces(response: web.StreamResponse, data: bytes) -> None:
    """Whatever the client has yet to take of a write is copied, so each is small, and waits for the ones before."""
    for start in range(0, len(data), PIECE_BYTES):
        await response.write(data[start : start + PIECE_BYTES])
