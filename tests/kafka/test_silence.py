import asyncio
import json
import time

import msgspec
from confluent_kafka import Producer

from stream_app.config.service import ServiceSettings
from stream_app.messages.readings import Reading
from stream_app.meter.meter import Meter
from stream_app.meter.silence import due_at
from stream_app.meter.step import step
from stream_app.worker.kafka.topics import ensure_topics
from stream_app.worker.records import key_partition
from stream_app.worker.store import codec
from stream_app.worker.store.states import open_store
from stream_app.worker.store.writing import DueTime, StateUpdate
from tests.kafka.cluster import PARTITIONS
from tests.running import eventually
from tests.worker.series import GRACE, NAIVE, NAIVE_SETTINGS, overdue, series

FLAGS = (*NAIVE, "--resend-seconds", 0, "--meter-tag", "site", "--load-field", "kw")


async def left_behind(cluster, name, partition):
    """Store a live meter as a worker would have, two hours ago."""
    meter = Meter(name, msgspec.structs.replace(NAIVE_SETTINGS, grace=GRACE))
    list(step(meter, [(msgspec.convert(overdue(name, 2), Reading), time.time())]))
    async with open_store(cluster.redis_url, cluster.prefix, 0) as store:
        state = (await store.load([name]))[name]
        change = codec.changes(codec.Head(), meter.parts(), {})
        await store.save({name: StateUpdate(state, change, DueTime(partition, due_at(meter)))})


def test_after_an_outage_only_the_meter_with_no_readings_in_the_backlog_is_silent(cluster, monkeypatch):
    own = {meter: key_partition(meter, PARTITIONS) for meter in ("sending", "silent")}
    away = (own["sending"] + 1) % PARTITIONS
    ensure_topics(ServiceSettings(kafka=cluster.kafka, prefix=cluster.prefix, partitions=PARTITIONS))
    asyncio.run(left_behind(cluster, "sending", own["sending"]))
    # This one is listed as if the partition count had been another.
    asyncio.run(left_behind(cluster, "silent", (own["silent"] + 1) % PARTITIONS))

    # The readings wait behind others, away from their key partition, and a transaction's marker ends the partition.
    cluster.send(away, *(series(f"old{number}", range(1000), history=True) for number in range(8)))
    producer = Producer({"bootstrap.servers": cluster.kafka, "transactional.id": cluster.prefix, "log_level": 0})
    producer.init_transactions(60)
    producer.begin_transaction()
    lines = "".join(f"power,site=sending kw=100 {overdue('sending', hours)['timestamp']}\n" for hours in (1, 0))
    producer.produce(cluster.readings, lines.encode(), partition=away)
    producer.commit_transaction(60)

    monkeypatch.setenv("LOADSTREAM_GRACE", GRACE)
    with cluster.worker(*FLAGS) as worker:
        eventually(lambda: worker.latest("silent")["status"] == "stale", "the stale forecasts")
        assert worker.latest("sending")["issued_at"] == worker.latest("silent")["issued_at"]
        assert worker.stop() == 0
    assert [(each["meter"], each["kind"]) for each in cluster.messages("alerts")] == [("silent", "silent-meter")]
    forecasts = [json.loads(record.value()) for record in cluster.records("forecasts.next-hour")]
    assert [each["meter"] for each in forecasts if each["status"] == "stale"] == ["silent"] * 2
