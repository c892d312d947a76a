"""mqtt.conf in real Telegraf, between mosquitto and Loadstream."""

import datetime as dt
import os
import random
import re
import signal
import statistics
import time

import pytest

from deploy.local.kafka import Kafka
from tests.integration.devices import publish_all
from tests.integration.programs import SHIPPED, Mosquitto, Telegraf, with_kafka_output
from tests.integration.readings import Loadstream
from tests.running import ROOT, eventually

CONFIG = SHIPPED / "mqtt.conf"
METERS = [f"meter-{number}" for number in range(600)]


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path / "mosquitto") as server:
        yield server


@pytest.fixture
def telegraf(tmp_path):
    """Starts Telegraf, each time on the same buffer."""

    def start(broker, loadstream, config=CONFIG, *flags, **variables):
        return Telegraf(config, tmp_path, *flags, MQTT_BROKER=broker.url, LOADSTREAM_URL=loadstream.url, **variables)

    return start


class Fleet:
    """600 meters that stamp their own readings. Their clock starts some hours ago, and a round moves it ten minutes."""

    def __init__(self, broker):
        self.broker = broker
        self.start = (int(time.time()) // 3600 - 4) * 3600
        self.loads = {meter: [] for meter in METERS}
        self._random = random.Random(1)

    def publish(self, rounds, *, pause=3):
        for _ in range(rounds):
            stamp = self.start + 600 * len(self.loads[METERS[0]])
            for loads in self.loads.values():
                loads.append(round(self._random.uniform(50, 150), 2))
            payloads = [(meter, {"load": loads[-1], "timestamp": stamp}) for meter, loads in self.loads.items()]
            publish_all(self.broker, payloads)
            time.sleep(pause)

    def assert_all_arrive(self, topic):
        sent = {
            (meter, self.start + 600 * place, load)
            for meter, loads in self.loads.items()
            for place, load in enumerate(loads)
        }
        assert {(each.meter, each.timestamp.timestamp(), each.load) for each in topic.await_count(len(sent))} == sent

    def assert_hours_are_right(self, loadstream):
        """Each hour of each meter is the mean of its six loads. With one of them lost or moved, it would not be."""
        for meter, loads in self.loads.items():
            means = {self.start + 600 * at: statistics.mean(loads[at : at + 6]) for at in range(0, len(loads), 6)}
            last = max(means)
            eventually(lambda meter=meter, last=last: last in hours_of(loadstream, meter), f"{meter}'s last hour")
            assert hours_of(loadstream, meter) == pytest.approx(means, rel=1e-4), meter


def hours_of(loadstream, meter):
    hours = (loadstream.get(f"/meters/{meter}/history") or {"hours": []})["hours"]
    return {dt.datetime.fromisoformat(hour["timestamp"]).timestamp(): hour["load"] for hour in hours if hour["load"]}


def test_600_meters_keep_their_loads_and_times_of_arrival_while_loadstream_is_away(broker, telegraf, loadstream, topic):
    sent = {}

    def publish_for(seconds):
        for _ in range(seconds // 10):
            began, loads = time.time(), {meter: len(sent) + place + 0.5 for place, meter in enumerate(METERS)}
            publish_all(broker, [(meter, {"load": load}) for meter, load in loads.items()])
            sent.update(dict.fromkeys(loads.items(), began))
            time.sleep(max(began + 10 - time.time(), 0))

    with telegraf(broker, loadstream) as agent:
        eventually(broker.has_subscriber, "Telegraf to subscribe")
        publish_for(20)
        loadstream.stop()
        publish_for(40)
        assert "connection refused" in agent.stderr
        loadstream.start()
        publish_for(10)
        readings = topic.await_count(len(sent))
    assert sorted((each.meter, each.load) for each in readings) == sorted(sent)
    delays = [each.timestamp.timestamp() - sent[each.meter, each.load] for each in readings]
    print(f"{len(readings)} readings were stamped {min(delays):.2f} to {max(delays):.2f} s after their round began")
    assert 0 <= min(delays) <= max(delays) < 5
    eventually(lambda: loadstream.get("/meters")["total"] == len(METERS), "the meters to be stored")


def test_600_meters_hours_are_right_after_a_crash_of_the_embedded_service(broker, telegraf, tmp_path):
    fleet = Fleet(broker)
    with Loadstream("--interval", "10m", "--data-dir", tmp_path / "data") as loadstream, telegraf(broker, loadstream):
        eventually(broker.has_subscriber, "Telegraf to subscribe")
        fleet.publish(4)
        loadstream.kill()
        fleet.publish(5)
        loadstream.start()
        fleet.publish(3)
        fleet.assert_hours_are_right(loadstream)


def test_600_meters_hours_are_right_by_the_kafka_output_after_outages_of_kafka(
    broker, telegraf, redis_url, prefix, tmp_path
):
    fleet, config = Fleet(broker), with_kafka_output(CONFIG, tmp_path)
    with Kafka(tmp_path / "kafka") as kafka:
        flags = "--interval", "10m", "--kafka", kafka.bootstrap, "--redis", redis_url, "--prefix", prefix
        with Loadstream(*flags) as loadstream:
            loadstream.stop()
            kafka.stop()
            with telegraf(broker, loadstream, config, KAFKA_BROKER=kafka.bootstrap, LOADSTREAM_PREFIX=prefix):
                eventually(broker.has_subscriber, "Telegraf to subscribe")
                fleet.publish(2)
                kafka.start()
                fleet.publish(4)
                kafka.kill()
                fleet.publish(4)
                kafka.start()
                loadstream.start()
                fleet.publish(2)
                fleet.assert_hours_are_right(loadstream)


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL], ids=["stopped", "killed"])
def test_nothing_is_lost_if_telegraf_restarts_while_loadstream_is_away(broker, telegraf, loadstream, topic, ending):
    fleet = Fleet(broker)
    loadstream.stop()
    with telegraf(broker, loadstream) as agent:
        eventually(broker.has_subscriber, "Telegraf to subscribe")
        fleet.publish(3)
        agent.stop(ending)
    fleet.publish(1, pause=0)
    with telegraf(broker, loadstream):
        loadstream.start()
        fleet.assert_all_arrive(topic)


def test_mosquitto_keeps_only_1000_messages_for_telegraf_by_default(broker, telegraf, loadstream, topic):
    with telegraf(broker, loadstream):
        eventually(broker.has_subscriber, "Telegraf to subscribe")
    Fleet(broker).publish(3, pause=0)
    with telegraf(broker, loadstream):
        topic.await_count(1000)
        publish_all(broker, [("last", {"load": 1})])
        eventually(lambda: any(each.meter == "last" for each in topic.read()), "the last reading")
    assert len(topic.read()) == 1000 + 1
    assert broker.log.read_text().count("messages are being dropped") == 1


def test_with_the_shipped_settings_it_keeps_more_and_through_its_own_restart(telegraf, loadstream, topic, tmp_path):
    with Mosquitto(tmp_path / "mosquitto", (SHIPPED / "mosquitto.conf").read_text()) as broker:
        fleet = Fleet(broker)
        with telegraf(broker, loadstream):
            eventually(broker.has_subscriber, "Telegraf to subscribe")
        fleet.publish(18, pause=0)
        broker.stop()
        broker.start()
        fleet.publish(2, pause=0)
        with telegraf(broker, loadstream):
            fleet.assert_all_arrive(topic)


def test_the_feed_goes_on_each_time_that_the_broker_has_been_away(broker, telegraf, loadstream, topic):
    fleet = Fleet(broker)
    broker.stop()
    with telegraf(broker, loadstream) as agent:
        eventually(lambda: "retrying" in agent.stderr, "Telegraf to miss the broker")
        broker.start()
        eventually(broker.has_subscriber, "Telegraf to subscribe")
        for _ in range(2):
            fleet.publish(1)
            fleet.assert_all_arrive(topic)
            broker.stop()
            time.sleep(5)
            broker.start()
        fleet.publish(1)
        fleet.assert_all_arrive(topic)


def test_payloads_are_read_as_loadstreams_own_json_is_and_bad_ones_are_counted(broker, telegraf, loadstream, topic):
    midnight = dt.datetime(2026, 1, 5, tzinfo=dt.UTC)
    seconds = int(midnight.timestamp())
    plain = {"load": 41.5, "timestamp": seconds}
    usual = {"load": 41.5, "timestamp": midnight, "quality": None}
    cases = {
        "quoted": (
            plain | {"load": "41.5", "temperature": "3.5", "wind": "7"},
            {"temperature": 3.5, "inputs": {"wind": 7}},
        ),
        "milliseconds": (plain | {"timestamp": seconds * 10**3}, {}),
        "nanoseconds": (plain | {"timestamp": seconds * 10**9}, {}),
        "offset": ({"Load": 41.5, "Timestamp": "2026-01-05T09:00:00+09:00"}, {}),
        "local": (plain | {"timestamp": "2026-01-05 00:00"}, {"timestamp": midnight.replace(tzinfo=None)}),
        "flagged": (plain | {"quality": False}, {"quality": "False"}),
        "nested": (plain | {"quality": {"validity": "invalid"}}, {"quality": "(several values)"}),
        "failed": (plain | {"load": None, "quality": "fault"}, {"load": 0, "quality": "fault"}),
        "wordy": (plain | {"note": 'a\n"b" \\', "serial": 10**30, "phases": [1, 2], "meter": "another", "": 1}, {}),
        "서울 7,a=b": (plain, {}),
        "array": ([plain], {}),
        "marked": (f'\ufeff{{"load": 41.5, "timestamp": {seconds}}}', {}),
    }
    bad = ["", "{", "41.5", "null", {}, {"kw": 1}, {"load": "ERR"}, plain | {"timestamp": "noon"}]
    with telegraf(broker, loadstream) as agent:
        eventually(broker.has_subscriber, "Telegraf to subscribe")
        # More bad ones than the broker would send if they were not acknowledged.
        publish_all(broker, [("bad", each) for each in bad * 5] + [(meter, each) for meter, (each, _) in cases.items()])
        readings = {each.meter: each for each in topic.await_count(len(cases))}
    assert readings.keys() == cases.keys()
    for meter, (_, changes) in cases.items():
        assert {name: getattr(readings[meter], name) for name in usual | changes} == usual | changes, meter
    assert loadstream.counter('loadstream_rejections_total{input="readings"}') == len(bad) * 5
    assert "Reloading" not in agent.stderr


def test_readings_wait_until_the_service_takes_telegrafs_token(broker, telegraf, tmp_path):
    token, fleet = "a-token-for-writing", Fleet(broker)
    environment = os.environ | {"LOADSTREAM_WRITE_TOKEN": "another-token-for-writing"}
    loadstream = Loadstream("--interval", "10m", "--data-dir", tmp_path / "data", "--allow-anonymous", env=environment)
    with loadstream, telegraf(broker, loadstream, LOADSTREAM_WRITE_TOKEN=token) as agent:
        eventually(broker.has_subscriber, "Telegraf to subscribe")
        fleet.publish(6)
        eventually(lambda: "status code: 401" in agent.stderr, "the token to be refused")
        loadstream.stop()
        environment["LOADSTREAM_WRITE_TOKEN"] = token
        loadstream.start()
        fleet.assert_hours_are_right(loadstream)


def test_the_manuals_trial_prints_a_message_and_takes_none_from_the_feed(broker, telegraf, loadstream, topic, tmp_path):
    manual = (ROOT / "docs/connecting.md").read_text()
    client = re.search(r"export MQTT_CLIENT_ID=(\S+)", manual)[1]
    flags = re.search(r"telegraf --config deploy/telegraf/mqtt.conf (--test.*)", manual)[1].split()
    with telegraf(broker, loadstream, CONFIG, *flags, MQTT_CLIENT_ID=client) as trial:
        eventually(broker.has_subscriber, "the trial to subscribe")
        assert not (tmp_path / "loadstream-mqtt").exists()
        with telegraf(broker, loadstream):
            eventually(lambda: "loadstream-telegraf 1 meters/" in broker.log.read_text(), "Telegraf to subscribe")
            publish_all(broker, [("feeder-7", {"load": 41.5})])
            assert [each.load for each in topic.await_count(1)] == [41.5]
        assert trial.wait() == 0
    assert re.findall(r"(?m)^> (.*) \d+$", trial.stderr) == ["mqtt,meter=feeder-7 load=41.5"]
