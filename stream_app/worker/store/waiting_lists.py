"""Sorted sets of meters that wait for something, each by the time at which its turn comes."""

from collections.abc import Iterable
from typing import Any

from redis.asyncio import Redis

from stream_app.worker.store.failures import as_store_errors

# ARGV: meters, each with the time that it was listed for. One that has been listed anew stays.
_UNLIST = """
for i = 1, #ARGV, 2 do
    if tonumber(redis.call('ZSCORE', KEYS[1], ARGV[i])) == tonumber(ARGV[i + 1]) then
        redis.call('ZREM', KEYS[1], ARGV[i])
    end
end
"""


async def unlist(redis: Redis, key: str, listed: Iterable[tuple[str | bytes, float]]) -> None:
    """Take off meters that have had their turn, unless they have been listed for another time meanwhile."""
    arguments: Any = [each for pair in listed for each in pair]
    if arguments:
        with as_store_errors():
            await redis.eval(_UNLIST, 1, key, *arguments)
