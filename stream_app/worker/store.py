"""Meters' states in Redis or Valkey. Every command touches one key, and a batch's commands share a round trip."""

import contextlib
import logging
import re
from collections import defaultdict
from collections.abc import AsyncIterator, Collection, Iterable, Iterator, Mapping
from itertools import chain
from typing import Any

from redis.asyncio import BlockingConnectionPool, Redis
from redis.asyncio.retry import Retry
from redis.backoff import ExponentialBackoff
from redis.exceptions import RedisError, ResponseError

from stream_app.errors import LoadstreamError, SettingsError
from stream_app.worker import pages
from stream_app.worker.cache import Cache, Due, State

log = logging.getLogger(__name__)

# About 25 seconds in all, enough for a restart or a failover.
RETRIES = 15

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


class Store:
    """Loads and saves states through a cache. Use `open_store` to get one."""

    def __init__(self, redis: Redis, prefix: str, cache_bytes: int) -> None:
        self._redis = redis
        self._prefix = prefix
        self._cache = Cache(cache_bytes)
        self._write = redis.register_script(_WRITE)

    def key(self, meter: str) -> str:
        """The key of a meter's hash."""
        return f"{self._prefix}:meter:{meter}"

    async def load(self, meters: Iterable[str]) -> dict[str, State]:
        """Return each meter's current state. A cached one counts only if the store still has its version."""
        cached = {meter: self._cache.take(meter) for meter in meters}
        candidates = {meter: state for meter, state in cached.items() if state}
        pipeline = self._redis.pipeline(transaction=False)
        with reported():
            for state in candidates.values():
                pipeline.hget(state.key, "version")
            versions = zip(candidates.items(), await pipeline.execute(), strict=True)
            states = {meter: state for (meter, state), version in versions if version == state.version}
            missing = [meter for meter in cached if meter not in states]
            for meter in missing:
                pipeline.hgetall(self.key(meter))
            for meter, fields in zip(missing, await pipeline.execute(), strict=True):
                pages.refuse_newer(fields)
                states[meter] = State(self.key(meter), fields.get(b"version", b""), fields)
        return states

    async def save(self, states: Mapping[str, State]) -> set[str]:
        """Write each change atomically, and return the meters that somebody else has written since they were loaded."""
        changed = [(meter, state, state.change) for meter, state in states.items() if state.change]
        pipeline = self._redis.pipeline(transaction=False)
        dues = {meter: state.due for meter, state in states.items() if state.due}
        with reported():
            # The indexes are ahead of the states, so a crash can leave a meter due too early but never too late.
            if new := [meter for meter, state, _ in changed if not state.version]:
                pipeline.zadd(f"{self._prefix}:meters", dict.fromkeys(new, 0))
            for key, times in self._due_times(dues).items():
                pipeline.zadd(key, times, lt=True)
            indexed = len(pipeline)
            for _, state, change in changed:
                fields = chain(change.dropped, chain.from_iterable(change.written.items()))
                await self._write([state.key], [state.version, change.version, len(change.dropped), *fields], pipeline)
            outcomes = (await pipeline.execute())[indexed:]
        overtaken = set()
        for (meter, state, change), written in zip(changed, outcomes, strict=True):
            if written:
                saved = State(state.key, change.version, head=change.head, meter=state.meter)
                self._cache.put(meter, saved, change.state_bytes)
            else:
                overtaken.add(meter)
        await self._set_due({meter: due for meter, due in dues.items() if meter not in overtaken})
        return overtaken

    async def overdue(self, partitions: Collection[int], now: float, most: int) -> dict[str, int]:
        """The meters that have been due the longest, each with the partition that lists it."""
        pipeline = self._redis.pipeline(transaction=False)
        with reported():
            for number in partitions:
                pipeline.zrangebyscore(self._due_key(number), "-inf", now, start=0, num=most, withscores=True)
            answers = zip(partitions, await pipeline.execute(), strict=True)
        found = sorted((at, meter, number) for number, listed in answers for meter, at in listed)
        return {meter.decode(): number for _, meter, number in found[:most]}

    async def move_due(self, moves: Mapping[str, tuple[int, int]], at: float) -> None:
        """Move overdue meters from one partition's list to another's, as a new partition count calls for."""
        pipeline = self._redis.pipeline(transaction=False)
        with reported():
            for meter, (old, new) in moves.items():
                pipeline.zadd(self._due_key(new), {meter: at}, lt=True)
                pipeline.zrem(self._due_key(old), meter)
            await pipeline.execute()

    async def meter_ids(self, after: str = "", most: int = 1000) -> list[str]:
        """A page of all meters' ids, in the order of their UTF-8 bytes. Pass its last id to get the next page."""
        with reported():
            ids: Any = await self._redis.zrangebylex(f"{self._prefix}:meters", f"({after}", "+", start=0, num=most)
        return [each.decode() for each in ids]

    async def read_part(self, meter: str, part: str) -> bytes | None:
        """Fetch one part alone. The head comes in the same command, so a write cannot fall between them."""
        count = 4
        while True:
            names = [*pages.HEADING, *pages.page_names(part, count)]
            with reported():
                values: list[Any] = await self._redis.hmget(self.key(meter), names)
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
            await self._redis.ping()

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
        pipeline = self._redis.pipeline(transaction=False)
        with reported():
            for key, times in self._due_times(dues).items():
                pipeline.zadd(key, times)
            for key, meters in never.items():
                pipeline.zrem(key, *meters)
            await pipeline.execute()


@contextlib.asynccontextmanager
async def open_store(url: str, prefix: str, cache_bytes: int) -> AsyncIterator[Store]:
    """Connect, failing at once if the server is not there. Later outages are retried for a while."""
    shown = re.sub(r"(?<=//).*@|^[^/]*@|\?.*", "", url)
    try:
        async with _client(url, retries=0) as probe:
            await probe.ping()
            await _warn_of_eviction(probe)
    except ValueError:
        raise SettingsError(f"{shown} is not a Redis address; write --redis redis://HOST:PORT") from None
    except (RedisError, OSError) as error:
        raise LoadstreamError(f"cannot reach Redis at {shown} ({error}); start it or correct --redis") from None
    async with _client(url, RETRIES) as redis:
        yield Store(redis, prefix, cache_bytes)


def _client(url: str, retries: int) -> Redis:
    retry = Retry(ExponentialBackoff(cap=2, base=0.05), retries)
    pool = BlockingConnectionPool.from_url(url, retry=retry, socket_connect_timeout=5, socket_timeout=60, timeout=None)
    return Redis.from_pool(pool)


async def _warn_of_eviction(redis: Redis) -> None:
    # Some hosted servers do not let clients ask.
    with contextlib.suppress(ResponseError):
        memory = await redis.info("memory")
        if memory.get("maxmemory") and str(memory.get("maxmemory_policy")).startswith("allkeys"):
            log.warning("Redis may evict meters' states when it is full; set its maxmemory-policy to noeviction")


@contextlib.contextmanager
def reported() -> Iterator[None]:
    """Turn the client's errors into one that a user can act on."""
    try:
        yield
    except RedisError as error:
        # A pipeline's error starts by quoting the command, pages and all.
        cause = str(error).rpartition("caused error: ")[2]
        raise StoreError(f"the state store failed ({cause}); check that it is up and has memory") from None
