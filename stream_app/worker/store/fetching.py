"""What the weather fetcher keeps in Redis, so that any worker can take over its schedule and its count of calls."""

import time
import uuid
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import msgspec

from stream_app.fetching.limits import Usage
from stream_app.worker.store.failures import as_store_errors
from stream_app.worker.store.states import StateStore
from stream_app.worker.store.waiting_lists import unlist

# ARGV: the holder, and the milliseconds that it wants the lease for. For none, it gives the lease up.
_HOLD = """
if (redis.call('GET', KEYS[1]) or ARGV[1]) ~= ARGV[1] then return 0 end
if ARGV[2] == '0' then redis.call('DEL', KEYS[1]) else redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2]) end
return 1
"""


class FetchStore:
    """The keys under `PREFIX:fetch`. docs/architecture.md says what each holds. Losing them only costs calls."""

    def __init__(self, states: StateStore) -> None:
        self._redis: Any = states.redis
        self._key, self._wanted = states.keys.fetch, states.keys.wanting_weather
        self._holder = uuid.uuid4().hex

    async def hold_lease(self, seconds: float) -> bool:
        """Become or stay the one worker that fetches, unless another is. With no seconds, stop being it."""
        with as_store_errors():
            return bool(await self._redis.eval(_HOLD, 1, self._key("lease"), self._holder, round(seconds * 1000)))

    async def usage(self, server: str) -> Usage:
        with as_store_errors():
            stored = await self._redis.hget(self._key("usage"), server)
        try:
            return msgspec.json.decode(stored or b"{}", type=Usage)
        except msgspec.DecodeError:
            return Usage()

    async def save_usage(self, server: str, usage: Usage) -> None:
        with as_store_errors():
            await self._redis.hset(self._key("usage"), server, msgspec.json.encode(usage))

    async def forecast_times(self) -> dict[str, int]:
        """When each place's forecast was last fetched."""
        with as_store_errors():
            stored = await self._redis.hgetall(self._key("forecasts"))
        return {place.decode(): int(second) for place, second in stored.items()}

    async def note_forecasts(self, times: Mapping[str, int]) -> None:
        with as_store_errors():
            await self._redis.hset(self._key("forecasts"), mapping=times)

    async def past_days(self, place: str, seconds: int) -> set[int]:
        """The days of a place's past that have been fetched within the last so many seconds."""
        with as_store_errors():
            stored = await self._redis.zrangebyscore(self._key(f"past:{place}"), time.time() - seconds, "+inf")
        return set(map(int, stored))

    async def note_past_days(self, place: str, days: Collection[int], seconds: int) -> None:
        key = self._key(f"past:{place}")
        with as_store_errors():
            await self._redis.pipeline().zadd(key, dict.fromkeys(days, time.time())).expire(key, seconds).execute()

    async def example_meters(self) -> list[str]:
        """A meter of each place that only a combination of the settings' globs gives."""
        with as_store_errors():
            return [meter.decode() for meter in await self._redis.hvals(self._key("examples"))]

    async def note_example_meter(self, place: str, meter: str) -> None:
        with as_store_errors():
            await self._redis.hset(self._key("examples"), place, meter)

    async def wanting_weather(self, most: int) -> dict[str, float]:
        """The meters whose turn it is to have their histories looked at, each with the time that it is listed for."""
        with as_store_errors():
            listed = await self._redis.zrangebyscore(self._wanted, "-inf", time.time(), 0, most, withscores=True)
        return {meter.decode(): at for meter, at in listed}

    async def postpone(self, times: Mapping[str, float]) -> None:
        with as_store_errors():
            if times:
                await self._redis.zadd(self._wanted, times, gt=True)

    async def unlist(self, listed: Iterable[tuple[str, float]]) -> None:
        await unlist(self._redis, self._wanted, listed)
