"""How far the weather topic has been filed in Redis, and how far back a Redis that is filled again has to start.

These keys are lost together with the weather. Their calls block, like the weather store's.

| Key | Holds |
|---|---|
| `PREFIX:weather:offsets` | The offsets that have been filed, and the checksum of each partition's last record |
| `PREFIX:weather:in-use` | For each partition and day, the first offset of the records that expire on that day |
| `PREFIX:weather:receipt:ID` | A field for each pipeline of the slice that is being filed |
| `PREFIX:weather:refill` | When filing last started over, and from which offsets |
"""

import time
import uuid
from collections.abc import Iterable, Mapping
from typing import Any

import msgspec
from redis import Redis

from stream_app.meter.clock import SECONDS_PER_DAY
from stream_app.worker.store.failures import as_store_errors

# A day is kept for at least 24 hours after it is filed, so a refill of this age has lost none yet.
FRESH_SECONDS = 3600
# Release 0.1 did not note which records are in use. Those that it filed are taken to tell of up to this many days.
UNNOTED_DAYS = 46

RECEIPT_SECONDS = 600

# KEYS: the offsets, and a receipt. ARGV: the receipt's length, the field, its value before, its value after, and then
# further fields and their values.
_MOVE = """
local is_whole = redis.call('HLEN', KEYS[2]) == tonumber(ARGV[1])
redis.call('DEL', KEYS[2])
if is_whole and redis.call('HGET', KEYS[1], ARGV[2]) == ARGV[3] then
    redis.call('HSET', KEYS[1], ARGV[2], unpack(ARGV, 4))
end
"""
_json = msgspec.json.encode


class Receipt:
    """Shows that Redis still has all of a series of pipelines. A failover may lose one, and take the next."""

    def __init__(self, prefix: str) -> None:
        self.key, self.count = f"{prefix}:weather:receipt:{uuid.uuid4().hex}", 0


def execute(pipeline: Any, receipt: Receipt | None) -> None:
    """Run a pipeline, and mark its end on the receipt if there is one."""
    if receipt:
        receipt.count += 1
        pipeline.hset(receipt.key, receipt.count, "").expire(receipt.key, RECEIPT_SECONDS)
    pipeline.execute()


class WeatherOffsets:
    """The offsets of one weather topic, as a list by partition."""

    def __init__(self, redis: Redis, prefix: str, keep_days: int, topic_id: str, partitions: int) -> None:
        self._redis: Any = redis
        self._prefix = prefix
        self._keep_days, self._topic_id, self._zeros = keep_days, topic_id, [0] * partitions
        self._key, self._field = f"{prefix}:weather:offsets", f"{topic_id}:{partitions}"
        self._in_use, self._refill = f"{prefix}:weather:in-use", f"{prefix}:weather:refill"

    def filed(self) -> list[int]:
        """How far each partition has been filed."""
        return self.stored() or self._zeros

    def begin_filing(self, needed: list[int]) -> list[int]:
        """The offsets to read from. They are stored first, so that `move` notices if they are lost.

        An emptied Redis starts from the `needed` ones. If only the offsets were deleted, the whole topic is filed.
        """
        with as_store_errors():
            starts = self._zeros if self._redis.exists(self._refill) else needed
            if self._redis.hsetnx(self._key, self._field, _json(starts)):
                self._redis.zadd(self._in_use, {self._topic_id: 0})
                self._note_refill(starts)
        return self.filed()

    def new_receipt(self) -> Receipt:
        """For the writes of one slice."""
        return Receipt(self._prefix)

    def note_in_use(self, records: Iterable[tuple[int, int, float]], receipt: Receipt | None = None) -> None:
        """Of records that have been filed: the partition, the offset, and the last second that it tells of."""
        now, firsts = time.time(), dict[str, int]()
        for partition, offset, last_second in records:
            day = int(max(now, last_second)) // SECONDS_PER_DAY + 1 + self._keep_days
            firsts.setdefault(f"{self._topic_id}:{partition}:{day}", offset)
        if firsts:
            with as_store_errors():
                pipeline = self._redis.pipeline(transaction=False).zadd(self._in_use, firsts, lt=True)
                execute(pipeline, receipt)

    def move(
        self,
        starts: list[int],
        reached: list[int],
        last_records: Mapping[int, tuple[int, int]],
        receipt: Receipt | None = None,
    ) -> None:
        """Does nothing unless they are still at `starts` and the receipt is whole, since Redis has then lost weather.

        `last_records` has the offset and the checksum of the last record filed, by partition.
        """
        fields = [each for number, last in last_records.items() for each in (self._last_field(number), _json(last))]
        receipt = receipt or self.new_receipt()
        with as_store_errors():
            self._redis.eval(
                _MOVE, 2, self._key, receipt.key, receipt.count, self._field, _json(starts), _json(reached), *fields
            )

    def last_records(self) -> dict[int, tuple[int, int]]:
        """As they were given to `move`."""
        with as_store_errors():
            stored = self._redis.hmget(self._key, [self._last_field(number) for number in range(len(self._zeros))])
        return {number: msgspec.json.decode(each, type=tuple[int, int]) for number, each in enumerate(stored) if each}

    def in_use(self) -> list[int]:
        """The offsets from which the topic holds all the weather that has not expired."""
        if not (offsets := self.stored()):
            return self._zeros
        today = int(time.time()) // SECONDS_PER_DAY
        with as_store_errors():
            if self._redis.zscore(self._in_use, self._topic_id) is None:
                self.note_in_use(
                    (number, 0, (today + UNNOTED_DAYS) * SECONDS_PER_DAY) for number in range(len(offsets))
                )
                self._redis.zadd(self._in_use, {self._topic_id: 0})
            for member, first in self._redis.zrange(self._in_use, 0, -1, withscores=True):
                topic_id, *numbers = member.decode().split(":")
                if numbers and int(numbers[1]) < today:
                    self._redis.zrem(self._in_use, member)
                elif numbers and topic_id == self._topic_id and (partition := int(numbers[0])) < len(offsets):
                    offsets[partition] = min(offsets[partition], int(first))
        return offsets

    def bring_back_expired(self, starts: list[int]) -> None:
        """Have the topic filed again from these offsets, unless that has only just been done."""
        with as_store_errors():
            stored = self._redis.get(self._refill)
        if stored:
            field, at, earlier = msgspec.json.decode(stored, type=tuple[str, float, list[int]])
            if field == self._field and at > time.time() - FRESH_SECONDS and earlier == _lower(earlier, starts):
                return
        if self.stored():
            self.rewind(starts)
            self._note_refill(starts)

    def rewind(self, starts: list[int]) -> None:
        """Have the topic filed again from these offsets, or from those that have been filed if they are lower."""
        while (filed := self.stored()) and filed != _lower(filed, starts):
            self.move(filed, _lower(filed, starts), {})

    def forget_last_records(self, partitions: Iterable[int]) -> None:
        with as_store_errors():
            self._redis.hdel(self._key, *map(self._last_field, partitions))

    def stored(self) -> list[int] | None:
        """As `filed`, but None if filing has yet to begin."""
        with as_store_errors():
            stored = self._redis.hget(self._key, self._field)
        return msgspec.json.decode(stored, type=list[int]) if stored else None

    def _note_refill(self, starts: list[int]) -> None:
        with as_store_errors():
            self._redis.set(self._refill, _json((self._field, time.time(), starts)))

    def _last_field(self, partition: int) -> str:
        return f"last:{self._topic_id}:{partition}"


def _lower(some: list[int], others: list[int]) -> list[int]:
    return list(map(min, some, others))
