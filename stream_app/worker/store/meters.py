"""Meters' states in Redis or Valkey. A round of meters is read in one round trip, and written in one step."""

import contextlib
from collections.abc import AsyncIterator, Callable, Collection, Iterable, Mapping
from functools import partial
from typing import Any

from redis.asyncio import Redis
from redis.asyncio.client import Pipeline
from redis.exceptions import ResponseError

from stream_app.errors import LoadstreamError
from stream_app.worker.store import codec
from stream_app.worker.store.bulk import Bulk, Command, open_bulk
from stream_app.worker.store.cache import Cache
from stream_app.worker.store.connection import check_server, connect
from stream_app.worker.store.errors import NewerStateError, reported
from stream_app.worker.store.keys import Keys
from stream_app.worker.store.state import State
from stream_app.worker.store.writing import write

BLANKS_AT_ONCE = 1000
# What a key that is not a hash is read as. It fails the checks, like any other damage.
_NOT_A_HASH = {b"head": b""}


class Store:
    """Loads and saves states through a cache. Use `open_store` to get one."""

    def __init__(self, redis: Redis, bulk: Bulk, prefix: str, cache_bytes: int) -> None:
        self.redis, self.keys = redis, Keys(prefix)
        self._bulk, self._cache = bulk, Cache(cache_bytes)

    async def load(self, meters: Iterable[str]) -> dict[str, State]:
        """Return each meter's current state. Cached fields count only if the store still has their version."""
        found = {meter: self._cache.get(meter) for meter in meters}
        cached = {meter: fields for meter, fields in found.items() if fields}
        versions = await self._read([(b"HGET", self.keys.meter(meter), b"version") for meter in cached])
        pairs = zip(cached.items(), versions, strict=True)
        current = {meter: fields for (meter, fields), version in pairs if version == fields[b"version"]}
        missing = [meter for meter in found if meter not in current]
        current.update(zip(missing, map(_refusing_newer, await self._read_hashes(missing)), strict=True))
        return {meter: State(self.keys.meter(meter), current[meter]) for meter in found}

    async def heads(self, meters: Collection[str]) -> dict[str, codec.Head]:
        """Each meter's head alone, or an empty one where it is absent or damaged."""
        answers = await self._read([(b"HMGET", self.keys.meter(meter), *codec.HEADING) for meter in meters])
        headings = ({name: it for name, it in zip(codec.HEADING, each or (), strict=False) if it} for each in answers)
        return dict(zip(meters, (codec.salvage_head(_refusing_newer(each)) for each in headings), strict=True))

    async def admit(self, states: Mapping[str, State], most_meters: int) -> int:
        """Mark the new meters that there is no room for, and count the others.

        Workers that admit at once can each fill the same room.
        """
        new = [state for state in states.values() if state.is_absent]
        room = max(most_meters - await self.meter_count(), 0) if new else 0
        for state in new[room:]:
            state.is_over_limit = True
        return min(len(new), room)

    async def listed(self, meters: list[str]) -> list[str]:
        """Those of the meters that the index knows."""
        with reported():
            scores: Any = await self.redis.zmscore(self.keys.index, meters) if meters else []
        return [meter for meter, score in zip(meters, scores, strict=True) if score is not None]

    async def absent(self, meters: list[str]) -> list[str]:
        """Those of the meters that have no state."""
        pipeline = self.redis.pipeline(transaction=False)
        with reported():
            for meter in meters:
                pipeline.exists(self.keys.meter(meter))
            return [meter for meter, exists in zip(meters, await pipeline.execute(), strict=True) if not exists]

    async def blank(self, meters: Collection[str], rewind: Callable[[Pipeline], None]) -> None:
        """Replace states by ones that have had no record. `rewind` goes before and after, so no crash can skip it."""
        fields: Any = codec.changes(codec.Head(), {}, {}).written
        names = list(meters)
        for first in range(0, len(names), BLANKS_AT_ONCE):
            pipeline = self.redis.pipeline(transaction=False)
            with reported():
                rewind(pipeline)
                for meter in names[first : first + BLANKS_AT_ONCE]:
                    pipeline.delete(self.keys.meter(meter))
                    pipeline.hset(self.keys.meter(meter), mapping=fields)
                rewind(pipeline)
                await pipeline.execute()

    async def save(self, states: Mapping[str, State], sign: Callable[[], list[Command]] = list) -> set[str]:
        """Write the changes and due times, and return the meters that somebody else has written since their loading.

        The commands that `sign` gives are part of the same transaction.
        """
        if not (states := {meter: state for meter, state in states.items() if state.change or state.due}):
            return set()
        with reported():
            overtaken = await self._bulk.converse(partial(write, self.keys, states, sign()))
        for meter, state in states.items():
            if state.change and meter not in overtaken:
                self._cache.note(meter, state.fields, state.change)
        return overtaken

    async def overdue(self, partitions: Collection[int], now: float, most: int) -> dict[str, int]:
        """The meters that have been due the longest, each with the partition that lists it."""
        pipeline = self.redis.pipeline(transaction=False)
        with reported():
            for number in partitions:
                pipeline.zrangebyscore(self.keys.due(number), "-inf", now, start=0, num=most, withscores=True)
            answers = zip(partitions, await pipeline.execute(), strict=True)
        found = sorted((at, meter, number) for number, listed in answers for meter, at in listed)
        return {meter.decode(): number for _, meter, number in found[:most]}

    async def move_due(self, moves: Mapping[str, tuple[int, int]], at: float) -> None:
        """Move overdue meters from one partition's list to another's, as a new partition count calls for."""
        pipeline = self.redis.pipeline(transaction=False)
        with reported():
            for meter, (old, new) in moves.items():
                pipeline.zadd(self.keys.due(new), {meter: at}, lt=True)
                pipeline.zrem(self.keys.due(old), meter)
            await pipeline.execute()

    async def meter_count(self) -> int:
        """How many meters the index knows."""
        with reported():
            return await self.redis.zcard(self.keys.index)

    async def meter_ids(self, after: str = "", most: int = 1000) -> list[str]:
        """A page of all meters' ids, in the order of their UTF-8 bytes. Pass its last id to get the next page."""
        with reported():
            ids: Any = await self.redis.zrangebylex(self.keys.index, f"({after}", "+", start=0, num=most)
        return [each.decode() for each in ids]

    async def read_fields(self, meter: str) -> dict[bytes, bytes]:
        """Fetch a whole state, leaving the cache as it is."""
        return (await self._read_hashes([meter]))[0]

    async def read_part(self, meter: str, part: str) -> bytes | None:
        """Fetch one part alone. The head comes in the same command, so a write cannot fall between them."""
        names = [*codec.HEADING, part.encode()]
        with reported():
            values: list[Any] = await self.redis.hmget(self.keys.meter(meter), names)
        if not (fields := {name: value for name, value in zip(names, values, strict=True) if value is not None}):
            return None
        head = codec.read_head(fields)
        return codec.read_part(head, part, fields) if part in head.digests else None

    async def ping(self) -> None:
        """Raise unless the server answers."""
        with reported():
            await self.redis.ping()

    async def _read_hashes(self, meters: list[str]) -> list[dict[bytes, bytes]]:
        return [
            _as_fields(answer)
            for answer in await self._read([(b"HGETALL", self.keys.meter(meter)) for meter in meters])
        ]

    async def _read(self, commands: list[Command]) -> list[Any]:
        """The answers, with None for each key that is not a hash."""
        with reported():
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
) -> AsyncIterator[Store]:
    """Connect with `redis_options`, failing at once if the server is not there. Later outages are retried a while."""
    await check_server(url, options or {})
    async with connect(url, options or {}) as redis:
        with open_bulk(url, options or {}) as bulk:
            yield Store(redis, bulk, prefix, cache_bytes)


def _as_fields(answer: dict[bytes, bytes] | list[bytes] | None) -> dict[bytes, bytes]:
    """The older protocol answers with a list."""
    if isinstance(answer, list):
        return dict(zip(answer[::2], answer[1::2], strict=True))
    return _NOT_A_HASH if answer is None else answer


def _refusing_newer(fields: codec.Fields) -> codec.Fields:
    try:
        codec.refuse_newer(fields)
    except LoadstreamError as error:
        raise NewerStateError(str(error)) from None
    return fields
