"""Copy the weather topic into the store. Any worker may, so none waits for a partition's owner."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import msgspec
from confluent_kafka import IsolationLevel, KafkaError, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec  # type: ignore[attr-defined]

from stream_app.config.service import ServiceSettings
from stream_app.messages.weather import WeatherIssue, decode_weather
from stream_app.worker.kafka.access import refresh_leaders
from stream_app.worker.kafka.direct import CheckTopics, Reader
from stream_app.worker.kafka.layout import LayoutNotes
from stream_app.worker.kafka.leaders import confirmed_losses
from stream_app.worker.kafka.producer import AsyncProducer, record_of_message
from stream_app.worker.kafka.threaded_consumer import ANSWER_SECONDS, ThreadedConsumer
from stream_app.worker.kafka.topics import TopicLayout, Topics
from stream_app.worker.metrics import REJECTIONS
from stream_app.worker.records import InputRecord, Origin, OutputRecord, encode_rejection
from stream_app.worker.store.fingerprints import checksum_of
from stream_app.worker.store.weather import WeatherMessage, WeatherStore
from stream_app.worker.store.weather_offsets import Receipt

log = logging.getLogger(__name__)

SLICE_BYTES = 512 * 1024
POLL_SECONDS = 0.1
LEASE_WAIT_SECONDS = 0.01


class WeatherConsumer:
    """Reads the weather topic from the offsets in the store, so a store that has lost weather is filled again."""

    def __init__(
        self,
        service: ServiceSettings,
        admin: AdminClient,
        layout: TopicLayout,
        store: WeatherStore,
        output: AsyncProducer,
        notes: LayoutNotes,
    ) -> None:
        self._admin, self._layout, self._store, self._output = admin, layout, store, output
        self._service, self._notes, self._topic = service, notes, Topics(service.prefix).weather
        self.offsets = store.offsets(*layout)
        own = {
            "group.id": self._topic,
            "auto.offset.reset": "earliest",
            "isolation.level": "read_committed",
            "fetch.wait.max.ms": 100,
            "fetch.queue.backoff.ms": 10,
            "queued.max.messages.kbytes": 16_384,
        }
        self._consumer = ThreadedConsumer(service, self._topic, own, "weather")
        # The store's calls block too, and share the consumer's thread.
        self._off_loop = self._consumer.run
        self._positions: list[int] = []
        self._storing = asyncio.Lock()
        self._disruptions_checked: int | None = None

    async def catch_up(
        self, check_topics: CheckTopics, disruptions: Callable[[], int], on_progress: Callable[[], None]
    ) -> None:
        """Return once the store has all that the topic held at the call. With nothing new, that is two requests.

        `disruptions` counts the times that a broker may have lost records.
        """
        ends, before = await self._ends(check_topics), None
        if disruptions() != self._disruptions_checked:
            async with self._storing:
                if (count := disruptions()) != self._disruptions_checked:
                    await self._check_log(check_topics)
                    self._disruptions_checked = count
        while any(ends):
            offsets = await self._off_loop(self.offsets.filed)
            if all(offset >= end for offset, end in zip(offsets, ends, strict=True)):
                return
            if offsets != before:
                on_progress()
            before = offsets
            await check_topics()
            async with self._storing:
                if await self._off_loop(self._store.take_lease):
                    try:
                        await self._take_slice(ends)
                    finally:
                        await self._off_loop(self._store.release_lease)
                else:
                    await asyncio.sleep(LEASE_WAIT_SECONDS)

    def close(self) -> None:
        self._consumer.close()

    async def _check_log(self, check_topics: CheckTopics) -> None:
        """File again a partition whose last filed record is gone, since new ones have taken the lost offsets."""
        # What the consumer has fetched ahead is dropped.
        self._positions = []
        filed, lasts = await self._off_loop(self.offsets.filed), await self._off_loop(self.offsets.last_records)
        find = partial(self._find_truncated, filed, lasts)
        if any(filed) and (lost := await confirmed_losses(self._service, self._topic, check_topics, find)):
            log.error("Kafka has lost the last records of %s; send the latest weather again", self._topic)
            await self._off_loop(self.offsets.rewind, [0 if number in lost else at for number, at in enumerate(filed)])
            await self._off_loop(self.offsets.forget_last_records, lost)

    async def _find_truncated(self, filed: list[int], lasts: dict[int, tuple[int, int]], reader: Reader) -> list[int]:
        """The partitions that no longer have what was filed, given each one's last record's offset and checksum."""
        held = await reader.held([number for number, offset in enumerate(filed) if offset])
        lasts = {number: last for number, last in lasts.items() if number in held and last[0] in held[number]}
        spans = {number: range(offset, offset + 1) for number, (offset, _) in lasts.items()}
        records = [record_of_message(self._layout.id, message) async for message in reader.messages(spans)]
        found = {record.partition: (record.offset, checksum_of(record)) for record in records}
        return [
            number for number in held if held[number].stop < filed[number] or found.get(number) != lasts.get(number)
        ]

    async def _ends(self, check_topics: CheckTopics) -> list[int]:
        """Waits for as long as Kafka is away, as publishing does."""
        partitions = [TopicPartition(self._topic, number) for number in range(self._layout.partitions)]
        latest: Any = dict.fromkeys(partitions, OffsetSpec.latest())  # type: ignore[no-untyped-call]
        while True:
            answers = self._admin.list_offsets(
                latest, isolation_level=IsolationLevel.READ_COMMITTED, request_timeout=ANSWER_SECONDS
            )
            waits = (asyncio.wrap_future(answers[partition]) for partition in partitions)
            ends = await asyncio.shield(asyncio.gather(*waits, return_exceptions=True))
            offsets = [end.offset for end in ends if not isinstance(end, BaseException)]
            if len(offsets) == len(partitions):
                return offsets
            await check_topics()
            await asyncio.to_thread(refresh_leaders, self._admin, None, ANSWER_SECONDS)
            await asyncio.sleep(POLL_SECONDS)

    async def _take_slice(self, ends: list[int]) -> None:
        """The offsets move last, so a slice that is cut short is taken again."""
        starts = await self._off_loop(self.offsets.stored)
        if starts is None:
            starts = await self._off_loop(self.offsets.begin_filing, await self._notes.weather_offsets())
        receipt = self.offsets.new_receipt()
        rejections, last_records = await self._off_loop(self._store_issues, starts, ends, receipt)
        if rejections:
            # The group's offsets say what has been rejected. They outlast the store, so a refill rejects nothing anew.
            rejected_until = await self._off_loop(self._rejected_until)
            news = [it for origin, it in rejections if origin.offset >= rejected_until.get(origin.partition, 0)]
            await self._output.send(news).wait()
            REJECTIONS.labels("weather").inc(len(news))
            await self._off_loop(self._commit_rejected, rejected_until)
        await self._off_loop(self.offsets.move, starts, self._positions, last_records, receipt)

    def _store_issues(
        self, starts: list[int], ends: list[int], receipt: Receipt
    ) -> tuple[list[tuple[Origin, OutputRecord]], dict[int, tuple[int, int]]]:
        """Returns the rejections, and the offset and checksum of each partition's last record."""
        messages, rejections, records = [], [], self._read(starts, ends)
        for record in records:
            issues, unusable = decode_weather(record.value, self._store.own_inputs)
            messages.append(WeatherMessage(record.received, record.origin.partition, record.origin.offset, issues))
            rejections += [(record.origin, encode_rejection(rejection, record, record.key)) for rejection in unusable]
        self._store.write(messages, receipt)
        in_use = [(it.partition, it.offset, _last_second(it.issues)) for it in messages if it.issues]
        self.offsets.note_in_use(in_use, receipt)
        lasts = {record.partition: record for record in records}
        return rejections, {number: (record.offset, checksum_of(record)) for number, record in lasts.items()}

    def _read(self, starts: list[int], ends: list[int]) -> list[InputRecord]:
        if starts != self._positions:
            self._positions = list(starts)
            self._consumer.client.assign([TopicPartition(self._topic, *position) for position in enumerate(starts)])
        records, size, deadline = [], 0, time.monotonic() + POLL_SECONDS
        while size < SLICE_BYTES and time.monotonic() < deadline:
            is_behind = any(position < end for position, end in zip(self._positions, ends, strict=True))
            message: Any = self._consumer.client.poll(POLL_SECONDS if is_behind else 0)
            if message is None:
                break
            partition, offset = message.partition(), message.offset()
            if not message.error():
                # Only readings are forwarded, so no header can give weather another origin.
                origin = Origin(self._layout.id, partition, offset)
                records.append(msgspec.structs.replace(record_of_message(self._layout.id, message), origin=origin))
                self._positions[partition] = offset + 1
                size += len(message)
            elif message.error().code() == KafkaError._PARTITION_EOF:
                self._positions[partition] = offset
        return records

    # Rejections are published at least once, so these two may fail.
    def _rejected_until(self) -> dict[int, int]:
        with contextlib.suppress(KafkaException):
            committed = self._consumer.client.committed(self._consumer.client.assignment(), timeout=ANSWER_SECONDS)
            return {each.partition: each.offset for each in committed}
        return {}

    def _commit_rejected(self, rejected_until: dict[int, int]) -> None:
        moved = [
            TopicPartition(self._topic, n, at) for n, at in enumerate(self._positions) if at > rejected_until.get(n, 0)
        ]
        if moved:
            with contextlib.suppress(KafkaException):
                self._consumer.client.commit(offsets=moved, asynchronous=False)


def _last_second(issues: list[WeatherIssue]) -> float:
    return max((hour.timestamp.timestamp() for issue in issues for hour in issue.hours), default=0)
