"""Follow what all workers publish, for as long as somebody is listening."""

import asyncio
import contextlib
from collections.abc import AsyncIterator

from confluent_kafka import Consumer, KafkaException, Message, TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec  # type: ignore[attr-defined]

from stream_app.config.service import ServiceSettings
from stream_app.errors import LoadstreamError
from stream_app.worker.link import Listener
from stream_app.worker.topics import CONNECT_SECONDS, Topics, client_config, describe_topic


class Tail:
    """One consumer, outside any group, shared by all of a worker's listeners."""

    def __init__(self, service: ServiceSettings, admin: AdminClient) -> None:
        topics = Topics(service.prefix)
        self._kinds = {topics.next_hour: "next-hour", topics.next_day: "next-day", topics.alerts: "alert"}
        self._service, self._admin = service, admin
        self._listeners: set[Listener] = set()
        self._reading: asyncio.Task[None] | None = None
        self._starting = asyncio.Lock()

    @contextlib.asynccontextmanager
    async def follow(self, listener: Listener) -> AsyncIterator[None]:
        """The consumer's position is fixed before entry, so nothing published after it is missed."""
        async with self._starting:
            if not self._reading:
                consumer = await asyncio.to_thread(self._open)
                self._reading = asyncio.create_task(self._read(consumer))
            self._listeners.add(listener)
        try:
            yield
        finally:
            self._listeners.discard(listener)

    async def close(self) -> None:
        """Drop the listeners and wait for the consumer to close."""
        self._listeners.clear()
        if self._reading:
            await self._reading

    def _open(self) -> Consumer:
        latest = {
            TopicPartition(topic, partition): OffsetSpec.latest()  # type: ignore[no-untyped-call]
            for topic in self._kinds
            for partition in range(describe_topic(self._admin, topic).partitions)
        }
        try:
            ends = self._admin.list_offsets(latest, request_timeout=CONNECT_SECONDS)
            starts = [TopicPartition(at.topic, at.partition, end.result().offset) for at, end in ends.items()]
        except KafkaException as error:
            raise LoadstreamError(f"cannot follow the forecasts ({error.args[0].str()}); check Kafka") from None
        own = {
            "group.id": f"{self._service.prefix}.events",
            "enable.auto.commit": False,
            "fetch.queue.backoff.ms": 10,
            "queued.max.messages.kbytes": 16_384,
        }
        consumer = Consumer(client_config(self._service) | own)
        consumer.assign(starts)
        return consumer

    async def _read(self, consumer: Consumer) -> None:
        try:
            while self._listeners:
                for message in await asyncio.to_thread(_fetch, consumer):
                    key, value = message.key(), message.value()
                    if key and value and not message.error():
                        for listener in self._listeners:
                            listener(self._kinds[str(message.topic())], key.decode(errors="replace"), value)
        finally:
            self._reading = None
            await asyncio.to_thread(consumer.close)


def _fetch(consumer: Consumer) -> list[Message]:
    first = consumer.poll(0.2)
    return [] if first is None else [first, *consumer.consume(200, 0)]
