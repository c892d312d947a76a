"""Send readings and weather to the workers, from outside the service."""

import asyncio
from collections.abc import Sequence
from functools import partial
from typing import Self

import msgspec
from confluent_kafka import KafkaError, KafkaException, Message, Producer

from stream_app.config.service import ServiceSettings
from stream_app.errors import LoadstreamError
from stream_app.messages.readings import Reading
from stream_app.messages.weather import WeatherIssue
from stream_app.worker.batch.homes import home_partition
from stream_app.worker.kafka.access import client_config
from stream_app.worker.kafka.home_plan import count_homes
from stream_app.worker.kafka.producer import ANY_PARTITION
from stream_app.worker.kafka.topics import Topics
from stream_app.worker.records import by_meter, weather_messages

DELIVERY_SECONDS = 60
# librdkafka's calls block. Keeping them this short lets Ctrl-C through.
POLL_SECONDS = 0.1


class KafkaSender:
    """Writes readings to their meters' home partitions, in order. `taken` counts those that the brokers confirmed."""

    def __init__(self, service: ServiceSettings, delivery_seconds: float = DELIVERY_SECONDS) -> None:
        self.taken = 0
        self._failure: KafkaError | None = None
        self._topics = Topics(service.prefix)
        self._topic = self._topics.readings
        self._homes = count_homes(service)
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
            while not self._queue(meter.encode(), array, len(own), home_partition(meter, self._homes)):
                await self._hear_back(POLL_SECONDS)
        await self._hear_back(0)

    async def send_weather(self, issues: Sequence[WeatherIssue]) -> None:
        """Return once the issues are confirmed, so that they count for the readings that follow."""
        self._topic = self._topics.weather
        for message in weather_messages(issues):
            while not self._queue(message.key, message.value, 0, ANY_PARTITION):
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
