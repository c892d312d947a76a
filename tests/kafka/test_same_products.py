"""The further products through the step function, a backtest, the embedded service and Kafka, over a clock change."""

import datetime as dt
import json
import math
import random
from itertools import islice

import msgspec
import pytest
import redis

from stream_app.config.settings import load_settings
from stream_app.evaluate.backtest import backtest
from stream_app.messages.readings import Reading
from stream_app.messages.weather import WeatherIssue
from stream_app.meter.clock import rfc3339
from stream_app.meter.meter import Meter
from stream_app.meter.station import Station
from stream_app.meter.step import step
from stream_app.worker.records import key_partition
from tests.kafka.cluster import PARTITIONS
from tests.running import embedded, eventually
from tests.worker.stored import stored_parts

CONFIG = """
timezone = "Europe/Berlin"
station = "berlin"
resolution = "15m"
days = 14
quantiles = [0.01, 0.975]
capacity = 128

[meters.sampled]
interval = "15m"

[meters.hourly]
profile = "light"
"""
METERS = ("sampled", "hourly")
KINDS = ("next-hour", "next-day", "next-interval", "extended")
# The clock goes back at 01:00 UTC on the 27th, which is hour 625.
START = dt.datetime(2024, 10, 1, tzinfo=dt.UTC)
LIVE, END = 600, 650
# Both come in mid-hour. The restart is within the hour that the clock repeats.
RESTART, LOSS = 625.5, 637.25


def stamp(hour):
    return f"{START + dt.timedelta(hours=hour):%Y-%m-%dT%H:%M:%SZ}"


def air(hour):
    return round(8 + 4 * math.sin(hour / 4) + 6 * math.sin(hour / 37), 1)


def load(hour):
    """None in a short gap."""
    usual = 110 + 20 * math.sin(hour * math.tau / 24) - air(int(hour))
    return None if hour in (610.25, 630.75) else round(usual + random.Random(hour).gauss(0, 2), 2)


def arrivals():
    """Each reading, after the hour at which it can be sent."""
    for hour in range(END):
        quarters, flags = [hour + part / 4 for part in range(4)], {"history": hour < LIVE}
        for at in filter(load, quarters):
            yield at + 0.25, {"meter": "sampled", "timestamp": stamp(at), "load": load(at), **flags}
        parts = list(map(load, quarters))
        whole = {"load": round(sum(filter(None, parts)) / sum(map(bool, parts)), 2), "hourly": True, "intervals": parts}
        yield hour + 1, {"meter": "hourly", "timestamp": stamp(hour), **whole, **flags}


def between(after, until):
    return [reading for at, reading in arrivals() if after < at <= until]


def issue(at, hours):
    rows = [{"timestamp": stamp(hour), "temperature": air(hour)} for hour in hours]
    return {"station": "berlin", "issued_at": stamp(at), "hours": rows}


# Each issue tells of 15 days.
WEATHER = [issue(at, range(at, at + 15 * 24 + 1)) for at in (0, 300, 590, 614, 638)]


def station(issues):
    return Station.of(msgspec.convert(issues, list[WeatherIssue]))


def published_by(meter, readings, weather):
    arrived = [(each, 2e9) for each in msgspec.convert(readings, list[Reading]) if each.meter == meter.id]
    return [json.loads(msgspec.json.encode(message)) for message in step(meter, arrived, weather)]


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    path = tmp_path_factory.mktemp("settings") / "products.toml"
    path.write_text(CONFIG)
    return path


@pytest.fixture(scope="module")
def meters(config):
    return {name: Meter(name, load_settings({}, config, {}).for_meter(name)) for name in METERS}


@pytest.fixture(scope="module")
def expected(meters):
    """Each meter's messages in order. It leaves `meters` as they are at the end."""
    weather = station(WEATHER)
    return {name: published_by(meter, between(0, END), weather) for name, meter in meters.items()}


def of_kind(messages, kind):
    return [message for message in messages if f"/{kind}/" in message["id"]]


def assert_latest(service, expected):
    for name in METERS:
        assert [service.latest(name, kind) for kind in KINDS] == [of_kind(expected[name], kind)[-1] for kind in KINDS]


@pytest.mark.parametrize("name", METERS)
def test_the_series_has_all_that_is_to_be_compared(expected, name):
    next_day, intervals, extended = (of_kind(expected[name], kind) for kind in KINDS[1:])
    issued = {each["issued_at"] for each in intervals}
    assert {stamp(quarter / 4) for quarter in range(4 * (LIVE + 1), 4 * END + 1)} <= issued
    assert all(len(each["intervals"]) == 4 * len(each["hours"]) for each in next_day)
    assert {len(each["days"]) for each in extended} == {14}
    for row in (next_day[-1]["intervals"][-1], intervals[-1]["intervals"][0], extended[-1]["hours"][-1]):
        assert row["p01"] < row["p05"] < row["p95"] < row["p97.5"]
        assert 0 <= row["over_capacity"] <= 1


def test_the_weather_of_the_second_week_counts(expected, meters):
    """Or else a store that lost it would pass the tests below."""
    near = [each | {"hours": each["hours"][: 9 * 24]} if each["issued_at"] > stamp(500) else each for each in WEATHER]
    weather = station(near)
    blind = published_by(Meter("hourly", meters["hourly"].settings), between(0, END), weather)
    assert of_kind(blind, "next-day") == of_kind(expected["hourly"], "next-day")
    assert of_kind(blind, "extended")[-1]["hours"][-1] != of_kind(expected["hourly"], "extended")[-1]["hours"][-1]


def test_a_backtest_scores_the_intervals_that_the_step_function_publishes(expected, meters):
    readings = [each for each in msgspec.convert(between(0, END), list[Reading]) if each.meter == "hourly"]
    score_from = int(START.timestamp()) + (LIVE + 1) * 3600
    rows = backtest("hourly", meters["hourly"].settings, readings, station(WEATHER), score_from).rows("next-interval")
    published = {each["issued_at"]: each["intervals"][0] for each in of_kind(expected["hourly"], "next-interval")}
    own = [published[rfc3339(at)] for at in rows.frame.issued_at]
    assert len(own) == 4 * (END - LIVE - 1)
    assert rows.values[:, 0, 0].tolist() == [row["forecast"] for row in own]
    assert rows.frame["p97.5"].tolist() == [row["p97.5"] for row in own]


def test_the_embedded_service_publishes_the_same_across_a_restart(expected, config, tmp_path):
    published = {name: [] for name in METERS}
    for after, until in ((0, RESTART), (RESTART, END)):
        with embedded(tmp_path, "--config", config) as service, service.events() as events:
            assert after or service.request("/weather", WEATHER)[0] == 202
            assert after or service.post(between(0, LIVE))[0] == 202
            readings = iter(between(after or LIVE, until))
            while batch := list(islice(readings, 7)):
                assert service.post(batch) == (202, {"accepted": len(batch), "rejected": []})
            service.post({"meter": "last", "timestamp": stamp(after // 1), "load": 1})
            while (message := next(events)[1])["meter"] != "last":
                published[message["meter"]].append(message)
            if until == END:
                assert_latest(service, expected)
    assert published == expected


def test_kafka_workers_publish_the_same_across_a_restart_and_a_rebuild(expected, meters, config, cluster):
    def send(after, until):
        """One reading to a message, with each meter's away from its key partition."""
        for name in METERS:
            own = [each for each in between(after, until) if each["meter"] == name]
            cluster.send((key_partition(name, PARTITIONS) + 1) % PARTITIONS, *own)
        cluster.settle()

    with cluster.worker("--config", config) as worker:
        assert worker.request("/weather", WEATHER)[0] == 202
        assert worker.post(between(0, LIVE + 0.5))[0] == 202
        cluster.settle()
        send(LIVE + 0.5, RESTART)
        assert worker.stop() == 0
    with cluster.worker("--config", config) as worker, redis.Redis.from_url(cluster.redis_url) as store:
        send(RESTART, LOSS)
        before = [worker.latest(name, kind) for name in METERS for kind in KINDS]
        store.delete(*store.scan_iter(f"{cluster.prefix}:*", count=10_000))
        eventually(lambda: [worker.latest(name, kind) for name in METERS for kind in KINDS] == before, "the rebuild")
        send(LOSS, END)
        assert_latest(worker, expected)
        for name, meter in meters.items():
            assert stored_parts(store, cluster.prefix, name) == meter.parts()
    for kind in KINDS:
        messages = cluster.messages(f"forecasts.{kind}")
        for name in METERS:
            assert [message for message in messages if message["meter"] == name] == of_kind(expected[name], kind)
    assert not cluster.messages("rejected")
