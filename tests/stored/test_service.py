"""What a release left in Redis, a data directory, an export or the topics must open whole, and go on as it did there.

`recording.py` made the samples. These tests use only the public surface, so a new format needs no change to them.
"""

import contextlib
import json
from functools import partial

import pytest
import redis
from confluent_kafka import Consumer, TopicPartition
from confluent_kafka.admin import NewTopic

from stream_app.worker.kafka.topics import describe_topic
from tests.kafka.cluster import PARTITIONS
from tests.running import embedded, eventually
from tests.stored.recorded import HERE, Recording, ask, feed_embedded, feed_kafka, meters_command

VERSIONS = sorted({1, *(int(folder.parent.name[1:]) for folder in HERE.glob("v*/service"))})
# How far a number may be from the released one. Loads are near 100, and next-hour errors near 1.
EXACT = {"load": 0, "width": 0, "weight": 0, "error": 0}
# Other processors and reordered arithmetic round differently, and refits magnify that.
BEFORE_REFITS = {"load": 0.005, "width": 0.005, "weight": 0.0005, "error": 0.0003}
AFTER_REFITS = {"load": 0.1, "width": 0.05, "weight": 0.01, "error": 0.02}
LOADS = {"forecast", "p05", "p10", "p90", "p95", "peak", "next_hour", "day_ahead"}
# Format 1 kept neither of these: what a flagged hour read, and the first of autumn's repeated hours.
FLAGS = ("bad-quality", "sentinel")
FIRST_REPEATED_HOUR = "2024-10-27T00:00:00Z"
NEW_ALERTS = ("no-weather", "overload")


@pytest.fixture(params=VERSIONS, ids="format-{}".format)
def recording(request):
    return Recording(request.param)


def differences(got, released, tolerance, path=()):
    """Say where `got` departs from `released`. It may have more fields, as a later release may add some."""
    if isinstance(released, dict) and isinstance(got, dict):
        for name, value in released.items():
            yield from differences(got.get(name, "absent"), value, tolerance, (*path, name))
    elif isinstance(released, float) and isinstance(got, float):
        # A day's energy is the sum of its hours.
        allowed = 24 * tolerance["load"] if path[-1] == "energy" else tolerance.get(kind_of(path[-1]), 0)
        if not abs(got - released) <= allowed:
            yield f"{' '.join(path)}: {got}, not within {allowed} of {released}"
    elif got != released:
        yield f"{' '.join(path)}: {got!r:.200}, not {released!r:.200}"


def kind_of(field):
    return "load" if field in LOADS else "read" if field == "load" else field


def assert_alike(got, released, tolerance):
    found = list(differences(got, released, tolerance))
    assert not found, "\n".join([f"{len(found)} differences from the release:", *found[:20]])


def without(message, *names):
    return {name: value for name, value in message.items() if name not in names}


def comparable_message(message):
    """A forecast with its hours by their stamps and its intervals' widths, or an alert without its wording."""
    if message is None:
        return None
    message = without(message, "message")
    if "p95" in message:
        message["width"] = message["p95"] - message["p05"]
    if "hours" in message:
        hours = message["hours"] = {hour["timestamp"]: comparable_message(hour) for hour in message["hours"]}
        message["stamps"] = list(hours)
        # Of two hours that are nearly level, rounding may make either the top.
        message["tomorrow"] = without(message["tomorrow"], "peak_at")
    return message


def comparable_history(history):
    hours = {}
    for hour in history["hours"]:
        unkept = [name for name in ("load", "screened_load") if hour[name] is None and hour["fault"] in FLAGS]
        hours[hour["timestamp"]] = without(hour, *unkept)
    return history | {"hours": hours, "stamps": [stamp for stamp in hours if stamp != FIRST_REPEATED_HOUR]}


def comparable_answers(routes):
    """Alerts are left out, since they expire and are neither exported nor rebuilt."""
    meter, history = routes["meter"], routes["history"]
    if meter:
        models = {model["name"]: without(model, "details") for model in meter["models"]}
        meter = without(meter, "alert", "alerts", "peak_at") | {"models": models}
    forecasts = {name: comparable_message(routes[name]) for name in ("next-hour", "next-day")}
    return {"meter": meter, "history": history and comparable_history(history), **forecasts}


def assert_answers(service, released, tolerance):
    """The latest forecasts, the history, and each model's weights and errors."""
    got = ask(service, released)
    assert_alike(*({id: comparable_answers(each[id]) for id in released} for each in (got, released)), tolerance)


def assert_listed(recording, *target):
    """The length of the history is the one sight of it beyond the last two weeks."""
    got = {row["meter"]: row for row in map(json.loads, meters_command("list", "--json", *target).splitlines())}
    released = {row["meter"]: without(row, "state_bytes", "format") for row in recording.released["listed"]}
    assert got.keys() == released.keys()
    assert_alike(got, released, EXACT)


def assert_stage(service, feed, stage, tolerance):
    got, released = feed(**stage["input"]), stage["published"]
    assert {id for id in got if got[id].get("kind") not in NEW_ALERTS} == released.keys()
    assert_alike(*({id: comparable_message(each[id]) for id in released} for each in (got, released)), tolerance)
    assert_answers(service, stage["answers"], tolerance)


def assert_goes_on(service, feed, recording):
    """A day without a refit, and then two in which old hours are corrected and every refit falls due."""
    for stage, tolerance in zip(recording.released["stages"], (BEFORE_REFITS, AFTER_REFITS), strict=True):
        assert_stage(service, feed, stage, tolerance)


def issue_times(answers):
    return [routes["next-hour"] and routes["next-hour"]["issued_at"] for routes in answers.values()]


def send_weather_again(service, recording):
    """An export holds none."""
    issues = [json.loads(record.value) for record in recording.records() if record.topic == "weather"]
    assert service.request("/weather", issues)[0] == 202


def load_redis(recording, cluster):
    with redis.Redis.from_url(cluster.redis_url) as store:
        for name, key in recording.keys().items():
            full_name = f"{cluster.prefix}:{name}"
            if key.hash:
                store.hset(full_name, mapping=key.hash)
            elif key.zset:
                store.zadd(full_name, key.zset)
            else:
                store.set(full_name, key.string)
            if key.seconds:
                store.expire(full_name, key.seconds)


def load_topics(recording, cluster):
    """As the release left them, with the group's offsets at the ends of the readings, which it returns."""
    config = {"retention.ms": "-1"}
    topics = [NewTopic(f"{cluster.prefix}.{name}", PARTITIONS, config=config) for name in ("weather", "readings")]
    for creation in cluster.admin.create_topics(topics).values():
        creation.result()
    ends = [0] * PARTITIONS
    for record in recording.records():
        options = {"key": record.key, "headers": record.headers, "timestamp": record.timestamp}
        cluster.send(record.partition, record.value, topic=record.topic, **options)
        ends[record.partition] += record.topic == "readings"
    with contextlib.closing(Consumer({"bootstrap.servers": cluster.kafka, "group.id": cluster.prefix})) as group:
        group.commit(offsets=[TopicPartition(cluster.readings, *end) for end in enumerate(ends)], asynchronous=False)
    return ends


def test_redis_opens_whole(recording, cluster):
    load_redis(recording, cluster)
    assert_listed(recording, "--redis", cluster.redis_url, "--prefix", cluster.prefix)
    with cluster.worker("--config", recording.settings) as worker:
        answers = recording.released["answers"]
        assert_answers(worker, answers, EXACT)
        alerts = [alert for routes in answers.values() if routes["meter"] for alert in routes["meter"]["alerts"]]
        assert worker.request("/alerts") == (200, {"alerts": alerts})
        assert_goes_on(worker, partial(feed_kafka, cluster, worker), recording)


def test_a_data_directory_opens_whole(recording, tmp_path):
    data_dir = recording.unpack_data_dir(tmp_path)
    with embedded(data_dir, "--config", recording.settings) as service:
        assert_listed(recording, "--data-dir", data_dir)
        assert_answers(service, recording.released["answers"], EXACT)
        assert_goes_on(service, partial(feed_embedded, service), recording)


def test_an_export_opens_whole(recording, tmp_path):
    with embedded(tmp_path, "--config", recording.settings) as service:
        meters_command("import", recording.export, "--data-dir", tmp_path)
        send_weather_again(service, recording)
        assert_listed(recording, "--data-dir", tmp_path)
        assert_answers(service, recording.released["answers"], EXACT)
        assert_goes_on(service, partial(feed_embedded, service), recording)


def test_the_topics_rebuild_whole(recording, cluster):
    load_topics(recording, cluster)
    with cluster.worker("--config", recording.settings) as worker:
        answers = recording.released["answers"]
        eventually(lambda: issue_times(ask(worker, answers)) == issue_times(answers), "the rebuild")
        assert not cluster.published()
        assert_listed(recording, "--redis", cluster.redis_url, "--prefix", cluster.prefix)
        # The readings that follow the imports have been worked through again.
        assert_answers(worker, answers, BEFORE_REFITS)
        assert_goes_on(worker, partial(feed_kafka, cluster, worker), recording)


def test_a_deployment_upgrades_in_place_and_then_needs_none_of_its_old_readings(recording, cluster):
    ends = load_topics(recording, cluster)
    load_redis(recording, cluster)
    # The release's checkpoint, under the id that its topic has here.
    topic_id = describe_topic(cluster.admin, cluster.readings).id
    with redis.Redis.from_url(cluster.redis_url) as store:
        store.hset(f"{cluster.prefix}:ledger", mapping={f"{topic_id}:{n}": end for n, end in enumerate(ends) if end})

    with cluster.worker("--config", recording.settings) as worker:
        cluster.await_sweeps()
        assert cluster.snapshots().keys() == {row["meter"] for row in recording.released["listed"]}
        assert "rebuil" not in worker.stderr
        cluster.expire(ends)
        cluster.empty_redis()
        eventually(lambda: "rebuilt the states" in worker.stderr, "the rebuild")
        assert not cluster.published()
        assert_listed(recording, "--redis", cluster.redis_url, "--prefix", cluster.prefix)
        assert_goes_on(worker, partial(feed_kafka, cluster, worker), recording)


def test_an_export_of_the_upgraded_state_goes_on_alike(recording, tmp_path):
    first, second = recording.released["stages"]
    old, new, export = recording.unpack_data_dir(tmp_path), tmp_path / "new", tmp_path / "upgraded.export"
    with embedded(old, "--config", recording.settings) as service:
        # Every meter is written, and so stored in today's format.
        feed_embedded(service, **first["input"])
        meters_command("export", export, "--data-dir", old)
        answers = ask(service, first["answers"])
        published = feed_embedded(service, **second["input"])

    with embedded(new, "--config", recording.settings) as service:
        meters_command("import", export, "--data-dir", new)
        send_weather_again(service, recording)
        assert service.request("/weather", first["input"]["weather"])[0] == 202
        assert_answers(service, answers, EXACT)
        assert feed_embedded(service, **second["input"]) == published
        assert_answers(service, second["answers"], AFTER_REFITS)
