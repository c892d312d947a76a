"""What a Kafka worker keeps from one session to the next: the way in for HTTP's readings, and out for its events."""

import asyncio
import contextlib
import logging

from confluent_kafka.admin import AdminClient

from stream_app.config.service import ServiceSettings
from stream_app.errors import LoadstreamError
from stream_app.messages.events import EventSource
from stream_app.messages.readings import Reading, Rejection
from stream_app.messages.weather import WeatherIssue
from stream_app.worker.kafka.access import client_config
from stream_app.worker.kafka.home_plan import settle_homes
from stream_app.worker.kafka.link import KafkaLink
from stream_app.worker.kafka.producer import Producer
from stream_app.worker.kafka.tail import Tail
from stream_app.worker.kafka.topics import TopicLayout, Topics, describe_topic, ensure_topics
from stream_app.worker.link import Listener
from stream_app.worker.records import Outgoing, by_meter, pieces, weather_messages
from stream_app.worker.store.weather import WeatherStore

log = logging.getLogger(__name__)

SUBMIT_SECONDS = 30


class KafkaGateway:
    """A `Gateway` to the topics. Readings are taken in even while the store is away."""

    def __init__(self, service: ServiceSettings, weather: WeatherStore) -> None:
        self._service, self._weather = service, weather
        self._tail = Tail(service, AdminClient(client_config(service)))
        self._input: Producer | None = None
        self._layouts: dict[str, TopicLayout] = {}

    async def connect(self) -> KafkaLink:
        """Create the topics that are missing, and link to them."""
        service, topics = self._service, Topics(self._service.prefix)
        await asyncio.to_thread(ensure_topics, service)
        # A client that knew the topics before they changed would go by that for minutes.
        admin, names = AdminClient(client_config(service)), (topics.readings, topics.weather)
        layouts = {name: await asyncio.to_thread(describe_topic, admin, name) for name in names}
        readings = layouts[topics.readings]
        plan = await asyncio.to_thread(settle_homes, service, readings)
        if layouts != self._layouts and plan.homes < readings.partitions:
            log.warning("meters keep their homes in the first %d partitions; the others forward to them", plan.homes)
        if not self._input or self._input.is_broken or layouts != self._layouts:
            await self._close_input()
            self._input = Producer(service, plan.homes, {"message.timeout.ms": SUBMIT_SECONDS * 1000})
        self._layouts = layouts
        return KafkaLink(service, admin, layouts, plan, self._weather, self._input)

    async def submit(self, readings: list[Reading]) -> list[Rejection]:
        messages, rejections = [], []
        for meter, own in by_meter(readings).items():
            for piece in pieces(own):
                if isinstance(piece, Rejection):
                    rejections.append(piece)
                else:
                    messages.append(Outgoing("readings", meter.encode(), piece))
        await self._send(messages)
        return rejections

    async def submit_weather(self, issues: list[WeatherIssue]) -> None:
        await self._send(await asyncio.to_thread(lambda: list(weather_messages(issues))))

    def follow(self, listener: Listener) -> contextlib.AbstractAsyncContextManager[EventSource]:
        return self._tail.follow(listener)

    async def close(self) -> None:
        await asyncio.gather(self._tail.close(), self._close_input())

    async def _send(self, messages: list[Outgoing]) -> None:
        if not self._input:
            raise LoadstreamError("the worker is not connected to Kafka yet; try again shortly")
        await self._input.send(messages).wait()

    async def _close_input(self) -> None:
        producer, self._input = self._input, None
        if producer:
            await asyncio.to_thread(producer.close)
