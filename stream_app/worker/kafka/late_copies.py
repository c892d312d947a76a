"""Put real forecasts back on top of stale ones that a frozen worker has published too late.

A worker may freeze between making a stale forecast and sending it. By the time it wakes, its partition's next owner may
have published the real forecast of the same id, which the stale one then replaces. Kafka can fence a producer only with
transactions, which not every cluster allows. So:

1. Before it publishes forecasts by the clock, a worker lists their checksums in Redis.
2. Afterwards it takes them off the list, if its fence shows that no other worker has had the partition meanwhile.
3. For whatever stays listed, the partition's owner reads the forecast topics since that time. It publishes again each
   forecast that a listed one has replaced, and then the meter's newest.

The owner looks again and again for an hour, in case the worker dies on waking. A worker that lives lists them anew.
"""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Collection
from typing import Any

import msgspec
from redis.exceptions import RedisError
from xxhash import xxh3_64_intdigest

from stream_app.config.service import ServiceSettings
from stream_app.messages.outgoing import PRODUCT_TYPES
from stream_app.worker.kafka.direct import Reader
from stream_app.worker.kafka.topics import Topics
from stream_app.worker.kafka.transport import KafkaTransport
from stream_app.worker.records import FURTHER_PRODUCTS, Kind, OutputRecord, key_partition
from stream_app.worker.store.checkpoint import Fence
from stream_app.worker.store.failures import ANSWER_SECONDS, as_store_errors
from stream_app.worker.store.states import StateStore
from stream_app.worker.store.waiting_lists import unlist

CHECK_SECONDS = 1.0
# What a producer had sent when its session ended has arrived by then.
ARRIVAL_SECONDS = 2.0
WATCH_SECONDS = 3600


class _Unconfirmed(msgspec.Struct):
    """Forecasts of one partition's meters that were about to be published."""

    partition: int
    since: float
    meters: dict[Kind, set[str]] = {}
    checksums: set[int] = set()


class _Heading(msgspec.Struct):
    issued_at: str


class Copies:
    """One meter's messages on one topic, in their order. Those with the `suspect` checksums may have come late."""

    def __init__(self, suspect: Collection[int]) -> None:
        self._suspect = suspect
        # By issue time: the last message that is not suspect, the last that is, and those that a suspect has replaced.
        self._trusted: dict[str, bytes] = {}
        self._suspected: dict[str, bytes] = {}
        self._replaced: set[str] = set()
        self._ends_with_suspect = False

    def add(self, message: bytes) -> None:
        issued_at = msgspec.json.decode(message, type=_Heading).issued_at
        self._ends_with_suspect = xxh3_64_intdigest(message) in self._suspect
        if self._ends_with_suspect:
            self._suspected[issued_at] = message
            self._replaced |= {issued_at} & self._trusted.keys()
        else:
            self._trusted[issued_at] = message
            self._replaced.discard(issued_at)

    def corrections(self) -> list[bytes]:
        """What to publish so that no suspect stands in another's place, and the newest forecast comes last."""
        standing = self._suspected | self._trusted
        newest, times = max(standing, default=""), set(self._replaced)
        if times or (self._ends_with_suspect and newest in self._trusted):
            times.add(newest)
        return [standing[issued_at] for issued_at in sorted(times)]


class LateCopies:
    """Both sides of this: the publisher's and the owner's."""

    def __init__(self, service: ServiceSettings, transport: KafkaTransport, store: StateStore) -> None:
        self._service, self._transport = service, transport
        self._redis: Any = store.redis
        self._key = f"{service.prefix}:unconfirmed"

    @contextlib.asynccontextmanager
    async def publishing(self, records: list[OutputRecord], fence: Fence) -> AsyncIterator[None]:
        """Steps 1 and 2."""
        if not (entries := self._entries_of(records)):
            yield
            return
        with as_store_errors():
            await self._redis.zadd(self._key, dict.fromkeys(entries, time.time() + self._service.session_seconds))
        try:
            yield
            await fence.check_ownership()
        except BaseException:
            with contextlib.suppress(RedisError, TimeoutError):
                async with asyncio.timeout(ANSWER_SECONDS):
                    await self._redis.zadd(self._key, dict.fromkeys(entries, time.time() + ARRIVAL_SECONDS))
            raise
        with as_store_errors():
            await self._redis.zrem(self._key, *entries)

    async def run(self, busy: asyncio.Lock) -> None:
        """Step 3, for ever. `busy` is held by whatever publishes forecasts."""
        while True:
            await asyncio.sleep(CHECK_SECONDS)
            with as_store_errors():
                due = await self._redis.zrangebyscore(self._key, "-inf", time.time())
            for encoded in due:
                entry, began = msgspec.json.decode(encoded, type=_Unconfirmed), time.time()
                if entry.partition in self._transport.assignment().partitions:
                    await self._look_after(encoded, entry, began, busy)

    async def _look_after(self, encoded: bytes, entry: _Unconfirmed, began: float, busy: asyncio.Lock) -> None:
        # It is put off first, so that a worker that wakes meanwhile brings it forward again.
        age = began - entry.since
        with as_store_errors():
            await self._redis.zadd(self._key, {encoded: began + age})
        is_done = [await self._correct(kind, entry, busy) for kind in entry.meters]
        if all(is_done) and age > WATCH_SECONDS:
            await unlist(self._redis, self._key, [(encoded, began + age)])

    async def _correct(self, kind: Kind, entry: _Unconfirmed, busy: asyncio.Lock) -> bool:
        """Returns False if the partition has gone to another worker meanwhile."""
        assignment, topic = (
            self._transport.assignment(),
            Topics(self._service.prefix, FURTHER_PRODUCTS).by_payload()[kind],
        )
        copies = {meter.encode(): Copies(entry.checksums) for meter in entry.meters[kind]}
        count = await self._transport.count_partitions(topic)
        async with Reader(self._service, topic, self._transport.check_topics) as reader:
            starts = {}
            for number, held in (await reader.held({key_partition(it, count) for it in entry.meters[kind]})).items():
                first = await reader.first_since(number, entry.since)
                starts[number] = held.stop if first is None else first

            async def read_on() -> None:
                spans = {
                    number: range(starts[number], held.stop) for number, held in (await reader.held(starts)).items()
                }
                async for message in reader.messages(spans):
                    if own := copies.get(message.key()):
                        with contextlib.suppress(msgspec.DecodeError, UnicodeDecodeError):
                            own.add(message.value() or b"")
                starts.update(reader.positions)

            # Most of it is read while the batches go on. They wait for the rest, so that none publishes in between.
            await read_on()
            async with busy:
                await read_on()
                records = [OutputRecord(kind, key, it) for key, own in copies.items() for it in own.corrections()]
                is_ours = entry.partition in assignment.partitions
                return is_ours and await self._transport.publish_during(assignment, records)

    def _entries_of(self, records: list[OutputRecord]) -> list[bytes]:
        entries: dict[int, _Unconfirmed] = {}
        for record in records:
            if record.kind in PRODUCT_TYPES and record.key:
                partition = key_partition(meter := record.key.decode(), self._transport.key_partitions)
                entry = entries.setdefault(partition, _Unconfirmed(partition, time.time()))
                entry.meters.setdefault(record.kind, set()).add(meter)
                entry.checksums.add(xxh3_64_intdigest(record.value))
        return [msgspec.json.encode(entry) for entry in entries.values()]
