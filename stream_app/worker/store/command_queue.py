"""The embedded service's stand-in for a topic of commands: a list in its store, `PREFIX:commands`.

It holds those that need the meter's settings, which only the service knows. A command stays listed until it has been
applied, so one that is given to a stopped service waits for its next start.
"""

from typing import Any

from stream_app.worker.store.failures import as_store_errors
from stream_app.worker.store.states import StateStore


class CommandQueue:
    """Encoded commands, oldest first."""

    def __init__(self, store: StateStore) -> None:
        self._redis: Any = store.redis
        self._key = store.keys.commands

    async def add(self, *commands: bytes) -> None:
        with as_store_errors():
            await self._redis.rpush(self._key, *commands)

    async def after(self, count: int) -> list[bytes]:
        """All but the first `count`."""
        with as_store_errors():
            return list(await self._redis.lrange(self._key, count, -1))

    async def remove_first(self, count: int) -> None:
        with as_store_errors():
            await self._redis.ltrim(self._key, count, -1)
