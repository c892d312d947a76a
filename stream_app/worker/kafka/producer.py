"""Records on Kafka: an idempotent producer whose deliveries can be awaited, and the headers that it writes."""

import asyncio
import contextlib
from collections.abc import Callable, Sequence
from typing import Any, get_args

import confluent_kafka
import msgspec

from stream_app.config.service import ServiceSettings
from stream_app.errors import LoadstreamError
from stream_app.worker.kafka.access import LARGEST_BATCH_BYTES, client_config
from stream_app.worker.kafka.topics import Topics
from stream_app.worker.records import (
    FURTHER_PRODUCTS,
    InputRecord,
    Journal,
    Origin,
    OutputRecord,
    key_partition,
    received_at,
)
from stream_app.worker.store.commands import COMMAND_HEADER, is_command

ORIGIN_HEADER = "loadstream-origin"
# This leaves the choice to the partitioner, which goes by the key.
ANY_PARTITION = -1
SHORTEST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 0.002, 0.02

_CURES = {
    confluent_kafka.KafkaError.MSG_SIZE_TOO_LARGE: f"raise the topic's max.message.bytes to {LARGEST_BATCH_BYTES}",
    confluent_kafka.KafkaError.TOPIC_AUTHORIZATION_FAILED: "grant the workers the right to write to it",
}

_origin = msgspec.json.Decoder(Origin)


class PendingDeliveries:
    """Counts the delivery reports of a list of messages, so that they can be awaited together."""

    def __init__(self, count: int, poll: Callable[[], None]) -> None:
        self._awaited, self._poll = count, poll
        self._failure: str | None = None

    def report(self, error: confluent_kafka.KafkaError | None, message: confluent_kafka.Message) -> None:
        self._awaited -= 1
        if error and not self._failure:
            cure = _CURES.get(error.code(), "check the brokers")
            self._failure = f"Kafka did not take a message for {message.topic()} ({error.str()}); {cure}"

    async def wait(self) -> None:
        """Return once every in-sync replica has every message, or raise.

        A thread that took the answers as they came would fight the stepping one for the interpreter's lock over each.
        """
        pause = SHORTEST_PAUSE_SECONDS
        self._poll()
        while self._awaited and not self._failure:
            await asyncio.sleep(pause)
            pause = min(2 * pause, LONGEST_PAUSE_SECONDS)
            self._poll()
        if self._failure:
            raise LoadstreamError(self._failure)


class AsyncProducer:
    """Sends each message to the topic of its kind, partitioned as Kafka's Java client would."""

    def __init__(self, service: ServiceSettings, key_partitions: int, config: dict[str, Any]) -> None:
        topics = Topics(service.prefix, (*FURTHER_PRODUCTS, *get_args(Journal)))
        self._topics = topics.by_payload() | topics.journals
        self._key_partitions = key_partitions
        own = {"enable.idempotence": True, "partitioner": "murmur2_random", "linger.ms": 2}
        own["compression.type"] = service.compression
        self._producer = confluent_kafka.Producer(client_config(service) | own | config)
        # After a fatal error, only a new producer can send again.
        self.is_broken = False

    def send(self, messages: Sequence[OutputRecord]) -> PendingDeliveries:
        """Queue the messages, in order."""
        pending = PendingDeliveries(len(messages), self.poll)
        produce, report, topics = self._producer.produce, pending.report, self._topics
        try:
            for message in messages:
                if message.kind == "readings" or message.origin:
                    produce(topics[message.kind], message.value, message.key, callback=report, **self._extras(message))
                else:
                    produce(topics[message.kind], message.value, message.key, ANY_PARTITION, report)
        except (confluent_kafka.KafkaException, BufferError) as error:
            raise LoadstreamError(f"cannot send to Kafka ({error}); check the brokers") from None
        return pending

    def poll(self) -> None:
        """Take the answers that have come."""
        try:
            self._producer.poll(0)
        except (confluent_kafka.KafkaException, SystemError):
            # A fatal error also fails every queued message, and those reports are still to be served.
            self.is_broken = True

    def close(self) -> None:
        """Stop. A message that is still queued has not been acknowledged to anybody, so it fails."""
        self._producer.purge()
        with contextlib.suppress(confluent_kafka.KafkaException, SystemError):
            self._producer.flush(0.1)

    def _extras(self, message: OutputRecord) -> dict[str, Any]:
        extras: dict[str, Any] = {}
        if message.kind == "readings" and message.key:
            extras["partition"] = key_partition(message.key.decode(), self._key_partitions)
        if message.origin and message.received:
            extras["headers"] = [(ORIGIN_HEADER, msgspec.json.encode(message.origin))]
            extras["timestamp"] = round(message.received * 1000)
        if message.is_command:
            extras.setdefault("headers", []).append((COMMAND_HEADER, b""))
        return extras


def record_of(
    topic: str,
    topic_id: str,
    partition: int,
    offset: int,
    timestamp: float | None,
    key: bytes | None,
    value: bytes | None,
    headers: Any,
    handle: Any = None,
) -> InputRecord:
    """A consumed message of the readings topic, whichever client read it."""
    forwarded_from = _forwarded_from(headers) if headers else None
    return InputRecord(
        topic=topic,
        origin=forwarded_from or Origin(topic_id, partition, offset),
        is_forwarded=forwarded_from is not None,
        received=received_at(timestamp),
        key=key,
        value=value or b"",
        handle=handle,
        partition=partition,
        offset=offset,
        is_command=bool(headers) and is_command(headers),
        timestamp=timestamp or 0.0,
    )


def record_of_message(topic_id: str, message: Any) -> InputRecord:
    """As `record_of`, for a message that confluent-kafka has read."""
    source = message.topic(), topic_id, message.partition(), message.offset()
    return record_of(*source, message.timestamp()[1] / 1000, message.key(), message.value(), message.headers())


def _forwarded_from(headers: Any) -> Origin | None:
    """A header that no worker can have written is ignored."""
    for name, value in headers:
        if name == ORIGIN_HEADER and value:
            with contextlib.suppress(msgspec.DecodeError, UnicodeDecodeError):
                origin = _origin.decode(value)
                if len(origin.topic_id) <= 64 and all(0 <= number < 2**63 for number in origin[1:]):
                    return origin
    return None
