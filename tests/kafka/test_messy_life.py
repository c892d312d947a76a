"""One messy life, with both commands, gives the same forecasts embedded, through Kafka and after a rebuild."""

import json
from itertools import chain

import msgspec
import pytest
import redis

from stream_app.config.meter import MeterSettings
from stream_app.meter import commands
from stream_app.meter.forecast import Forecast, messages_of
from stream_app.meter.meter import Meter
from stream_app.meter.step import step
from stream_app.worker.agent.long_jobs import WORK_IN_BATCH
from stream_app.worker.records import key_partition
from tests.cli.invoking import invoke
from tests.kafka.cluster import PARTITIONS
from tests.meter.lives import life
from tests.running import embedded, eventually
from tests.worker.series import latest_of, reading, series, stepped
from tests.worker.stored import stored_parts

SETTINGS, _, MESSAGES, LIVE = life(seed=4)
FLAGS = ("--interval", SETTINGS["interval"])
PERIOD = LIVE[8].timestamp, LIVE[40].timestamp
# Readings, or else a command.
EVENTS = [
    *MESSAGES,
    LIVE[:100],
    ("exclude", "m", "--from", PERIOD[0].isoformat(), "--to", PERIOD[1].isoformat()),
    LIVE[100:200],
    ("relearn", "m"),
    LIVE[200:300],
]
LAST = LIVE[300:]


@pytest.fixture(scope="module")
def expected():
    """The meter before its last readings, and all the messages by id."""
    meter, messages = Meter("m", MeterSettings(**SETTINGS)), []
    for event in [*EVENTS, LAST]:
        if event is LAST:
            parts = meter.parts()
        if isinstance(event, list):
            messages += step(meter, [(each, 2e9) for each in event])
            continue
        stages = commands.exclude(meter, *PERIOD) if event[0] == "exclude" else commands.relearn(meter)
        for result in chain.from_iterable(stages):
            messages += messages_of("m", result) if isinstance(result, Forecast) else [result]
    assert {"changed-history", "exclusion", "command"} <= {it.id.split("/")[2] for it in messages}
    return parts, {message.id: json.loads(msgspec.json.encode(message)) for message in messages}


def live_through(service, capsys, *where):
    for event in EVENTS:
        if isinstance(event, list):
            assert service.post(msgspec.json.encode(event)) == (202, {"accepted": len(event), "rejected": []})
        else:
            eventually(lambda: service.latest("m"), "the meter")
            run = invoke(capsys, "meters", *event, *where, "--wait", 180)
            assert (run.code, run.out.endswith(" 'm'.\n"), "Queued" in run.out) == (0, True, False), run


def test_embedded(expected, tmp_path, capsys):
    _, messages = expected
    with embedded(tmp_path, *FLAGS) as service, service.events() as events:
        live_through(service, capsys, "--data-dir", tmp_path)
        service.post(msgspec.json.encode(LAST))
        published = {}
        while list(messages)[-1] not in published:
            message = next(events)[1]
            published[message["id"]] = message
    assert published == messages


def test_through_kafka_and_after_a_rebuild(expected, cluster, capsys):
    parts, messages = expected
    with cluster.worker(*FLAGS) as worker, redis.Redis.from_url(cluster.redis_url) as store:
        live_through(worker, capsys, "--kafka", cluster.kafka, "--redis", cluster.redis_url, "--prefix", cluster.prefix)
        cluster.settle()
        assert stored_parts(store, cluster.prefix, "m") == parts
        store.delete(*store.scan_iter(f"{cluster.prefix}:*", count=10_000))
        worker.post(msgspec.json.encode(LAST))
        cluster.settle()
        assert "rebuilt the states" in worker.stderr
    assert cluster.published() == messages


@pytest.mark.parametrize("fault", ["the worker is killed", "Redis is emptied"])
def test_offsets_wait_for_a_long_job_so_that_a_fault_during_it_loses_nothing(cluster, fault):
    own = key_partition("long", PARTITIONS)
    live = next(name for name in map("live-{}".format, range(99)) if key_partition(name, PARTITIONS) == own)
    readings = [*series("long", range(6 * WORK_IN_BATCH), history=True), reading("long", 6 * WORK_IN_BATCH)]
    with cluster.worker("--session-seconds", 6) as worker, redis.Redis.from_url(cluster.redis_url) as store:
        cluster.send(own, readings, reading(live, 0))
        eventually(lambda: worker.latest(live), "the live meter's forecast")
        assert (worker.latest("long"), cluster.committed()[own]) == (None, 0)
        if fault == "the worker is killed":
            worker.process.kill()
        else:
            store.delete(*store.scan_iter(f"{cluster.prefix}:*", count=10_000))
            cluster.settle()
    with cluster.worker() as worker:
        cluster.settle()
        assert worker.latest(live, "next-day")["id"] == latest_of([reading(live, 0)])["id"]
    assert cluster.published() == stepped(readings, MeterSettings()) | stepped([reading(live, 0)], MeterSettings())
