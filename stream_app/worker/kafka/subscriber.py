"""Read the forecasts and alerts that the workers publish, without joining a consumer group.

`EventConsumer` does it for a worker's server-sent events, and `follow_topics` for `loadstream watch`.
"""

import asyncio
import contextlib
import itertools
import operator
import re
import time
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Collection, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, Self

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaException, Message, TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec  # type: ignore[attr-defined]
from xxhash import xxh3_64_hexdigest

from stream_app.config.service import ServiceSettings
from stream_app.errors import LoadstreamError
from stream_app.messages.events import MISSED_SLICE_BYTES, Event, GapError
from stream_app.worker.agent.interfaces import Listener
from stream_app.worker.kafka.access import CONNECT_SECONDS, check_kafka_access, client_config
from stream_app.worker.kafka.topics import TopicLayout, Topics, describe_topic
from stream_app.worker.records import FURTHER_PRODUCTS

MOST_MISSED = 100_000
REACH_SECONDS = 3
# librdkafka's calls block. Keeping them this short lets Ctrl-C through.
POLL_SECONDS = 0.1
# A cursor comes back as a header, and servers and proxies refuse one of about 8 KiB.
LONGEST_CURSOR = 6000
# One fetch of large forecasts can exceed a listener's whole backlog, so listeners get a pause after each slice of it.
SLICE_BYTES, SLICE_PAUSE_SECONDS = 512 * 1024, 0.005
# How often `follow_topics` looks for the topic of a product that no meter had when it began.
LOOK_SECONDS = 5

_OFFSET = re.compile(r"[0-9a-f]{1,15}")


class CursorFormat:
    """Writes a position in the output topics as an event id, from which any worker can resume.

    It is the next offset of every partition, after a checksum that tells recreated or grown topics from these.
    A cursor from before any of the `further` topics was in use stands at that topic's beginning.
    """

    def __init__(self, layouts: Mapping[str, TopicLayout], further: Collection[str] = ()) -> None:
        self.partitions = [(topic, number) for topic, layout in layouts.items() for number in range(layout.partitions)]
        self._slots = {partition: slot for slot, partition in enumerate(self.partitions)}
        self._layout_digest = _digest_of(layouts.values())
        # For each checksum that can be read, the slots that its offsets are for.
        self._readable: dict[str, list[int]] = {}
        for count in range(len(further) + 1):
            for absent in itertools.combinations(further, count):
                digest = _digest_of(layout for topic, layout in layouts.items() if topic not in absent)
                self._readable[digest] = [slot for (topic, _), slot in self._slots.items() if topic not in absent]

    def slot_of(self, message: Message) -> int:
        return self._slots[str(message.topic()), message.partition() or 0]

    def write(self, offsets: Iterable[int]) -> str:
        cursor = f"{self._layout_digest}-{'.'.join(map('{:x}'.format, offsets))}"
        return cursor if len(cursor) <= LONGEST_CURSOR else self._layout_digest

    def read(self, cursor: str) -> list[int]:
        if cursor in self._readable:
            raise GapError("the topics have too many partitions for a stream to be resumed")
        digest, _, rest = cursor.partition("-")
        offsets, slots = rest.split("."), self._readable.get(digest, [])
        if len(offsets) != len(slots) or not all(map(_OFFSET.fullmatch, offsets)):
            raise GapError("that id is not from these topics")
        given = dict(zip(slots, offsets, strict=True))
        return [int(given.get(slot, "0"), 16) for slot in range(len(self.partitions))]


def _digest_of(layouts: Iterable[TopicLayout]) -> str:
    return xxh3_64_hexdigest(repr(list(layouts)).encode())[:8]


class _Span(NamedTuple):
    """What one reader has missed. `offsets` moves towards `ends` as it is read."""

    cursors: CursorFormat
    offsets: list[int]
    ends: list[int]


class MissedEvents:
    """Reads past events for all the readers that are resuming, with one consumer and a slice for each in turn.

    A consumer fetches megabytes ahead, so one for each reader would take gigabytes. A reader that has stopped taking
    its slices asks for no turn, and holds up nobody.
    """

    def __init__(self, service: ServiceSettings, kinds: Mapping[str, str]) -> None:
        self._service, self._kinds = service, kinds
        self._readers = 0
        # It alone uses the consumer, so turns and the closing are in order, even after a cancellation.
        self._thread = ThreadPoolExecutor(1, "missed-events")
        self._consumer: Consumer | None = None
        self._assigned: _Span | None = None

    @contextlib.contextmanager
    def reading(self, cursors: CursorFormat, offsets: list[int], ends: list[int]) -> Iterator[_Span]:
        """The consumer is closed when its last reader leaves."""
        self._readers += 1
        try:
            yield _Span(cursors, offsets, ends)
        finally:
            self._readers -= 1
            if not self._readers:
                self._thread.submit(self._close)

    async def next_slice(self, span: _Span) -> list[Event]:
        """Move the span's offsets on, and give the events that they have passed. Raises `GapError`."""
        return await asyncio.get_running_loop().run_in_executor(self._thread, self._read_slice, span)

    def _read_slice(self, span: _Span) -> list[Event]:
        consumer, (cursors, offsets, ends) = self._consumer_at(span), span
        events: list[Event] = []
        size, deadline = 0, time.monotonic() + CONNECT_SECONDS
        while self._readers and offsets != ends and size < MISSED_SLICE_BYTES:
            if time.monotonic() > deadline:
                if size:
                    break
                raise GapError("Kafka did not give the events since that id in time")
            if (message := consumer.poll(POLL_SECONDS)) is None:
                continue
            if message.error():
                raise GapError("Kafka cannot give the events since that id, and may no longer keep them")
            slot, offset = cursors.slot_of(message), message.offset() or 0
            if offsets[slot] < ends[slot]:
                offsets[slot] = min(offset + 1, ends[slot])
                cursor = cursors.write(offsets)
                size += len(cursor) + len(message)
                if offset < ends[slot] and (content := _content(message, self._kinds)):
                    events.append(Event(cursor, *content))
        return events

    def _consumer_at(self, span: _Span) -> Consumer:
        if self._consumer is None:
            # What was fetched ahead is thrown away when the turn passes to another reader, so it fetches little.
            # librdkafka wants a fetch to hold its largest message, but brokers send a larger one whatever the limit.
            sizes = dict.fromkeys(["message.max.bytes", "fetch.max.bytes"], MISSED_SLICE_BYTES)
            ahead = {"queued.max.messages.kbytes": MISSED_SLICE_BYTES // 1000, "fetch.wait.max.ms": 10}
            self._consumer = _outside_group(self._service, {"auto.offset.reset": "error", **sizes, **ahead})
        if self._assigned is not span:
            places = zip(span.cursors.partitions, span.offsets, span.ends, strict=True)
            self._consumer.assign([TopicPartition(*at, offset) for at, offset, end in places if offset < end])
            self._assigned = span
        return self._consumer

    def _close(self) -> None:
        consumer, self._consumer, self._assigned = self._consumer, None, None
        if consumer is not None:
            consumer.close()


class EventConsumer:
    """Kafka's `EventSource`: one consumer, outside any group, shared by all of a worker's listeners."""

    def __init__(self, service: ServiceSettings, further: Collection[str] = ()) -> None:
        self._topics = Topics(service.prefix, further)
        self._kinds = self._topics.event_kinds()
        self._service = service
        self._missed = MissedEvents(service, self._kinds)
        self._listeners: set[Listener] = set()
        self._reading: asyncio.Task[None] | None = None
        self._starting = asyncio.Lock()
        self._format = CursorFormat({})
        self._offsets: list[int] = []
        self._cursor: str | None = None

    @contextlib.asynccontextmanager
    async def follow(self, listener: Listener) -> AsyncIterator[Self]:
        """The consumer's position is fixed before entry, so nothing published after it is missed."""
        async with self._starting:
            if not self._reading:
                consumer = await asyncio.to_thread(self._open)
                self._reading = asyncio.create_task(self._read(consumer))
            self._listeners.add(listener)
        try:
            yield self
        finally:
            self._listeners.discard(listener)

    def cursor(self) -> str:
        self._cursor = self._cursor or self._format.write(self._offsets)
        return self._cursor

    async def reach(self, cursor: str) -> None:
        with contextlib.suppress(GapError, TimeoutError):
            wanted = self._format.read(cursor)
            async with asyncio.timeout(REACH_SECONDS):
                while any(map(operator.lt, self._offsets, wanted)):  # noqa: ASYNC110
                    await asyncio.sleep(0.02)

    async def between(self, start: str, stop: str) -> AsyncGenerator[list[Event], None]:
        """They are read from the topics again, as fast as the caller takes them."""
        cursors = self._format
        offsets, ends = cursors.read(start), cursors.read(stop)
        if any(map(operator.gt, offsets, ends)):
            raise GapError("that id is ahead of what this worker has read")
        if sum(ends) - sum(offsets) > MOST_MISSED:
            raise GapError(f"over {MOST_MISSED:,} events have been published since that id")
        with self._missed.reading(cursors, offsets, ends) as span:
            while offsets != ends:
                if events := await self._missed.next_slice(span):
                    yield events

    async def close(self) -> None:
        """Drop the listeners and wait for the consumer to close."""
        self._listeners.clear()
        if self._reading:
            await self._reading

    def _open(self) -> Consumer:
        # One that was kept could have lost the brokers in a restart.
        admin = AdminClient(client_config(self._service))
        cursors = CursorFormat({topic: describe_topic(admin, topic) for topic in self._kinds}, self._topics.further)
        starts = _end_offsets(admin, cursors.partitions)
        self._format, self._offsets, self._cursor = cursors, [starts[at] for at in cursors.partitions], None
        own = {"auto.offset.reset": "latest", "queued.max.messages.kbytes": 16_384}
        consumer = _outside_group(self._service, own)
        consumer.assign([TopicPartition(*at, offset) for at, offset in starts.items()])
        return consumer

    async def _read(self, consumer: Consumer) -> None:
        try:
            while self._listeners:
                passed_on = 0
                for message in await asyncio.to_thread(_fetch, consumer):
                    if message.error():
                        continue
                    self._offsets[self._format.slot_of(message)], self._cursor = (message.offset() or 0) + 1, None
                    if content := _content(message, self._kinds):
                        for listener in self._listeners:
                            listener(*content)
                        if (passed_on := passed_on + len(content[2])) > SLICE_BYTES:
                            passed_on = 0
                            await asyncio.sleep(SLICE_PAUSE_SECONDS)
        finally:
            self._reading = None
            await asyncio.to_thread(consumer.close)


def _outside_group(service: ServiceSettings, own: Mapping[str, Any]) -> Consumer:
    common = {"group.id": f"{service.prefix}.events", "enable.auto.commit": False, "fetch.queue.backoff.ms": 10}
    return Consumer({**client_config(service), **common, **own})


def _content(message: Message, kinds: Mapping[str, str]) -> tuple[str, str, bytes] | None:
    key, value = message.key(), message.value()
    return (kinds[str(message.topic())], key.decode(errors="replace"), value) if key and value else None


def _end_offsets(admin: AdminClient, partitions: Iterable[tuple[str, int]]) -> dict[tuple[str, int], int]:
    """As in `_end_offset`, the leaders of a topic that was just created get the time to answer."""
    latest = {TopicPartition(*at): OffsetSpec.latest() for at in partitions}  # type: ignore[no-untyped-call]
    deadline = time.monotonic() + CONNECT_SECONDS
    while True:
        try:
            ends = admin.list_offsets(latest, request_timeout=CONNECT_SECONDS)
            return {(at.topic, at.partition): end.result().offset for at, end in ends.items()}
        except KafkaException as error:
            if time.monotonic() > deadline:
                raise LoadstreamError(f"cannot follow the forecasts ({error.args[0].str()}); check Kafka") from None
            time.sleep(POLL_SECONDS)


def _fetch(consumer: Consumer) -> list[Message]:
    first = consumer.poll(0.2)
    return [] if first is None else [first, *consumer.consume(200, 0)]


@contextlib.asynccontextmanager
async def follow_topics(
    service: ServiceSettings,
    meters: Collection[str],
    kinds: Collection[str] = (),
    *,
    from_beginning: bool,
    notify: Callable[[str], None],
) -> AsyncIterator[AsyncIterator[tuple[str, bytes]]]:
    """Give (kind, JSON) for all that is published from entry on, of these meters and kinds, or else of all.

    It joins no group, commits no offset and creates no topic, so it leaves no trace on the brokers.
    """
    topics = Topics(service.prefix, FURTHER_PRODUCTS)
    wanted = {topic: kind for topic, kind in topics.event_kinds().items() if not kinds or kind in kinds}
    # A further product has a topic only once a meter has its setting.
    needed = [topic for topic in wanted if topic not in topics.further]
    reading_only = {"group.id": f"{service.prefix}.watch", "enable.auto.commit": False, "auto.offset.reset": "earliest"}
    check_kafka_access(client_config(service), CONNECT_SECONDS)
    consumer = Consumer(client_config(service) | reading_only | {"fetch.wait.max.ms": 100})
    try:
        try:
            points = await _starting_points(consumer, wanted, needed, from_beginning, notify)
            consumer.incremental_assign(points)
        except KafkaException:
            raise LoadstreamError(f"cannot reach Kafka at {service.kafka}; start it or correct --kafka") from None
        absent = wanted.keys() - {point.topic for point in points}
        for topic in sorted(absent) if kinds else ():
            notify(f"There is no topic {topic} yet. A worker creates it once a meter has that product's setting.")
        yield _consume(consumer, wanted, absent, {meter.encode(errors="replace") for meter in meters}, notify)
    finally:
        consumer.close()


async def _starting_points(
    consumer: Consumer,
    names: Collection[str],
    needed: Collection[str],
    from_beginning: bool,
    notify: Callable[[str], None],
) -> list[TopicPartition]:
    """In those of the named topics that exist, once the needed ones do."""
    points = _beginnings(consumer, names, CONNECT_SECONDS)
    early = {point.topic for point in points}
    if late := [name for name in needed if name not in early]:
        notify(f"Waiting for a worker to create {late[0]}. If one is running, check --prefix.")
    while set(needed) - {point.topic for point in points}:
        await asyncio.sleep(0.5)
        points = _beginnings(consumer, names, CONNECT_SECONDS)
    for point in points:
        if not from_beginning and point.topic in early:
            # OFFSET_END would be looked up some time later, and miss what is published until then.
            point.offset = await _end_offset(consumer, point)
    return points


def _beginnings(consumer: Consumer, names: Collection[str], seconds: float) -> list[TopicPartition]:
    """Of those of the topics that exist."""
    found = consumer.list_topics(timeout=seconds).topics
    existing = [name for name in names if name in found]
    return [TopicPartition(name, number, OFFSET_BEGINNING) for name in existing for number in found[name].partitions]


async def _end_offset(consumer: Consumer, partition: TopicPartition) -> int:
    """A partition that was just created or moved is listed a moment before its leader answers for it."""
    deadline = time.monotonic() + CONNECT_SECONDS
    while True:
        try:
            return consumer.get_watermark_offsets(partition, timeout=CONNECT_SECONDS)[1]
        except KafkaException as error:
            if time.monotonic() > deadline:
                raise LoadstreamError(f"cannot read {partition.topic}: {error.args[0].str()}; check Kafka") from None
            await asyncio.sleep(POLL_SECONDS)


async def _consume(
    consumer: Consumer, kinds: dict[str, str], absent: set[str], keys: set[bytes], notify: Callable[[str], None]
) -> AsyncIterator[tuple[str, bytes]]:
    """The `absent` topics are followed from their beginnings, if they appear."""
    looked_at = time.monotonic()
    while True:
        if absent and time.monotonic() - looked_at > LOOK_SECONDS:
            with contextlib.suppress(KafkaException):
                consumer.incremental_assign(points := _beginnings(consumer, absent, seconds=1))
                absent -= {point.topic for point in points}
            looked_at = time.monotonic()
        for message in consumer.consume(1000, POLL_SECONDS):
            if error := message.error():
                notify(f"Kafka reports: {error.str()}")
            elif not keys or message.key() in keys:
                yield kinds[str(message.topic())], message.value() or b""
        await asyncio.sleep(0)
