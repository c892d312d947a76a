"""Groups in `forecast`, `backtest` and the Python API, with `--gate` and `--compare`."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import loadstream
from tests.cli.invoking import invoke

pytestmark = pytest.mark.filterwarnings("ignore::loadstream.LoadstreamWarning")
NAIVE = {"model": "naive", "timezone": "Europe/Berlin"}
FLAGS = ("--model", "naive", "--timezone", "Europe/Berlin")
GROUPS = ("--group", "north=a,b", "--group", "all=*")


def sites(days=6, minutes=60, start="2026-03-25"):
    times = pd.date_range(start, periods=days * 1440 // minutes, freq=f"{minutes}min", tz="Europe/Berlin")
    noise = np.random.default_rng(2).normal(size=(3, len(times)))
    loads = {id: size * (20 + times.hour + own) for id, size, own in zip("abc", (1, 3, 10), noise, strict=True)}
    return pd.concat(pd.DataFrame({"timestamp": times, "meter": id, "load": own.round(2)}) for id, own in loads.items())


def written(tmp_path, frame):
    frame.to_csv(path := tmp_path / "sites.csv", index=False)
    return path


def by_meter(frame, column="mean"):
    return frame.pivot(index=[it for it in ("product", "timestamp") if it in frame], columns="meter", values=column)


def test_forecast_prints_overlapping_totals_as_the_api_gives_them(tmp_path, capsys):
    run = invoke(capsys, "forecast", written(tmp_path, sites()), *FLAGS, *GROUPS)
    printed = pd.read_csv(io.StringIO(run.out))
    means = by_meter(printed)
    np.testing.assert_allclose(means.north, means.a + means.b, rtol=1e-5)
    np.testing.assert_allclose(means["all"], means.north + means.c, rtol=1e-5)
    assert printed.groupby("meter").members.max().dropna().to_dict() == {"all": 3, "north": 2}
    assert "north: on 2026-04-01" in run.err
    frame = loadstream.forecast(sites(), groups={"north": ["a", "b"], "all": "*"}, **NAIVE)
    assert list(frame) == list(printed)
    np.testing.assert_array_equal(frame.p95, printed.p95)


def test_a_group_has_the_products_that_all_its_members_have(tmp_path, capsys):
    config = tmp_path / "settings.toml"
    config.write_text(
        'resolution = "15m"\ndays = 3\n[meters.b]\nresolution = "30m"\n[meters.c]\nresolution = "1h"\ndays = 1'
    )
    run = invoke(capsys, "forecast", written(tmp_path, sites(3, 15)), "--json", "--config", config, *FLAGS, *GROUPS)
    found = {tuple(it["id"].split("/")[:2]): it for it in map(json.loads, run.out.splitlines())}
    assert [kind for meter, kind in found if meter == "all"] == ["next-hour", "next-day"]
    assert "intervals" not in found["all", "next-day"]
    for kind, rows in (("next-day", "intervals"), ("next-interval", "intervals"), ("extended", "hours")):
        a, b, north = (np.array([row["mean"] for row in found[meter, kind][rows]]) for meter in ("a", "b", "north"))
        np.testing.assert_allclose(north, a.reshape(len(b), -1).mean(axis=1) + b, rtol=1e-4)
    assert all(day["energy_p05"] < day["energy"] < day["energy_p95"] for day in found["north", "extended"]["days"])


def test_a_member_that_ends_early_is_carried_and_told_of():
    frame = sites()
    frame = frame[(frame.meter != "b") | (frame.timestamp < frame.timestamp.max() - pd.Timedelta(hours=4))]
    forecaster = loadstream.Forecaster(group="north=a,b", **NAIVE)
    forecaster.update(frame)
    with pytest.warns(loadstream.LoadstreamWarning, match="late-member.*'b'"):
        north = forecaster.tomorrow().set_index("meter").loc["north"]
    assert (north.members, north.late_members, north.energy_p05 < north.energy) == (2, 1, True)


def test_pieces_and_adjustments_give_the_total_of_the_whole():
    frame, forecaster = sites().sort_values("timestamp"), loadstream.Forecaster(group="all=*", **NAIVE)
    for first in range(0, len(frame), 150):
        forecaster.update(frame[first : first + 150])
        forecaster.forecast()
    before = loadstream.forecast(frame, group="all=*", **NAIVE)
    pd.testing.assert_frame_equal(forecaster.forecast(), before)
    forecaster.adjust("a", "2026-04-01", add=500)
    after = forecaster.forecast().query("meter == 'all'").dropna()
    assert len(after) == 24
    np.testing.assert_allclose(after["mean"] - 500, after.baseline, atol=0.01)
    np.testing.assert_allclose(after.baseline, before["mean"][after.index], rtol=1e-5)


def test_a_backtest_scores_a_group_like_a_meter_and_keeps_it_out_of_the_pool():
    frame = sites(9, 30)
    result = loadstream.backtest(frame, group="all=*", start="2026-03-28", resolution="30m", days=3, **NAIVE)
    for column in ("mean", "actual"):
        values = by_meter(result.forecasts, column)
        np.testing.assert_allclose(values["all"], values.a + values.b + values.c, rtol=1e-4)
    hours = result.scores.pivot(index="product", columns="meter", values="hours")
    assert len(hours) == 5
    assert hours["all"].equals(hours.a)
    assert result.pooled_scores.set_index("product").hours.sort_index().equals(3 * hours.a)


def test_the_command_prints_writes_and_reports_a_group(tmp_path, capsys):
    outputs = "--out", tmp_path / "out.csv", "--report", tmp_path / "report.html"
    run = invoke(capsys, "backtest", written(tmp_path, sites()), *FLAGS, *GROUPS, *outputs, "--delay", "3h")
    assert ("All 3 meters" in run.out, "north, the total of 2 meters" in run.out) == (True, True)
    means = by_meter(pd.read_csv(tmp_path / "out.csv"))
    np.testing.assert_allclose(means.north, means.a + means.b, rtol=1e-5)


@pytest.mark.parametrize("command", ["forecast", "backtest"])
@pytest.mark.parametrize(
    ("group", "cause"),
    [("a=b,c", "has the name of a meter"), ("west=w*", "matches none"), ("all=*", "'a' has 'kW', and 'c' has 'MW'")],
)
def test_a_group_that_cannot_be_made_is_an_error(tmp_path, capsys, command, group, cause):
    frame = sites(3).query("meter != 'b'")
    frame["unit"] = frame.meter.map({"a": "kW", "c": "MW"})
    run = invoke(capsys, command, written(tmp_path, frame), *FLAGS, "--group", group)
    assert (run.code, run.out, cause in run.err) == (1, "", True), run.err


@pytest.mark.parametrize(("gate", "start"), [("12:00", "2026-03-25"), ("02:00", "2026-03-25"), ("2", "2026-10-21")])
def test_day_ahead_is_taken_once_a_day_at_the_gate_whatever_the_clock_does(gate, start):
    rows = loadstream.backtest(sites(7, start=start).query("meter == 'a'"), gate=gate, **NAIVE).forecasts
    day_ahead, next_hour = (rows[rows["product"] == product] for product in ("day-ahead", "next-hour"))
    assert day_ahead.timestamp.tolist() == next_hour.timestamp.tolist()
    is_skipped = (day_ahead.issued_at.dt.strftime("%m-%d") == "03-29") & (gate == "02:00")
    assert day_ahead.issued_at.dt.hour.tolist() == (int(gate[:2]) + is_skipped).tolist()


@pytest.mark.parametrize("gate", ["10:30", "24:00", "noon"])
def test_a_gate_is_a_whole_hour(gate):
    with pytest.raises(loadstream.SettingsError, match="whole local hour"):
        loadstream.Forecaster(gate=gate)


def test_a_compared_column_is_scored_beside_ours_on_the_same_hours():
    frame = sites().assign(vendor_forecast=lambda frame: 1.1 * frame.load)
    plain = loadstream.backtest(frame.drop(columns="vendor_forecast"), **NAIVE)
    frame.loc[frame.timestamp.dt.day == 28, "vendor_forecast"] = np.nan
    result = loadstream.backtest(frame, compare="vendor_forecast", group="all=*", **NAIVE)
    pd.testing.assert_frame_equal(result.forecasts.query("meter != 'all'"), plain.forecasts)
    scores = result.scores.query("product == 'day-ahead'").set_index(["model", "meter"])
    np.testing.assert_allclose(scores.loc["vendor_forecast"][["mape", "peak_error"]], 10, rtol=1e-5)
    assert scores.hours["vendor_forecast"].equals(scores.hours["naive, same hours"])
    assert (scores.hours["naive"] - scores.hours["vendor_forecast"]).tolist() == [24] * 4


def test_a_compared_column_is_read_as_the_loads_are(tmp_path, capsys):
    frame = sites(minutes=15).query("meter == 'a'")
    frame = pd.DataFrame({"time": frame.timestamp, "load (kWh)": frame.load, "vendor (MWh)": frame.load * 0.00095})
    run = invoke(capsys, "backtest", written(tmp_path, frame), *FLAGS, "--compare", "vendor (MWh)")
    [line] = [line for line in run.out.splitlines() if "vendor" in line]
    assert line.split()[4:6] == ["5.000", "5.000"]
    run = invoke(capsys, "backtest", tmp_path / "sites.csv", *FLAGS, "--compare", "theirs")
    assert "has no column 'theirs'; --compare takes one of" in run.err
