"""The agent's link to Kafka: Faust consumes, and confluent-kafka produces."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Callable
from typing import Any

import faust
import msgspec
from confluent_kafka import KafkaException, TopicCollection
from confluent_kafka.admin import AdminClient

from stream_app.config.service import ServiceSettings
from stream_app.errors import LoadstreamError
from stream_app.messages.readings import Reading, Refusal
from stream_app.messages.weather import WeatherIssue
from stream_app.worker.backlog import Backlog
from stream_app.worker.link import BareApp, Listener, Tenure
from stream_app.worker.producer import ORIGIN_HEADER, Producer, Receipt
from stream_app.worker.records import Origin, Outgoing, Record, by_meter, pieces, received_at, weather_messages
from stream_app.worker.tail import Tail
from stream_app.worker.topics import TopicLayout, Topics, client_config, describe_topic, ensure_topics
from stream_app.worker.weather_intake import WeatherIntake
from stream_app.worker.weather_store import WeatherStore

SESSION_SECONDS = 15
SUBMIT_SECONDS = 30
WATCH_SECONDS = 3
WEATHER_SECONDS = 1

_origin = msgspec.json.Decoder(Origin)

# aiokafka logs as faults that a new cluster has no coordinator yet, and that a worker is joining or leaving.
_ROUTINE = ("GroupCoordinatorNotAvailableError", "because it is rebalancing")
logging.getLogger("aiokafka.consumer.group_coordinator").addFilter(
    lambda record: not any(words in record.getMessage() for words in _ROUTINE)
)


class KafkaLink:
    """A `Link` over the topics. Use `open_kafka` to get one."""

    def __init__(
        self, service: ServiceSettings, admin: AdminClient, layouts: dict[str, TopicLayout], weather: WeatherStore
    ) -> None:
        topics = Topics(service.prefix)
        self._admin, self._layouts, self._topic = admin, layouts, topics.readings
        self._layout = layout = layouts[topics.readings]
        self.partitions = layout.partitions
        self.app: faust.App = BareApp(
            service.prefix,
            broker=[f"kafka://{broker.strip()}" for broker in str(service.kafka).split(",")],
            broker_client_id=service.prefix,
            broker_commit_interval=1.0,
            broker_heartbeat_interval=1.0,
            broker_session_timeout=SESSION_SECONDS,
            consumer_auto_offset_reset="earliest",
        )
        self.channel: faust.ChannelT[Any] = self.app.topic(self._topic)
        # Faust pauses partitions when its queue is nearly full, and then sleeps for a second. Blocking is enough.
        self.app.consumer.on_buffer_full = lambda tp: None  # type: ignore[method-assign]
        # Forwards must arrive without gaps, or a later one would make an earlier one look like a redelivery.
        patient = {"message.timeout.ms": 0, "enable.gapless.guarantee": True}
        self._output = Producer(service, layout.partitions, patient)
        self._input = Producer(service, layout.partitions, {"message.timeout.ms": SUBMIT_SECONDS * 1000})
        self._sent = Receipt(0)
        self._tail = Tail(service, admin)
        self._intake = WeatherIntake(service, admin, layouts[topics.weather], weather, self._output)
        self._backlog = Backlog(service)
        self._publishing = asyncio.Lock()
        self.app.on_partitions_revoked.connect(self._finish_publishing)

    async def records(self, stream: faust.StreamT[Any]) -> AsyncIterator[Record]:
        async for event in stream.events():
            message = event.message
            forwarded_from = _forwarded_from(message.headers)
            origin = forwarded_from or Origin(self._layout.id, message.partition, message.offset)
            received = received_at(message.timestamp)
            yield Record(self._topic, origin, bool(forwarded_from), received, message.key, message.value or b"", event)

    def claim(self, batch: list[Record]) -> list[Record]:
        """A rebalance or a stop waits for records in hand. Those not yet begun are better left to the next owner."""
        generation = self.app.consumer_generation_id if self.app.flow_control.is_active() else None
        ours = []
        for record in batch:
            if record.handle.message.generation_id == generation:
                ours.append(record)
            else:
                self.app.consumer.unacked.discard(record.handle.message)
        return ours

    async def send(self, messages: list[Outgoing]) -> None:
        await self._sent.wait()
        self._sent = self._output.send(messages)

    async def flush(self) -> None:
        await self._sent.wait()

    async def acknowledge(self, stream: faust.StreamT[Any], batch: list[Record]) -> None:
        for record in batch:
            await stream.ack(record.handle)

    def tenure(self) -> Tenure:
        app = self.app
        owned = app.consumer.assignment() if app.flow_control.is_active() and not app.rebalancing else ()
        return Tenure(app.consumer_generation_id, frozenset(each.partition for each in owned))

    async def await_readings(self, tenure: Tenure) -> None:
        """A reading may enter at any partition, and is forwarded to its home before it is committed there."""
        await self._backlog.clear(range(self.partitions))
        await self._backlog.clear(tenure.partitions)

    async def publish_during(self, tenure: Tenure, messages: list[Outgoing]) -> bool:
        async with self._publishing:
            if self.tenure() != tenure:
                return False
            await self.send(messages)
            await self.flush()
            return True

    async def _finish_publishing(self, *_: Any, **__: Any) -> None:
        """By itself, a rebalance waits only for records in hand."""
        async with self._publishing:
            return

    def abandon(self) -> None:
        self.app.consumer.unacked.clear()

    async def start(self) -> None:
        await self.app.start()
        await self.app.tables.recovery.completed.wait()  # type: ignore[attr-defined]

    async def watch(self) -> None:
        tasks = [asyncio.create_task(job) for job in (self._watch_layouts(), self._follow_weather())]
        try:
            await asyncio.gather(*tasks)
        finally:
            for task in tasks:
                task.cancel()

    async def _follow_weather(self) -> None:
        """Between batches too, so that bad weather is rejected promptly and the next batch has little to wait for."""
        while True:
            await self._intake.catch_up()
            await asyncio.sleep(WEATHER_SECONDS)

    async def _watch_layouts(self) -> None:
        """Faust would skip a recreated topic's first offsets in silence, and new partitions move meters' homes."""
        while True:
            await asyncio.sleep(WATCH_SECONDS)
            answers = self._admin.describe_topics(TopicCollection(list(self._layouts)), request_timeout=WATCH_SECONDS)
            for name, layout in self._layouts.items():
                with contextlib.suppress(KafkaException):
                    topic = await asyncio.shield(asyncio.wrap_future(answers[name]))
                    if TopicLayout(str(topic.topic_id), len(topic.partitions)) != layout:
                        raise LoadstreamError(f"topic {name} was recreated or repartitioned; start the worker again")

    async def submit(self, readings: list[Reading]) -> list[Refusal]:
        messages, refusals = [], []
        for meter, own in by_meter(readings).items():
            for piece in pieces(own):
                if isinstance(piece, Refusal):
                    refusals.append(piece)
                else:
                    messages.append(Outgoing("readings", meter.encode(), piece))
        await self._input.send(messages).wait()
        return refusals

    async def submit_weather(self, issues: list[WeatherIssue]) -> None:
        await self._input.send(await asyncio.to_thread(lambda: list(weather_messages(issues)))).wait()

    async def await_weather(self, on_progress: Callable[[], None]) -> None:
        await self._intake.catch_up(on_progress)

    def follow(self, listener: Listener) -> contextlib.AbstractAsyncContextManager[None]:
        return self._tail.follow(listener)

    async def close(self) -> None:
        """Close the clients that Faust does not own."""
        producers = (asyncio.to_thread(producer.close) for producer in (self._input, self._output))
        await asyncio.gather(self._tail.close(), self._intake.close(), self._backlog.close(), *producers)


@contextlib.asynccontextmanager
async def open_kafka(service: ServiceSettings, weather: WeatherStore) -> AsyncIterator[KafkaLink]:
    """Create the topics that are missing, and link to them."""
    await asyncio.to_thread(ensure_topics, service)
    admin = AdminClient(client_config(service))
    topics = Topics(service.prefix)
    layouts = {name: await asyncio.to_thread(describe_topic, admin, name) for name in (topics.readings, topics.weather)}
    link = KafkaLink(service, admin, layouts, weather)
    try:
        yield link
    finally:
        await link.close()


def _forwarded_from(headers: Any) -> Origin | None:
    """A header that no worker can have written is ignored."""
    for name, value in headers or ():
        if name == ORIGIN_HEADER and value:
            with contextlib.suppress(msgspec.DecodeError, UnicodeDecodeError):
                origin = _origin.decode(value)
                if len(origin.topic_id) <= 64 and all(0 <= number < 2**63 for number in origin[1:]):
                    return origin
    return None
