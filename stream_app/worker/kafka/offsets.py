"""Tell when the workers have caught up, from their committed offsets and the ends of the readings topic."""

import asyncio
from collections.abc import Collection

from confluent_kafka import KafkaError, KafkaException, TopicPartition

from stream_app.config.service import ServiceSettings
from stream_app.worker.kafka.direct import Spans
from stream_app.worker.kafka.threaded_consumer import ANSWER_SECONDS, ThreadedConsumer
from stream_app.worker.kafka.topics import Topics

POLL_SECONDS = 0.25


class GroupOffsets:
    """Reads the group's committed offsets, which move only once states are stored. It never joins the group.

    Every call waits for as long as Kafka is away.
    """

    def __init__(self, service: ServiceSettings) -> None:
        self._topic = Topics(service.prefix).readings
        own = {
            "group.id": service.prefix,
            "auto.offset.reset": "earliest",
            "fetch.wait.max.ms": 100,
            "queued.min.messages": 1,
        }
        self._consumer = ThreadedConsumer(service, self._topic, own, "backlog")

    async def await_commits(self, partitions: Collection[int]) -> None:
        """Return once all that the partitions held at the call is committed."""
        left = await self.held(partitions)
        while left := await self._consumer.ask(self._uncommitted, left):  # noqa: ASYNC110
            await asyncio.sleep(POLL_SECONDS)

    async def is_committed(self, partitions: Collection[int]) -> bool:
        """Whether all that the partitions hold is committed."""
        left = await self._consumer.ask(self._uncommitted, await self.held(partitions))
        return not left or not await self._consumer.ask(self._uncommitted, left)

    async def committed(self, partitions: Collection[int]) -> dict[int, int]:
        """The committed offset of each partition, or 0."""
        return await self._consumer.ask(self._committed, partitions)

    async def stored(self, partitions: Collection[int]) -> dict[int, int]:
        """The committed offsets of the partitions that have one."""
        return await self._consumer.ask(self._stored, partitions)

    async def held(self, partitions: Collection[int]) -> Spans:
        """The offsets that each partition holds."""
        return {number: await self._consumer.ask(self._consumer.held, number) for number in partitions}

    def close(self) -> None:
        self._consumer.close()

    def _committed(self, partitions: Collection[int]) -> dict[int, int]:
        return dict.fromkeys(partitions, 0) | self._stored(partitions)

    def _stored(self, partitions: Collection[int]) -> dict[int, int]:
        asked = [TopicPartition(self._topic, number) for number in partitions]
        answers = self._consumer.client.committed(asked, timeout=ANSWER_SECONDS) if asked else []
        for error in filter(None, (each.error for each in answers)):
            raise KafkaException(error)
        return {each.partition: each.offset for each in answers if each.offset >= 0}

    def _uncommitted(self, spans: Spans) -> Spans:
        committed = self._committed(spans)
        left = {number: range(max(committed[number], span.start), span.stop) for number, span in spans.items()}
        left = {number: span for number, span in left.items() if span}
        # A partition may end in offsets that are never committed, such as a transaction's marker.
        # Looking costs a fetch, so it is only done where the commits have stopped moving.
        for number, span in list(left.items()):
            if span != spans[number] or self._holds_message(number, span):
                break
            del left[number]
        return left

    def _holds_message(self, partition: int, span: range) -> bool:
        self._consumer.client.assign([TopicPartition(self._topic, partition, span.start)])
        try:
            message = self._consumer.client.poll(ANSWER_SECONDS)
        finally:
            self._consumer.client.unassign()
        if message is None:
            return True
        if error := message.error():
            return error.code() != KafkaError._PARTITION_EOF
        return (message.offset() or 0) < span.stop
