"""Tell when the workers have got through what the readings topic holds."""

import asyncio
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition

from stream_app.config.service import ServiceSettings
from stream_app.worker.topics import Topics, client_config

ANSWER_SECONDS = 3
POLL_SECONDS = 0.25

# For each partition, its first offset and the one after its last.
Spans = dict[int, tuple[int, int]]


class Backlog:
    """Reads the group's committed offsets, which move only once states are stored. It never joins the group."""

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

    async def clear(self, partitions: Collection[int]) -> None:
        """Return once all that the partitions held at the call is committed. Waits for as long as Kafka is away."""
        loop = asyncio.get_running_loop()
        spans: Spans | None = None
        while True:
            try:
                if spans is None:
                    spans = await loop.run_in_executor(self._thread, self._spans, partitions)
                spans = await loop.run_in_executor(self._thread, self._left_of, spans)
            except KafkaException:
                pass
            else:
                if not spans:
                    return
            await asyncio.sleep(POLL_SECONDS)

    async def close(self) -> None:
        await asyncio.get_running_loop().run_in_executor(self._thread, self._consumer.close)
        self._thread.shutdown()

    def _spans(self, partitions: Collection[int]) -> Spans:
        return {
            number: self._consumer.get_watermark_offsets(TopicPartition(self._topic, number), timeout=ANSWER_SECONDS)
            for number in partitions
        }

    def _left_of(self, spans: Spans) -> Spans:
        committed = self._consumer.committed([TopicPartition(self._topic, n) for n in spans], timeout=ANSWER_SECONDS)
        starts = {each.partition: max(each.offset, spans[each.partition][0]) for each in committed}
        left = {number: (starts[number], end) for number, (_, end) in spans.items() if starts[number] < end}
        # A partition may end in offsets that are never committed, such as a transaction's marker.
        # Looking costs a fetch, so it is only done where the commits have stopped moving.
        for number, span in list(left.items()):
            if span != spans[number] or self._holds_message(number, *span):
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
