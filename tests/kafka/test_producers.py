"""What producers can do to the topics: abort their transactions, and set their records' timestamps."""

import json
import time

import redis
from confluent_kafka import Producer
from confluent_kafka.admin import NewTopic

from stream_app.worker.records import key_partition
from tests.kafka.cluster import PARTITIONS
from tests.running import eventually
from tests.worker.series import NAIVE, START, latest_of, reading, series
from tests.worker.weather import issue

OWN = key_partition("m", PARTITIONS)
YEAR_HOURS = 365 * 24


def test_the_records_of_an_aborted_transaction_count_neither_live_nor_in_a_rebuild(cluster):
    producer = Producer({"bootstrap.servers": cluster.kafka, "transactional.id": cluster.prefix, "log_level": 0})
    with cluster.worker(*NAIVE) as worker:
        producer.init_transactions(60)
        for readings, end in (
            (series("m", range(10)), producer.commit_transaction),
            ([reading("m", 10, 999), reading("aborted", 10)], producer.abort_transaction),
            (series("m", range(10, 20)), producer.commit_transaction),
        ):
            producer.begin_transaction()
            producer.produce(cluster.readings, json.dumps(readings), partition=OWN)
            weather = issue(readings[-1]["meter"], 0, 5, [0])
            producer.produce(f"{cluster.prefix}.weather", json.dumps(weather), partition=0)
            producer.flush()
            end(60)
        expected = latest_of(series("m", range(20)))
        for _ in ("live", "rebuilt"):
            eventually(lambda: (worker.latest("m", "next-day") or {}).get("id") == expected["id"], "the last reading")
            assert worker.latest("m", "next-day") == expected
            assert worker.request("/meters/m/history")[0] == 200
            assert "999" not in json.dumps([hour["load"] for hour in worker.request("/meters/m/history")[1]["hours"]])
            assert worker.latest("aborted") is None
            with redis.Redis.from_url(cluster.redis_url) as store:
                assert store.hkeys(f"{cluster.prefix}:weather:stations") == [b"m"]
            cluster.empty_redis()


def test_a_reading_whose_stamp_and_kafka_timestamp_are_a_year_ahead_is_rejected_for_good(cluster):
    # Kafka 4 refuses such a record by default, and earlier releases do not.
    config = {"message.timestamp.after.max.ms": str(2**63 - 1), "retention.ms": "-1"}
    cluster.admin.create_topics([NewTopic(cluster.readings, PARTITIONS, config=config)])[cluster.readings].result()
    hour = int(time.time() - START.timestamp()) // 3600 + YEAR_HOURS
    next_year = round((START.timestamp() + hour * 3600) * 1000)
    with cluster.worker(*NAIVE) as worker:
        cluster.send(OWN, series("m", range(10)))
        for partition in (OWN, (OWN + 1) % PARTITIONS):
            cluster.send(partition, reading("m", hour), timestamp=next_year)
        # A sound reading is not lost for its record's timestamp.
        cluster.send(OWN, reading("m", 10), timestamp=next_year)
        cluster.send(OWN, series("m", range(11, 20)))
        cluster.settle()
        assert worker.latest("m", "next-day") == latest_of(series("m", range(20)))
    assert ["is in the future" in each["reason"] for each in cluster.messages("rejected")] == [True, True]
