"""Meters' states in Redis or Valkey. Every command touches one key, and a batch's commands share a round trip."""

import asyncio
import contextlib
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Collection, Iterable, Iterator, Mapping
from itertools import chain
from typing import Any

from redis.asyncio import Redis
from redis.asyncio.client import Pipeline
from redis.exceptions import RedisError, ResponseError

from stream_app.errors import LoadstreamError
from stream_app.worker import pages
from stream_app.worker.cache import Cache, Due, State
from stream_app.worker.redis_client import check_server, connect

ANSWER_SECONDS = 3
BLANKS_AT_ONCE = 1000
# What a key that is not a hash is read as. It fails the checks, like any other damage.
_NOT_A_HASH = {b"head": b""}

# ARGV: the version loaded, the new one, the number of fields to drop, those fields, then fields and their values.
# Finding the new version in place means that this very write is being sent again after a lost answer.
_WRITE = """
local stored = redis.call('HGET', KEYS[1], 'version') or ''
if stored == ARGV[2] then return 1 end
if stored ~= ARGV[1] then return 0 end
local last_dropped = 3 + tonumber(ARGV[3])
for i = last_dropped + 1, #ARGV, 2 do redis.call('HSET', KEYS[1], ARGV[i], ARGV[i + 1]) end
for i = 4, last_dropped do redis.call('HDEL', KEYS[1], ARGV[i]) end
return 1
"""


class StoreError(LoadstreamError):
    """The server has failed, which is no meter's fault."""


class NewerStateError(LoadstreamError):
    """A later release has written to the store."""


class Store:
    """Loads and saves states through a cache. Use `open_store` to get one."""

    def __init__(self, redis: Redis, prefix: str, cache_bytes: int) -> None:
        self.redis = redis
        self._prefix, self._index = prefix, f"{prefix}:meters"
        self._cache = Cache(cache_bytes)
        self._write = redis.register_script(_WRITE)

    def key(self, meter: str) -> str:
        """The key of a meter's hash."""
        return f"{self._prefix}:meter:{meter}"

    def alerts_key(self, meter: str | None = None) -> str:
        """The key of a meter's recent alerts, or else of the fleet's."""
        return f"{self._prefix}:alerts" if meter is None else f"{self._prefix}:alerts:{meter}"

    async def load(self, meters: Iterable[str]) -> dict[str, State]:
        """Return each meter's current state. A cached one counts only if the store still has its version."""
        cached = {meter: self._cache.take(meter) for meter in meters}
        candidates = {meter: state for meter, state in cached.items() if state}
        pipeline = self.redis.pipeline(transaction=False)
        with reported():
            for state in candidates.values():
                pipeline.hget(state.key, "version")
            versions = zip(candidates.items(), await _read(pipeline), strict=True)
            states = {meter: state for (meter, state), version in versions if version == state.version}
            missing = [meter for meter in cached if meter not in states]
            for meter in missing:
                pipeline.hgetall(self.key(meter))
            for meter, answer in zip(missing, await _read(pipeline), strict=True):
                fields = _refusing_newer(_NOT_A_HASH if answer is None else answer)
                states[meter] = State(self.key(meter), fields.get(b"version", b""), fields)
        return states

    async def heads(self, meters: Collection[str]) -> dict[str, pages.Head]:
        """Each meter's head alone, or an empty one where it is absent or damaged."""
        pipeline = self.redis.pipeline(transaction=False)
        with reported():
            for meter in meters:
                pipeline.hmget(self.key(meter), pages.HEADING)
            answers = await _read(pipeline)
        headings = ({name: it for name, it in zip(pages.HEADING, each or (), strict=False) if it} for each in answers)
        return dict(zip(meters, (pages.salvage_head(_refusing_newer(each)) for each in headings), strict=True))

    async def admit(self, states: Mapping[str, State], most_meters: int) -> None:
        """Mark the new meters that there is no room for. Workers that admit at once can each fill the same room."""
        if new := [state for state in states.values() if state.is_absent]:
            with reported():
                room = most_meters - await self.redis.zcard(self._index)
            for state in new[max(room, 0) :]:
                state.is_over_limit = True

    async def listed(self, meters: list[str]) -> list[str]:
        """Those of the meters that the index knows."""
        with reported():
            scores: Any = await self.redis.zmscore(self._index, meters) if meters else []
        return [meter for meter, score in zip(meters, scores, strict=True) if score is not None]

    async def absent(self, meters: list[str]) -> list[str]:
        """Those of the meters that have no state."""
        pipeline = self.redis.pipeline(transaction=False)
        with reported():
            for meter in meters:
                pipeline.exists(self.key(meter))
            return [meter for meter, exists in zip(meters, await pipeline.execute(), strict=True) if not exists]

    async def blank(self, meters: Collection[str], rewind: Callable[[Pipeline], None]) -> None:
        """Replace states by ones that have had no record. `rewind` goes before and after, so no crash can skip it."""
        fields: Any = pages.changes(pages.Head(), {}, {}).written
        names = list(meters)
        for first in range(0, len(names), BLANKS_AT_ONCE):
            pipeline = self.redis.pipeline(transaction=False)
            with reported():
                rewind(pipeline)
                for meter in names[first : first + BLANKS_AT_ONCE]:
                    pipeline.delete(self.key(meter))
                    pipeline.hset(self.key(meter), mapping=fields)
                rewind(pipeline)
                await pipeline.execute()

    async def save(self, states: Mapping[str, State], sign: Callable[[Pipeline], None] = lambda _: None) -> set[str]:
        """Write each change atomically, and return the meters that somebody else has written since they were loaded.

        `sign` may add commands, which follow the writes on the same connection.
        """
        changed = [(meter, state, state.change) for meter, state in states.items() if state.change]
        pipeline = self.redis.pipeline(transaction=False)
        dues = {meter: state.due for meter, state in states.items() if state.due}
        with reported():
            # The indexes are ahead of the states, so a crash can leave a meter due too early but never too late.
            unlisted = ((meter, change) for meter, state, change in changed if not state.version or state.head.removed)
            if new := [meter for meter, change in unlisted if not change.head.removed]:
                pipeline.zadd(self._index, dict.fromkeys(new, 0))
            for key, times in self._due_times(dues).items():
                pipeline.zadd(key, times, lt=True)
            indexed = len(pipeline)
            for _, state, change in changed:
                fields = chain(change.dropped, chain.from_iterable(change.written.items()))
                await self._write([state.key], [state.version, change.version, len(change.dropped), *fields], pipeline)
            sign(pipeline)
            outcomes = (await pipeline.execute())[indexed : indexed + len(changed)]
        overtaken = set()
        for (meter, state, change), written in zip(changed, outcomes, strict=True):
            if written:
                saved = State(state.key, change.version, head=change.head, meter=state.meter)
                self._cache.put(meter, saved, change.state_bytes)
            else:
                overtaken.add(meter)
        await self._set_due({meter: due for meter, due in dues.items() if meter not in overtaken})
        heads = ((meter, state.change.head if state.change else state.head) for meter, state in states.items())
        if removed := [meter for meter, head in heads if head.removed and meter not in overtaken]:
            with reported():
                await self.redis.zrem(self._index, *removed)
                await self.redis.delete(*map(self.alerts_key, removed))
        return overtaken

    async def overdue(self, partitions: Collection[int], now: float, most: int) -> dict[str, int]:
        """The meters that have been due the longest, each with the partition that lists it."""
        pipeline = self.redis.pipeline(transaction=False)
        with reported():
            for number in partitions:
                pipeline.zrangebyscore(self._due_key(number), "-inf", now, start=0, num=most, withscores=True)
            answers = zip(partitions, await pipeline.execute(), strict=True)
        found = sorted((at, meter, number) for number, listed in answers for meter, at in listed)
        return {meter.decode(): number for _, meter, number in found[:most]}

    async def move_due(self, moves: Mapping[str, tuple[int, int]], at: float) -> None:
        """Move overdue meters from one partition's list to another's, as a new partition count calls for."""
        pipeline = self.redis.pipeline(transaction=False)
        with reported():
            for meter, (old, new) in moves.items():
                pipeline.zadd(self._due_key(new), {meter: at}, lt=True)
                pipeline.zrem(self._due_key(old), meter)
            await pipeline.execute()

    async def meter_count(self) -> int:
        """How many meters the index knows."""
        with reported():
            return await self.redis.zcard(self._index)

    async def meter_ids(self, after: str = "", most: int = 1000) -> list[str]:
        """A page of all meters' ids, in the order of their UTF-8 bytes. Pass its last id to get the next page."""
        with reported():
            ids: Any = await self.redis.zrangebylex(self._index, f"({after}", "+", start=0, num=most)
        return [each.decode() for each in ids]

    async def read_fields(self, meter: str) -> dict[bytes, bytes]:
        """Fetch a whole state, leaving the cache as it is."""
        pipeline = self.redis.pipeline(transaction=False)
        pipeline.hgetall(self.key(meter))
        with reported():
            [fields] = await _read(pipeline)
        return _NOT_A_HASH if fields is None else fields

    async def read_part(self, meter: str, part: str) -> bytes | None:
        """Fetch one part alone. The head comes in the same command, so a write cannot fall between them."""
        count = 4
        while True:
            names = [*pages.HEADING, *pages.page_names(part, count)]
            with reported():
                values: list[Any] = await self.redis.hmget(self.key(meter), names)
            fields = {name: value for name, value in zip(names, values, strict=True) if value is not None}
            if not fields:
                return None
            head = pages.read_head(fields)
            if pages.page_count(head, part) <= count:
                return pages.read_part(head, part, fields) if part in head.digests else None
            count = pages.page_count(head, part)

    async def ping(self) -> None:
        """Raise unless the server answers."""
        with reported():
            await self.redis.ping()

    def _due_key(self, partition: int) -> str:
        return f"{self._prefix}:due:{partition}"

    def _due_times(self, dues: Mapping[str, Due]) -> dict[str, dict[str, float]]:
        times: dict[str, dict[str, float]] = defaultdict(dict)
        for meter, due in dues.items():
            if due.at is not None:
                times[self._due_key(due.home)][meter] = due.at
        return times

    async def _set_due(self, dues: Mapping[str, Due]) -> None:
        never = defaultdict(list)
        for meter, due in dues.items():
            if due.at is None:
                never[self._due_key(due.home)].append(meter)
        pipeline = self.redis.pipeline(transaction=False)
        with reported():
            for key, times in self._due_times(dues).items():
                pipeline.zadd(key, times)
            for key, meters in never.items():
                pipeline.zrem(key, *meters)
            await pipeline.execute()


@contextlib.asynccontextmanager
async def open_store(
    url: str, prefix: str, cache_bytes: int, options: Mapping[str, Any] | None = None
) -> AsyncIterator[Store]:
    """Connect with `redis_options`, failing at once if the server is not there. Later outages are retried a while."""
    await check_server(url, options or {})
    async with connect(url, options or {}) as redis:
        yield Store(redis, prefix, cache_bytes)


async def _read(pipeline: Pipeline) -> list[Any]:
    """The answers, with None for each key that is not a hash."""
    answers = await pipeline.execute(raise_on_error=False)
    for number, answer in enumerate(answers):
        if isinstance(answer, ResponseError):
            if "WRONGTYPE" not in str(answer):
                raise answer
            answers[number] = None
    return answers


def _refusing_newer(fields: pages.Fields) -> pages.Fields:
    try:
        pages.refuse_newer(fields)
    except LoadstreamError as error:
        raise NewerStateError(str(error)) from None
    return fields


@contextlib.asynccontextmanager
async def promptly() -> AsyncIterator[None]:
    """Give up on the store before a request's sender would."""
    try:
        async with asyncio.timeout(ANSWER_SECONDS):
            yield
    except TimeoutError:
        raise LoadstreamError("the state store is not answering; check that it is up") from None


@contextlib.contextmanager
def reported() -> Iterator[None]:
    """Turn the client's errors into one that a user can act on."""
    try:
        yield
    except RedisError as error:
        # A pipeline's error starts by quoting the command, pages and all.
        cause = str(error).rpartition("caused error: ")[2]
        raise StoreError(f"the state store failed ({cause}); check that it is up and has memory") from None
