"""Run a generator of messages off the event loop, a slice at a time."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import Executor

from stream_app.worker.records import Outgoing

# These bound the encoded messages in memory, and the time between signs of progress.
SLICE_BYTES = 512 * 1024
SLICE_SECONDS = 0.25


async def slices(messages: Iterator[Outgoing | None], thread: Executor) -> AsyncIterator[list[Outgoing]]:
    """The generator may yield None, which lets a slice end while there is nothing to publish."""
    finished = False
    while not finished:
        ready, finished = await asyncio.get_running_loop().run_in_executor(thread, _slice, messages)
        yield ready


def _slice(messages: Iterator[Outgoing | None]) -> tuple[list[Outgoing], bool]:
    ready, size, deadline = [], 0, time.monotonic() + SLICE_SECONDS
    for message in messages:
        if message:
            ready.append(message)
            size += len(message.value)
        if size >= SLICE_BYTES or time.monotonic() > deadline:
            return ready, False
    return ready, True
