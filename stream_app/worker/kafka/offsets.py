"""Tell when the workers have caught up, from their committed offsets and the ends of the readings topic."""

import asyncio
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition

from stream_app.config.service import ServiceSettings
from stream_app.worker.kafka.access import client_config, refresh_leaders
from stream_app.worker.kafka.topics import Topics

ANSWER_SECONDS = 3
POLL_SECONDS = 0.25

Result = TypeVar("Result")
# For each partition, its first offset and the one after its last.
Watermarks = dict[int, tuple[int, int]]


class GroupOffsets:
    """Reads the group's committed offsets, which move only once states are stored. It never joins the group.

    Every call waits for as long as Kafka is away.
    """

    def __init__(self, service: ServiceSettings) -> None:
        self._topic = Topics(service.prefix).readings
        own = {
            "group.id": service.prefix,
            "enable.auto.commit": False,
            "enable.partition.eof": True,
            "auto.offset.reset": "earliest",
            "fetch.wait.max.ms": 100,
            "queued.min.messages": 1,
        }
        self._consumer = Consumer(client_config(service) | own)
        self._thread = ThreadPoolExecutor(1, "backlog")

    async def await_commits(self, partitions: Collection[int]) -> None:
        """Return once all that the partitions held at the call is committed."""
        watermarks = await self.watermarks(partitions)
        while watermarks := await self._ask(self._uncommitted, watermarks):  # noqa: ASYNC110
            await asyncio.sleep(POLL_SECONDS)

    async def is_committed(self, partitions: Collection[int]) -> bool:
        """Whether all that the partitions hold is committed."""
        left = await self._ask(self._uncommitted, await self.watermarks(partitions))
        return not left or not await self._ask(self._uncommitted, left)

    async def committed(self, partitions: Collection[int]) -> dict[int, int]:
        """The committed offset of each partition, or 0."""
        return await self._ask(self._committed, partitions)

    async def stored(self, partitions: Collection[int]) -> dict[int, int]:
        """The committed offsets of the partitions that have one."""
        return await self._ask(self._stored, partitions)

    async def watermarks(self, partitions: Collection[int]) -> Watermarks:
        """The first offset and the end offset of each partition."""
        return await self._ask(self._watermarks, partitions)

    async def close(self) -> None:
        self._thread.submit(self._consumer.close)
        self._thread.shutdown(wait=False)

    async def _ask(self, question: Callable[[Any], Result], about: Collection[int]) -> Result:
        while True:
            try:
                return await asyncio.get_running_loop().run_in_executor(self._thread, question, about)
            except KafkaException:
                await asyncio.sleep(POLL_SECONDS)
                refresh = partial(refresh_leaders, self._consumer, self._topic, ANSWER_SECONDS)
                await asyncio.get_running_loop().run_in_executor(self._thread, refresh)

    def _watermarks(self, partitions: Collection[int]) -> Watermarks:
        watermarks = {
            number: self._consumer.get_watermark_offsets(TopicPartition(self._topic, number), timeout=ANSWER_SECONDS)
            for number in partitions
        }
        if not all(watermarks.values()):
            raise KafkaException(KafkaError(KafkaError._TIMED_OUT))
        return watermarks

    def _committed(self, partitions: Collection[int]) -> dict[int, int]:
        return dict.fromkeys(partitions, 0) | self._stored(partitions)

    def _stored(self, partitions: Collection[int]) -> dict[int, int]:
        asked = [TopicPartition(self._topic, number) for number in partitions]
        answers = self._consumer.committed(asked, timeout=ANSWER_SECONDS) if asked else []
        for error in filter(None, (each.error for each in answers)):
            raise KafkaException(error)
        return {each.partition: each.offset for each in answers if each.offset >= 0}

    def _uncommitted(self, watermarks: Watermarks) -> Watermarks:
        starts = {number: max(offset, watermarks[number][0]) for number, offset in self._committed(watermarks).items()}
        left = {number: (starts[number], end) for number, (_, end) in watermarks.items() if starts[number] < end}
        # A partition may end in offsets that are never committed, such as a transaction's marker.
        # Looking costs a fetch, so it is only done where the commits have stopped moving.
        for number, span in list(left.items()):
            if span != watermarks[number] or self._holds_message(number, *span):
                break
            del left[number]
        return left

    def _holds_message(self, partition: int, start: int, end: int) -> bool:
        self._consumer.assign([TopicPartition(self._topic, partition, start)])
        try:
            message = self._consumer.poll(ANSWER_SECONDS)
        finally:
            self._consumer.unassign()
        if message is None:
            return True
        if error := message.error():
            return error.code() != KafkaError._PARTITION_EOF
        return (message.offset() or 0) < end
