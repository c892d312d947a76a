"""Load and save the meters' states in Redis or Valkey, a round of meters at a time."""

import contextlib
from collections import OrderedDict
from collections.abc import AsyncIterator, Callable, Collection, Iterable, Mapping
from functools import partial
from typing import Any

from redis.asyncio import Redis
from redis.asyncio.client import Pipeline
from redis.exceptions import ResponseError

from stream_app.worker.store import codec
from stream_app.worker.store.checkpoint import Fence
from stream_app.worker.store.codec import Fields, StateChange
from stream_app.worker.store.connection import (
    BulkClient,
    RedisCommand,
    RedisKeys,
    as_store_errors,
    check_server,
    connect,
    open_bulk,
)
from stream_app.worker.store.writing import StateUpdate, StoredState, write

BLANKS_AT_ONCE = 1000
# An allowance in the cache for the Python objects around a state's bytes.
OVERHEAD_BYTES = 2048
# What a key that is not a hash is read as. It fails the checks, like any other damage.
_NOT_A_HASH = {b"head": b""}


class StateCache:
    """The states of the meters that were saved last, up to a number of bytes.

    A state is kept only from its second save within that reach. So a fleet too large for the cache, which would never
    be found in it, takes up none.
    """

    def __init__(self, most_bytes: int) -> None:
        self._room = most_bytes
        self._states: OrderedDict[str, tuple[Fields | None, int]] = OrderedDict()

    def get(self, meter: str) -> Fields | None:
        """The state as this worker saved it, which another may have replaced since."""
        fields, _ = self._states.get(meter, (None, 0))
        return fields

    def note(self, meter: str, before: Fields, change: StateChange) -> None:
        """Take in a change that has been saved."""
        previous = self._states.pop(meter, None)
        size = change.state_bytes + OVERHEAD_BYTES
        self._states[meter] = change.applied_to(before) if previous else None, size
        self._room += (previous[1] if previous else 0) - size
        while self._room < 0:
            _, (_, freed) = self._states.popitem(last=False)
            self._room += freed


class StateStore:
    """The meters' states, with the index of their ids and the sets of their due times. Use `open_store` to get one."""

    def __init__(self, redis: Redis, bulk: BulkClient, prefix: str, cache_bytes: int) -> None:
        self.redis = redis
        self.keys = RedisKeys(prefix)
        self._bulk = bulk
        self._cache = StateCache(cache_bytes)

    async def load(self, meters: Iterable[str]) -> dict[str, StoredState]:
        """Return each meter's current state. A cached one counts only if Redis still has its version."""
        found = {meter: self._cache.get(meter) for meter in meters}
        cached = {meter: fields for meter, fields in found.items() if fields}
        versions = await self._read([(b"HGET", self.keys.meter(meter), b"version") for meter in cached])
        pairs = zip(cached.items(), versions, strict=True)
        current = {meter: fields for (meter, fields), version in pairs if version == fields[b"version"]}
        missing = [meter for meter in found if meter not in current]
        for meter, fields in zip(missing, await self._read_hashes(missing), strict=True):
            codec.refuse_newer(fields)
            current[meter] = fields
        return {meter: StoredState(self.keys.meter(meter), current[meter]) for meter in found}

    async def save(self, updates: Mapping[str, StateUpdate], fence: Fence | None = None) -> set[str]:
        """Save the updates atomically. Return the meters with a version conflict, which are left as they are."""
        if not updates:
            return set()
        renewal = fence.renew_token() if fence else []
        with as_store_errors():
            conflicts = await self._bulk.run(partial(write, self.keys, updates, renewal))
        for meter, update in updates.items():
            if update.change and meter not in conflicts:
                self._cache.note(meter, update.loaded.fields, update.change)
        return conflicts

    async def heads(self, meters: Collection[str]) -> dict[str, codec.Head]:
        """Each meter's head alone, or an empty one where it is absent or damaged."""
        answers = await self._read([(b"HMGET", self.keys.meter(meter), *codec.HEADING) for meter in meters])
        headings = ({name: it for name, it in zip(codec.HEADING, each or (), strict=False) if it} for each in answers)
        return dict(zip(meters, map(codec.salvage_head, headings), strict=True))

    async def read_fields(self, meter: str) -> dict[bytes, bytes]:
        """Fetch a whole state, leaving the cache as it is."""
        return (await self._read_hashes([meter]))[0]

    async def read_part(self, meter: str, part: str) -> bytes | None:
        """Fetch one part alone. The head comes in the same command, so a write cannot fall between them."""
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
                    pipeline.delete(self.keys.meter(meter))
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

    async def indexed(self, meters: list[str]) -> list[str]:
        """Those of the meters that the index knows."""
        with as_store_errors():
            scores: Any = await self.redis.zmscore(self.keys.index, meters) if meters else []
        return [meter for meter, score in zip(meters, scores, strict=True) if score is not None]

    async def absent(self, meters: list[str]) -> list[str]:
        """Those of the meters that have no state."""
        pipeline = self.redis.pipeline(transaction=False)
        with as_store_errors():
            for meter in meters:
                pipeline.exists(self.keys.meter(meter))
            return [meter for meter, exists in zip(meters, await pipeline.execute(), strict=True) if not exists]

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

    async def _read_hashes(self, meters: list[str]) -> list[dict[bytes, bytes]]:
        answers = await self._read([(b"HGETALL", self.keys.meter(meter)) for meter in meters])
        return [_as_fields(answer) for answer in answers]

    async def _read(self, commands: list[RedisCommand]) -> list[Any]:
        """The answers, with None for each key that is not a hash."""
        with as_store_errors():
            answers = await self._bulk.send(commands)
            for number, answer in enumerate(answers):
                if isinstance(answer, ResponseError):
                    if "WRONGTYPE" not in str(answer):
                        raise answer
                    answers[number] = None
        return answers


@contextlib.asynccontextmanager
async def open_store(
    url: str, prefix: str, cache_bytes: int, options: Mapping[str, Any] | None = None
) -> AsyncIterator[StateStore]:
    """Connect with `redis_options`, failing at once if the server is not there. Later outages are retried a while."""
    await check_server(url, options or {})
    async with connect(url, options or {}) as redis:
        with open_bulk(url, options or {}) as bulk:
            yield StateStore(redis, bulk, prefix, cache_bytes)


def _as_fields(answer: dict[bytes, bytes] | list[bytes] | None) -> dict[bytes, bytes]:
    """The older protocol answers with a list."""
    if isinstance(answer, list):
        return dict(zip(answer[::2], answer[1::2], strict=True))
    return _NOT_A_HASH if answer is None else answer
