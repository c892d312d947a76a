"""How far the stored states have got through each partition of the readings.

The ledger is one hash beside the states, so whatever empties the store or sets it back does the same to the ledger.

| Field | Holds |
|---|---|
| `TOPIC_ID:PARTITION` | The offset below which the states have had every record |
| `writer:PARTITION` | A token of the batch in hand, which changes with each of its writes |
| `rebuilt:PARTITION` | When records were last replayed, in epoch seconds |
"""

import time
import uuid
from collections.abc import Collection, Mapping
from itertools import chain
from typing import Any

from redis.asyncio import Redis
from redis.asyncio.client import Pipeline

from stream_app.worker.store.bulk import Command
from stream_app.worker.store.errors import reported

# By partition.
Offsets = Mapping[int, int]

# ARGV: the token, the topic's id, then partitions and their offsets.
_OPEN = """
for i = 3, #ARGV, 2 do
    if tonumber(redis.call('HGET', KEYS[1], ARGV[2] .. ':' .. ARGV[i]) or 0) < tonumber(ARGV[i + 1]) then return 0 end
end
for i = 3, #ARGV, 2 do redis.call('HSET', KEYS[1], 'writer:' .. ARGV[i], ARGV[1]) end
return 1
"""
_CLOSE = """
for i = 3, #ARGV, 2 do
    if redis.call('HGET', KEYS[1], 'writer:' .. ARGV[i]) ~= ARGV[1] then return 0 end
end
for i = 3, #ARGV, 2 do
    local field = ARGV[2] .. ':' .. ARGV[i]
    if tonumber(redis.call('HGET', KEYS[1], field) or 0) < tonumber(ARGV[i + 1]) then
        redis.call('HSET', KEYS[1], field, ARGV[i + 1])
    end
end
return 1
"""
# ARGV: the token, the next one, then the fields that hold it.
_SIGN = """
for i = 3, #ARGV do
    if redis.call('HGET', KEYS[1], ARGV[i]) == ARGV[1] then redis.call('HSET', KEYS[1], ARGV[i], ARGV[2]) end
end
"""


class SetBackError(Exception):
    """The store lacks something that the work in hand counts on, or another worker has taken that work over."""


class Entry:
    """The work on one batch. This plain one is for a store that is itself the record, and has nothing to check."""

    async def check(self) -> None:
        """Raise `SetBackError` unless the store has kept all it had at the opening, and every write signed since."""

    def sign(self) -> list[Command]:
        """What to send with a write: a sign that is lost if the write is."""
        return []

    async def close(self, stops: Offsets) -> None:
        """Check, and record that the states have had every record below these offsets."""


class Ledger:
    def __init__(self, redis: Redis, prefix: str, topic_id: str) -> None:
        self._redis, self._key, self._topic_id = redis, f"{prefix}:ledger", topic_id

    async def open(self, starts: Offsets) -> Entry:
        """Raise `SetBackError` unless the states have had every record below these offsets."""
        entry = _SignedEntry(self._redis, self._key, self._topic_id, starts)
        await entry.run(_OPEN, starts)
        return entry

    async def short_of(self, stops: Offsets) -> dict[int, int]:
        """How far the states have got, in each partition where that is below the given offset."""
        reached = await self._read(self._topic_id, stops)
        return {number: int(at) for number, at in reached.items() if at < stops[number]}

    def rewind(self, partitions: Collection[int], pipeline: Pipeline) -> None:
        """Have the partitions replayed from their start. This only deletes, which a full server allows too."""
        pipeline.hdel(self._key, *(f"{name}:{number}" for name in (self._topic_id, "writer") for number in partitions))

    async def note_rebuild(self, partitions: Collection[int]) -> None:
        with reported():
            await self._redis.hset(self._key, mapping={f"rebuilt:{number}": time.time() for number in partitions})

    async def rebuilt_at(self, partitions: Collection[int]) -> dict[int, float]:
        return await self._read("rebuilt", partitions)

    async def _read(self, name: str, partitions: Collection[int]) -> dict[int, float]:
        if not partitions:
            return {}
        with reported():
            values: Any = await self._redis.hmget(self._key, [f"{name}:{number}" for number in partitions])
        return {number: float(value or 0) for number, value in zip(partitions, values, strict=True)}


class _SignedEntry(Entry):
    def __init__(self, redis: Redis, key: str, topic_id: str, partitions: Collection[int]) -> None:
        self._redis, self._key, self._topic_id = redis, key, topic_id
        self._writers = [f"writer:{number}" for number in partitions]
        self._token = uuid.uuid4().bytes

    async def check(self) -> None:
        with reported():
            tokens: Any = await self._redis.hmget(self._key, self._writers)
        if any(token != self._token for token in tokens):
            raise SetBackError

    def sign(self) -> list[Command]:
        before, self._token = self._token, uuid.uuid4().bytes
        return [("EVAL", _SIGN, 1, self._key, before, self._token, *self._writers)]

    async def close(self, stops: Offsets) -> None:
        await self.run(_CLOSE, stops)

    async def run(self, script: str, offsets: Offsets) -> None:
        with reported():
            arguments: Any = self._token, self._topic_id, *chain.from_iterable(offsets.items())
            if not await self._redis.eval(script, 1, self._key, *arguments):
                raise SetBackError
