"""The embedded service's `JournalReader`."""

import asyncio
import contextlib

from stream_app.worker.records import JournalRecord
from stream_app.worker.store.journals import StoredJournal

RECORDS_AT_ONCE = 1000
# `loadstream meters` adds records from outside, so the list is also looked at unasked.
IDLE_SECONDS = 0.5


class EmbeddedJournalReader:
    """It has one partition. `has_news` is set when the service adds a record."""

    partitions = (0,)
    partition_count = 1

    def __init__(self, id: str, journal: StoredJournal, has_news: asyncio.Event) -> None:
        self.id, self._journal, self._has_news = id, journal, has_news
        self.positions: dict[int, int] = {}

    async def held(self) -> dict[int, range]:
        return {0: await self._journal.held()}

    async def released(self, since: float = 0) -> dict[int, int]:
        return {0: (await self._journal.held()).start}

    async def seek(self, positions: dict[int, int]) -> None:
        self.positions = dict(positions)

    async def read(self) -> list[JournalRecord]:
        self._has_news.clear()
        if not (records := await self._journal.read(self.positions[0], RECORDS_AT_ONCE)):
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._has_news.wait(), IDLE_SECONDS)
                records = await self._journal.read(self.positions[0], RECORDS_AT_ONCE)
        if records:
            self.positions[0] = records[-1].offset + 1
        return records

    async def release(self, positions: dict[int, int]) -> None:
        await self._journal.release(positions[0])

    def close(self) -> None:
        """It holds nothing."""
