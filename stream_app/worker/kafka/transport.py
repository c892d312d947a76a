"""The agent's way to and from Kafka: Faust consumes, and confluent-kafka produces."""

import asyncio
import logging
import math
import time
from collections.abc import AsyncIterator, Callable, Collection, Mapping
from typing import Any

import faust
from confluent_kafka import KafkaError, TopicCollection
from confluent_kafka.admin import AdminClient
from faust.types import TP
from mode.utils.futures import notify

from stream_app.config.service import ServiceSettings
from stream_app.errors import LoadstreamError
from stream_app.worker.agent.faust_app import BareApp
from stream_app.worker.agent.interfaces import Assignment
from stream_app.worker.kafka.access import faust_credentials, refresh_leaders, silence_seconds
from stream_app.worker.kafka.faust_consumer import adapt_consumer
from stream_app.worker.kafka.journal import KafkaJournalReader
from stream_app.worker.kafka.layout import LayoutNotes, Partitioning
from stream_app.worker.kafka.offsets import GroupOffsets
from stream_app.worker.kafka.producer import AsyncProducer, record_of
from stream_app.worker.kafka.threaded_consumer import ANSWER_SECONDS
from stream_app.worker.kafka.topics import (
    TopicLayout,
    Topics,
    describe_topic,
    has_lost_brokers,
)
from stream_app.worker.kafka.weather import WeatherConsumer
from stream_app.worker.records import Followed, InputRecord, OutputRecord
from stream_app.worker.store.weather import WeatherStore

log = logging.getLogger(__name__)

# An answer that takes longer may be waiting for a broker that is gone.
PATIENCE_SECONDS = 0.5
RETRY_SECONDS = 0.1
WATCH_SECONDS = 1
# A broker cannot restart unnoticed within an answer that takes less than the first, or a silence shorter than both.
SLOW_ANSWER_SECONDS, UNWATCHED_SECONDS = 1.5, 4
# A rebuild keeps Faust from polling for as long as it takes. The session's own watch notices a stall.
POLL_INTERVAL_SECONDS = 20 * 86_400


class KafkaTransport:
    """A `Transport` over the topics. `KafkaGateway` makes one for each session."""

    has_offsets = True

    def __init__(
        self,
        service: ServiceSettings,
        admin: AdminClient,
        layouts: dict[str, TopicLayout],
        partitioning: Partitioning,
        weather: WeatherStore,
        submitter: AsyncProducer,
    ) -> None:
        topics = Topics(service.prefix)
        self._admin, self._layouts, self._submitter = admin, layouts, submitter
        self._service, self._topic = service, topics.readings
        self.layout = layouts[topics.readings]
        self.partitioning = partitioning
        self.key_partitions = partitioning.key_partitions
        self.app = BareApp(
            service.prefix,
            broker=[f"kafka://{broker.strip()}" for broker in str(service.kafka).split(",")],
            broker_client_id=service.prefix,
            broker_commit_interval=min(1.0, service.session_seconds / 8),
            broker_credentials=faust_credentials(service),
            broker_heartbeat_interval=min(1.0, service.session_seconds / 8),
            broker_max_poll_interval=POLL_INTERVAL_SECONDS,
            broker_request_timeout=silence_seconds(service),
            broker_session_timeout=service.session_seconds,
            consumer_auto_offset_reset="earliest",
        )
        self.channel: faust.ChannelT[Any] = self.app.topic(self._topic)
        consumer: Any = self.app.consumer
        adapt_consumer(consumer)
        self._commit = consumer._commit
        consumer._commit = self._commit_if_same_topic
        # Forwards must arrive without gaps, or a later one would make an earlier one look like a redelivery.
        self._output = AsyncProducer(
            service, self.key_partitions, {"message.timeout.ms": 0, "enable.gapless.guarantee": True}
        )
        self._sent = self._output.send([])
        self.notes = LayoutNotes(
            service, self.layout.id, self.key_partitions, layouts[topics.weather], self.check_topics
        )
        self.weather = WeatherConsumer(service, admin, layouts[topics.weather], weather, self._output, self.notes)
        self._offsets = GroupOffsets(service)
        self._sending, self._publishing = asyncio.Lock(), asyncio.Lock()
        self._committing, self._has_moved_offsets = asyncio.Lock(), False
        self._is_away = False
        # Counts the signs that a broker has restarted or been replaced, and so may have lost records.
        self.disruptions, self.disrupted_at = 0, -math.inf
        self._leaders: list[int | None] = []
        self._answered_at = math.inf
        self.app.on_partitions_revoked.connect(self._finish_publishing)

    async def records(self, stream: faust.StreamT[Any]) -> AsyncIterator[InputRecord]:
        topic, topic_id = self._topic, self.layout.id
        async for event in stream.events():
            consumed: Any = event.message.value
            for it in consumed:
                seconds = it.timestamp and it.timestamp / 1000
                yield record_of(topic, topic_id, it.partition, it.offset, seconds, it.key, it.value, it.headers, event)

    def still_assigned(self, batch: list[InputRecord]) -> list[InputRecord]:
        """A rebalance or a stop waits for records in hand. Those not yet begun are better left to the next owner."""
        generation = self.app.consumer_generation_id if self.app.flow_control.is_active() else None
        ours = []
        for record in batch:
            if record.handle.message.generation_id == generation:
                ours.append(record)
            else:
                consumer: Any = self.app.consumer
                consumer.unacked.discard(record.handle.message)
                # Faust looks again after an acknowledgement, or else after a second.
                notify(consumer._waiting_for_ack)
        return ours

    async def check_topics(self) -> None:
        """Faust would skip a recreated topic's first offsets in silence, and overlook new partitions for minutes."""
        while True:
            asked_at = time.monotonic()
            answers = self._admin.describe_topics(TopicCollection(list(self._layouts)), request_timeout=ANSWER_SECONDS)
            waits = (asyncio.wrap_future(answers[name]) for name in self._layouts)
            answered = asyncio.gather(*waits, return_exceptions=True)
            while (await asyncio.wait([answered], timeout=PATIENCE_SECONDS))[1]:
                await asyncio.to_thread(refresh_leaders, self._admin, None, PATIENCE_SECONDS)
            topics = answered.result()
            errors = [topic for topic in topics if isinstance(topic, BaseException)]
            for (name, layout), topic in zip(self._layouts.items(), topics, strict=True):
                if isinstance(topic, BaseException):
                    continue
                if str(topic.topic_id) != layout.id:
                    raise LoadstreamError(
                        f"topic {name} was recreated, so any of its messages that were still unread are lost"
                    )
                if len(topic.partitions) > layout.partitions:
                    raise LoadstreamError(f"topic {name} has gained partitions")
            if not errors:
                self._look_for_disruption(topics, asked_at)
                self._is_away = False
                return
            if not self._is_away:
                self._is_away = True
                log.warning("waiting for Kafka, or for the topics to be back (%s)", errors[0].args[0].str())
            has_timed_out = errors[0].args[0].code() == KafkaError._TIMED_OUT
            if has_timed_out and await asyncio.to_thread(has_lost_brokers, self._admin, self._service, ANSWER_SECONDS):
                raise LoadstreamError("Kafka is back, but the worker's client has not found it again")
            await asyncio.sleep(RETRY_SECONDS)

    def _look_for_disruption(self, topics: list[Any], asked_at: float) -> None:
        now = time.monotonic()
        leaders = [each.leader.id if each.leader else None for topic in topics for each in topic.partitions]
        was_unwatched = now - asked_at > SLOW_ANSWER_SECONDS or now - self._answered_at > UNWATCHED_SECONDS
        if self._is_away or was_unwatched or leaders != (self._leaders or leaders):
            self.disruptions, self.disrupted_at = self.disruptions + 1, now
        self._leaders, self._answered_at = leaders, now

    async def _commit_if_same_topic(self, offsets: Any) -> Any:
        """The offsets of a topic that is gone would make the group skip the first records of its successor."""
        try:
            await self.check_topics()
        except LoadstreamError:
            return False
        async with self._committing:
            return not self._has_moved_offsets and await self._commit(offsets)

    async def move_offsets(self, choose: Callable[[dict[int, int]], Mapping[int, int]]) -> None:
        """Commit what `choose` makes of the offsets that the group has.

        The consumer stays where it is, so the session has to end. It commits nothing more.
        """
        async with self._committing:
            self._has_moved_offsets = True
        if offsets := choose(await self.group_offsets(range(self.layout.partitions))):
            consumer: Any = self.app.consumer
            await consumer._thread.commit({TP(self._topic, number): offset for number, offset in offsets.items()})
            if await self.group_offsets(offsets) != offsets:
                raise LoadstreamError("the group's offsets have to be moved, and it is rebalancing")

    async def group_offsets(self, partitions: Collection[int]) -> dict[int, int]:
        """As `committed`, without the partitions that have none."""
        return await self._offsets.stored(partitions)

    async def count_partitions(self, topic: str) -> int:
        """Of any topic."""
        return (await asyncio.to_thread(describe_topic, self._admin, topic)).partitions

    async def send(self, messages: list[OutputRecord]) -> None:
        # The groups publish beside the batches, and neither may lose sight of what the other has sent.
        async with self._sending:
            await self._sent.wait()
            self._sent = self._output.send(messages)

    async def flush(self) -> None:
        await self._sent.wait()

    async def acknowledge(self, stream: faust.StreamT[Any], batch: list[InputRecord]) -> None:
        """One of Faust's events holds many records, and is acknowledged with the last of them."""
        for record in batch:
            if record.offset == record.handle.message.offset:
                await stream.ack(record.handle)

    def assignment(self) -> Assignment:
        app = self.app
        owned = app.consumer.assignment() if self._is_flowing() else ()
        return Assignment(app.consumer_generation_id, frozenset(each.partition for each in owned))

    def _is_flowing(self) -> bool:
        return self.app.flow_control.is_active() and not self.app.rebalancing

    async def committed(self, partitions: Collection[int]) -> dict[int, int]:
        return await self._offsets.committed(partitions)

    async def first_offsets(self, partitions: Collection[int]) -> dict[int, int]:
        """The offset of the first record that each partition still holds."""
        return {number: held.start for number, held in (await self._offsets.held(partitions)).items()}

    async def is_caught_up(self) -> bool:
        return (
            self._is_flowing() and not self._is_away and await self._offsets.is_committed(self.assignment().partitions)
        )

    async def lag(self) -> int:
        held = await self._offsets.held(self.assignment().partitions)
        committed = await self._offsets.committed(held)
        return sum(max(span.stop - max(span.start, committed[number]), 0) for number, span in held.items())

    async def await_readings(self, assignment: Assignment) -> None:
        """A reading may enter at any partition, and is forwarded to its key partition before it is committed there."""
        await self._offsets.await_commits(range(self.layout.partitions))
        await self._offsets.await_commits(assignment.partitions)

    async def publish_during(self, assignment: Assignment, messages: list[OutputRecord]) -> bool:
        async with self._publishing:
            if self.assignment() != assignment:
                return False
            await self.send(messages)
            await self.flush()
            return True

    async def open_journal(self, journal: Followed, assignment: Assignment) -> KafkaJournalReader:
        prefix = self._service.prefix
        topic = Topics(prefix).alerts if journal == "alert" else Topics(prefix, [journal]).journals[journal]
        group = f"{prefix}.webhook" if journal == "alert" else topic
        layout = await asyncio.to_thread(describe_topic, self._admin, topic)
        partitions = [each for each in range(layout.partitions) if each % self.key_partitions in assignment.partitions]
        return KafkaJournalReader(self._service, self._admin, topic, group, layout, partitions)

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
            await self.check_topics()
            self._output.poll()
            self._submitter.poll()
            if self._submitter.is_broken:
                raise LoadstreamError("the producer of posted readings has failed; check the brokers")
            await self.await_weather(lambda: None)
            await asyncio.sleep(WATCH_SECONDS)

    async def await_weather(self, on_progress: Callable[[], None]) -> None:
        await self.weather.catch_up(self.check_topics, lambda: self.disruptions, on_progress)

    async def close(self) -> None:
        # The signal belongs to Faust's class, and would keep every session's clients alive.
        self.app.on_partitions_revoked.disconnect(self._finish_publishing)
        await self.app.halt()
        self.weather.close()
        self._offsets.close()
        await asyncio.to_thread(self._output.close)
