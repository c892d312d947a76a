"""Gather records into batches: at once when they are rare, and large when they keep coming.

Faust's `noack_take` flushes on a fixed timer, which would have to be short for the one and long for the other.
"""

import asyncio
import time
from collections.abc import AsyncGenerator, AsyncIterator

from stream_app.worker.records import Record

MOST_RECORDS = 4000
MOST_BYTES = 512 * 1024
LULL_SECONDS = 0.002
LINGER_SECONDS = 0.1


class _Tray:
    """The batch that is being gathered while the agent works on the one before."""

    def __init__(self) -> None:
        self._records: list[Record] = []
        self._bytes = 0
        self._has_room = asyncio.Event()
        self._has_room.set()
        self.stirred = asyncio.Event()

    async def fill(self, records: AsyncIterator[Record]) -> None:
        try:
            async for record in records:
                self._records.append(record)
                self._bytes += len(record.value)
                self.stirred.set()
                if len(self._records) >= MOST_RECORDS or self._bytes >= MOST_BYTES:
                    self._has_room.clear()
                    await self._has_room.wait()
        finally:
            self.stirred.set()

    async def take(self) -> list[Record]:
        await self.stirred.wait()
        deadline, count = time.monotonic() + LINGER_SECONDS, 0
        while self._has_room.is_set() and count < len(self._records) and time.monotonic() < deadline:
            count = len(self._records)
            await asyncio.sleep(LULL_SECONDS)
        batch, self._records, self._bytes = self._records, [], 0
        self.stirred.clear()
        self._has_room.set()
        return batch


async def batches(records: AsyncIterator[Record]) -> AsyncGenerator[list[Record], None]:
    """Yield every record, in order. A batch closes when it is full, at a lull, or after `LINGER_SECONDS`."""
    tray = _Tray()
    filling = asyncio.create_task(tray.fill(records))
    try:
        while tray.stirred.is_set() or not filling.done():
            if batch := await tray.take():
                yield batch
        filling.result()
    finally:
        filling.cancel()
