"""The groups' states in Redis, and what the routes read of them.

`PREFIX:group:NAME` has a group's parts, its latest message of each product, its `row` and its `overview`. All groups of
one partition of their journal are saved together, with how far they have read, which is in `PREFIX:groups:PARTITION`.
That also has the token of the worker that owns them, so no other can save them.
"""

import re
import uuid
from collections.abc import Iterable, Mapping
from typing import Any

import msgspec

from stream_app.groups.overview import Overview
from stream_app.messages.fleet import MeterRow
from stream_app.messages.outgoing import NextDay, NextHour, decoder_of
from stream_app.worker.store.failures import StoreError, as_store_errors
from stream_app.worker.store.states import StateStore

# KEYS: the partition's hash, and then the groups'. ARGV: the token, the position, and then for each part the place of
# its key, its name, and its value, which is empty if it is to be deleted.
_SAVE = """
if redis.call('HGET', KEYS[1], 'owner') ~= ARGV[1] then return 0 end
redis.call('HSET', KEYS[1], 'position', ARGV[2])
for i = 3, #ARGV, 3 do
    local key = KEYS[tonumber(ARGV[i])]
    local name, part = ARGV[i + 1], ARGV[i + 2]
    if part == '' then redis.call('HDEL', key, name) else redis.call('HSET', key, name, part) end
end
return 1
"""


class GroupStore:
    """The groups of one partition, for the worker that owns it."""

    def __init__(self, store: StateStore, journal: str, partition: int) -> None:
        self._redis: Any = store.redis
        self._keys, self._journal, self._key = store.keys, journal, store.keys.groups(partition)
        self._token = uuid.uuid4().hex

    async def take_over(self) -> int:
        """Return the offset up to which the stored groups have had the journal."""
        with as_store_errors():
            await self._redis.hset(self._key, "owner", self._token)
            journal, _, offset = (await self._redis.hget(self._key, "position") or b"").decode().rpartition(":")
        return int(offset) if journal == self._journal else 0

    async def load(self, group: str) -> dict[str, bytes]:
        with as_store_errors():
            return {name.decode(): part for name, part in (await self._redis.hgetall(self._keys.group(group))).items()}

    async def discard(self, group: str) -> None:
        with as_store_errors():
            await self._redis.delete(self._keys.group(group))

    async def save(self, position: int, changes: Mapping[str, Mapping[str, bytes]]) -> None:
        """Atomically. Raises `StoreError` if the groups are no longer this worker's, or Redis has lost them."""
        keys = [self._key, *map(self._keys.group, changes)]
        parts = [
            word for place, own in enumerate(changes.values(), 2) for part in own.items() for word in (place, *part)
        ]
        with as_store_errors():
            is_saved = await self._redis.eval(
                _SAVE, len(keys), *keys, self._token, f"{self._journal}:{position}", *parts
            )
        if not is_saved:
            raise StoreError("Redis has lost the groups' states, or another worker has taken them over")


async def read_group(store: StateStore, group: str, part: str) -> bytes | None:
    """The JSON of its latest message of a product, of its `row` or of its `overview`."""
    redis: Any = store.redis
    with as_store_errors():
        found: bytes | None = await redis.hget(store.keys.group(group), part)
    return found


async def latest_totals(store: StateStore, group: str) -> tuple[NextHour, NextDay] | None:
    redis: Any = store.redis
    with as_store_errors():
        next_hour, next_day = await redis.hmget(store.keys.group(group), ["next-hour", "next-day"])
    if not next_day:
        return None
    # It has the quantiles that the group had when it was issued.
    columns = tuple(name for name in msgspec.json.decode(next_hour) if re.fullmatch(r"p[0-9.]+", name))
    return decoder_of("next-hour", columns)(next_hour), decoder_of("next-day", columns)(next_day)


async def read_overview(store: StateStore, group: str) -> Overview:
    return msgspec.json.decode(await read_group(store, group, "overview") or b"{}", type=Overview)


async def read_rows(store: StateStore, groups: Iterable[str]) -> list[MeterRow]:
    """A group that has yet to issue a total counts as warming."""
    pipeline, names = store.redis.pipeline(transaction=False), list(groups)
    with as_store_errors():
        for group in names:
            pipeline.hget(store.keys.group(group), "row")
        rows = await pipeline.execute()
    return [
        msgspec.json.decode(row, type=MeterRow)
        if row
        else MeterRow(meter=group, status="warming", members=0, late_members=0)
        for group, row in zip(names, rows, strict=True)
    ]
