"""Worker processes on servers of their own, a feed into them, and the means to see whether they keep up."""

import contextlib
import json
import math
import os
import signal
import subprocess
import time
import uuid
from pathlib import Path

from confluent_kafka import (
    ConsumerGroupState,
    ConsumerGroupTopicPartitions,
    KafkaException,
    Producer,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, AlterConfigOpType, ConfigEntry, ConfigResource, OffsetSpec

from stream_app.worker.records import key_partition
from stream_app.worker.store import commands
from tests.chaos import brokers, feed, stacks, verifier
from tests.chaos.stores import LoneRedis
from tests.chaos.worker import work
from tests.forking import Forked

KEY_PARTITIONS = 3
# The least that a worker accepts. Every worker that is killed or frozen costs the run this long.
SESSION_SECONDS = 1
# Seven seconds, so that a rebuild finds snapshots and has a few faults' readings to replay after them.
SNAPSHOT_HOURS = 0.002
# Kafka compacts only closed segments. With a day's, each rebuild would read every snapshot of the run.
SNAPSHOT_SEGMENT_MILLISECONDS = 30_000
# Below the workers' own watch for stalls, which would otherwise hide one.
STALL_SECONDS = 120


class StallError(AssertionError):
    """The service did not get going again by itself."""


class Rig:
    """As a context manager, it has its workers at work on entry, and ends them and its Redis on exit.

    `kafka` is one broker or a cluster, and every broker has a replica of every partition.
    """

    def __init__(self, kafka, directory, size=2, mistake=None, redis=LoneRedis):
        self.kafka, self.directory, self.size, self._mistake = kafka, directory, size, mistake
        self.prefix = f"chaos-{uuid.uuid4().hex[:8]}"
        self.topic, self.partitions = f"{self.prefix}.readings", KEY_PARTITIONS
        self.redis, self.addresses = redis(directory, self.wait), kafka.bootstrap.split(",")
        self.renew_clients()
        self.tripwires, self.log = directory / "tripwires", directory / "workers.log"
        self.tripwires.mkdir(parents=True)
        self.log.touch()
        self._configuration = directory / "loadstream.toml"
        self._configuration.write_text(feed.CONFIGURATION)
        self.workers, self.hours, self._undelivered = [], 0, []
        self.rebuilds, self.recreated_at, self._last_seen = [], math.inf, None

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            stack.push(self)
            self.redis.start()
            self.start_worker()
            # The first may have to compile the kernels.
            self.wait(self._is_stable, "the first worker")
            self.send(2)
            self.settle(patience=600)
            self._compact_snapshots_often()
            stack.pop_all()
        return self

    def __exit__(self, *_):
        for pid in list(self.workers):
            self.end_worker(pid, signal.SIGKILL)
        self.redis.kill()

    @property
    def store(self):
        """A client of the primary of the moment."""
        return self.redis.store

    def start_worker(self):
        servers = "--kafka", self.kafka.bootstrap, "--redis", self.redis.url, "--prefix", self.prefix
        flags = *servers, "--port", 0, "--partitions", KEY_PARTITIONS, "--session-seconds", SESSION_SECONDS
        flags += "--config", self._configuration, "--replication", len(self.addresses)
        flags += "--snapshot-hours", SNAPSHOT_HOURS
        self.workers.append(Forked(work, flags, self.tripwires, self._mistake, log=self.log).pid)

    def end_worker(self, pid, how=None):
        """Without a signal, wait for a worker that is ending itself."""
        if how and _is_alive(pid):
            os.kill(pid, how)
        self.wait(lambda: not _is_alive(pid), "a worker to end", watching=False)
        self.workers.remove(pid)

    def trip(self, point, how, load=lambda: None):
        """Keep up the load until a worker has reached the point and had the signal, and return that worker."""
        (self.directory / "wire").write_text(how.name)
        (self.directory / "wire").rename(self.tripwires / point)
        load()
        [tripped] = self.wait(lambda: list(self.tripwires.glob("tripped-*")), f"the point {point}", watching=False)
        pid = int(tripped.name.removeprefix("tripped-"))
        # Waking a worker that has not stopped yet would leave it asleep.
        if how == signal.SIGSTOP:
            self.wait(lambda: _is_stopped(pid), "a worker to stop")
        return pid

    def has_tripped(self, point):
        """Whether a worker reaches the point before all that was sent is committed."""
        wire = self.tripwires / point
        self.wait(lambda: not wire.exists() or self._is_level(), f"the point {point}", watching=False)
        return not wire.exists()

    def renew_clients(self, addresses=None):
        """Clients are slow to hear that a topic has changed, or that a broker has gone or is back."""
        client = {"bootstrap.servers": ",".join(addresses or self.addresses), "log_level": 0}
        client["reconnect.backoff.max.ms"] = 200
        self._client, self.admin = client, AdminClient(client)
        self._producer = Producer(client | {"enable.idempotence": True, "message.timeout.ms": 0, "linger.ms": 1})

    def send(self, hours):
        """Every other meter sends to a partition that is not its key partition, and so is forwarded."""
        for hour in range(self.hours, self.hours + hours):
            if issue := feed.weather_of(hour):
                self._produce(f"{self.prefix}.weather", json.dumps(issue), hour % KEY_PARTITIONS)
                self.flush()
            for meter in feed.METERS:
                if (meter, hour) == feed.RESET:
                    self.command(commands.new_command("reset", meter))
                self._produce(self.topic, json.dumps(feed.readings_of(meter, hour)), self._entrance(meter))
        self.hours += hours
        self.flush()

    def command(self, command):
        headers = [(commands.COMMAND_HEADER, b"")]
        self._produce(self.topic, commands.encode(command), self._entrance(command.meter), headers=headers)

    def flush(self):
        self.wait(lambda: not self._producer.flush(0.05), "Kafka to take the feed", watching=False)
        assert not self._undelivered, self._undelivered

    def settle(self, patience=STALL_SECONDS):
        """Wait until the group is whole again and has committed everything."""
        for wire in self.tripwires.iterdir():
            wire.unlink()
        while len(self.workers) < self.size:
            self.start_worker()
        self.catch_up(patience)

    def catch_up(self, patience=STALL_SECONDS):
        self.wait(lambda: self._is_stable() and self._is_level(), "the workers to catch up", patience)

    def await_sweeps(self):
        """Have the snapshots brought up to date, and return the offsets up to which they have had the readings."""
        self.catch_up()
        key, (ends, _) = f"{self.prefix}:snapshots", self._last_seen
        ends = {number: ends[number] for number in range(KEY_PARTITIONS)}
        self.store.delete(key)

        def is_swept():
            done = self.store.hmget(key, [f"done:{number}" for number in ends])
            return all(sweep and json.loads(sweep)["offset"] >= ends[number] for number, sweep in enumerate(done))

        self.wait(is_swept, "the sweeps")
        return ends

    def await_brokers(self, probe, what, addresses=None):
        """Wait until the probe holds for every broker's view of the cluster."""
        self.wait(lambda: all(map(probe, brokers.views(addresses or self.addresses))), what)

    def await_replicas(self):
        """A broker that was lost comes back during the next faults. Those that need it wait here."""
        self.await_brokers(lambda view: brokers.is_replicated(view, len(self.addresses)), "all replicas to be in sync")

    def wait(self, probe, what, patience=STALL_SECONDS, watching=True):
        deadline = time.monotonic() + patience
        while True:
            try:
                if result := probe():
                    return result
            except KafkaException as error:
                # Kafka also moves leaders and coordinators by itself, and a client keeps asking the former ones.
                self._last_seen, self.admin = error, AdminClient(self._client)
            if watching and not all(map(_is_alive, self.workers)):
                raise StallError(f"a worker exited while waiting for {what}:\n{self.log.read_text()[-5000:]}")
            if time.monotonic() > deadline:
                stacks.ask(filter(_is_alive, self.workers))
                raise StallError(f"gave up waiting for {what}, at {self._last_seen}:\n{self.log.read_text()[-5000:]}")
            time.sleep(0.05)

    @contextlib.contextmanager
    def logging(self, words):
        """On exit, wait for a worker to have said the words since entry."""
        before = self.log.stat().st_size
        yield
        self.wait(lambda: words.encode() in self.log.read_bytes()[before:], f"a worker to say {words!r}")

    def verify(self):
        """Whether the verifier passes the run, and its report."""
        said = self.log.read_text()
        assert "Kafka has lost" not in said, "a worker saw a truncation that no fault makes"
        assert "has not stopped within" not in said, "a worker was stuck while it stopped"
        record = {"kafka": self.kafka.bootstrap, "redis": self.redis.primary.url}
        record |= {"prefix": self.prefix, "hours": self.hours}
        path = self.directory / "record.json"
        path.write_text(json.dumps(record | {"rebuilds": self.rebuilds, "recreated_at": self.recreated_at}))
        report = self.directory / "report.txt"
        verifying = Forked(verifier.main, path, log=report)
        self.wait(lambda: verifying.poll() is not None, "the verifier", patience=600)
        return report.read_text().endswith(f"{verifier.PASSED}\n"), report.read_text()

    def _compact_snapshots_often(self):
        entry = ConfigEntry(
            "segment.ms", str(SNAPSHOT_SEGMENT_MILLISECONDS), incremental_operation=AlterConfigOpType.SET
        )
        topic = ConfigResource("topic", f"{self.prefix}.snapshots", incremental_configs=[entry])
        self.admin.incremental_alter_configs([topic])[topic].result()

    def _entrance(self, meter):
        """It changes with `partitions`, after which the rig has to settle before it sends again."""
        own, is_forwarded = key_partition(meter, KEY_PARTITIONS), feed.METERS.index(meter) % 2
        return (self.partitions - 1 if own != self.partitions - 1 else 0) if is_forwarded else own

    def _produce(self, topic, value, partition, **options):
        def delivered(error, _):
            self._undelivered += [error] if error else []

        self._producer.produce(topic, value, partition=partition, on_delivery=delivered, **options)

    def _is_stable(self):
        group = self.admin.describe_consumer_groups([self.prefix], request_timeout=2)[self.prefix].result()
        assigned = sum(len(member.assignment.topic_partitions) for member in group.members if member.assignment)
        self._last_seen = group.state, len(group.members), assigned
        is_whole = (len(group.members), assigned) == (len(self.workers), self.partitions)
        return group.state == ConsumerGroupState.STABLE and is_whole

    def _is_level(self):
        """The commits are read first, since a forward is sent before its original is committed."""
        partitions = [TopicPartition(self.topic, number) for number in range(self.partitions)]
        asked = [ConsumerGroupTopicPartitions(self.prefix, partitions)]
        committed = self.admin.list_consumer_group_offsets(asked, request_timeout=2)[self.prefix].result()
        ends = self.admin.list_offsets(dict.fromkeys(partitions, OffsetSpec.latest()), request_timeout=2)
        ends = {at.partition: end.result().offset for at, end in ends.items()}
        reached = {each.partition: max(each.offset, 0) for each in committed.topic_partitions}
        self._last_seen = reached, ends
        return reached == ends


def _is_stopped(pid):
    if (status := Path(f"/proc/{pid}/status")).exists():
        return "State:\tT" in status.read_text()
    return subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True).stdout.strip().startswith(b"T")


def _is_alive(pid):
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    return True
