"""Kafka as the commands use it: sending readings and weather to the workers, and following what they publish."""

import asyncio
import contextlib
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Collection, Sequence
from functools import partial
from typing import Self

import msgspec
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, KafkaException, Message, Producer, TopicPartition
from confluent_kafka.admin import AdminClient

from stream_app.config.service import ServiceSettings
from stream_app.errors import LoadstreamError
from stream_app.messages.readings import Reading
from stream_app.messages.weather import WeatherIssue
from stream_app.worker.access import check_kafka_access
from stream_app.worker.homes import settle_homes
from stream_app.worker.records import weather_messages
from stream_app.worker.topics import (
    CONNECT_SECONDS,
    Topics,
    client_config,
    describe_topic,
    ensure_topics,
    home_partition,
)

DELIVERY_SECONDS = 60
# librdkafka's calls block. Keeping them this short lets Ctrl-C through.
POLL_SECONDS = 0.1
# The partition that leaves the choice to the partitioner.
BY_KEY = -1


class KafkaSender:
    """Writes readings to their meters' home partitions, in order. `taken` counts those that the brokers confirmed."""

    def __init__(self, service: ServiceSettings, delivery_seconds: float = DELIVERY_SECONDS) -> None:
        self.taken = 0
        self._failure: KafkaError | None = None
        self._topics = Topics(service.prefix)
        self._topic = self._topics.readings
        self._homes = _count_homes(service)
        self._producer = Producer(
            client_config(service)
            | {
                "enable.idempotence": True,
                "partitioner": "murmur2_random",
                "delivery.timeout.ms": round(delivery_seconds * 1000),
                "queue.buffering.max.kbytes": 64 * 1024,
                "compression.type": "zstd",
                "compression.level": 1,
            }
        )

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self._producer.purge()
        self._producer.flush(0)

    async def send(self, readings: Sequence[Reading]) -> None:
        """Queue one array for each meter, waiting while the queue is full."""
        self._topic = self._topics.readings
        by_meter = defaultdict(list)
        for reading in readings:
            by_meter[reading.meter].append(reading)
        for meter, own in by_meter.items():
            array = msgspec.json.encode(own)
            while not self._queue(meter.encode(), array, len(own), home_partition(meter, self._homes)):
                await self._hear_back(POLL_SECONDS)
        await self._hear_back(0)

    async def send_weather(self, issues: Sequence[WeatherIssue]) -> None:
        """Return once the issues are confirmed, so that they count for the readings that follow."""
        self._topic = self._topics.weather
        for message in weather_messages(issues):
            while not self._queue(message.key, message.value, 0, BY_KEY):
                await self._hear_back(POLL_SECONDS)
        await self.flush()

    async def flush(self) -> None:
        """Wait until everything that was queued is confirmed."""
        while len(self._producer):
            await self._hear_back(POLL_SECONDS)

    def _queue(self, key: bytes | None, value: bytes, count: int, partition: int) -> bool:
        try:
            self._producer.produce(
                self._topic, key=key, value=value, partition=partition, on_delivery=partial(self._delivered, count)
            )
        except BufferError:
            return False
        except KafkaException as error:
            raise self._not_taken(error.args[0]) from None
        return True

    def _delivered(self, count: int, error: KafkaError | None, _: Message) -> None:
        if error is None:
            self.taken += count
        elif self._failure is None:
            self._failure = error

    async def _hear_back(self, seconds: float) -> None:
        try:
            self._producer.poll(seconds)
        except KafkaException as error:
            raise self._not_taken(error.args[0]) from None
        if self._failure is not None:
            raise self._not_taken(self._failure)
        await asyncio.sleep(0)

    def _not_taken(self, error: KafkaError) -> LoadstreamError:
        what = "weather" if self._topic == self._topics.weather else "readings"
        return LoadstreamError(f"Kafka did not take {what} for {self._topic}: {error.str()}; check the brokers")


def _count_homes(service: ServiceSettings) -> int:
    ensure_topics(service)
    return settle_homes(
        service, describe_topic(AdminClient(client_config(service)), Topics(service.prefix).readings)
    ).homes


@contextlib.asynccontextmanager
async def follow_topics(
    service: ServiceSettings, meters: Collection[str], *, from_beginning: bool, notify: Callable[[str], None]
) -> AsyncIterator[AsyncIterator[tuple[str, bytes]]]:
    """Give (kind, JSON) for all that is published from entry on, about these meters or, if none is named, about all.

    It joins no group, commits no offset and creates no topic, so it leaves no trace on the brokers.
    """
    kinds = Topics(service.prefix).event_kinds()
    reading_only = {"group.id": f"{service.prefix}.watch", "enable.auto.commit": False, "auto.offset.reset": "earliest"}
    check_kafka_access(client_config(service), CONNECT_SECONDS)
    consumer = Consumer(client_config(service) | reading_only | {"fetch.wait.max.ms": 100})
    try:
        try:
            consumer.assign(await _starting_points(consumer, kinds, from_beginning, notify))
        except KafkaException:
            raise LoadstreamError(f"cannot reach Kafka at {service.kafka}; start it or correct --kafka") from None
        yield _consume(consumer, kinds, {meter.encode(errors="replace") for meter in meters}, notify)
    finally:
        consumer.close()


async def _starting_points(
    consumer: Consumer, names: Collection[str], from_beginning: bool, notify: Callable[[str], None]
) -> list[TopicPartition]:
    found = consumer.list_topics(timeout=CONNECT_SECONDS).topics
    late = [name for name in names if name not in found]
    if late:
        notify(f"Waiting for a worker to create {late[0]}. If one is running, check --prefix.")
    while not all(name in found and found[name].partitions for name in names):
        await asyncio.sleep(0.5)
        found = consumer.list_topics(timeout=CONNECT_SECONDS).topics
    points = [TopicPartition(name, number, OFFSET_BEGINNING) for name in names for number in found[name].partitions]
    for point in points:
        if not from_beginning and point.topic not in late:
            # OFFSET_END would be looked up some time later, and miss what is published until then.
            point.offset = await _end_offset(consumer, point)
    return points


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
    consumer: Consumer, kinds: dict[str, str], keys: set[bytes], notify: Callable[[str], None]
) -> AsyncIterator[tuple[str, bytes]]:
    while True:
        for message in consumer.consume(1000, POLL_SECONDS):
            if error := message.error():
                notify(f"Kafka reports: {error.str()}")
            elif not keys or message.key() in keys:
                yield kinds[str(message.topic())], message.value() or b""
        await asyncio.sleep(0)
