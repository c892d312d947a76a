"""The embedded service's stand-in for the topics that its followers read: a list in its store for each.

`PREFIX:journal:NAME` holds the records that have yet to be dealt with. `PREFIX:journals` has each list's id, and how
many records have been taken off it, so a record keeps one offset for good.
"""

import asyncio
import time
import uuid
from collections.abc import Iterable
from typing import Any

import msgspec

from stream_app.worker.records import JournalRecord, OutputRecord
from stream_app.worker.store.failures import as_store_errors
from stream_app.worker.store.states import StateStore

# KEYS: the list, and the hash. ARGV: the field with the count, an offset, and for reading how many records at most.
_READ = """
local first = tonumber(redis.call('HGET', KEYS[2], ARGV[1]) or 0)
local skipped = math.max(ARGV[2] - first, 0)
return {first + skipped, redis.call('LRANGE', KEYS[1], skipped, skipped + ARGV[3] - 1)}
"""
_RELEASE = """
local count = ARGV[2] - tonumber(redis.call('HGET', KEYS[2], ARGV[1]) or 0)
if count > 0 then
    redis.call('LTRIM', KEYS[1], count, -1)
    redis.call('HSET', KEYS[2], ARGV[1], ARGV[2])
end
"""
_decode = msgspec.msgpack.Decoder(tuple[float, bytes, bytes]).decode


class StoredJournal:
    """One of those lists."""

    def __init__(self, store: StateStore, name: str) -> None:
        self._redis: Any = store.redis
        self._name, self._keys = name, (store.keys.journal(name), store.keys.journals)

    async def open(self) -> str:
        """Return its id."""
        with as_store_errors():
            await self._redis.hsetnx(self._keys[1], f"{self._name}:id", uuid.uuid4().hex)
            return str((await self._redis.hget(self._keys[1], f"{self._name}:id")).decode())

    async def is_in_use(self) -> bool:
        """Whether a follower has ever opened it."""
        with as_store_errors():
            return bool(await self._redis.hexists(self._keys[1], f"{self._name}:id"))

    async def add(self, records: Iterable[OutputRecord]) -> None:
        now = time.time()
        with as_store_errors():
            await self._redis.rpush(self._keys[0], *(msgspec.msgpack.encode((now, it.key, it.value)) for it in records))

    async def held(self) -> range:
        """The offsets of its records."""
        pipeline = self._redis.pipeline(transaction=True)
        with as_store_errors():
            first, count = await pipeline.hget(self._keys[1], self._name).llen(self._keys[0]).execute()
        return range(int(first or 0), int(first or 0) + count)

    async def await_release(self, seconds: float) -> bool:
        """Wait so long at most for its follower to have dealt with what it holds now, and say if it has."""
        end, deadline = (await self.held()).stop, time.monotonic() + seconds
        while (await self.held()).start < end:
            if time.monotonic() > deadline:
                return False
            await asyncio.sleep(0.01)
        return True

    async def read(self, offset: int, most: int) -> list[JournalRecord]:
        """From this offset on, or from the first that it holds."""
        with as_store_errors():
            first, found = await self._redis.eval(_READ, 2, *self._keys, self._name, offset, most)
        return [JournalRecord(0, number, *_decode(each)) for number, each in enumerate(found, first)]

    async def release(self, offset: int) -> None:
        """Delete the records below this offset."""
        with as_store_errors():
            await self._redis.eval(_RELEASE, 2, *self._keys, self._name, offset)
