"""Worker processes on real Kafka and Redis."""

import contextlib
import json
import socket
import sys

import pytest
import redis
from confluent_kafka import Producer
from confluent_kafka.admin import ConfigResource

from stream_app.config.service import ServiceSettings
from stream_app.errors import LoadstreamError
from stream_app.worker.kafka import topics
from stream_app.worker.kafka.faust_consumer import RECORDS_PER_EVENT
from stream_app.worker.kafka.topics import ensure_topics
from stream_app.worker.records import key_partition
from tests.kafka.cluster import PARTITIONS
from tests.running import eventually
from tests.worker.series import NAIVE, latest_of, reading, series, stepped

OWN = key_partition("m", PARTITIONS)
AWAY = (OWN + 1) % PARTITIONS

# Run the command with every delivery reported as failed.
LOST_DELIVERIES = """
import confluent_kafka
from stream_app.cli.main import main
from stream_app.worker.kafka import producer
report = producer.PendingDeliveries.report
lost = confluent_kafka.KafkaError(-192)
producer.PendingDeliveries.report = lambda self, _, message: report(self, lost, message)
main()
"""


def stored(cluster, meter="m"):
    with redis.Redis.from_url(cluster.redis_url) as client:
        return client.hgetall(f"{cluster.prefix}:meter:{meter}")


def test_topics_are_created_once_and_keep_readings_for_ever(cluster):
    assert ensure_topics(ServiceSettings(kafka=cluster.kafka, prefix=cluster.prefix, partitions=2)) == 2
    assert ensure_topics(ServiceSettings(kafka=cluster.kafka, prefix=cluster.prefix, partitions=5)) == 2
    [described] = cluster.admin.describe_configs([ConfigResource("topic", cluster.readings)]).values()
    assert described.result()["retention.ms"].value == "-1"


def test_retention_and_replication_are_settings(cluster):
    with pytest.raises(LoadstreamError, match="lower --replication"):
        ensure_topics(ServiceSettings(kafka=cluster.kafka, prefix=cluster.prefix, replication=100))
    days = {"retention_days": 400, "output_retention_days": 2}
    ensure_topics(ServiceSettings(kafka=cluster.kafka, prefix=cluster.prefix, partitions=1, replication=1, **days))
    for topic, kept in (("weather", 400), ("alerts", 2)):
        [described] = cluster.admin.describe_configs([ConfigResource("topic", f"{cluster.prefix}.{topic}")]).values()
        assert int(described.result()["retention.ms"].value) == kept * 86_400_000


def test_an_absent_broker_is_named(monkeypatch):
    monkeypatch.setattr(topics, "CONNECT_SECONDS", 0.2)
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unheard.getsockname()[1]}"
        with pytest.raises(LoadstreamError, match=f"cannot reach Kafka at {address}"):
            ensure_topics(ServiceSettings(kafka=address))


def test_unusable_input_is_rejected_with_its_offset_while_the_rest_goes_on(cluster):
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
        assert (record.key().decode(), record.partition()) == (meter, key_partition(meter, PARTITIONS))


def test_redelivered_and_twice_forwarded_corrections_change_nothing(cluster):
    days, first, second = series("m", range(48)), reading("m", 40, 500), reading("m", 40, 50)
    assert latest_of([*days, first, reading("m", 48)]) != latest_of([*days, second, reading("m", 48)])
    with cluster.worker(*NAIVE):
        cluster.send(OWN, days)
        cluster.send(AWAY, first, timestamp=1_700_000_000_123)
        cluster.settle()
        cluster.send(OWN, second)
        cluster.settle()
    [forward] = [record for record in cluster.records("readings") if record.headers()]
    assert (forward.partition(), forward.key(), forward.timestamp()[1]) == (OWN, b"m", 1_700_000_000_123)
    before = stored(cluster)
    cluster.rewind()
    with cluster.worker(*NAIVE) as worker:
        cluster.settle()
        assert len([record for record in cluster.records("readings") if record.headers()]) == 2
        assert stored(cluster) == before
        cluster.send(OWN, reading("m", 48))
        cluster.settle()
        assert worker.latest("m", "next-day") == latest_of([*days, second, reading("m", 48)])
    assert len(cluster.records("forecasts.next-day")) == 49


def test_a_worker_that_cannot_publish_stores_and_commits_nothing_and_becomes_unhealthy(cluster):
    ensure_topics(ServiceSettings(kafka=cluster.kafka, prefix=cluster.prefix, partitions=PARTITIONS))
    cluster.send(OWN, *series("m", range(30)))
    broken = cluster.worker(*NAIVE, "--stall-seconds", 3, command=(sys.executable, "-c", LOST_DELIVERIES))
    with contextlib.closing(broken) as worker:
        worker.await_address()
        eventually(lambda: "Kafka did not take" in worker.request("/healthz")[1].get("error", ""), "ill health")
        assert worker.stop() == 0
    assert not stored(cluster)
    assert cluster.committed() == [0] * PARTITIONS


def test_each_worker_serves_all_meters_and_says_when_their_settings_disagree(cluster):
    meters = [f"meter-{number}" for number in range(6)]
    assert {key_partition(meter, PARTITIONS) for meter in meters} == set(range(PARTITIONS))
    first, second = cluster.worker(*NAIVE), cluster.worker(*NAIVE, "--weather-days", 9, "--cache-mb", 1)
    with contextlib.closing(second), first, second, second.events() as events:
        cluster.send(0, [reading(meter, 0) for meter in meters])
        unheard = set(meters)
        while unheard:
            unheard.discard(next(events)[1]["meter"])
        cluster.settle()
        for worker in (first, second):
            assert all(worker.latest(meter, "next-day") == latest_of([reading(meter, 0)]) for meter in meters)
        eventually(lambda: "disagrees on weather_days;" in first.stderr + second.stderr, "the warning")


def test_a_backlog_of_many_events_with_transaction_markers_between_is_applied_and_committed(cluster):
    """The forecasts go out compressed."""
    ensure_topics(ServiceSettings(kafka=cluster.kafka, prefix=cluster.prefix, partitions=PARTITIONS))
    readings = series("m", range(2 * RECORDS_PER_EVENT + 9))
    producer = Producer({"bootstrap.servers": cluster.kafka, "transactional.id": cluster.prefix, "log_level": 0})
    producer.init_transactions()
    for some in (readings[:7], readings[7 : RECORDS_PER_EVENT + 1], readings[RECORDS_PER_EVENT + 1 : -1]):
        producer.begin_transaction()
        for each in some:
            producer.produce(cluster.readings, json.dumps(each), partition=OWN)
        producer.commit_transaction()
    cluster.send(OWN, readings[-1])
    with cluster.worker(*NAIVE, "--compression", "zstd"):
        eventually(lambda: cluster.committed()[OWN] >= len(readings), "the backlog's commit")
        assert cluster.published() == stepped(readings)
