"""Rebuilds that the chaos runs do not reach: while idle, of silent meters, and of old parts."""

import msgspec
import redis

from stream_app.worker.records import key_partition
from stream_app.worker.store import commands
from tests.kafka.cluster import PARTITIONS
from tests.running import eventually
from tests.worker import mature
from tests.worker.series import GRACE, NAIVE, latest_of, overdue, reading, series
from tests.worker.stored import keys_of, stored_parts

OWN = key_partition("m", PARTITIONS)


def test_an_idle_worker_rebuilds_quietly(cluster, monkeypatch):
    monkeypatch.setenv("LOADSTREAM_GRACE", GRACE)
    with cluster.worker(*NAIVE) as worker, redis.Redis.from_url(cluster.redis_url) as store:
        cluster.send(OWN, *series("m", range(30)), reading("gone", 0), overdue("silent", 10))
        cluster.settle()
        removal = commands.encode(commands.new_command("remove", "gone"))
        cluster.send(OWN, removal, headers=[(commands.COMMAND_HEADER, b"")])
        cluster.settle()
        stale = eventually(lambda: (it := worker.latest("silent"))["status"] == "stale" and it, "stale forecasts")
        before = len(cluster.records("forecasts.next-hour"))

        cluster.empty_redis()
        eventually(lambda: worker.latest("silent") == stale, "the silent meter's rebuild")
        eventually(lambda: worker.latest("m", "next-day") == latest_of(series("m", range(30))), "the rebuild")
        assert store.zrange(f"{cluster.prefix}:meters", 0, -1) == [b"m", b"silent"]
        assert worker.latest("gone") is None
        assert cluster.messages("forecasts.next-hour")[before:] == [stale]
        assert "rebuilding the states of partition" in worker.stderr
        assert [each["kind"] for each in cluster.messages("alerts")] == ["silent-meter"]


def test_damage_that_only_a_fetch_finds_has_the_meter_rebuilt_and_rejects_nothing(cluster):
    meter, later = mature.in_memory(), [*mature.hours(2, 3), mature.CORRECTION, *mature.hours(3, 4)]
    expected = mature.published_by(meter, mature.hours(0, 2) + later)
    with cluster.worker() as worker, redis.Redis.from_url(cluster.redis_url) as store:
        cluster.send(OWN, commands.encode(mature.import_command()), headers=[(commands.COMMAND_HEADER, b"")])
        cluster.send(OWN, msgspec.json.encode(mature.hours(0, 2)))
        cluster.settle()
        hash_key, _ = keys_of(cluster.prefix, "m")
        store.hset(hash_key, mature.part_that_only_the_correction_needs(), b"rotten")
        cluster.send(OWN, msgspec.json.encode(later))
        cluster.settle()
        assert "missing or damaged" in worker.stderr
        assert stored_parts(store, cluster.prefix, "m") == meter.parts()
    assert cluster.published() == expected
    assert not cluster.messages("rejected")


def test_one_replay_rebuilds_all_of_a_partition_s_meters_that_have_lost_their_arrays_keys(cluster):
    names = [name for name in map("m{}".format, range(12)) if key_partition(name, PARTITIONS) == OWN]
    first, *others = names
    assert others
    with cluster.worker() as worker, redis.Redis.from_url(cluster.redis_url) as store:
        cluster.send(OWN, *(series(name, range(30)) for name in names))
        cluster.settle()
        before = {name: stored_parts(store, cluster.prefix, name) for name in others}
        assert store.delete(*(keys_of(cluster.prefix, name)[1] for name in names)) == len(names)
        cluster.send(OWN, reading(first, 30))
        cluster.settle()
        assert {name: stored_parts(store, cluster.prefix, name) for name in others} == before
        assert worker.stderr.count("missing or damaged") == 1
    assert not cluster.messages("rejected")
