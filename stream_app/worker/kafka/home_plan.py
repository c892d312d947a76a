"""How many of the readings topic's partitions are homes: as many as it had when a worker first saw it.

A meter that moved would have its readings in two partitions, with no order between them for a backlog or a rebuild
to follow. The count has to outlast the store, so it is kept on a topic of its own.
"""

import contextlib
import time
from typing import Any, NamedTuple

import msgspec
from confluent_kafka import Consumer, KafkaError, Producer, TopicPartition
from confluent_kafka.admin import AdminClient

from stream_app.config.service import ServiceSettings
from stream_app.errors import LoadstreamError
from stream_app.worker.kafka.access import client_config
from stream_app.worker.kafka.topics import CREATE_SECONDS, TopicLayout, Topics, describe_topic, ensure_topics


class HomePlan(NamedTuple):
    """`was_recreated` says that there was an earlier readings topic, which meters may have learned from."""

    homes: int
    was_recreated: bool


class _Note(msgspec.Struct):
    schema: int
    topic_id: str
    homes: int


def settle_homes(service: ServiceSettings, readings: TopicLayout) -> HomePlan:
    """Read the count, writing it first if there is none. Of workers that write at once, the first decides."""
    topic, deadline = Topics(service.prefix).layout, time.monotonic() + CREATE_SECONDS
    own = {"group.id": topic, "enable.auto.commit": False, "enable.partition.eof": True, "fetch.wait.max.ms": 20}
    own["auto.offset.reset"] = "earliest"
    was_recreated, has_written = False, False
    with contextlib.closing(Consumer(client_config(service) | own)) as consumer:
        # Looking up the beginning takes half a second, so that is left for a topic which has lost its first record.
        consumer.assign([TopicPartition(topic, 0, 0)])
        while time.monotonic() < deadline:
            message: Any = consumer.poll(0.1)
            if message is None:
                continue
            if not message.error():
                with contextlib.suppress(msgspec.DecodeError, UnicodeDecodeError):
                    note = msgspec.json.decode(message.value() or b"", type=_Note)
                    if note.topic_id == readings.id and 0 < note.homes <= readings.partitions:
                        return HomePlan(note.homes, was_recreated)
                    was_recreated = True
            elif message.error().code() == KafkaError._PARTITION_EOF and not has_written:
                producer = Producer(client_config(service) | {"linger.ms": 0})
                note = _Note(1, readings.id, readings.partitions)
                producer.produce(topic, msgspec.json.encode(note), partition=0)
                producer.flush(CREATE_SECONDS)
                has_written = True
    raise LoadstreamError(f"cannot read and write topic {topic}; check Kafka, and the worker's rights to that topic")


def count_homes(service: ServiceSettings) -> int:
    """For a sender, which may come before any worker, and so creates the topics that are missing."""
    ensure_topics(service)
    readings = describe_topic(AdminClient(client_config(service)), Topics(service.prefix).readings)
    return settle_homes(service, readings).homes
