"""Follow what all workers publish, for as long as somebody is listening."""

import asyncio
import contextlib
import operator
import time
from collections.abc import AsyncGenerator, AsyncIterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Self

from confluent_kafka import Consumer, KafkaException, Message, TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec  # type: ignore[attr-defined]

from stream_app.config.service import ServiceSettings
from stream_app.errors import LoadstreamError
from stream_app.messages.events import Event, GapError
from stream_app.worker.kafka.access import CONNECT_SECONDS, client_config
from stream_app.worker.kafka.places import Places
from stream_app.worker.kafka.topics import Topics, describe_topic
from stream_app.worker.link import Listener

MOST_MISSED = 100_000
REACH_SECONDS = 3


class Tail:
    """Kafka's `EventSource`: one consumer, outside any group, shared by all of a worker's listeners."""

    def __init__(self, service: ServiceSettings, admin: AdminClient) -> None:
        self._kinds = Topics(service.prefix).event_kinds()
        self._service, self._admin = service, admin
        self._listeners: set[Listener] = set()
        self._reading: asyncio.Task[None] | None = None
        self._starting = asyncio.Lock()
        self._places = Places({})
        self._offsets: list[int] = []
        self._place: str | None = None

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

    def place(self) -> str:
        self._place = self._place or self._places.write(self._offsets)
        return self._place

    async def reach(self, place: str) -> None:
        with contextlib.suppress(GapError, TimeoutError):
            wanted = self._places.read(place)
            async with asyncio.timeout(REACH_SECONDS):
                while any(map(operator.lt, self._offsets, wanted)):  # noqa: ASYNC110
                    await asyncio.sleep(0.02)

    async def between(self, start: str, stop: str) -> AsyncGenerator[list[Event], None]:
        """A consumer of its own reads them, as fast as the caller takes them."""
        places = self._places
        offsets, stops = places.read(start), places.read(stop)
        if any(map(operator.gt, offsets, stops)):
            raise GapError("that id is ahead of what this worker has read")
        if sum(stops) - sum(offsets) > MOST_MISSED:
            raise GapError(f"over {MOST_MISSED:,} events have been published since that id")
        behind = {places.partitions[slot]: offset for slot, offset in enumerate(offsets) if offset < stops[slot]}
        if not behind:
            return
        # With one thread, closing waits for a fetch that a cancellation has left running.
        loop, thread, consumer = asyncio.get_running_loop(), ThreadPoolExecutor(1), self._consumer(behind, "error")
        try:
            heard_at = time.monotonic()
            while offsets != stops:
                events = []
                for message in await loop.run_in_executor(thread, _fetch, consumer):
                    if message.error():
                        raise GapError("Kafka cannot give the events since that id, and may no longer keep them")
                    slot, offset = places.slot_of(message), message.offset() or 0
                    if offsets[slot] < stops[slot]:
                        offsets[slot], heard_at = min(offset + 1, stops[slot]), time.monotonic()
                        if offset < stops[slot] and (content := self._content(message)):
                            events.append(Event(places.write(offsets), *content))
                if time.monotonic() - heard_at > CONNECT_SECONDS:
                    raise GapError("Kafka did not give the events since that id in time")
                if events:
                    yield events
                    heard_at = time.monotonic()
        finally:
            thread.submit(consumer.close)
            thread.shutdown(wait=False)

    async def close(self) -> None:
        """Drop the listeners and wait for the consumer to close."""
        self._listeners.clear()
        if self._reading:
            await self._reading

    def _open(self) -> Consumer:
        places = Places({topic: describe_topic(self._admin, topic) for topic in self._kinds})
        latest = {TopicPartition(*at): OffsetSpec.latest() for at in places.partitions}  # type: ignore[no-untyped-call]
        try:
            ends = self._admin.list_offsets(latest, request_timeout=CONNECT_SECONDS)
            starts = {(at.topic, at.partition): end.result().offset for at, end in ends.items()}
        except KafkaException as error:
            raise LoadstreamError(f"cannot follow the forecasts ({error.args[0].str()}); check Kafka") from None
        self._places, self._offsets, self._place = places, [starts[at] for at in places.partitions], None
        return self._consumer(starts, "latest")

    def _consumer(self, starts: Mapping[tuple[str, int], int], if_out_of_range: str) -> Consumer:
        own = {
            "group.id": f"{self._service.prefix}.events",
            "enable.auto.commit": False,
            "auto.offset.reset": if_out_of_range,
            "fetch.queue.backoff.ms": 10,
            "queued.max.messages.kbytes": 16_384,
        }
        consumer = Consumer(client_config(self._service) | own)
        consumer.assign([TopicPartition(*at, offset) for at, offset in starts.items()])
        return consumer

    def _content(self, message: Message) -> tuple[str, str, bytes] | None:
        key, value = message.key(), message.value()
        return (self._kinds[str(message.topic())], key.decode(errors="replace"), value) if key and value else None

    async def _read(self, consumer: Consumer) -> None:
        try:
            while self._listeners:
                for message in await asyncio.to_thread(_fetch, consumer):
                    if message.error():
                        continue
                    self._offsets[self._places.slot_of(message)], self._place = (message.offset() or 0) + 1, None
                    if content := self._content(message):
                        for listener in self._listeners:
                            listener(*content)
        finally:
            self._reading = None
            await asyncio.to_thread(consumer.close)


def _fetch(consumer: Consumer) -> list[Message]:
    first = consumer.poll(0.2)
    return [] if first is None else [first, *consumer.consume(200, 0)]
