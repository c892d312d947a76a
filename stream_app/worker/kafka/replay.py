"""Read stretches of the readings topic again, outside the consumer group."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from confluent_kafka import Consumer, KafkaError, TopicPartition

from stream_app.config.service import ServiceSettings
from stream_app.errors import LoadstreamError
from stream_app.worker.kafka.access import client_config
from stream_app.worker.kafka.incoming import record_of
from stream_app.worker.kafka.topics import Topics
from stream_app.worker.records import Record
from stream_app.worker.store.ledger import Offsets

# Larger than a batch, since every slice loads and writes each of its meters once.
SLICE_BYTES = 2**20
SLICE_RECORDS = 5000
WAIT_SECONDS = 0.5
LULL_SECONDS = 0.02


class Replay:
    """`positions` holds the offset of each partition's next record."""

    def __init__(self, service: ServiceSettings, topic_id: str, starts: Offsets, stops: Offsets) -> None:
        self._topic, self._topic_id = Topics(service.prefix).readings, topic_id
        self._stops = {number: stops[number] for number in starts}
        self._total = sum(stops[number] - start for number, start in starts.items())
        self.positions = dict(starts)
        own = {
            "group.id": f"{service.prefix}.rebuild",
            "enable.auto.commit": False,
            "enable.partition.eof": True,
            "auto.offset.reset": "error",
            # As Faust reads.
            "isolation.level": "read_uncommitted",
            "fetch.wait.max.ms": 100,
            "fetch.queue.backoff.ms": 10,
            "queued.max.messages.kbytes": 16_384,
        }
        self._consumer = Consumer(client_config(service) | own)
        self._thread = ThreadPoolExecutor(1, "replay")
        self._has_read = False

    @property
    def is_done(self) -> bool:
        return self._has_read and self.positions == self._stops

    def progress(self) -> str:
        done = self._total - sum(stop - self.positions[number] for number, stop in self._stops.items())
        return f"{done:,} of {self._total:,} messages done ({done * 100 // self._total}%)"

    async def start(self, firsts: Offsets) -> None:
        """Begin no earlier than the first offsets that the topic still holds."""
        for number, stop in self._stops.items():
            self.positions[number] = min(max(self.positions[number], firsts[number]), stop)
        left = [TopicPartition(self._topic, n, at) for n, at in self.positions.items() if at < self._stops[n]]
        await asyncio.get_running_loop().run_in_executor(self._thread, self._consumer.assign, left)

    async def read(self) -> list[Record]:
        """The next slice, which is empty while Kafka is away."""
        self._has_read = True
        return await asyncio.get_running_loop().run_in_executor(self._thread, self._read)

    async def aclose(self) -> None:
        self._thread.submit(self._consumer.close)
        self._thread.shutdown(wait=False)

    def _read(self) -> list[Record]:
        records: list[Record] = []
        size = 0
        while size < SLICE_BYTES and len(records) < SLICE_RECORDS and not self.is_done:
            message: Any = self._consumer.poll(LULL_SECONDS if records else WAIT_SECONDS)
            if message is None:
                break
            number, offset, error = message.partition(), message.offset(), message.error()
            if error and error.code() != KafkaError._PARTITION_EOF:
                raise LoadstreamError(f"cannot replay {self._topic} ({error.str()}); check Kafka")
            stop = self._stops[number]
            if self.positions[number] == stop:
                continue
            self.positions[number] = min(offset if error else offset + 1, stop)
            if not error and offset < stop:
                place, timestamp = (self._topic, self._topic_id, number, offset), message.timestamp()[1] / 1000
                records.append(record_of(*place, timestamp, message.key(), message.value(), message.headers()))
                size += len(records[-1].value)
            if self.positions[number] == stop:
                self._consumer.pause([TopicPartition(self._topic, number)])
        return records
