"""Kafka's `JournalReader`.

A journal's partitions go with those of the readings, so there is no second consumer group to rebalance. Its offsets are
committed under a group id of its own, which shows its lag in the usual tools.
"""

import asyncio
import time
from collections.abc import Collection
from typing import Any

from confluent_kafka import KafkaError, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient

from stream_app.config.service import ServiceSettings
from stream_app.errors import LoadstreamError
from stream_app.worker.kafka.threaded_consumer import ANSWER_SECONDS, ThreadedConsumer
from stream_app.worker.kafka.topics import TopicLayout, describe_topic
from stream_app.worker.records import JournalRecord

RECORDS_AT_ONCE = 2000
WAIT_SECONDS, GATHER_SECONDS = 0.25, 0.05
# How often it confirms that the topic is still the same one.
CHECK_SECONDS = 30


class KafkaJournalReader:
    """Every call raises `LoadstreamError` if Kafka does not answer."""

    def __init__(
        self,
        service: ServiceSettings,
        admin: AdminClient,
        topic: str,
        group: str,
        layout: TopicLayout,
        partitions: Collection[int],
    ) -> None:
        self.id, self.partitions, self.partition_count = layout.id, partitions, layout.partitions
        self.positions: dict[int, int] = {}
        self._admin, self._topic, self._layout, self._checked_at = admin, topic, layout, time.monotonic()
        own = {
            "group.id": group,
            "auto.offset.reset": "earliest",
            "enable.partition.eof": False,
            "fetch.wait.max.ms": 100,
            "fetch.queue.backoff.ms": 10,
            "queued.max.messages.kbytes": 16_384,
        }
        self._consumer = ThreadedConsumer(service, topic, own, "journal")

    async def held(self) -> dict[int, range]:
        return {number: await self._ask(self._consumer.held, number) for number in self.partitions}

    async def released(self, since: float = 0) -> dict[int, int]:
        client, held = self._consumer.client, await self.held()
        found = await self._ask(client.committed, self._at(dict.fromkeys(held, 0)), ANSWER_SECONDS)
        offsets = {each.partition: each.offset for each in found if each.offset >= 0}
        if since and (new := {number: int(since * 1000) for number in held if number not in offsets}):
            found = await self._ask(client.offsets_for_times, self._at(new), ANSWER_SECONDS)
            offsets |= {it.partition: it.offset if it.offset >= 0 else held[it.partition].stop for it in found}
        # An offset beyond the end is one of a topic that is gone.
        return {number: at if (at := offsets.get(number, 0)) <= span.stop else 0 for number, span in held.items()}

    async def seek(self, positions: dict[int, int]) -> None:
        self.positions = dict(positions)
        await self._ask(self._consumer.client.assign, self._at(positions))

    async def read(self) -> list[JournalRecord]:
        if time.monotonic() > self._checked_at + CHECK_SECONDS:
            if await asyncio.to_thread(describe_topic, self._admin, self._topic) != self._layout:
                raise LoadstreamError(f"topic {self._topic} has been recreated or has gained partitions")
            self._checked_at = time.monotonic()
        records: list[JournalRecord] = await self._ask(self._fetch)
        self.positions |= {record.partition: record.offset + 1 for record in records}
        return records

    async def release(self, positions: dict[int, int]) -> None:
        await self._ask(lambda: self._consumer.client.commit(offsets=self._at(positions), asynchronous=False))

    def close(self) -> None:
        self._consumer.close()

    def _fetch(self) -> list[JournalRecord]:
        client, records = self._consumer.client, []
        first = client.poll(WAIT_SECONDS)
        for message in [] if first is None else [first, *client.consume(RECORDS_AT_ONCE, GATHER_SECONDS)]:
            if not (error := message.error()):
                place = message.partition() or 0, message.offset() or 0, message.timestamp()[1] / 1000
                records.append(JournalRecord(*place, message.key() or b"", message.value() or b""))
            elif error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
                raise KafkaException(error)
        return records

    def _at(self, offsets: dict[int, int]) -> list[TopicPartition]:
        return [TopicPartition(self._topic, *each) for each in offsets.items()]

    async def _ask(self, call: Any, *arguments: Any) -> Any:
        try:
            return await self._consumer.run(call, *arguments)
        except KafkaException as error:
            cure = "check Kafka, and the workers' rights to it and to its group"
            raise LoadstreamError(f"cannot follow topic {self._topic} ({error.args[0].str()}); {cure}") from None
