"""Load and save the meters' states in Redis or Valkey, a round of meters at a time."""

import contextlib
from collections import OrderedDict
from collections.abc import AsyncIterator, Callable, Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from redis.asyncio import Redis
from redis.asyncio.client import Pipeline

from stream_app.worker.records import key_partition
from stream_app.worker.store import codec
from stream_app.worker.store.checkpoint import Fence
from stream_app.worker.store.codec import ARRAYS, StateChange
from stream_app.worker.store.connection import BulkClient, RedisCommand, RedisKeys, connect, open_bulk
from stream_app.worker.store.failures import as_store_errors
from stream_app.worker.store.loading import HOURLY_FIELDS, StoredState, fetch_parts, read_heads, read_states
from stream_app.worker.store.server_check import check_server
from stream_app.worker.store.writing import StateUpdate, needs_arrays_key, write

BLANKS_AT_ONCE = IDS_AT_ONCE = 1000
# An allowance in the cache for the Python objects around a state's bytes.
OVERHEAD_BYTES = 2048

# The positions of the meters that lack a key. KEYS: each meter's hash, then its arrays key. ARGV: today's format.
# In that format a state with notes has arrays too, in the one key or the other.
_LACKING_A_KEY = """
local lacking = {}
for i = 1, #KEYS, 2 do
    local hash = KEYS[i]
    local needs_arrays_key = redis.pcall('HGET', hash, 'format') == ARGV[1]
        and redis.call('HEXISTS', hash, 'notes') == 1
        and redis.call('HEXISTS', hash, 'arrays') == 0
    if redis.call('EXISTS', needs_arrays_key and KEYS[i + 1] or hash) == 0 then
        lacking[#lacking + 1] = (i - 1) / 2
    end
end
return lacking
"""


class StateCache:
    """What the next reading needs of the states that were saved last, up to a number of bytes.

    A state is kept only from its second save within that reach. So a fleet too large for the cache, which would never
    be found in it, takes up none.
    """

    def __init__(self, most_bytes: int) -> None:
        self._room = most_bytes
        self._states: OrderedDict[str, tuple[StoredState | None, int]] = OrderedDict()

    def get(self, meter: str) -> StoredState | None:
        """The state as this worker saved it, which another may have replaced since."""
        state, _ = self._states.get(meter, (None, 0))
        return state

    def note(self, loaded: StoredState, change: StateChange) -> None:
        """Take in a change that has been saved."""
        previous = self._states.pop(loaded.meter, None)
        state = _as_next_loaded(loaded, change) if previous else None
        size = OVERHEAD_BYTES + (sum(map(len, state.fields.values())) if state else change.state_bytes)
        self._states[loaded.meter] = state, size
        self._room += (previous[1] if previous else 0) - size
        while self._room < 0:
            _, (_, freed) = self._states.popitem(last=False)
            self._room += freed


def _as_next_loaded(loaded: StoredState, change: StateChange) -> StoredState:
    after = change.applied_to(loaded.fields)
    wanted = (*HOURLY_FIELDS, *map(str.encode, change.head.needed_next))
    fields = {name: after[name] for name in wanted if name in after}
    return StoredState(loaded.meter, fields, change.head, needs_arrays_key(fields.get(ARRAYS)))


class StateStore:
    """The meters' states, with the index of their ids and the sets of their due times. Use `open_store` to get one."""

    def __init__(self, redis: Redis, bulk: BulkClient, prefix: str, cache_bytes: int) -> None:
        self.redis = redis
        self.keys = RedisKeys(prefix)
        self._bulk = bulk
        self._cache = StateCache(cache_bytes)

    async def load(self, meters: Iterable[str]) -> dict[str, StoredState]:
        """What each meter's next reading needs of its state. A cached one counts only if Redis has the same version."""
        cached = {meter: self._cache.get(meter) for meter in meters}
        with as_store_errors():
            return await self._bulk.run(partial(read_states, self.keys, cached, whole=False))

    def fetch_parts(self, state: StoredState, names: Sequence[str]) -> dict[str, bytes]:
        """Fetch and check further parts of a loaded state. This blocks, since a meter asks in the middle of a step.

        Raises `VersionConflictError`, `DamagedStateError` or, after the usual retries, `StoreError`.
        """
        with as_store_errors():
            return self._bulk.run_blocking(partial(fetch_parts, self.keys, state, names))

    async def load_whole(self, meters: Iterable[str]) -> dict[str, StoredState]:
        """Every part of each meter's state, from Redis itself."""
        with as_store_errors():
            return await self._bulk.run(partial(read_states, self.keys, dict.fromkeys(meters), whole=True))

    async def save(
        self, updates: Mapping[str, StateUpdate], fence: Fence | None = None, also: Sequence[RedisCommand] = ()
    ) -> set[str]:
        """Save the updates atomically, with the commands `also`. Return the meters left out for a version conflict."""
        if not updates:
            return set()
        renewal = fence.renew_token() if fence else []
        with as_store_errors():
            conflicts = await self._bulk.run(partial(write, self.keys, updates, [*renewal, *also]))
        for meter, update in updates.items():
            if update.change and meter not in conflicts:
                self._cache.note(update.loaded, update.change)
        return conflicts

    async def heads(self, meters: Collection[str]) -> dict[str, codec.Head]:
        """Each meter's head alone, or an empty one where it is absent or damaged."""
        with as_store_errors():
            return await self._bulk.run(partial(read_heads, self.keys, meters))

    async def read_part(self, meter: str, part: str) -> bytes | None:
        """Fetch one small part alone. The head comes in the same command, so a write cannot fall between them."""
        names = [*codec.HEADING, part.encode()]
        with as_store_errors():
            values: list[Any] = await self.redis.hmget(self.keys.meter(meter), names)
        if not (fields := {name: value for name, value in zip(names, values, strict=True) if value is not None}):
            return None
        head = codec.read_head(fields)
        return codec.read_part(head, part, fields) if part in head.digests else None

    async def blank(self, meters: Collection[str], rewind: Callable[[Pipeline], None]) -> None:
        """Replace states by ones that have had no record. `rewind` goes before and after, so no crash can skip it."""
        fields: Any = codec.changes(codec.Head(), {}, {}).written
        names = list(meters)
        for first in range(0, len(names), BLANKS_AT_ONCE):
            pipeline = self.redis.pipeline(transaction=False)
            with as_store_errors():
                rewind(pipeline)
                for meter in names[first : first + BLANKS_AT_ONCE]:
                    pipeline.delete(self.keys.meter(meter), self.keys.arrays(meter))
                    pipeline.hset(self.keys.meter(meter), mapping=fields)
                rewind(pipeline)
                await pipeline.execute()

    async def meter_count(self) -> int:
        """How many meters the index knows."""
        with as_store_errors():
            return await self.redis.zcard(self.keys.index)

    async def meter_ids(self, after: str = "", most: int = 1000) -> list[str]:
        """A page of all meters' ids, in the order of their UTF-8 bytes. Pass its last id to get the next page."""
        with as_store_errors():
            ids: Any = await self.redis.zrangebylex(self.keys.index, f"({after}", "+", start=0, num=most)
        return [each.decode() for each in ids]

    async def meters_of(self, partitions: Collection[int], key_partitions: int) -> list[str]:
        """The ids of these partitions' meters."""
        meters, after = list[str](), ""
        while page := await self.meter_ids(after, IDS_AT_ONCE):
            meters += [meter for meter in page if key_partition(meter, key_partitions) in partitions]
            after = page[-1]
        return meters

    async def listed_times(self, key: str, meters: list[str]) -> list[float | None]:
        """Each meter's score in a sorted set, if it is there."""
        with as_store_errors():
            scores: Any = await self.redis.zmscore(key, meters) if meters else []
        return list(scores)

    async def indexed(self, meters: list[str]) -> list[str]:
        """Those of the meters that the index knows."""
        scores = await self.listed_times(self.keys.index, meters)
        return [meter for meter, score in zip(meters, scores, strict=True) if score is not None]

    async def lacking_a_key(self, meters: list[str]) -> list[str]:
        """Those of the meters that have no state, or have lost the string with its arrays. No part is fetched."""
        lacking = []
        for first in range(0, len(meters), IDS_AT_ONCE):
            some = meters[first : first + IDS_AT_ONCE]
            keys = [key for meter in some for key in (self.keys.meter(meter), self.keys.arrays(meter))]
            with as_store_errors():
                positions: Any = await self.redis.eval(_LACKING_A_KEY, len(keys), *keys, codec.FORMAT)
            lacking += [some[position] for position in positions]
        return lacking

    async def overdue(self, partitions: Collection[int], now: float, most: int) -> dict[str, int]:
        """The meters that have been due the longest, each with the partition that lists it."""
        pipeline = self.redis.pipeline(transaction=False)
        with as_store_errors():
            for partition in partitions:
                pipeline.zrangebyscore(self.keys.due(partition), "-inf", now, start=0, num=most, withscores=True)
            answers = zip(partitions, await pipeline.execute(), strict=True)
        found = sorted((at, meter, partition) for partition, listed in answers for meter, at in listed)
        return {meter.decode(): partition for _, meter, partition in found[:most]}

    async def move_due(self, moves: Mapping[str, tuple[int, int]], at: float) -> None:
        """Move overdue meters from one partition's set to another's, as a new partition count calls for."""
        pipeline = self.redis.pipeline(transaction=False)
        with as_store_errors():
            for meter, (old, new) in moves.items():
                pipeline.zadd(self.keys.due(new), {meter: at}, lt=True)
                pipeline.zrem(self.keys.due(old), meter)
            await pipeline.execute()

    async def ping(self) -> None:
        """Raise unless the server answers."""
        with as_store_errors():
            await self.redis.ping()


@contextlib.asynccontextmanager
async def open_store(
    url: str, prefix: str, cache_bytes: int, options: Mapping[str, Any] | None = None
) -> AsyncIterator[StateStore]:
    """Connect with `redis_options`, failing at once if the server is not there. Later outages are retried a while."""
    await check_server(url, options or {})
    async with connect(url, options or {}) as redis:
        with open_bulk(url, options or {}) as bulk:
            yield StateStore(redis, bulk, prefix, cache_bytes)
