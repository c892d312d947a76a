"""Send readings, weather and commands to the workers, from outside the service."""

import asyncio
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Self

import msgspec
from confluent_kafka import KafkaError, KafkaException, Message, Producer
from confluent_kafka.admin import AdminClient

from stream_app.config.service import ServiceSettings
from stream_app.errors import LoadstreamError
from stream_app.messages.readings import Reading
from stream_app.messages.weather import WeatherIssue
from stream_app.worker.kafka.access import CONNECT_SECONDS, client_config
from stream_app.worker.kafka.layout import count_key_partitions
from stream_app.worker.kafka.producer import ANY_PARTITION
from stream_app.worker.kafka.topics import Topics
from stream_app.worker.records import by_meter, key_partition, weather_messages
from stream_app.worker.store import commands

DELIVERY_SECONDS = 60
# librdkafka's calls block. Keeping them this short lets Ctrl-C through.
POLL_SECONDS = 0.1
# This bounds the memory that imported states take on their way.
MOST_UNCONFIRMED = 50


class KafkaSender:
    """Writes readings to their meters' key partitions, in order. `taken` counts those that the brokers confirmed."""

    def __init__(self, service: ServiceSettings, delivery_seconds: float = DELIVERY_SECONDS) -> None:
        self.taken = 0
        self._failure: KafkaError | None = None
        self._topics = Topics(service.prefix)
        self._topic = self._topics.readings
        self._key_partitions = count_key_partitions(service)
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
        for meter, own in by_meter(readings).items():
            array = msgspec.json.encode(own)
            while not self._queue(meter.encode(), array, len(own), key_partition(meter, self._key_partitions)):
                await self._poll(POLL_SECONDS)
        await self._poll(0)

    async def send_weather(self, issues: Sequence[WeatherIssue]) -> None:
        """Return once the issues are confirmed, so that they count for the readings that follow."""
        self._topic = self._topics.weather
        for message in weather_messages(issues):
            while not self._queue(message.key, message.value, 0, ANY_PARTITION):
                await self._poll(POLL_SECONDS)
        await self.flush()

    async def flush(self) -> None:
        """Wait until everything that was queued is confirmed."""
        while len(self._producer):
            await self._poll(POLL_SECONDS)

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

    async def _poll(self, seconds: float) -> None:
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


def send_commands(service: ServiceSettings, meter_commands: Iterable[commands.MeterCommand]) -> dict[str, str]:
    """Return each meter's last command id, once the brokers have every command."""
    topic, key_partitions = Topics(service.prefix).readings, count_key_partitions(service)
    own = {"enable.idempotence": True, "delivery.timeout.ms": DELIVERY_SECONDS * 1000}
    producer = Producer(client_config(service) | own)
    sent: dict[str, str] = {}

    def check(error: KafkaError | None, _: Message) -> None:
        if error:
            raise KafkaException(error)

    try:
        for command in meter_commands:
            producer.produce(
                topic,
                commands.encode(command),
                command.meter.encode(),
                partition=key_partition(command.meter, key_partitions),
                headers=[(commands.COMMAND_HEADER, command.action.encode())],
                on_delivery=check,
            )
            sent[command.meter] = command.id
            while len(producer) >= MOST_UNCONFIRMED:
                producer.poll(POLL_SECONDS)
        while len(producer):
            producer.poll(POLL_SECONDS)
    except KafkaException as error:
        cure = "check the brokers and run it again"
        raise LoadstreamError(f"Kafka did not take every command for {topic}: {error.args[0].str()}; {cure}") from None
    return sent


def may_have_workers(service: ServiceSettings) -> bool:
    """False only if the brokers say that the workers' group is empty."""
    admin = AdminClient(client_config(service))
    try:
        groups = admin.describe_consumer_groups([service.prefix], request_timeout=CONNECT_SECONDS)
        return bool(groups[service.prefix].result().members)
    except KafkaException as error:
        return bool(error.args[0].code() != KafkaError.GROUP_ID_NOT_FOUND)
