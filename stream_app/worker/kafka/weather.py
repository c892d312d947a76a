"""Copy the weather topic into the store. Any worker may, so none waits for a partition's owner."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from confluent_kafka import Consumer, IsolationLevel, KafkaError, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec  # type: ignore[attr-defined]

from stream_app.config.service import ServiceSettings
from stream_app.messages.weather import decode_weather
from stream_app.worker.kafka.access import client_config
from stream_app.worker.kafka.producer import AsyncProducer
from stream_app.worker.kafka.topics import TopicLayout, Topics
from stream_app.worker.metrics import REJECTIONS
from stream_app.worker.records import InputRecord, Origin, OutputRecord, encode_rejection, received_at
from stream_app.worker.store.weather import WeatherMessage, WeatherStore

Result = TypeVar("Result")
# Raises if the topic is no longer the one that is being read.
CheckTopics = Callable[[], Awaitable[None]]

SLICE_BYTES = 512 * 1024
POLL_SECONDS = 0.1
ANSWER_SECONDS = 3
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
    ) -> None:
        self._admin, self._layout, self._store, self._output = admin, layout, store, output
        self._topic = Topics(service.prefix).weather
        own = {
            "group.id": self._topic,
            "enable.auto.commit": False,
            "auto.offset.reset": "earliest",
            # A partition may end in offsets that hold no message, such as a transaction's marker.
            "enable.partition.eof": True,
            "fetch.wait.max.ms": 100,
            "fetch.queue.backoff.ms": 10,
            "queued.max.messages.kbytes": 16_384,
        }
        self._consumer = Consumer(client_config(service) | own)
        self._positions: list[int] = []
        self._thread = ThreadPoolExecutor(1, "weather")
        self._storing = asyncio.Lock()

    async def catch_up(self, check_topics: CheckTopics, on_progress: Callable[[], None] = lambda: None) -> None:
        """Return once the store has all that the topic held at the call. With nothing new, that is two requests."""
        ends, before = await self._ends(check_topics), None
        while any(ends):
            offsets = await self._off_loop(self._store.offsets, *self._layout)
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

    async def close(self) -> None:
        """The thread may be waiting for a server that is away, so it is left to finish by itself."""
        self._thread.submit(self._consumer.close)
        self._thread.shutdown(wait=False)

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
            await asyncio.sleep(POLL_SECONDS)

    async def _take_slice(self, ends: list[int]) -> None:
        """The offsets move last, so a slice that is cut short is taken again."""
        starts = await self._off_loop(self._store.begin_storing, *self._layout)
        rejections = await self._off_loop(self._store_issues, starts, ends)
        if rejections:
            # The group's offsets say what has been rejected. They outlast the store, so a refill rejects nothing anew.
            rejected_until = await self._off_loop(self._rejected_until)
            news = [it for origin, it in rejections if origin.offset >= rejected_until.get(origin.partition, 0)]
            await self._output.send(news).wait()
            REJECTIONS.labels("weather").inc(len(news))
            await self._off_loop(self._commit_rejected, rejected_until)
        await self._off_loop(self._store.move_offsets, self._layout.id, starts, self._positions)

    def _store_issues(self, starts: list[int], ends: list[int]) -> list[tuple[Origin, OutputRecord]]:
        messages, rejections = [], []
        for record in self._read(starts, ends):
            issues, unusable = decode_weather(record.value, self._store.own_inputs)
            messages.append(WeatherMessage(record.received, record.origin.partition, record.origin.offset, issues))
            rejections += [(record.origin, encode_rejection(rejection, record, record.key)) for rejection in unusable]
        self._store.write(messages)
        return rejections

    def _read(self, starts: list[int], ends: list[int]) -> list[InputRecord]:
        if starts != self._positions:
            self._positions = list(starts)
            self._consumer.assign([TopicPartition(self._topic, *position) for position in enumerate(starts)])
        records, size, deadline = [], 0, time.monotonic() + POLL_SECONDS
        while size < SLICE_BYTES and time.monotonic() < deadline:
            is_behind = any(position < end for position, end in zip(self._positions, ends, strict=True))
            message: Any = self._consumer.poll(POLL_SECONDS if is_behind else 0)
            if message is None:
                break
            partition, offset = message.partition(), message.offset()
            if not message.error():
                origin, value = Origin(self._layout.id, partition, offset), message.value() or b""
                received = received_at(message.timestamp()[1] / 1000)
                records.append(InputRecord(self._topic, origin, False, received, message.key(), value, None))
                self._positions[partition] = offset + 1
                size += len(value)
            elif message.error().code() == KafkaError._PARTITION_EOF:
                self._positions[partition] = offset
        return records

    # Rejections are published at least once, so these two may fail.
    def _rejected_until(self) -> dict[int, int]:
        with contextlib.suppress(KafkaException):
            committed = self._consumer.committed(self._consumer.assignment(), timeout=ANSWER_SECONDS)
            return {each.partition: each.offset for each in committed}
        return {}

    def _commit_rejected(self, rejected_until: dict[int, int]) -> None:
        moved = [
            TopicPartition(self._topic, n, at) for n, at in enumerate(self._positions) if at > rejected_until.get(n, 0)
        ]
        if moved:
            with contextlib.suppress(KafkaException):
                self._consumer.commit(offsets=moved, asynchronous=False)

    async def _off_loop(self, call: Callable[..., Result], *arguments: Any) -> Result:
        return await asyncio.get_running_loop().run_in_executor(self._thread, call, *arguments)
