"""A broker that comes back without the last records of its log, and gives their offsets to new ones."""

import asyncio
import contextlib
import signal

import pytest
import redis

from deploy.local.kafka import Kafka
from stream_app.worker.kafka.direct import Reader
from stream_app.worker.records import key_partition
from stream_app.worker.service import open_worker
from tests.kafka.cluster import PARTITIONS, Cluster
from tests.running import eventually
from tests.worker.series import NAIVE, latest_of, reading, series, stepped
from tests.worker.weather import issue

# One meter in each partition.
SHORT, REGROWN, FORWARDED = (
    next(name for name in map("m{}".format, range(99)) if key_partition(name, PARTITIONS) == number)
    for number in range(PARTITIONS)
)


@contextlib.contextmanager
def losing_the_tail(kafka, prefix):
    """What is written to the inputs within this is cut off the log's files, while the broker is down."""
    files = [
        file for topic in ("readings", "weather") for file in kafka.directory.glob(f"data/{prefix}.{topic}-*/*.log")
    ]
    sizes = {file: file.stat().st_size for file in files}
    yield
    kafka.kill()
    for file, size in sizes.items():
        with file.open("r+b") as log:
            log.truncate(size)


def test_new_records_at_lost_offsets_are_applied_once_and_rebuilt_alike_on_a_private_kafka(tmp_path, redis_url, prefix):
    def send(cluster, hours):
        """One reading a record. The third meter's enter in the second's partition."""
        for name, own in hours.items():
            cluster.send(min(key_partition(name, PARTITIONS), 1), *series(name, own))

    with Kafka(tmp_path) as kafka, redis.Redis.from_url(redis_url) as store:
        cluster = Cluster(kafka.bootstrap, redis_url, prefix)
        with cluster.worker(*NAIVE, "--session-seconds", 3) as worker:
            send(cluster, dict.fromkeys([SHORT, REGROWN, FORWARDED], range(10)))
            cluster.send(0, issue("before", 0, 5, [0]), topic="weather")
            cluster.settle()
            with losing_the_tail(kafka, prefix):
                send(cluster, dict.fromkeys([SHORT, REGROWN, FORWARDED], range(10, 15)))
                cluster.send(0, issue("lost", 0, 5, [0]), topic="weather")
                cluster.settle()
                eventually(lambda: store.hexists(f"{prefix}:weather:stations", "lost"), "the weather")
                worker.process.send_signal(signal.SIGSTOP)

            # Before the worker looks again, one partition stays shorter than it was, and one grows beyond that.
            new = {SHORT: range(15, 17), REGROWN: range(15, 30), FORWARDED: range(15, 30)}
            try:
                kafka.start()
                cluster = Cluster(kafka.bootstrap, redis_url, prefix)
                send(cluster, new)
                cluster.send(0, issue("after", 0, 5, [0]), issue("later", 0, 5, [0]), topic="weather")
            finally:
                worker.process.send_signal(signal.SIGCONT)
            expected = {name: latest_of(series(name, range(hours.stop))) for name, hours in new.items()}
            eventually(lambda: all(worker.latest(it, "next-day") == expected[it] for it in new), "the new readings")
            cluster.settle()
            for number, offset in enumerate([10, 20, 10]):
                assert f"lost partition {number} of the readings from offset {offset} on" in worker.stderr
            assert set(store.hkeys(f"{prefix}:weather:stations")) == {b"before", b"lost", b"after", b"later"}
            published = {id: it for name in new for id, it in stepped(series(name, range(new[name].stop))).items()}
            assert cluster.published() == published

            # The meters have readings that the topic no longer does, so they get snapshots at once.
            eventually(lambda: min(cluster.sealed()) >= 10, "the sweeps")
            cluster.empty_redis()
            cluster.send(0, reading(SHORT, 17), {"meter": SHORT})
            cluster.settle()
            expected[SHORT] = latest_of(series(SHORT, range(18)))
            eventually(lambda: all(worker.latest(it, "next-day") == expected[it] for it in new), "the rebuild")
            assert [each["offset"] for each in cluster.messages("rejected")] == [13]
        cluster.close()


@pytest.mark.parametrize("topic", ["readings", "weather"])
def test_the_short_log_of_a_former_leader_is_no_truncation(cluster, settings, monkeypatch, caplog, topic):
    """The first look at the topic is given what a broker that has just woken from a freeze would say."""
    held, looks = Reader.held, []

    async def from_a_former_leader(reader, partitions):
        found = await held(reader, partitions)
        if reader.topic != f"{cluster.prefix}.{topic}" or not found:
            return found
        looks.append(reader)
        return {number: range(1) for number in found} if reader is looks[0] else found

    async def restart():
        for hours in (range(10), range(10, 12)):
            async with open_worker(settings):
                issues = (issue(station, 0, 5, [0]) for station in ("north", "south"))
                await asyncio.to_thread(cluster.send, 0, *issues, topic="weather")
                await asyncio.to_thread(cluster.send, 0, *series(SHORT, hours))
                await asyncio.to_thread(cluster.settle)
            monkeypatch.setattr(Reader, "held", from_a_former_leader)

    asyncio.run(restart())
    assert len(set(looks)) > 1
    assert "Kafka has lost" not in caplog.text
    assert len(cluster.records("forecasts.next-hour")) == 12
