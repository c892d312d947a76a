"""`loadstream replay` and `loadstream watch` on a real broker."""

import asyncio
import datetime as dt
import json
from collections import defaultdict

import pytest
from click.testing import CliRunner
from confluent_kafka import OFFSET_BEGINNING, Consumer, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewPartitions, NewTopic

from stream_app.cli.main import loadstream
from stream_app.config.service import ServiceSettings
from stream_app.errors import LoadstreamError
from stream_app.worker.kafka.subscriber import follow_topics
from stream_app.worker.kafka.topics import Topics, describe_topic, ensure_topics
from stream_app.worker.records import key_partition
from tests.running import eventually, on_kafka

START = dt.datetime(2025, 3, 3, tzinfo=dt.UTC)


@pytest.fixture
def run(kafka, prefix):
    def invoke(*arguments):
        flags = [*map(str, arguments), "--kafka", kafka, "--prefix", prefix]
        return CliRunner().invoke(loadstream, flags, catch_exceptions=False)

    return invoke


@pytest.fixture
def service(kafka, prefix):
    return ServiceSettings(kafka=kafka, prefix=prefix, partitions=2)


def write(directory, meters, hours):
    stamps = [(START + dt.timedelta(hours=hour)).isoformat() for hour in range(hours)]
    rows = (f"{stamp},{meter},{hour}\n" for hour, stamp in enumerate(stamps) for meter in meters)
    path = directory / "readings.csv"
    path.write_text("timestamp,meter,load\n" + "".join(rows), encoding="utf-8")
    return path


def read_all(kafka, topic, partitions):
    consumer = Consumer({"bootstrap.servers": kafka, "group.id": topic, "enable.partition.eof": True})
    consumer.assign([TopicPartition(topic, number, OFFSET_BEGINNING) for number in range(partitions)])
    messages = []
    while partitions:
        if (message := consumer.poll(1)) is None:
            continue
        if message.error():
            partitions -= 1
        else:
            messages.append(message)
    consumer.close()
    return messages


def publish_alerts(service, *values):
    producer = Producer({"bootstrap.servers": service.kafka})
    for value in values:
        producer.produce(Topics(service.prefix).alerts, key=b"a", value=value, partition=0)
    assert producer.flush(60) == 0


def test_replay_sends_each_meters_readings_home_in_order(run, kafka, prefix, tmp_path):
    meters = ["a", "b", "feeder-7", "서울"]
    run("replay", write(tmp_path, meters, 1200), "--partitions", 3, "--history")
    messages = read_all(kafka, Topics(prefix).readings, 3)
    sent = defaultdict(list)
    for message in messages:
        key = message.key().decode()
        assert message.partition() == key_partition(key, 3)
        sent[key] += [(each["meter"], each["load"], each.get("history", False)) for each in json.loads(message.value())]
    assert sent == {meter: [(meter, hour, hour < 1199) for hour in range(1200)] for meter in meters}
    assert len(messages) < 12


def test_replay_keeps_to_the_homes_after_the_topic_has_gained_partitions(run, kafka, prefix, tmp_path):
    admin, topic = AdminClient({"bootstrap.servers": kafka}), Topics(prefix).readings
    path = write(tmp_path, list("abcdefgh"), 2)
    run("replay", path, "--partitions", 2)
    admin.create_partitions([NewPartitions(topic, 5)])[topic].result()
    eventually(lambda: describe_topic(admin, topic).partitions == 5, "the new partitions")
    run("replay", path)
    messages = read_all(kafka, topic, 5)
    assert [each.partition() for each in messages] == [key_partition(each.key().decode(), 2) for each in messages]
    assert len(messages) == 16


def test_replay_fails_when_the_broker_refuses(run, kafka, prefix, tmp_path):
    admin, topic = AdminClient({"bootstrap.servers": kafka}), Topics(prefix).readings
    admin.create_topics([NewTopic(topic, 1, config={"max.message.bytes": "200"})])[topic].result()
    with pytest.raises(LoadstreamError, match=r"did not take readings.*too large"):
        run("replay", write(tmp_path, ["a"], 500), "--partitions", 1)


def test_watch_shows_what_a_worker_made_of_a_replay(run, kafka, redis_url, prefix, tmp_path):
    with on_kafka(kafka, redis_url, prefix, "--partitions", 2, "--model", "naive"):
        run("replay", write(tmp_path, ["a", "b"], 3))
        result = run("watch", "--from-beginning", "--meter", "b", "--json", "--count", 6)
    assert sorted(json.loads(line)["id"] for line in result.stdout.splitlines()) == [
        f"b/{product}/2025-03-03T0{hour}:00:00Z" for product in ("next-day", "next-hour") for hour in (1, 2, 3)
    ]


def test_watch_goes_on_past_what_it_cannot_read(run, service):
    ensure_topics(service)
    alert = {"id": "1", "meter": "a", "timestamp": "2025-03-03T00:00:00Z", "kind": "spike", "message": "High"}
    publish_alerts(service, b"\xff{", None, b"{}", json.dumps(alert).encode())
    result = run("watch", "--from-beginning", "--count", 1)
    assert result.stdout == "2025-03-03 00:00Z  a  alert      spike: High\n"
    assert result.stderr.count("Skipped an unreadable alert") == 3


def test_following_starts_at_the_moment_of_entry(service):
    ensure_topics(service)
    publish_alerts(service, b"before")

    async def first():
        async with follow_topics(service, (), from_beginning=False, notify=print) as events:
            publish_alerts(service, b"after")
            return await anext(events)

    assert asyncio.run(first()) == ("alert", b"after")


def test_following_waits_for_the_topics_and_misses_nothing(service):
    notices = []

    def start_worker(notice):
        notices.append(notice)
        ensure_topics(service)
        publish_alerts(service, b"first")

    async def first():
        async with follow_topics(service, (), from_beginning=False, notify=start_worker) as events:
            return await anext(events)

    assert asyncio.run(first()) == ("alert", b"first")
    assert "check --prefix" in notices[0]
