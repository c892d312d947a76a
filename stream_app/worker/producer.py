"""An idempotent Kafka producer whose deliveries can be awaited."""

import asyncio
import contextlib
import threading
from collections.abc import Sequence
from typing import Any

import confluent_kafka
import msgspec

from stream_app.config.service import ServiceSettings
from stream_app.errors import LoadstreamError
from stream_app.worker.commands import COMMAND_HEADER
from stream_app.worker.records import Outgoing
from stream_app.worker.topics import Topics, client_config, home_partition

ORIGIN_HEADER = "loadstream-origin"


class Receipt:
    """Counts the brokers' answers to a list of messages."""

    def __init__(self, count: int) -> None:
        self._loop = asyncio.get_running_loop()
        self._settled = asyncio.Event()
        self._awaited = count
        self._failure: str | None = None
        if not count:
            self._settled.set()

    def report(self, error: confluent_kafka.KafkaError | None, message: confluent_kafka.Message) -> None:
        """Take one answer, on the producer's thread."""
        self._awaited -= 1
        if error and not self._failure:
            self._failure = f"Kafka did not take a message for {message.topic()} ({error.str()}); check the brokers"
        if error or not self._awaited:
            self._loop.call_soon_threadsafe(self._settled.set)

    async def wait(self) -> None:
        """Return once every in-sync replica has every message, or raise."""
        await self._settled.wait()
        if self._failure:
            raise LoadstreamError(self._failure)


class Producer:
    """Sends each message to the topic of its kind, partitioned as Kafka's Java client would."""

    def __init__(self, service: ServiceSettings, homes: int, config: dict[str, Any]) -> None:
        self._topics = Topics(service.prefix).by_payload()
        self._homes = homes
        own = {"enable.idempotence": True, "partitioner": "murmur2_random", "linger.ms": 2}
        self._producer = confluent_kafka.Producer(client_config(service) | own | config)
        self._closing = False
        # After a fatal error, only a new producer can send again.
        self.is_broken = False
        self._poller = threading.Thread(target=self._poll, name="producer", daemon=True)
        self._poller.start()

    def send(self, messages: Sequence[Outgoing]) -> Receipt:
        """Queue the messages, in order."""
        receipt = Receipt(len(messages))
        try:
            for message in messages:
                topic, extras = self._topics[message.kind], self._extras(message)
                self._producer.produce(topic, message.value, message.key, on_delivery=receipt.report, **extras)
        except (confluent_kafka.KafkaException, BufferError) as error:
            raise LoadstreamError(f"cannot send to Kafka ({error}); check the brokers") from None
        return receipt

    def close(self) -> None:
        """Stop. Nobody has been told that a message still queued is safe, so it fails."""
        self._closing = True
        self._poller.join()
        self._producer.purge()
        with contextlib.suppress(confluent_kafka.KafkaException, SystemError):
            self._producer.flush(0.1)

    def _extras(self, message: Outgoing) -> dict[str, Any]:
        extras: dict[str, Any] = {}
        if message.kind == "readings" and message.key:
            extras["partition"] = home_partition(message.key.decode(), self._homes)
        if message.origin and message.received:
            extras["headers"] = [(ORIGIN_HEADER, msgspec.json.encode(message.origin))]
            extras["headers"] += [(COMMAND_HEADER, b"")] * message.is_command
            extras["timestamp"] = round(message.received * 1000)
        return extras

    def _poll(self) -> None:
        while not self._closing:
            try:
                self._producer.poll(0.1)
            except (confluent_kafka.KafkaException, SystemError):
                # A fatal error also fails every queued message, and those reports are still to be served.
                self.is_broken = True
