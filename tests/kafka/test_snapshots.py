"""A rebuild from snapshots, once the readings before them have expired. And erasing, which has to reach them too."""

import asyncio
import json

import msgspec
import redis
from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition

from stream_app.config.meter import MeterSettings
from stream_app.messages.readings import Reading
from stream_app.messages.weather import WeatherIssue
from stream_app.meter.meter import Meter
from stream_app.meter.station import Station
from stream_app.meter.step import step
from stream_app.meter.weather import NO_WEATHER
from stream_app.worker.kafka import transport
from stream_app.worker.kafka.snapshot_topic import HEADER
from stream_app.worker.records import key_partition
from stream_app.worker.service import open_worker
from stream_app.worker.store import commands
from tests.chaos.feed import STATION, weather_of
from tests.cli.invoking import invoke
from tests.kafka.cluster import PARTITIONS
from tests.running import PATIENCE_SECONDS, eventually
from tests.worker.series import NAIVE, latest_of, reading, series
from tests.worker.stored import keys_of, stored_parts

# One in each partition, and one that stops sending.
NAMES = (*{key_partition(name, PARTITIONS): name for name in "abcdefghij"}.values(), "dead")
COMMAND = {"headers": [(commands.COMMAND_HEADER, b"")]}


def send_own(cluster, name, *values, **options):
    cluster.send(key_partition(name, PARTITIONS), *values, **options)


def rebuild(cluster, worker):
    """Empty Redis, and wait until the worker has given every partition back."""
    before = worker.stderr.count("rebuilt the states")
    cluster.empty_redis()
    eventually(lambda: worker.stderr.count("rebuilt the states") > before, "the rebuild")


def alerted(cluster, kind):
    return {each["meter"] for each in cluster.messages("alerts") if each["kind"] == kind}


def test_after_the_readings_have_expired_a_rebuild_gives_the_states_and_forecasts_of_a_calm_run(cluster):
    issues = list(filter(None, map(weather_of, range(460))))
    sent = {name: series(name, range(300 if name == "dead" else 460)) for name in NAMES}
    with cluster.worker("--station", STATION) as worker, redis.Redis.from_url(cluster.redis_url) as store:
        cluster.send(0, *issues, topic="weather")
        # A backfill brings snapshots by itself. Most meters are forwarded from the first partition.
        cluster.send(0, *(readings[:400] for readings in sent.values()))
        cluster.await_sweeps()
        expired = cluster.committed()
        cluster.send(0, *(readings[400:430] for readings in sent.values() if readings[400:]))
        cluster.settle()
        assert cluster.sealed() == expired != cluster.committed()
        cluster.expire(expired)
        copies = len(cluster.records("forecasts.next-hour"))

        rebuild(cluster, worker)
        assert len(cluster.records("forecasts.next-hour")) == copies
        cluster.send(0, *(readings[430:] for readings in sent.values() if readings[430:]))
        cluster.settle()
        states = {name: stored_parts(store, cluster.prefix, name) for name in NAMES}
    assert "no longer holds" not in worker.stderr

    weather, expected = Station.of(msgspec.convert(issues, list[WeatherIssue])), {}
    for name, readings in sent.items():
        meter = Meter(name, MeterSettings(station=STATION))
        messages = step(meter, [(each, 2e9) for each in msgspec.convert(readings, list[Reading])], weather)
        expected |= {message.id: json.loads(msgspec.json.encode(message)) for message in messages}
        assert states[name] == meter.parts()
    assert cluster.published() == expected


def test_an_emptied_redis_is_given_the_weather_that_was_in_use_and_not_the_whole_topic(cluster):
    stations = f"{cluster.prefix}:weather:stations"
    with cluster.worker(*NAIVE) as worker, redis.Redis.from_url(cluster.redis_url) as store:
        cluster.send(0, weather_of(0) | {"station": "expired"}, topic="weather")
        eventually(lambda: store.hexists(stations, "expired"), "the old weather")
        eventually(lambda: b"[1," in b"".join(store.hvals(f"{cluster.prefix}:weather:offsets")), "its offset")
        # As after `weather_days`, when the note that it is in use has run out.
        in_use = f"{cluster.prefix}:weather:in-use"
        assert store.zrem(in_use, *(member for member in store.zrange(in_use, 0, -1) if b":" in member)) == 1
        cluster.send(0, weather_of(6), topic="weather")
        for name in NAMES:
            send_own(cluster, name, reading(name, 0))
        cluster.sweep()
        eventually(lambda: all(store.hmget(f"{cluster.prefix}:snapshots", ["done:0", "done:1", "done:2"])), "the notes")
        rebuild(cluster, worker)
        assert eventually(lambda: store.hkeys(stations), "the refill") == [STATION.encode()]


def test_a_meter_comes_back_only_after_its_weather_even_with_nothing_to_replay(cluster, settings, monkeypatch):
    """A what-if or an explanation may be asked of it at once."""

    async def lose_redis():
        async with open_worker(settings) as worker:
            await asyncio.to_thread(cluster.send, 0, weather_of(0) | {"station": "m"}, topic="weather")
            await asyncio.to_thread(send_own, cluster, "m", series("m", range(3)))
            await asyncio.to_thread(cluster.sweep)
            cluster.empty_redis()
            await asyncio.to_thread(eventually, lambda: store.exists(*keys_of(cluster.prefix, "m")), "the meter")
            assert await worker.weather_of("m") is not NO_WEATHER

    # Between batches, nothing but the rebuild files any weather.
    monkeypatch.setattr(transport, "WATCH_SECONDS", PATIENCE_SECONDS)
    with redis.Redis.from_url(cluster.redis_url) as store:
        asyncio.run(lose_redis())


def test_old_and_damaged_snapshots_take_the_replay_back_and_a_meter_that_it_cannot_reach_is_named(cluster):
    late, damaged, sound = [name for name in map("m{}".format, range(20)) if key_partition(name, PARTITIONS) == 0][:3]
    names = late, damaged, sound
    with cluster.worker(*NAIVE) as worker:
        cluster.send(0, *(series(name, range(10)) for name in names))
        cluster.sweep()
        old = cluster.snapshots()[late]
        cluster.send(0, *(series(name, range(10, 20)) for name in names))
        cluster.sweep()
    new = cluster.snapshots()[damaged]

    def spoil():
        """As a frozen worker would on waking, and as a bad disk would."""
        cluster.send(0, old.value(), topic="snapshots", key=late, headers=old.headers())
        rotten = new.value()[:-100] + bytes(50) + new.value()[-50:]
        cluster.send(0, rotten, topic="snapshots", key=damaged, headers=new.headers())
        cluster.send(0, b"not ours", topic="snapshots", key=sound, headers=[(HEADER, b"{")])
        cluster.empty_redis()

    for expired, lacking in ((0, set()), (3, {damaged})):
        spoil()
        cluster.expire([expired])
        with cluster.worker(*NAIVE) as worker:
            eventually(lambda: "rebuilt the states" in worker.stderr, "the rebuild")
            for name in names:
                assert worker.latest(name, "next-day") == latest_of(series(name, range(10 * (name in lacking), 20)))
        assert f"the snapshot of meter {damaged!r} is damaged" in worker.stderr
        assert ("no longer holds" in worker.stderr, alerted(cluster, "history-lost")) == (bool(lacking), lacking)


def test_readings_that_expire_before_any_worker_has_read_them_are_not_passed_over_in_silence(cluster):
    with cluster.worker(*NAIVE) as worker:
        send_own(cluster, "m", series("m", range(10)))
        cluster.settle()
    send_own(cluster, "m", reading("m", 10))
    cluster.expire([2 if number == key_partition("m", PARTITIONS) else 0 for number in range(PARTITIONS)])
    send_own(cluster, "m", reading("m", 11))
    with cluster.worker(*NAIVE) as worker:
        cluster.settle()
        assert worker.latest("m", "next-day") == latest_of(series("m", [*range(10), 11]))
    assert alerted(cluster, "history-lost") == {"m"}


def test_a_group_whose_offsets_have_expired_goes_on_from_the_snapshots_and_not_from_the_topic_s_start(cluster):
    with cluster.worker(*NAIVE):
        send_own(cluster, "m", {"meter": "m"}, series("m", range(10)))
        cluster.sweep()
    cluster.admin.delete_consumer_groups([cluster.prefix])[cluster.prefix].result()
    cluster.empty_redis()
    send_own(cluster, "m", reading("m", 10))
    with cluster.worker(*NAIVE) as worker:
        cluster.settle()
        assert worker.latest("m", "next-day") == latest_of(series("m", range(11)))
    assert len(cluster.messages("rejected")) == 1


def everything_in(store, prefix):
    """The names and the contents of the deployment's keys."""
    readers = {b"hash": store.hgetall, b"zset": lambda key: store.zrange(key, 0, -1), b"string": store.get}
    keys = store.scan_iter(f"{prefix}:*", count=10_000)
    return repr({key: readers.get(store.type(key), repr)(key) for key in keys})


def readings_held(cluster):
    config = {"bootstrap.servers": cluster.kafka, "group.id": "looking", "enable.partition.eof": True}
    consumer = Consumer(config | {"enable.auto.commit": False, "fetch.wait.max.ms": 20})
    consumer.assign([TopicPartition(cluster.readings, number, OFFSET_BEGINNING) for number in range(PARTITIONS)])
    values, ends = [], 0
    while ends < PARTITIONS:
        message = consumer.poll(60)
        ends += bool(message.error())
        values += [] if message.error() else [message.value()]
    consumer.close()
    return values


def test_one_command_erases_a_meter_and_neither_a_rebuild_nor_an_old_redis_brings_it_back(cluster, capsys):
    servers = "--kafka", cluster.kafka, "--redis", cluster.redis_url, "--prefix", cluster.prefix
    with cluster.worker(*NAIVE) as worker, redis.Redis.from_url(cluster.redis_url) as store:
        cluster.send(0, weather_of(0) | {"station": "secret"}, topic="weather")
        for name in ("secret", "retired", "kept"):
            send_own(cluster, name, [*series(name, range(30)), reading(name, 30, quality="bad")])
        cluster.sweep()
        assert alerted(cluster, "bad-quality") >= {"secret"}
        assert everything_in(store, cluster.prefix).count("secret") > 5
        old_redis = {key: store.dump(key) for key in store.scan_iter(f"{cluster.prefix}:*", count=10_000)}
        kept = stored_parts(store, cluster.prefix, "kept")

        assert "nothing is stored of meter 'typo'" in invoke(capsys, "meters", "erase", "kept", "typo", *servers).err
        assert invoke(capsys, "meters", "remove", "retired", *servers).code == 0
        run = invoke(capsys, "meters", "erase", "secret", "--purge-readings", *servers)
        assert (run.code, run.out.splitlines()[0]) == (0, "Erased 'secret'."), run
        assert "secret" not in everything_in(store, cluster.prefix)
        assert cluster.snapshots()["secret"].value() is None
        assert readings_held(cluster) == []

        for keys in (old_redis, {}):
            before = worker.stderr.count("rebuilt the states")
            with store.pipeline() as replacing:
                replacing.delete(*store.scan_iter(f"{cluster.prefix}:*", count=10_000))
                for key, dump in filter(all, keys.items()):
                    replacing.restore(key, 0, dump, replace=True)
                replacing.execute()
            eventually(lambda before=before: worker.stderr.count("rebuilt the states") > before, "the rebuild")
            assert store.zrange(f"{cluster.prefix}:meters", 0, -1) == [b"kept"]
            assert not store.exists(*keys_of(cluster.prefix, "secret"))
            assert stored_parts(store, cluster.prefix, "kept") == kept

        # Without a purge, its readings are still on the topic. It then starts afresh, by way of another partition.
        send_own(cluster, "retired", series("retired", range(30, 40)))
        assert invoke(capsys, "meters", "erase", "retired", *servers).out == "Erased 'retired'.\n"
        cluster.send((key_partition("retired", PARTITIONS) + 1) % PARTITIONS, series("retired", range(50, 300)))
        eventually(lambda: cluster.snapshots()["retired"].value(), "its snapshot")
        rebuild(cluster, worker)
        assert worker.latest("retired", "next-day") == latest_of(series("retired", range(50, 300)))
    assert not alerted(cluster, "history-lost")
