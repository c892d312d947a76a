import io
import json

import msgspec
import pandas as pd
import pytest

import loadstream
import stream_app.cli.fleet
from tests.cli.invoking import invoke, write_csv
from tests.meter.feeding import feed, hourly, new_meter
from tests.models import skies
from tests.models.driving import city


def test_prints_each_meters_coming_hours_on_its_own_clock(capsys, tmp_path):
    readings = hourly(city(400), meter="a") + hourly(city(300) / 10, meter="b")
    run = invoke(
        capsys, "forecast", write_csv(tmp_path / "in.csv", readings), "--timezone", "Asia/Seoul", "--unit", "MW"
    )
    rows = pd.read_csv(io.StringIO(run.out))
    a, b = rows[rows.meter == "a"], rows[rows.meter == "b"]
    assert (a.timestamp.iloc[0], a.timestamp.iloc[-1]) == ("2024-01-18T01:00:00+09:00", "2024-01-19T23:00:00+09:00")
    assert abs(a.forecast - city(447)[400:]).mean() < 4
    assert (set(a.status), set(b.status)) == ({"ok"}, {"warming"})
    assert "on 2024-01-19, a peak of" in run.err


def test_json_is_what_the_service_would_publish_also_from_several_processes(capsys, tmp_path, monkeypatch):
    monkeypatch.setattr(stream_app.cli.fleet, "PARALLEL_ROWS", 1)
    readings = hourly(city(100))
    run = invoke(capsys, "forecast", write_csv(tmp_path / "in.csv", readings + hourly([1], meter="n")), "--json")
    messages = [json.loads(line) for line in run.out.splitlines()]
    assert messages[:2] == json.loads(msgspec.json.encode(feed(new_meter(), readings)[-2:]))
    assert [message["meter"] for message in messages[2:]] == ["n", "n"]


def test_it_says_when_the_meters_end_on_different_days(capsys, tmp_path):
    def said(hours):
        file = write_csv(tmp_path / "in.csv", hourly(city(100), meter="a") + hourly(city(hours), meter="b"))
        return invoke(capsys, "forecast", file, "--model", "naive").err

    assert "1 of 2 end before 2024-01-06 (earliest: 'b', on 2024-01-04)" in said(50)
    assert "different days" not in said(98)


def test_explain_adds_each_hours_parts_after_the_other_columns(capsys, tmp_path):
    sun = skies.irradiance(660)
    stamps = pd.date_range("2024-01-01", periods=len(sun), freq="h", tz="UTC", name="timestamp")
    frame = pd.DataFrame({"load": city(len(sun)) - 0.1 * sun, "irradiance": sun}, stamps)
    frame.iloc[600:, 0] = None
    frame.to_csv(tmp_path / "in.csv")
    plain, explained, as_json = (
        invoke(capsys, "forecast", tmp_path / "in.csv", "--profile", "light", *flags).out
        for flags in ([], ["--explain"], ["--explain", "--json"])
    )
    plain, explained = pd.read_csv(io.StringIO(plain)), pd.read_csv(io.StringIO(explained))
    parts = ["usual", "holiday", "temperature", "solar", "wind", "recent"]
    assert list(explained) == [*plain, *parts]
    assert explained[list(plain)].equals(plain)
    assert explained[parts].sum(axis=1).tolist() == pytest.approx(plain.forecast.tolist())
    assert explained.solar.tolist() == pytest.approx(-0.1 * sun[600:648], abs=10)
    assert [hour["solar"] for hour in json.loads(as_json.splitlines()[2])["hours"]] == explained.solar.tolist()

    forecaster = loadstream.Forecaster(profile="light", timezone="UTC")
    forecaster.update(frame)
    in_python = forecaster.explain()
    assert list(in_python) == ["timestamp", "meter", "forecast", *parts]
    assert in_python[["forecast", *parts]].to_numpy() == pytest.approx(explained[["forecast", *parts]].to_numpy())
