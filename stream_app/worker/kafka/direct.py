"""Read stretches of a topic, and write to one of its partitions, apart from the consumer group and the batches."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple, Self, TypeVar

from confluent_kafka import KafkaError, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec  # type: ignore[attr-defined]

from stream_app.config.service import ServiceSettings
from stream_app.errors import LoadstreamError
from stream_app.worker.kafka.access import client_config, refresh_leaders, silence_seconds
from stream_app.worker.kafka.producer import PendingDeliveries
from stream_app.worker.kafka.threaded_consumer import ANSWER_SECONDS, ThreadedConsumer

SLICE_BYTES = 2**20
SLICE_RECORDS = 5000
WAIT_SECONDS = 0.5
LULL_SECONDS = 0.02
DELIVERY_SECONDS = 30

Result = TypeVar("Result")
# Waits while Kafka is away, and raises if the topics are no longer those of the session.
CheckTopics = Callable[[], Awaitable[None]]
# By partition, some offsets.
Spans = Mapping[int, range]

_MISSING = KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError._UNKNOWN_TOPIC, KafkaError._UNKNOWN_PARTITION


class NoRightError(LoadstreamError):
    """The brokers' ACLs keep the worker from a topic."""


class Reader:
    """Reads one topic. It waits for as long as Kafka is away."""

    def __init__(
        self, service: ServiceSettings, topic: str, check_topics: CheckTopics, *, with_uncommitted: bool = False
    ) -> None:
        own = {
            "group.id": f"{service.prefix}.rebuild",
            "auto.offset.reset": "error",
            "isolation.level": "read_uncommitted" if with_uncommitted else "read_committed",
            "fetch.wait.max.ms": 20,
            "fetch.queue.backoff.ms": 10,
            "queued.max.messages.kbytes": 16_384,
        }
        self.topic, self._check_topics = topic, check_topics
        self._consumer = ThreadedConsumer(service, topic, own, "reader")
        self._patience = 2 * silence_seconds(service)
        # While reading: the offset of each partition's next record.
        self.positions: dict[int, int] = {}

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self._consumer.close()

    async def held(self, partitions: Collection[int]) -> dict[int, range]:
        """The offsets that each partition holds."""
        return {number: await self._ask(self._consumer.held, number) for number in partitions}

    async def first_since(self, partition: int, seconds: float) -> int | None:
        """The offset of the first record whose timestamp is no earlier, if there is one."""
        asked = [TopicPartition(self.topic, partition, int(seconds * 1000))]
        [found] = await self._ask(self._consumer.client.offsets_for_times, asked, ANSWER_SECONDS)
        if found.error:
            raise self._failure(found.error)
        return found.offset if found.offset >= 0 else None

    async def slices(self, spans: Spans) -> AsyncIterator[list[Any]]:
        """The messages at these offsets, about a megabyte at a time. A slice may be empty."""
        self.positions = {number: min(span.start, span.stop) for number, span in spans.items()}
        ends = {number: span.stop for number, span in spans.items()}
        wanted = [TopicPartition(self.topic, number, span.start) for number, span in spans.items() if span]
        if wanted:
            await self._ask(self._assign, wanted)
        silent = 0.0
        while self.positions != ends:
            messages = await self._ask(self._read, ends)
            silent = 0 if messages else silent + WAIT_SECONDS
            if silent > self._patience:
                raise LoadstreamError(f"cannot read topic {self.topic} (no records come); check Kafka")
            if not messages:
                await self._check_topics()
            yield messages

    async def messages(self, spans: Spans) -> AsyncIterator[Any]:
        """As `slices`, one at a time."""
        async for messages in self.slices(spans):
            for message in messages:
                yield message

    async def _ask(self, call: Callable[..., Result], *arguments: Any) -> Result:
        return await self._consumer.ask(call, *arguments, on_error=self._raise_if_lasting)

    async def _raise_if_lasting(self, error: KafkaError) -> None:
        await self._check_topics()
        if error.code() in (*_MISSING, KafkaError.TOPIC_AUTHORIZATION_FAILED):
            raise self._failure(error) from None

    def _assign(self, wanted: list[TopicPartition]) -> None:
        # An assignment starts fetching in the background, so a later `resume` would race with that.
        self._consumer.client.resume(self._consumer.client.assignment())
        self._consumer.client.assign(wanted)

    def _read(self, ends: Mapping[int, int]) -> list[Any]:
        messages: list[Any] = []
        size = 0
        while size < SLICE_BYTES and len(messages) < SLICE_RECORDS and self.positions != ends:
            message: Any = self._consumer.client.poll(LULL_SECONDS if messages else WAIT_SECONDS)
            if message is None:
                break
            number, offset, error = message.partition(), message.offset(), message.error()
            if error and error.code() != KafkaError._PARTITION_EOF:
                raise self._failure(error)
            end = ends[number]
            if self.positions[number] == end:
                continue
            self.positions[number] = min(offset if error else offset + 1, end)
            if not error and offset < end:
                messages.append(message)
                size += len(message)
            if self.positions[number] == end:
                self._consumer.client.pause([TopicPartition(self.topic, number)])
        return messages

    def _failure(self, error: KafkaError) -> LoadstreamError:
        if error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
            return NoRightError(f"cannot read topic {self.topic}; grant the workers the right to")
        return LoadstreamError(f"cannot read topic {self.topic} ({error.str()}); check Kafka")


class Record(NamedTuple):
    """One to be written. Without a value, it is a tombstone."""

    key: bytes | None
    value: bytes | None
    headers: tuple[tuple[str, bytes], ...] = ()


class Writer:
    """Writes to one topic, in order. After an error, make another, since its clients may go by a former leader."""

    def __init__(self, service: ServiceSettings, topic: str, compression: str = "none") -> None:
        own = {"enable.idempotence": True, "linger.ms": 1, "delivery.timeout.ms": DELIVERY_SECONDS * 1000}
        self._topic, self._config = topic, client_config(service)
        self._producer = Producer(self._config | own | {"compression.type": compression})
        self._admin: AdminClient | None = None

    async def write(self, partition: int, records: Iterable[Record]) -> range:
        """Return the offsets of the records once every in-sync replica has them, or raise `LoadstreamError`."""
        records, offsets = list(records), list[int]()
        pending = PendingDeliveries(len(records), self._poll)

        def report(error: KafkaError | None, message: Any) -> None:
            pending.report(error, message)
            offsets.append(message.offset() or 0)

        try:
            for key, value, headers in records:
                self._producer.produce(self._topic, value, key, partition, report, headers=list(headers))
            await pending.wait()
        except (KafkaException, BufferError, SystemError) as error:
            raise LoadstreamError(f"cannot write to topic {self._topic} ({error}); check the brokers") from None
        finally:
            # What is still queued must not arrive after a later owner's records.
            self._producer.purge(blocking=False)
        # Kafka does not tell the offset of a record that it had already had before a retry.
        known = [offset for offset in offsets if offset >= 0]
        return range(min(known), max(known) + 1) if known else range(0)

    async def end_offset(self, partition: int) -> int:
        """The offset that the next record would get."""
        if self._admin is None:
            # If a new client's first question is for offsets, it often sits on it for seconds.
            self._admin = AdminClient(self._config)
            await asyncio.to_thread(refresh_leaders, self._admin, None, ANSWER_SECONDS)
        latest: Any = {TopicPartition(self._topic, partition): OffsetSpec.latest()}  # type: ignore[no-untyped-call]
        [answer] = self._admin.list_offsets(latest, request_timeout=ANSWER_SECONDS).values()
        try:
            return int((await asyncio.shield(asyncio.wrap_future(answer))).offset)
        except KafkaException as error:
            cause = error.args[0].str()
            raise LoadstreamError(f"cannot find the end of topic {self._topic} ({cause}); check Kafka") from None

    def _poll(self) -> None:
        self._producer.poll(0)
