"""Weather from end to end, through one embedded service and a pair of Kafka workers."""

import csv
import json

import pandas as pd
import pytest
import redis

from stream_app.worker.records import key_partition
from tests.cli.invoking import invoke
from tests.kafka.cluster import PARTITIONS
from tests.running import embedded, eventually
from tests.worker.series import reading, stamp
from tests.worker.weather import HOURS, heated, issue, write_readings

KALMAN = ("--model", "kalman")


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with embedded(tmp_path_factory.mktemp("data"), *KALMAN, "--inputs", "price") as running:
        yield running


def offline(capsys, tmp_path, meter, temperature=None):
    """The next-day message that `forecast` gives, with or without a steady temperature to come."""
    flags = []
    if temperature is not None:
        rows = "".join(f"{stamp(hour)},{temperature}\n" for hour in range(HOURS, HOURS + 48))
        (tmp_path / "coming.csv").write_text("timestamp,temperature\n" + rows)
        flags = ["--weather-forecast", tmp_path / "coming.csv"]
    run = invoke(capsys, "forecast", write_readings(tmp_path / "in.csv", heated(meter)), "--json", *KALMAN, *flags)
    return json.loads(run.out.splitlines()[1])


def assert_alike(served, printed):
    """Only `forecast` knows that its history's weather forecasts were too good to be true, and widens its intervals."""
    for hour, wider in zip(served["hours"], printed["hours"], strict=True):
        assert (hour["timestamp"], hour["forecast"]) == (wider["timestamp"], wider["forecast"])
        assert wider["p05"] < hour["p05"] < hour["p95"] < wider["p95"]


def perfect(station):
    """`forecast` learns the history with its own weather as the forecast, once it is given one for the coming hours."""
    hours = [{name: each[name] for name in ("timestamp", "temperature")} for each in heated(station)]
    return {"station": station, "issued_at": stamp(-100), "hours": hours}


def assert_inputs_arrive(worker, station, send):
    """An hour with its inputs on the reading, one with them on a line, and one that takes the station's."""
    sent = {"irradiance": 410, "wind": 3, "humidity": 60, "price": -3.5}
    row = {"timestamp": stamp(2), **sent}
    assert worker.request("/weather", {"station": station, "issued_at": stamp(0), "hours": [row]})[0] == 202
    send(reading("sunny", 0, 10, **sent))
    eventually(lambda: worker.latest("sunny"), "the first forecast")
    fields = ",".join(f"{name}={value}" for name, value in sent.items())
    assert worker.request("/readings", f"power,meter=sunny load=10,{fields} {stamp(1)}".encode())[0] == 202
    worker.post(reading("sunny", 2, 10))
    eventually(lambda: worker.latest("sunny")["issued_at"] == stamp(3), "the last forecast")
    hours = worker.request("/meters/sunny/history")[1]["hours"]
    assert [{name: (hour | hour["inputs"])[name] for name in sent} for hour in hours] == [sent] * 3


def test_inputs_come_on_readings_and_from_the_station(service):
    assert_inputs_arrive(service, "sunny", service.post)


def test_only_weather_issued_by_a_forecasts_issue_time_changes_it(service, capsys, tmp_path):
    weather = [issue("late", HOURS + 1 / 3600, -10), issue("timely", HOURS, -10), issue("timely", HOURS + 1, 30)]
    status, receipt = service.request("/weather", [*weather, {"station": "late"}])
    assert (status, receipt["accepted"], len(receipt["rejected"])) == (202, 3, 1)
    assert service.request("/weather", perfect("timely"))[0] == 202
    service.post(heated("late") + heated("timely"))
    assert service.latest("late", "next-day") == offline(capsys, tmp_path, "late")
    cold = service.latest("timely", "next-day")
    assert_alike(cold, offline(capsys, tmp_path, "timely", -10))
    assert cold["tomorrow"]["energy"] > 1.1 * offline(capsys, tmp_path, "timely")["tomorrow"]["energy"]
    assert service.request("/weather", b"[{")[0] == 400


@pytest.mark.parametrize("weather", ["actual", "forecast", "past", "none"])
def test_a_replay_publishes_what_a_backtest_scores(service, capsys, tmp_path, weather):
    source, out = tmp_path / "in.csv", tmp_path / "out.csv"
    frame = pd.DataFrame(heated(weather))
    frame.assign(wind=frame.index % 7, temperature_forecast=frame.temperature[30:] + 2).to_csv(source, index=False)
    flags = "--weather", weather
    assert invoke(capsys, "backtest", source, *flags, *KALMAN, "--from", "2024-01-14", "--out", out).code == 0
    with service.events(weather) as events:
        assert invoke(capsys, "replay", source, *flags, "--url", service.url).code == 0
        messages = [next(events)[1] for _ in range(2 * HOURS)]
    published = {(each["issued_at"], hour["timestamp"]): hour for each in messages for hour in each.get("hours", ())}
    rows = list(csv.DictReader(out.read_text().splitlines()))
    assert len(rows) > 200
    for row in rows:
        hour = published[row["issued_at"], row["timestamp"]]
        assert (float(row["forecast"]), float(row["p95"])) == (hour["forecast"], hour["p95"])


def test_a_weather_forecast_that_misses_the_coming_hours_is_a_mistake(capsys, tmp_path):
    (tmp_path / "coming.csv").write_text(f"timestamp,temperature,station\n{stamp(6)},3,elsewhere\n")
    source = write_readings(tmp_path / "in.csv", heated("m", 5))
    run = invoke(capsys, "forecast", source, "--weather-forecast", tmp_path / "coming.csv")
    assert run.code != 0
    assert "nothing for station 'm'" in run.err


def test_workers_share_a_station_reject_once_and_refill_an_emptied_store(cluster, capsys, tmp_path):
    meters = list({key_partition(f"m{n}", PARTITIONS): f"m{n}" for n in range(20)}.values())
    flags = *KALMAN, "--station", "town", "--inputs", "price"

    def forecast(worker, meter, readings):
        worker.post(readings)
        eventually(lambda: (worker.latest(meter) or {}).get("issued_at") == stamp(HOURS), "the last forecast")
        return worker.latest(meter, "next-day")

    with cluster.worker(*flags) as one, cluster.worker(*flags) as other:
        assert one.request("/weather", perfect("town"))[0] == 202
        for meter in meters:
            one.post([each | {"history": True} for each in heated(meter)[:-1]])
        cluster.send(1, b"sunny", [issue("town", HOURS, 20), {"station": "town"}], topic="weather")
        for temperature, meter in enumerate(meters):
            assert other.request("/weather", issue("town", HOURS, temperature))[0] == 202
            assert_alike(forecast(one, meter, heated(meter)[-1]), offline(capsys, tmp_path, meter, temperature))

        with redis.Redis.from_url(cluster.redis_url) as store:
            store.delete(*store.scan_iter(f"{cluster.prefix}:weather:*", count=10_000))
        assert_alike(forecast(one, "new", heated("new")), offline(capsys, tmp_path, "new", temperature))

        source = write_readings(tmp_path / "sent.csv", heated("sent", 30))
        target = "--kafka", cluster.kafka, "--prefix", cluster.prefix
        assert invoke(capsys, "replay", source, "--weather", "actual", *target).code == 0
        sent = [json.loads(record.value()) for record in cluster.records("weather") if record.key() == b"sent"]
        assert [len(each["hours"]) for each in sent] == [24, 6]
        # By way of another partition, so that the reading is forwarded.
        elsewhere = (key_partition("sunny", PARTITIONS) + 1) % PARTITIONS
        assert_inputs_arrive(one, "town", lambda sent: cluster.send(elsewhere, sent))
        assert (one.stop(), other.stop()) == (0, 0)
    rejections = [
        (each["topic"], each["offset"], each["reason"].split(":")[0]) for each in cluster.messages("rejected")
    ]
    topic = f"{cluster.prefix}.weather"
    assert sorted(rejections) == [(topic, 0, "not JSON"), (topic, 1, "invalid weather")]
