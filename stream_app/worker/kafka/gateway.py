"""What outlasts a worker's sessions on Kafka: the intake for HTTP, the events for its subscribers, and connecting."""

import asyncio
import contextlib
import logging
from collections.abc import Collection

from confluent_kafka.admin import AdminClient

from stream_app.config.service import ServiceSettings
from stream_app.errors import LoadstreamError
from stream_app.messages.events import EventSource
from stream_app.messages.readings import Reading, Rejection
from stream_app.messages.weather import WeatherIssue
from stream_app.worker.agent.interfaces import Listener
from stream_app.worker.kafka.access import client_config
from stream_app.worker.kafka.layout import agree_on_partitioning
from stream_app.worker.kafka.producer import AsyncProducer
from stream_app.worker.kafka.snapshot_topic import ensure_snapshot_topic
from stream_app.worker.kafka.subscriber import EventConsumer
from stream_app.worker.kafka.topic_settings import check_topic_settings
from stream_app.worker.kafka.topics import (
    TopicLayout,
    Topics,
    describe_topic,
    ensure_topics,
)
from stream_app.worker.kafka.transport import KafkaTransport
from stream_app.worker.records import OutputRecord, by_meter, pieces, weather_messages
from stream_app.worker.store.commands import MeterCommand, encode
from stream_app.worker.store.weather import WeatherStore

log = logging.getLogger(__name__)

SUBMIT_SECONDS = 30


class KafkaGateway:
    """A `Gateway` to the topics. It takes HTTP's readings in even while the store is away.

    `further` is as for `Topics`.
    """

    def __init__(self, service: ServiceSettings, weather: WeatherStore, further: Collection[str]) -> None:
        self._service, self._weather, self._further = service, weather, further
        self._events = EventConsumer(service, further)
        self._input: AsyncProducer | None = None
        self._layouts: dict[str, TopicLayout] = {}

    async def connect(self) -> KafkaTransport:
        """Create the topics that are missing, and make a transport for them."""
        service, topics = self._service, Topics(self._service.prefix)
        await asyncio.to_thread(ensure_topics, service, self._further)
        # A client that knew the topics before they changed would go by that for minutes.
        admin = AdminClient(client_config(service))
        names = topics.readings, topics.weather
        layouts = {name: await asyncio.to_thread(describe_topic, admin, name) for name in names}
        readings = layouts[topics.readings]
        await asyncio.to_thread(check_topic_settings, admin, service, self._further)
        partitioning = await asyncio.to_thread(agree_on_partitioning, service, readings)
        # Forecasts do not wait for this topic. The worker says what is wrong with it when it takes snapshots.
        with contextlib.suppress(LoadstreamError):
            await ensure_snapshot_topic(service, partitioning.key_partitions)
        if layouts != self._layouts and partitioning.key_partitions < readings.partitions:
            count = partitioning.key_partitions
            log.warning("meters stay in the first %d partitions; the others forward to them", count)
        if not self._input or self._input.is_broken or layouts != self._layouts:
            await self._close_input()
            self._input = AsyncProducer(
                service, partitioning.key_partitions, {"message.timeout.ms": SUBMIT_SECONDS * 1000}
            )
        self._layouts = layouts
        return KafkaTransport(service, admin, layouts, partitioning, self._weather, self._input)

    async def submit(self, readings: list[Reading]) -> list[Rejection]:
        messages, rejections = [], []
        for meter, own in by_meter(readings).items():
            for piece in pieces(own):
                if isinstance(piece, Rejection):
                    rejections.append(piece)
                else:
                    messages.append(OutputRecord("readings", meter.encode(), piece))
        await self._send(messages)
        return rejections

    async def submit_weather(self, issues: list[WeatherIssue]) -> None:
        await self._send(await asyncio.to_thread(lambda: list(weather_messages(issues))))

    async def submit_commands(self, meter_commands: list[MeterCommand]) -> None:
        await self._send(
            [OutputRecord("readings", each.meter.encode(), encode(each), is_command=True) for each in meter_commands]
        )

    def follow(self, listener: Listener) -> contextlib.AbstractAsyncContextManager[EventSource]:
        return self._events.follow(listener)

    async def close(self) -> None:
        await asyncio.gather(self._events.close(), self._close_input())

    async def _send(self, messages: list[OutputRecord]) -> None:
        if not self._input:
            raise LoadstreamError("the worker is not connected to Kafka yet; try again shortly")
        await self._input.send(messages).wait()

    async def _close_input(self) -> None:
        producer, self._input = self._input, None
        if producer:
            await asyncio.to_thread(producer.close)
