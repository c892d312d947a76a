"""Follow what the workers publish, from outside the service."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Callable, Collection

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaException, TopicPartition

from stream_app.config.service import ServiceSettings
from stream_app.errors import LoadstreamError
from stream_app.worker.kafka.access import CONNECT_SECONDS, check_kafka_access, client_config
from stream_app.worker.kafka.sender import POLL_SECONDS
from stream_app.worker.kafka.topics import Topics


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
