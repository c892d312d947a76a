"""Fingerprints of the last records that were consumed, which show whether Kafka still has those same records.

Each partition's are in one string, end to end, in the order of their positions.
"""

import struct
from collections import defaultdict
from typing import Any, NamedTuple

from redis.asyncio import Redis
from xxhash import xxh32_intdigest

from stream_app.worker.records import InputRecord
from stream_app.worker.store.failures import as_store_errors
from stream_app.worker.store.truncations import Truncations

# A partition has between this many and twice as many.
KEPT = 16_384
# Those of a topic that is gone expire.
KEPT_SECONDS = 400 * 86_400

# The position is a double, which is what Lua compares.
_PACKED = struct.Struct("<dII")
# ARGV: fingerprints, and the position of the last. Those of a batch that is delivered again are left out.
_APPEND = f"""
local last = redis.call('GETRANGE', KEYS[1], -{_PACKED.size}, -1)
if #last == {_PACKED.size} and struct.unpack('<d', last) >= tonumber(ARGV[2]) then return end
if redis.call('APPEND', KEYS[1], ARGV[1]) > {2 * KEPT * _PACKED.size} then
    redis.call('SET', KEYS[1], redis.call('GETRANGE', KEYS[1], -{KEPT * _PACKED.size}, -1))
end
redis.call('EXPIRE', KEYS[1], {KEPT_SECONDS})
"""


class Fingerprint(NamedTuple):
    """What is remembered of a record."""

    offset: int
    # When it was received, in epoch seconds.
    second: int
    checksum: int


def checksum_of(record: InputRecord) -> int:
    """Of a record's value and its Kafka timestamp."""
    return xxh32_intdigest(record.value, round(record.timestamp * 1000) % 2**32)


class Fingerprints:
    """Those of one readings topic."""

    def __init__(self, redis: Redis, prefix: str, topic_id: str, truncations: Truncations) -> None:
        self._redis, self._stem, self._truncations = redis, f"{prefix}:fingerprints:{topic_id}", truncations

    async def keep(self, records: list[InputRecord]) -> None:
        """Call this before any meter has the records."""
        by_partition: dict[int, list[InputRecord]] = defaultdict(list)
        for record in records:
            by_partition[record.partition].append(record)
        pipeline = self._redis.pipeline(transaction=False)
        for partition, own in by_partition.items():
            positions = [record.offset for record in own]
            if self._truncations.generation(partition):
                positions = [self._truncations.position(partition, offset) for offset in positions]
            packed = b"".join(
                _PACKED.pack(position, int(record.received), checksum_of(record))
                for position, record in zip(positions, own, strict=True)
            )
            pipeline.eval(_APPEND, 1, f"{self._stem}:{partition}", packed, positions[-1])
        with as_store_errors():
            await pipeline.execute()

    async def last(self, partition: int, count: int = 2 * KEPT) -> list[Fingerprint]:
        """Of the last so many, those that no known truncation has taken, oldest first."""
        with as_store_errors():
            packed: Any = await self._redis.getrange(f"{self._stem}:{partition}", -count * _PACKED.size, -1)
        truncations, fingerprints = self._truncations, {}
        for position, second, checksum in _PACKED.iter_unpack(packed[len(packed) % _PACKED.size :]):
            offset = truncations.offset(partition, int(position))
            if truncations.position(partition, offset) == position:
                fingerprints[offset] = Fingerprint(offset, second, checksum)
        return sorted(fingerprints.values())
