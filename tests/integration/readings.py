"""A Loadstream service that comes back at the same address, and the readings that it has taken."""

import contextlib
import re
import signal
import time
import urllib.request
import uuid

from confluent_kafka import Consumer, TopicPartition

from deploy.local.server import HOST, free_port
from stream_app.messages.decoding import decode_readings
from stream_app.worker.kafka.topics import Topics
from tests.running import Service, eventually

DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Loadstream:
    """`loadstream run` with these flags. As a context manager, it is ready on entry and gone on exit."""

    def __init__(self, *flags, **options):
        port = free_port()
        self.url = f"http://{HOST}:{port}"
        self._service = lambda: Service(*flags, "--profile", "light", "--port", port, **options)
        self._running = contextlib.ExitStack()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *error):
        self._running.close()

    def start(self):
        self.service = self._running.enter_context(self._service())

    def stop(self):
        self.service.stop()

    def kill(self):
        self.service.stop(signal.SIGKILL)

    def get(self, path):
        """The answer, or None for a 404."""
        status, answer = self.service.request(path)
        assert status in (200, 404), answer
        return answer if status == 200 else None

    def counter(self, series, token="none"):
        request = urllib.request.Request(f"{self.url}/metrics", headers={"Authorization": f"Bearer {token}"})
        with DIRECT.open(request) as response:
            return float(re.search(rf"(?m)^{re.escape(series)} (.+)$", response.read().decode())[1])


class ReadingsTopic:
    """The readings that a service on Kafka has accepted. One that came twice is there once, as it is for its meter."""

    def __init__(self, kafka, prefix):
        self._consumer = Consumer({"bootstrap.servers": kafka, "group.id": uuid.uuid4().hex, "log_level": 0})
        name = Topics(prefix).readings
        partitions = self._consumer.list_topics(name, timeout=30).topics[name].partitions
        self._consumer.assign([TopicPartition(name, partition, 0) for partition in partitions])
        self._readings = {}

    def close(self):
        self._consumer.close()

    def read(self):
        while records := self._consumer.consume(1000, timeout=0.2):
            for record in records:
                assert not record.error(), record.error()
                readings, rejections = decode_readings(record.value(), time.time())
                assert not rejections
                self._readings |= {(each.meter, each.timestamp, each.load): each for each in readings}
        return list(self._readings.values())

    def await_count(self, count):
        eventually(lambda: len(self.read()) >= count, f"{count} readings in the topic")
        return self.read()
