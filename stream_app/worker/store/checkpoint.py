"""How far the stored states have got through each partition of the readings, and who is working on it.

The checkpoint is one hash beside the states, `PREFIX:ledger`. So whatever empties Redis, or takes it back to an older
snapshot, does the same to the checkpoint, and the worker sees from it which records to replay.

| Field | Holds |
|---|---|
| `TOPIC_ID:PARTITION` | The position below which the states have had every record, if that is known |
| `truncations:TOPIC_ID:PARTITION` | Where the partition has been truncated, as on the layout topic |
| `writer:PARTITION` | The fencing token of the batch in hand, which changes with each of its saves |
| `rebuilt:PARTITION` | When records were last replayed, in epoch seconds |
"""

import time
import uuid
from collections.abc import Collection, Mapping
from itertools import chain
from typing import Any

import msgspec
from redis.asyncio import Redis
from redis.asyncio.client import Pipeline

from stream_app.worker.store.connection import RedisCommand
from stream_app.worker.store.failures import as_store_errors
from stream_app.worker.store.truncations import Truncations

# By partition.
Offsets = Mapping[int, int]
# The checkpoint of a partition that has none, which is behind every offset.
UNKNOWN = -1

# Leave a token, unless the checkpoint is behind. ARGV: the token, the topic's id, then partitions and their positions.
_TAKE_OVER = """
for i = 3, #ARGV, 2 do
    if tonumber(redis.call('HGET', KEYS[1], ARGV[2] .. ':' .. ARGV[i]) or -1) < tonumber(ARGV[i + 1]) then return 0 end
end
for i = 3, #ARGV, 2 do redis.call('HSET', KEYS[1], 'writer:' .. ARGV[i], ARGV[1]) end
return 1
"""
# Move the checkpoint forward, if the token is still there. ARGV is as above.
_ADVANCE = """
for i = 3, #ARGV, 2 do
    if redis.call('HGET', KEYS[1], 'writer:' .. ARGV[i]) ~= ARGV[1] then return 0 end
end
for i = 3, #ARGV, 2 do
    local field = ARGV[2] .. ':' .. ARGV[i]
    if tonumber(redis.call('HGET', KEYS[1], field) or -1) < tonumber(ARGV[i + 1]) then
        redis.call('HSET', KEYS[1], field, ARGV[i + 1])
    end
end
return 1
"""
# Replace the token where it is still there. ARGV: the token, the next one, then the fields that hold it.
_RENEW_TOKEN = """
for i = 3, #ARGV do
    if redis.call('HGET', KEYS[1], ARGV[i]) == ARGV[1] then redis.call('HSET', KEYS[1], ARGV[i], ARGV[2]) end
end
"""


class StoreBehindError(Exception):
    """The store lacks something that the work in hand counts on, or another worker has taken that work over."""


class Fence:
    """Shows whether Redis has lost a write, or another worker has taken over, since work on a batch began.

    This class checks nothing, which suits the embedded store. `Checkpoint.fence` gives one that does.
    """

    async def check(self) -> None:
        """Raise `StoreBehindError` unless the store has all that it had at the start, and every save since."""

    async def check_ownership(self) -> None:
        """Like `check`, but any of this work's tokens will do. So it may be called while a save is under way."""

    async def extend(self, starts: Offsets) -> None:
        """Check, and take over those of these partitions that are not yet within the fence, as `Checkpoint.fence`."""

    def renew_token(self) -> list[RedisCommand]:
        """Commands to run in a save's transaction. If Redis loses the save it loses these too, and `check` fails."""
        return []

    async def advance_checkpoint(self, ends: Offsets) -> None:
        """Check, and record that the states have had every record below these offsets."""


class Checkpoint:
    """The offsets up to which the stored states have had one readings topic."""

    def __init__(self, redis: Redis, prefix: str, topic_id: str) -> None:
        self._redis = redis
        self._key = f"{prefix}:ledger"
        self._topic_id = topic_id
        # Whoever takes a partition over brings these up to date.
        self.truncations = Truncations()

    async def fence(self, starts: Offsets) -> Fence:
        """Take over the partitions. Raises `StoreBehindError` unless the checkpoint has reached these offsets."""
        fence = _TokenFence(self._redis, self._key, self._topic_id, self.truncations, starts)
        await fence.run_script(_TAKE_OVER, starts)
        return fence

    async def behind(self, ends: Offsets) -> dict[int, int]:
        """The checkpoint of each partition in which it is below the given offset."""
        return {number: offset for number, offset in (await self.reached(ends)).items() if offset < ends[number]}

    async def reached(self, partitions: Collection[int]) -> dict[int, int]:
        """The checkpoint of each partition, as an offset or `UNKNOWN`."""
        positions = await self._read(self._topic_id, partitions)
        return {number: self.truncations.offset(number, int(it)) if it else UNKNOWN for number, it in positions.items()}

    async def stored_truncations(self, partitions: Collection[int]) -> dict[int, list[int]]:
        """What `note_truncations` has recorded of each partition."""
        stored = await self._read(f"truncations:{self._topic_id}", partitions)
        return {number: msgspec.json.decode(offsets or b"[]", type=list[int]) for number, offsets in stored.items()}

    async def note_truncations(self, partition: int, offsets: list[int]) -> None:
        """Record all of a partition's truncations."""
        with as_store_errors():
            await self._redis.hset(self._key, f"truncations:{self._topic_id}:{partition}", msgspec.json.encode(offsets))

    def rewind(self, partitions: Collection[int], pipeline: Pipeline) -> None:
        """Have the partitions rebuilt from nothing. This only deletes, which a full server allows too."""
        fields = [f"{name}:{partition}" for name in (self._topic_id, "writer") for partition in partitions]
        pipeline.hdel(self._key, *fields)

    async def note_rebuild(self, partitions: Collection[int]) -> None:
        """Record that the partitions are being replayed now."""
        with as_store_errors():
            await self._redis.hset(self._key, mapping={f"rebuilt:{number}": time.time() for number in partitions})

    async def rebuilt_at(self, partitions: Collection[int]) -> dict[int, float]:
        """When each partition was last replayed, or 0."""
        return {number: float(at or 0) for number, at in (await self._read("rebuilt", partitions)).items()}

    async def _read(self, name: str, partitions: Collection[int]) -> dict[int, bytes | None]:
        if not partitions:
            return {}
        with as_store_errors():
            values: Any = await self._redis.hmget(self._key, [f"{name}:{partition}" for partition in partitions])
        return dict(zip(partitions, values, strict=True))


class _TokenFence(Fence):
    def __init__(
        self, redis: Redis, key: str, topic_id: str, truncations: Truncations, partitions: Collection[int]
    ) -> None:
        self._redis, self._key, self._topic_id, self._truncations = redis, key, topic_id, truncations
        self._token_fields = [f"writer:{partition}" for partition in partitions]
        # Every token of this fence starts with these bytes.
        self._owner = uuid.uuid4().bytes
        self._token = self._owner

    async def check(self) -> None:
        if any(token != self._token for token in await self._stored_tokens()):
            raise StoreBehindError

    async def check_ownership(self) -> None:
        if not all(token.startswith(self._owner) for token in await self._stored_tokens()):
            raise StoreBehindError

    async def extend(self, starts: Offsets) -> None:
        await self.check()
        if new := {number: start for number, start in starts.items() if f"writer:{number}" not in self._token_fields}:
            await self.run_script(_TAKE_OVER, new)
            self._token_fields += [f"writer:{number}" for number in new]

    async def _stored_tokens(self) -> list[bytes]:
        with as_store_errors():
            tokens: Any = await self._redis.hmget(self._key, self._token_fields)
        return [token or b"" for token in tokens]

    def renew_token(self) -> list[RedisCommand]:
        previous = self._token
        self._token = self._owner + uuid.uuid4().bytes
        return [("EVAL", _RENEW_TOKEN, 1, self._key, previous, self._token, *self._token_fields)]

    async def advance_checkpoint(self, ends: Offsets) -> None:
        await self.run_script(_ADVANCE, ends)

    async def run_script(self, script: str, offsets: Offsets) -> None:
        positions = ((number, self._truncations.end_position(number, offset)) for number, offset in offsets.items())
        arguments: Any = self._token, self._topic_id, *chain.from_iterable(positions)
        with as_store_errors():
            if not await self._redis.eval(script, 1, self._key, *arguments):
                raise StoreBehindError
