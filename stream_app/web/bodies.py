"""Read request bodies within limits on their size, their time and their sum."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator

from aiohttp import web

from stream_app.messages.limits import LARGEST_MESSAGE_BYTES
from stream_app.web.answers import RefusedError

IN_HAND_BYTES = 16 * LARGEST_MESSAGE_BYTES
SILENCE_SECONDS = 60
# After its first `SILENCE_SECONDS`, a body has to keep up this average, which the slowest mobile link does.
LEAST_BYTES_PER_SECOND = 500


class Bodies:
    """The bodies of the requests that are not yet answered."""

    def __init__(self) -> None:
        self._in_hand = 0

    @contextlib.asynccontextmanager
    async def hold(self, request: web.Request) -> AsyncIterator[bytes]:
        """Give the body, without its `Content-Encoding`. It counts towards the sum until exit."""
        _check_size(request.content_length or 0)
        chunks, size, began = [], 0, time.monotonic()
        try:
            while chunk := await _next_chunk(request, behind=time.monotonic() - began - size / LEAST_BYTES_PER_SECOND):
                chunks.append(chunk)
                size += len(chunk)
                self._in_hand += len(chunk)
                _check_size(size)
                if self._in_hand > IN_HAND_BYTES:
                    raise RefusedError("too much is being posted at once; send this again shortly", 429)
            body = b"".join(chunks)
            chunks.clear()
            yield body
        finally:
            self._in_hand -= size


BODIES = web.AppKey("bodies", Bodies)


def _check_size(size: int) -> None:
    if size > LARGEST_MESSAGE_BYTES:
        raise RefusedError(f"the body is over {LARGEST_MESSAGE_BYTES:,} bytes; send less at a time", 413)


async def _next_chunk(request: web.Request, behind: float) -> bytes:
    """`behind` is the seconds by which the body so far is later than the least rate would have brought it."""
    try:
        async with asyncio.timeout(SILENCE_SECONDS - max(behind, 0)):
            return await request.content.readany()
    except TimeoutError:
        problem = f"stopped for {SILENCE_SECONDS} seconds, or came at under {LEAST_BYTES_PER_SECOND} bytes a second"
        raise RefusedError(f"the body {problem}; send it again", 408) from None
