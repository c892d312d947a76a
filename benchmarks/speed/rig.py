"""Real Kafka and Valkey of the benchmarks' own, and deployments on them."""

import contextlib
import tempfile
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import msgspec
import redis
from confluent_kafka import Consumer, Producer, TopicPartition
from confluent_kafka.admin import AdminClient

from deploy.local.kafka import Kafka
from deploy.local.valkey import Valkey
from stream_app.config.service import ServiceSettings
from stream_app.messages.readings import Reading
from stream_app.worker.kafka.topics import Topics, ensure_topics
from tests.running import Service, on_kafka

PATIENCE_SECONDS = 1800


class Servers(NamedTuple):
    kafka: str
    redis: str
    directory: Path


@contextlib.contextmanager
def servers() -> Iterator[Servers]:
    """With Kafka the store is a cache, so Valkey keeps no append-only file."""
    with tempfile.TemporaryDirectory(prefix="loadstream-speed-") as name:
        directory = Path(name)
        with Kafka(directory / "kafka") as kafka, Valkey(directory / "valkey", None, ["--appendonly", "no"]) as valkey:
            yield Servers(kafka.bootstrap, valkey.url, directory)


class Deployment:
    """Topics and keys under a new prefix. As a context manager, it deletes them at the end."""

    def __init__(self, servers: Servers, configuration: str = "") -> None:
        self.servers, self.prefix = servers, f"speed-{uuid.uuid4().hex[:8]}"
        self.topics, self.redis = Topics(self.prefix), redis.Redis.from_url(servers.redis)
        self.partitions = ensure_topics(ServiceSettings(kafka=servers.kafka, prefix=self.prefix))
        self.client_config = {"bootstrap.servers": servers.kafka, "log_level": 0, "socket.nagle.disable": True}
        sending = {"partitioner": "murmur2_random", "linger.ms": 0, "queue.buffering.max.messages": 0}
        self._producer = Producer(self.client_config | sending)
        self._configuration = servers.directory / f"{self.prefix}.toml"
        self._configuration.write_text(configuration)

    def __enter__(self) -> "Deployment":
        return self

    def __exit__(self, *_: object) -> None:
        admin = AdminClient(self.client_config)
        own = [name for name in admin.list_topics(timeout=60).topics if name.startswith(f"{self.prefix}.")]
        for deletion in admin.delete_topics(own).values():
            deletion.result()
        self.empty_redis()

    def empty_redis(self) -> None:
        for key in self.redis.scan_iter(f"{self.prefix}:*", count=10_000):
            self.redis.delete(key)

    def await_sweeps(self) -> None:
        """Until every partition has had one. A new worker's first would otherwise be timed with its batches."""
        fields = [f"done:{number}" for number in range(self.partitions)]
        wait_until(lambda: all(self.redis.hmget(f"{self.prefix}:snapshots", fields)))

    def worker(self, *flags: str) -> Service:
        return on_kafka(self.servers.kafka, self.servers.redis, self.prefix, "--config", self._configuration, *flags)

    def send(self, readings: Iterable[Reading]) -> None:
        """One reading a message."""
        for reading in readings:
            self._producer.produce(self.topics.readings, msgspec.json.encode(reading), reading.meter)
        if self._producer.flush(60):
            raise RuntimeError("Kafka did not take the readings")

    def stored_messages(self) -> int:
        """How many messages of readings have had their forecasts published and their states written."""
        fields = self.redis.hgetall(f"{self.prefix}:ledger")
        return sum(int(value) for field, value in fields.items() if not field.startswith((b"writer:", b"rebuilt:")))

    def messages_in(self, topic: str) -> int:
        with contextlib.closing(Consumer(self.client_config | {"group.id": "count"})) as consumer:
            return sum(consumer.get_watermark_offsets(TopicPartition(topic, it))[1] for it in range(self.partitions))

    def bytes_in(self, topic: str) -> int:
        """On the broker's disk."""
        return sum(file.stat().st_size for file in (self.servers.directory / "kafka").rglob(f"{topic}-*/*.log"))


def wait_until(is_done: Callable[[], bool]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not is_done():
        if time.monotonic() > deadline:
            raise TimeoutError("the workers did not finish")
        time.sleep(0.02)


def peak_megabytes(service: Service) -> float:
    """The most resident memory that the process has had."""
    status = Path(f"/proc/{service.process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
