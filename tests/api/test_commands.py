"""Each function gives what its command prints."""

import json

import pandas as pd
import pytest

import loadstream
from tests.api.frames import BERLIN, SEOUL, command, loads, parsed, rows, unwarned, with_temperatures
from tests.cli.invoking import invoke
from tests.running import ROOT

QUARTERS = ROOT / "examples" / "korea-quarterly.csv"


def test_forecast(capsys, tmp_path):
    frame = with_temperatures(400, start="2026-01-30")
    run = command(capsys, tmp_path, "forecast", frame, "--timezone", SEOUL, "--holidays", "KR")
    result = loadstream.forecast(frame, holidays="KR")
    assert rows(result) == rows(parsed(run.out, "timestamp"))
    assert str(result.timestamp.dt.tz) == SEOUL
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("model", loadstream.MODELS)
def test_each_model_alone(capsys, tmp_path, model):
    frame = with_temperatures(400)
    run = command(capsys, tmp_path, "forecast", frame, "--timezone", SEOUL, "--model", model)
    forecaster = loadstream.Forecaster(model=model)
    forecaster.update(frame)
    assert rows(forecaster.forecast()) == rows(parsed(run.out, "timestamp"))
    assert forecaster.weights()[["model", "ready", "next_hour"]].to_numpy().tolist() == [[model, True, 1.0]]
    assert list(forecaster.details()["load"]) == [model]


@pytest.mark.parametrize("hours", [384, 385])
def test_a_weather_forecast_and_tomorrow(capsys, tmp_path, hours):
    frame = with_temperatures(hours + 48)
    past, coming = frame[:hours], frame.temperature[hours:] + 10
    coming.to_csv(tmp_path / "coming.csv")
    flags = "--timezone", SEOUL, "--json", "--weather-forecast", tmp_path / "coming.csv"
    day = json.loads(command(capsys, tmp_path, "forecast", past, *flags).out.splitlines()[1])
    forecaster = loadstream.Forecaster()
    forecaster.update(past)
    without = forecaster.forecast()
    result = forecaster.forecast(weather_forecast=coming)
    assert list(result.forecast) == [hour["forecast"] for hour in day["hours"]] != list(without.forecast)
    [tomorrow] = rows(forecaster.tomorrow(weather_forecast=coming))
    expected = {**day["tomorrow"], "peak_at": pd.Timestamp(day["tomorrow"]["peak_at"]), "meter": "load", "status": "ok"}
    assert {**tomorrow, "date": str(tomorrow["date"])} == {**expected, "warnings": ""}
    assert set(without.warnings) == {"no-weather"}
    assert rows(forecaster.forecast()) == rows(without)


@pytest.mark.parametrize("weather", ["past", "actual", "none"])
def test_backtest_through_a_gap_and_a_clock_change(capsys, tmp_path, weather):
    one = with_temperatures(500, start="2025-10-10", tz=BERLIN)
    frame = pd.concat([one.assign(meter="a").drop(one.index[420:430]), one.assign(meter="b", load=one.load / 7)])
    flags = "--timezone", BERLIN, "--profile", "light", "--from", "2025-10-24", "--weather", weather
    run = command(capsys, tmp_path, "backtest", frame, *flags, "--out", tmp_path / "out.csv")
    result = loadstream.backtest(frame, start="2025-10-24", weather=weather, profile="light")
    written = parsed((tmp_path / "out.csv").read_text(), "issued_at", "timestamp")
    assert rows(result.forecasts.drop(columns=["actual", "warnings"])) == rows(written)
    actual = result.forecasts.query("meter == 'a' and product == 'day-ahead'").set_index("timestamp").actual
    assert actual.dropna().to_dict() == frame.query("meter == 'a'").load["2025-10-24":].to_dict()
    printed = [line.split()[:4] for line in run.out.splitlines() if line.startswith(("next-hour", "day-ahead"))]
    scores = [*rows(result.scores), *rows(result.pooled_scores)]
    assert [[row["product"], row["model"], str(row["hours"]), f"{row['mape']:.3f}"] for row in scores] == printed


def test_a_backtest_does_not_see_later_rows():
    frame = with_temperatures(400)
    changed = pd.concat([frame[:350], frame[350:] * 1.05])
    before, after = (loadstream.backtest(each, profile="light").forecasts for each in (frame, changed))
    is_alike = (before.forecast == after.forecast).to_numpy()
    assert is_alike[before.issued_at <= frame.index[350]].all()
    assert not is_alike[before.issued_at == frame.index[351]].any()


def test_read(capsys, tmp_path):
    frame = loads(40, freq="15min", tz=None).round(2).rename("kWh").to_frame().assign(temp_f=50.0)
    run = command(capsys, tmp_path, "convert", frame, "--timezone", BERLIN)
    with pytest.warns(loadstream.LoadstreamWarning) as told:
        result = loadstream.read(tmp_path / "in.csv", timezone=BERLIN)
    assert "values are summed (quantity=)" in str(told[-1].message)
    assert rows(result.round({"load": 9})) == rows(parsed(run.out, "timestamp").round({"load": 9}))
    assert list(result.load) == pytest.approx(list(frame.kWh.resample("h").sum()))


@pytest.mark.parametrize("index", ["column", "text", "periods", "dates"])
def test_outlook(capsys, index):
    expected = json.loads(invoke(capsys, "outlook", QUARTERS, "--json", "--walk", 1).out)
    frame = pd.read_csv(QUARTERS)
    periods, rest = pd.PeriodIndex(frame.iloc[:, 0], freq="Q").rename(None), frame.iloc[:, 1:]
    indexes = {"text": periods.astype(str), "periods": periods, "dates": periods.to_timestamp(how="end").normalize()}
    with unwarned():
        result = loadstream.outlook(frame if index == "column" else rest.set_axis(indexes[index]), walk=1)
    assert rows(result.forecasts.astype({"period": str})) == expected["forecast"]
    assert rows(result.walk_forward.astype({"period": str})) == expected["walk_forward"]["periods"]
    assert (result.mape, list(result.polynomial)) == (expected["walk_forward"]["mape"], expected["polynomial"])
