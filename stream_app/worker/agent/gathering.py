"""Gather the consumed records into batches."""

import asyncio
import time
from collections.abc import AsyncGenerator, AsyncIterator

from stream_app.worker.records import InputRecord

# A batch closes when it is full, when no record has come for a lull, or when it has lingered for long enough.
BATCH_RECORDS = 4000
BATCH_BYTES = 512 * 1024
LULL_SECONDS = 0.002
LINGER_SECONDS = 0.1


async def gather_batches(records: AsyncIterator[InputRecord]) -> AsyncGenerator[list[InputRecord], None]:
    """Yield every record, in order: at once when records are rare, and in large batches when they keep coming.

    Faust's `noack_take` flushes on a fixed timer, which would have to be short for the one and long for the other.
    """
    buffer = _BatchBuffer()
    filling = asyncio.create_task(buffer.fill(records))
    try:
        while buffer.has_news.is_set() or not filling.done():
            if batch := await buffer.take():
                yield batch
        filling.result()
    finally:
        filling.cancel()


def is_full(batch: list[InputRecord]) -> bool:
    """Whether a batch was closed by its size, so that more records are likely to be waiting."""
    return len(batch) >= BATCH_RECORDS or sum(len(record.value) for record in batch) >= BATCH_BYTES


class _BatchBuffer:
    """The batch that is being gathered while the agent works on the one before."""

    def __init__(self) -> None:
        self._records: list[InputRecord] = []
        self._bytes = 0
        self._has_room = asyncio.Event()
        self._has_room.set()
        # Set when a record has come since the last `take`, or when the records have ended.
        self.has_news = asyncio.Event()

    async def fill(self, records: AsyncIterator[InputRecord]) -> None:
        try:
            async for record in records:
                self._records.append(record)
                self._bytes += len(record.value)
                self.has_news.set()
                if len(self._records) >= BATCH_RECORDS or self._bytes >= BATCH_BYTES:
                    self._has_room.clear()
                    await self._has_room.wait()
        finally:
            self.has_news.set()

    async def take(self) -> list[InputRecord]:
        await self.has_news.wait()
        deadline = time.monotonic() + LINGER_SECONDS
        seen = 0
        while self._has_room.is_set() and seen < len(self._records) and time.monotonic() < deadline:
            seen = len(self._records)
            await asyncio.sleep(LULL_SECONDS)
        batch = self._records
        self._records, self._bytes = [], 0
        self.has_news.clear()
        self._has_room.set()
        return batch
