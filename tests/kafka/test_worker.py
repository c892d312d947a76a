"""Worker processes on real Kafka and Redis."""

import contextlib
import itertools
import json
import socket
import sys

import pytest
import redis
from confluent_kafka.admin import ConfigResource

from stream_app.config.service import ServiceSettings
from stream_app.errors import LoadstreamError
from stream_app.worker import topics
from stream_app.worker.topics import ensure_topics, home_partition
from tests.kafka.cluster import PARTITIONS
from tests.running import eventually
from tests.worker.series import NAIVE, latest_of, reading, series, stepped

HOME = home_partition("m", PARTITIONS)
AWAY = (HOME + 1) % PARTITIONS

# Run the command with one method of the worker made to fail.
BROKEN = """
from stream_app.cli.main import main
from stream_app.errors import LoadstreamError
from stream_app.worker import producer, store
def fail(*arguments):
    raise LoadstreamError("broken on purpose")
{}
main()
"""
LOST_DELIVERIES = """
import confluent_kafka
report = producer.Receipt.report
producer.Receipt.report = lambda self, _, message: report(self, confluent_kafka.KafkaError(-192), message)
"""


def stored(cluster, meter="m"):
    with redis.Redis.from_url(cluster.redis_url) as client:
        return client.hgetall(f"{cluster.prefix}:meter:{meter}")


def test_topics_are_created_once_and_keep_readings_for_ever(cluster):
    assert ensure_topics(ServiceSettings(kafka=cluster.kafka, prefix=cluster.prefix, partitions=2)) == 2
    assert ensure_topics(ServiceSettings(kafka=cluster.kafka, prefix=cluster.prefix, partitions=5)) == 2
    [described] = cluster.admin.describe_configs([ConfigResource("topic", cluster.readings)]).values()
    assert described.result()["retention.ms"].value == "-1"


def test_an_absent_broker_is_named(monkeypatch):
    monkeypatch.setattr(topics, "CONNECT_SECONDS", 0.2)
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unheard.getsockname()[1]}"
        with pytest.raises(LoadstreamError, match=f"cannot reach Kafka at {address}"):
            ensure_topics(ServiceSettings(kafka=address))


def test_unusable_input_is_rejected_with_its_place_while_the_rest_goes_on(cluster):
    large = series("m" * 100, range(9_999), history=True) + series("m" * 100, [9_999])
    with cluster.worker(*NAIVE) as worker:
        cluster.send(AWAY, None, b"\xff{", [reading("m", 0), {"meter": "m"}, reading("m", -900_000)], reading("m", 1))
        cluster.send(AWAY, b"x" * 3_000_000, large, headers=[("loadstream-origin", b"nonsense")])
        cluster.settle()
        assert worker.stop() == 0
        assert worker.stderr == f"Listening on {worker.url}\n"
    rejected = sorted(cluster.messages("rejected"), key=lambda each: (each["offset"], each["reason"]))
    assert [(each["topic"], each["partition"], each["offset"]) for each in rejected] == [
        (cluster.readings, AWAY, offset) for offset in (0, 1, 2, 2, 4)
    ]
    assert json.loads(rejected[2]["payload"]) == {"meter": "m"}
    assert cluster.published() == stepped(series("m", range(2))) | stepped(large)
    for record in cluster.records("forecasts.next-hour"):
        meter = json.loads(record.value())["meter"]
        assert (record.key().decode(), record.partition()) == (meter, home_partition(meter, PARTITIONS))


def test_redelivered_and_twice_forwarded_corrections_change_nothing(cluster):
    days, first, second = series("m", range(48)), reading("m", 40, 500), reading("m", 40, 50)
    assert latest_of([*days, first, reading("m", 48)]) != latest_of([*days, second, reading("m", 48)])
    with cluster.worker(*NAIVE):
        cluster.send(HOME, days)
        cluster.send(AWAY, first, timestamp=1_700_000_000_123)
        cluster.settle()
        cluster.send(HOME, second)
        cluster.settle()
    [forward] = [record for record in cluster.records("readings") if record.headers()]
    assert (forward.partition(), forward.key(), forward.timestamp()[1]) == (HOME, b"m", 1_700_000_000_123)
    before = stored(cluster)
    cluster.rewind()
    with cluster.worker(*NAIVE) as worker:
        cluster.settle()
        assert len([record for record in cluster.records("readings") if record.headers()]) == 2
        assert stored(cluster) == before
        cluster.send(HOME, reading("m", 48))
        cluster.settle()
        assert worker.latest("m", "next-day") == latest_of([*days, second, reading("m", 48)])
    assert len(cluster.records("forecasts.next-day")) == 49


def test_a_recreated_topic_stops_the_worker_and_is_not_taken_for_a_redelivery(cluster):
    readings = series("m", range(6))
    with cluster.worker(*NAIVE) as worker:
        cluster.send(HOME, *readings[:5])
        cluster.settle()
        cluster.admin.delete_topics([cluster.readings])[cluster.readings].result()
        ensure_topics(ServiceSettings(kafka=cluster.kafka, prefix=cluster.prefix, partitions=PARTITIONS))
        assert worker.wait() == 1
        assert "was recreated" in worker.stderr.splitlines()[-1]
    with cluster.worker(*NAIVE) as worker:
        worker.post(readings[5])
        eventually(lambda: worker.latest("m", "next-day") == latest_of(readings), "the new topic's first reading")


def test_nothing_is_stored_before_it_is_published_nor_committed_before_it_is_stored(cluster):
    readings = series("m", range(30))
    ensure_topics(ServiceSettings(kafka=cluster.kafka, prefix=cluster.prefix, partitions=PARTITIONS))
    cluster.send(HOME, *readings)
    for fault, line in ((LOST_DELIVERIES, "Kafka did not take"), ("store.Store.save = fail", "broken on purpose")):
        with contextlib.closing(cluster.worker(*NAIVE, command=(sys.executable, "-c", BROKEN.format(fault)))) as worker:
            assert worker.wait() == 1
        assert line in worker.stderr.splitlines()[-1]
        assert not stored(cluster)
        assert cluster.committed() == [0] * PARTITIONS
    with cluster.worker(*NAIVE):
        cluster.settle()
    assert cluster.published() == stepped(readings)


def test_workers_join_and_leave_under_load_and_each_serves_all_meters(cluster):
    meters = [f"meter-{number}" for number in range(6)]
    assert {home_partition(meter, PARTITIONS) for meter in meters} == set(range(PARTITIONS))
    hours = itertools.count()

    def send_an_hour():
        hour = next(hours)
        cluster.send(0, [reading(meter, hour) for meter in meters])

    with cluster.worker(*NAIVE) as first, cluster.worker(*NAIVE, while_joining=send_an_hour) as second:
        cluster.settle()
        with second.events() as events:
            send_an_hour()
            assert {message["meter"] for _, message in itertools.islice(events, 2 * len(meters))} == set(meters)
        first.process.terminate()
        eventually(lambda: send_an_hour() or first.process.poll() is not None, "the first worker to leave")
        assert first.wait() == 0
        cluster.settle()
        count = next(hours)
        for meter in meters:
            assert second.latest(meter, "next-day") == latest_of(series(meter, range(count)))
    expected = {name: message for meter in meters for name, message in stepped(series(meter, range(count))).items()}
    assert cluster.published() == expected
