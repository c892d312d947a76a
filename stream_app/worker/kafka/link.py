"""The agent's link to Kafka: Faust consumes, and confluent-kafka produces."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Collection
from typing import Any

import faust
from confluent_kafka import TopicCollection
from confluent_kafka.admin import AdminClient

from stream_app.config.service import ServiceSettings
from stream_app.errors import LoadstreamError
from stream_app.worker.faust_app import BareApp, DaemonThread
from stream_app.worker.kafka.access import faust_credentials
from stream_app.worker.kafka.backlog import Backlog
from stream_app.worker.kafka.bundles import bundle_messages
from stream_app.worker.kafka.home_plan import HomePlan
from stream_app.worker.kafka.incoming import record_of
from stream_app.worker.kafka.producer import Producer
from stream_app.worker.kafka.topics import TopicLayout, Topics
from stream_app.worker.kafka.weather_intake import WeatherIntake
from stream_app.worker.link import Tenure
from stream_app.worker.records import Outgoing, Record
from stream_app.worker.store.weather import WeatherStore

log = logging.getLogger(__name__)

ANSWER_SECONDS = 3
RETRY_SECONDS = 0.1
WATCH_SECONDS = 1
# A rebuild keeps Faust from polling for as long as it takes. The session's own watch notices a stall.
POLL_INTERVAL_SECONDS = 20 * 86_400


class KafkaLink:
    """A `Link` over the topics. `KafkaGateway` makes one for each session."""

    def __init__(
        self,
        service: ServiceSettings,
        admin: AdminClient,
        layouts: dict[str, TopicLayout],
        home_plan: HomePlan,
        weather: WeatherStore,
        submitter: Producer,
    ) -> None:
        topics = Topics(service.prefix)
        self._admin, self._layouts, self._topic, self._submitter = admin, layouts, topics.readings, submitter
        self.layout, self.home_plan, self.homes = layouts[topics.readings], home_plan, home_plan.homes
        self.app = BareApp(
            service.prefix,
            broker=[f"kafka://{broker.strip()}" for broker in str(service.kafka).split(",")],
            broker_client_id=service.prefix,
            broker_commit_interval=min(1.0, service.session_seconds / 8),
            broker_credentials=faust_credentials(service),
            broker_heartbeat_interval=min(1.0, service.session_seconds / 8),
            broker_max_poll_interval=POLL_INTERVAL_SECONDS,
            broker_session_timeout=service.session_seconds,
            consumer_auto_offset_reset="earliest",
        )
        self.channel: faust.ChannelT[Any] = self.app.topic(self._topic)
        consumer: Any = self.app.consumer
        # Faust pauses partitions when its queue is nearly full, and then sleeps for a second. Blocking is enough.
        consumer.on_buffer_full = lambda tp: None
        consumer._thread.Worker = DaemonThread
        bundle_messages(consumer)
        self._commit, consumer._commit = consumer._commit, self._commit_if_confirmed
        # Forwards must arrive without gaps, or a later one would make an earlier one look like a redelivery.
        self._output = Producer(service, self.homes, {"message.timeout.ms": 0, "enable.gapless.guarantee": True})
        self._sent = self._output.send([])
        self._intake = WeatherIntake(service, admin, layouts[topics.weather], weather, self._output)
        self._backlog = Backlog(service)
        self._publishing = asyncio.Lock()
        self._is_away = False
        self.app.on_partitions_revoked.connect(self._finish_publishing)

    async def records(self, stream: faust.StreamT[Any]) -> AsyncIterator[Record]:
        topic, topic_id = self._topic, self.layout.id
        async for event in stream.events():
            bundle: Any = event.message.value
            for it in bundle:
                seconds = it.timestamp and it.timestamp / 1000
                yield record_of(topic, topic_id, it.partition, it.offset, seconds, it.key, it.value, it.headers, event)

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

    async def confirm(self) -> None:
        """Faust would skip a recreated topic's first offsets in silence, and overlook new partitions for minutes."""
        while True:
            answers = self._admin.describe_topics(TopicCollection(list(self._layouts)), request_timeout=ANSWER_SECONDS)
            waits = (asyncio.wrap_future(answers[name]) for name in self._layouts)
            topics = await asyncio.shield(asyncio.gather(*waits, return_exceptions=True))
            errors = [topic for topic in topics if isinstance(topic, BaseException)]
            for (name, layout), topic in zip(self._layouts.items(), topics, strict=True):
                if isinstance(topic, BaseException):
                    continue
                if str(topic.topic_id) != layout.id:
                    raise LoadstreamError(f"topic {name} was recreated, so a rebuild cannot go back to before now")
                if len(topic.partitions) > layout.partitions:
                    raise LoadstreamError(f"topic {name} has gained partitions")
            if not errors:
                self._is_away = False
                return
            if not self._is_away:
                self._is_away = True
                log.warning("waiting for Kafka, or for the topics to be back (%s)", errors[0].args[0].str())
            await asyncio.sleep(RETRY_SECONDS)

    async def _commit_if_confirmed(self, offsets: Any) -> Any:
        """The offsets of a topic that is gone would make the group skip the first records of its successor."""
        try:
            await self.confirm()
        except LoadstreamError:
            return False
        return await self._commit(offsets)

    async def send(self, messages: list[Outgoing]) -> None:
        await self._sent.wait()
        self._sent = self._output.send(messages)

    async def flush(self) -> None:
        await self._sent.wait()

    async def acknowledge(self, stream: faust.StreamT[Any], batch: list[Record]) -> None:
        for record in batch:
            if record.offset == record.handle.message.offset:
                await stream.ack(record.handle)

    def tenure(self) -> Tenure:
        app = self.app
        owned = app.consumer.assignment() if self._is_flowing() else ()
        return Tenure(app.consumer_generation_id, frozenset(each.partition for each in owned))

    def _is_flowing(self) -> bool:
        return self.app.flow_control.is_active() and not self.app.rebalancing

    async def committed(self, partitions: Collection[int]) -> dict[int, int]:
        return await self._backlog.committed(partitions)

    async def first_offsets(self, partitions: Collection[int]) -> dict[int, int]:
        """The offset of the first record that each partition still holds."""
        return {number: first for number, (first, _) in (await self._backlog.spans(partitions)).items()}

    async def is_level(self) -> bool:
        return self._is_flowing() and not self._is_away and await self._backlog.is_clear(self.tenure().partitions)

    async def lag(self) -> int:
        spans = await self._backlog.spans(self.tenure().partitions)
        committed = await self._backlog.committed(spans)
        return sum(max(end - max(first, committed[number]), 0) for number, (first, end) in spans.items())

    async def await_readings(self, tenure: Tenure) -> None:
        """A reading may enter at any partition, and is forwarded to its home before it is committed there."""
        await self._backlog.clear(range(self.layout.partitions))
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
        """Weather is taken in between batches too, so that bad issues are rejected promptly."""
        while True:
            await self.confirm()
            self._output.poll()
            self._submitter.poll()
            if self._submitter.is_broken:
                raise LoadstreamError("the producer of posted readings has failed; check the brokers")
            await self._intake.catch_up(self.confirm)
            await asyncio.sleep(WATCH_SECONDS)

    async def await_weather(self, on_progress: Callable[[], None]) -> None:
        await self._intake.catch_up(self.confirm, on_progress)

    async def close(self) -> None:
        await self.app.halt()
        await asyncio.gather(self._intake.close(), self._backlog.close(), asyncio.to_thread(self._output.close))
