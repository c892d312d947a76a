"""One test's topics, seen through clients of its own."""

import json
import operator
from collections import defaultdict

import redis
from confluent_kafka import OFFSET_BEGINNING, Consumer, Producer, TopicPartition
from confluent_kafka.admin import AdminClient

from stream_app.worker.kafka.snapshot_topic import SEAL_KEY, label_of
from tests.running import eventually, on_kafka

PARTITIONS = 3
OUTPUTS = ("forecasts.next-hour", "forecasts.next-day", "alerts")


class Cluster:
    def __init__(self, kafka, redis_url, prefix):
        self.kafka, self.redis_url, self.prefix = kafka, redis_url, prefix
        self.readings = f"{prefix}.readings"
        # Each look at a partition's end has to wait for a fetch, so those return at once.
        self._config = {"bootstrap.servers": kafka, "log_level": 0, "fetch.wait.max.ms": 20}
        self.admin = AdminClient(self._config)
        self._producer = Producer(self._config | {"message.max.bytes": 10**7, "enable.idempotence": True})
        self._consumers, self._read = {}, defaultdict(list)

    def worker(self, *flags, **options):
        return on_kafka(self.kafka, self.redis_url, self.prefix, "--partitions", PARTITIONS, *flags, **options)

    def send(self, partition, *values, topic="readings", **options):
        """Produce each value as one message without a key, and wait until Kafka has them."""
        errors, name = [], f"{self.prefix}.{topic}"
        for value in values:
            data = value if value is None or isinstance(value, bytes) else json.dumps(value).encode()
            self._producer.produce(
                name, data, partition=partition, on_delivery=lambda error, _: errors.append(error), **options
            )
        self._producer.flush()
        assert not any(errors)

    def records(self, topic):
        """Everything that a topic holds now."""
        name = f"{self.prefix}.{topic}"
        partitions = [TopicPartition(name, number, OFFSET_BEGINNING) for number in range(PARTITIONS)]
        if topic not in self._consumers:
            self._consumers[topic] = Consumer(self._config | {"group.id": "reader", "enable.auto.commit": False})
            self._consumers[topic].assign(partitions)
        consumer, read = self._consumers[topic], self._read[topic]
        count = sum(self._ends(consumer, name))

        def caught_up():
            read.extend(message for message in consumer.consume(100_000, 0.02) if not message.error())
            return len(read) >= count

        eventually(caught_up, name)
        return read

    def messages(self, topic):
        return [json.loads(record.value()) for record in self.records(topic)]

    def published(self):
        """Forecasts and alerts by id, the later replacing the earlier."""
        return {message["id"]: message for topic in OUTPUTS for message in self.messages(topic)}

    def committed(self):
        """The workers' offsets, for each partition of the readings."""
        partitions = [TopicPartition(self.readings, number) for number in range(PARTITIONS)]
        return [max(each.offset, 0) for each in self._group().committed(partitions, timeout=30)]

    def settle(self):
        """Wait until the workers have committed every reading, their own forwards included."""
        eventually(lambda: self.committed() == self._ends(self._group(), self.readings), "the readings' commits")

    def rewind(self):
        """Move the stopped workers' offsets back to the start, so that everything is delivered again."""
        starts = [TopicPartition(self.readings, number, 0) for number in range(PARTITIONS)]
        self._group().commit(offsets=starts, asynchronous=False)

    def empty_redis(self):
        with redis.Redis.from_url(self.redis_url) as store:
            store.delete(*store.scan_iter(f"{self.prefix}:*", count=10_000))

    def snapshots(self):
        """The last record of each key on the snapshots topic, but for the seals."""
        return {record.key().decode(): record for record in self.records("snapshots") if record.key() != SEAL_KEY}

    def sealed(self):
        """The position of each partition's last seal, or -1."""
        seals = {it.partition(): label_of(it).position for it in self.records("snapshots") if it.key() == SEAL_KEY}
        return [seals.get(number, -1) for number in range(PARTITIONS)]

    def await_sweeps(self):
        """Wait until every partition's snapshots have had all its readings."""
        self.settle()
        eventually(lambda: all(map(operator.ge, self.sealed(), self.committed())), "the sweeps")

    def sweep(self):
        """As `await_sweeps`, for readings that are too few to bring any about."""
        self.settle()
        with redis.Redis.from_url(self.redis_url) as store:

            def is_swept():
                behind = [n for n, is_so in enumerate(map(operator.lt, self.sealed(), self.committed())) if is_so]
                for number in behind:
                    store.hdel(f"{self.prefix}:snapshots", f"done:{number}")
                return not behind

            eventually(is_swept, "the sweeps")

    def expire(self, ends, topic="readings"):
        """Delete each partition's records below an offset, as retention would."""
        partitions = [TopicPartition(f"{self.prefix}.{topic}", *end) for end in enumerate(ends)]
        for deletion in self.admin.delete_records(partitions).values():
            deletion.result()

    def close(self):
        for consumer in self._consumers.values():
            consumer.close()

    def _group(self):
        if None not in self._consumers:
            self._consumers[None] = Consumer(self._config | {"group.id": self.prefix, "enable.auto.commit": False})
        return self._consumers[None]

    def _ends(self, consumer, name):
        return [consumer.get_watermark_offsets(TopicPartition(name, n), timeout=30)[1] for n in range(PARTITIONS)]
