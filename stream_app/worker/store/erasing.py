"""Delete all that Redis holds of a meter."""

import asyncio
import re
from typing import Any

from stream_app.worker.store.alerts import forget_alerts
from stream_app.worker.store.failures import as_store_errors
from stream_app.worker.store.states import StateStore

SCAN_KEYS = 10_000
POLL_SECONDS = 0.05

# KEYS: the hash and the arrays key, then sorted sets that list the meter. ARGV: the meter, and its version or nothing.
_DELETE = """
if ARGV[2] and redis.call('HGET', KEYS[1], 'version') ~= ARGV[2] then return end
redis.call('DEL', KEYS[1], KEYS[2])
for i = 3, #KEYS do redis.call('ZREM', KEYS[i], ARGV[1]) end
"""


async def delete_state(store: StateStore, meter: str, partition: int, version: bytes | None = None) -> None:
    """Delete the state with its head, and the meter's alerts. Given a version, a state with any other is kept."""
    keys = store.keys
    names = keys.meter(meter), keys.arrays(meter), keys.index, keys.due(partition), keys.wanting_weather
    with as_store_errors():
        await store.redis.eval(_DELETE, len(names), *names, meter, *([version] if version else []))
    await forget_alerts(store, meter)


async def delete_own_weather(store: StateStore, prefix: str, meter: str) -> None:
    """Delete the station that has the meter's id, and the fetcher's note of the meter."""
    redis: Any = store.redis
    own_day = re.compile(rb"%b:weather:-?\d+:%b" % (re.escape(prefix.encode()), re.escape(meter.encode())))
    with as_store_errors():
        if await redis.hexists(f"{prefix}:weather:stations", meter):
            async for key in redis.scan_iter(f"{prefix}:weather:*", SCAN_KEYS):
                if own_day.fullmatch(key):
                    await redis.delete(key)
            await redis.hdel(f"{prefix}:weather:stations", meter)
        for place, example in (await redis.hgetall(store.keys.fetch("examples"))).items():
            if example == meter.encode():
                await redis.hdel(store.keys.fetch("examples"), place)


async def rewrite_append_only_file(store: StateStore) -> None:
    """Have the embedded store write its file anew, without what has been deleted."""
    with as_store_errors():
        await _await_rewrite(store)
        await store.redis.bgrewriteaof()
        await _await_rewrite(store)


async def _await_rewrite(store: StateStore) -> None:
    while True:
        info = await store.redis.info("persistence")
        if not info["aof_rewrite_in_progress"] and not info["aof_rewrite_scheduled"]:
            return
        await asyncio.sleep(POLL_SECONDS)
