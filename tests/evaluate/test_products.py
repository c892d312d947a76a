"""Backtests of intervals, later days and further quantiles."""

import contextlib
import io
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

import loadstream
from stream_app.cli.backtest import command
from stream_app.evaluate.prefetch import Prefetched
from stream_app.evaluate.recorded_weather import issues_ahead
from stream_app.messages.outgoing import Extended, NextDay, NextInterval
from stream_app.messages.readings import Reading
from stream_app.meter.station import Station
from tests.browsing import chromium
from tests.evaluate.quarters import ZONE, quarters
from tests.evaluate.test_report import content_of
from tests.meter.feeding import feed, new_meter, only

SETTINGS = {"profile": "light", "timezone": ZONE, "resolution": "15m", "days": 9, "quantiles": "0.01,0.975"}
VALUES = ["forecast", "p05", "p10", "p90", "p95", "mean", "p01", "p97.5", "over_capacity"]
START = pd.Timestamp("2024-10-24", tz=ZONE)
HOUR = pd.Timedelta(hours=1)


def messy(first_day, zone=ZONE):
    """Its last five days have a gap over 10:00, two thin hours, a lost reading and a last hour under way."""
    frame = quarters(first_day, 14, zone, more=1)
    return frame.drop(frame.index[[*range(886, 926), 1037, 1038, 1039, 1040, 1041, 1043, 1136]])


def backtest(frame, start=START, **settings):
    with warnings.catch_warnings(action="ignore", category=loadstream.LoadstreamWarning):
        return loadstream.backtest(frame, start=start, **SETTINGS | settings)


def of(rows, product):
    return rows[rows["product"] == product].reset_index(drop=True)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, frame = tmp_path_factory.mktemp("products"), messy("2024-10-15")
    frame.to_csv(folder / "in.csv")
    flags = [f"--{name}={value}" for name, value in SETTINGS.items()]
    outputs = [f"--out={folder / 'out.csv'}", f"--report={folder / 'report.html'}"]
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        command.main(
            [str(folder / "in.csv"), *flags, *outputs, "--capacity=135", "--from=2024-10-24"], None, None, False
        )
    rows = pd.read_csv(folder / "out.csv", parse_dates=["issued_at", "timestamp"], float_precision="round_trip")
    lines = [line.split() for line in printed.getvalue().splitlines()]
    return SimpleNamespace(frame=frame, rows=rows, lines=lines, report=folder / "report.html")


def printed(run, *first_cells):
    return next(line for line in reversed(run.lines) if line[: len(first_cells)] == [*first_cells])[len(first_cells) :]


def with_loads(run, product):
    rows = of(run.rows, product)
    return rows.assign(load=rows.timestamp.map(run.frame.load)).dropna(subset="load")


def test_new_columns_come_after_the_released_ones(run):
    assert list(run.rows) == ["meter", "product", "issued_at", "timestamp", *VALUES, "minutes"]
    minutes = run.rows.groupby("product").minutes.agg(set).to_dict()
    assert minutes == {"next-hour": {60}, "day-ahead": {15}, "next-interval": {15}, "week-ahead": {60}}


@pytest.mark.parametrize(
    ("zone", "first_day", "delay"),
    [(ZONE, "2024-10-15", "0s"), (ZONE, "2024-03-19", "20m"), ("Asia/Kathmandu", "2024-10-15", "5h")],
)
def test_every_load_has_its_rows_and_the_hours_are_as_without_the_settings(zone, first_day, delay):
    frame, start = messy(first_day, zone), pd.Timestamp(first_day, tz=zone) + pd.DateOffset(days=9)
    rows = backtest(frame, start, timezone=zone, delay=delay).forecasts
    plain = backtest(frame, start, timezone=zone, delay=delay, resolution="1h", days=1, quantiles=None).forecasts
    pd.testing.assert_frame_equal(of(rows, "next-hour")[plain.columns], of(plain, "next-hour"))
    assert list(of(rows, "week-ahead").timestamp) == list(of(plain, "next-hour").timestamp)
    for product in ("next-interval", "day-ahead"):
        actuals = of(rows, product).set_index("timestamp", verify_integrity=True).actual.dropna()
        assert actuals.to_dict() == frame.load[start:].to_dict()
    assert of(rows, "next-interval").eval("issued_at == timestamp").all()
    for product, days in (("day-ahead", 1), ("week-ahead", 7)):
        issued, target = (of(rows, product)[name].dt.tz_localize(None) for name in ("issued_at", "timestamp"))
        assert (target.dt.normalize() - issued == (24 * days - 10) * HOUR).all()


def test_the_rows_are_what_a_meter_publishes_for_the_same_samples():
    frame = quarters("2024-10-15", 14)
    frame = frame.drop(frame.index[[1000, 1101, 1102, 1103]])
    rows = backtest(frame, capacity=135, weather="none").forecasts
    readings = [Reading("load", stamp.tz_convert("UTC").to_pydatetime(), load) for stamp, load in frame.load.items()]
    messages = feed(new_meter(**SETTINGS, capacity=135, interval="15m", grace="0s"), readings)
    sources = {"next-interval": (NextInterval, "intervals"), "day-ahead": (NextDay, "intervals")}
    for product, (kind, field) in (sources | {"week-ahead": (Extended, "hours")}).items():
        live = {(each.issued_at, row.timestamp): row for each in only(kind, messages) for row in getattr(each, field)}
        own = of(rows, product)
        keys = zip(own.issued_at.dt.tz_convert("UTC"), own.timestamp.dt.tz_convert("UTC"), strict=True)
        expected = [[getattr(live[key], name.replace(".", "_")) for name in VALUES] for key in keys]
        assert len(own) > 100
        np.testing.assert_allclose(own[VALUES], expected, rtol=1e-5)


@pytest.mark.parametrize("delay", [0, 20])
def test_a_forecast_sees_an_interval_once_it_has_come_and_no_sooner(delay):
    frame, cut = quarters("2024-10-20", 6), pd.Timestamp("2024-10-25 09:15", tz=ZONE)
    changed = frame.assign(load=frame.load.mask(frame.index >= cut, frame.load + 3))
    before, after = (backtest(each, delay=f"{delay}m").forecasts for each in (frame, changed))
    differs = (before[VALUES[:-1]] != after[VALUES[:-1]]).any(axis=1)
    assert before.issued_at[differs].min() == (cut + pd.Timedelta(minutes=15 + delay)).ceil("15min")


def test_scores_are_beside_a_naive_forecast_and_no_single_model(run):
    rows = with_loads(run, "next-interval")
    error, last = (rows.forecast - rows.load).abs().sum(), rows.timestamp.map(run.frame.load.shift())
    hours, _, relative, against_naive, *_ = printed(run, "next-interval", "blend")
    assert int(hours) == round(len(rows) / 4)
    assert float(relative) == pytest.approx(100 * error / rows.load.sum(), abs=6e-4)
    assert float(against_naive) == pytest.approx(error / (last - rows.load).abs().sum(), abs=6e-4)
    assert float(relative) < 5
    for product in ("day-ahead", "next-interval", "week-ahead", "9-days-ahead"):
        assert [line[1] for line in run.lines if line[:1] == [product] and len(line) > 3] == ["blend", "naive"]
        assert printed(run, product, "naive")[-3:-1] == ["-", "-"]
    assert printed(run, "day-ahead-hours", "light-regression")


def test_the_naive_week_ahead_is_from_two_weeks_before_where_one_was_not_yet_known():
    days = np.repeat(np.arange(24.0), 24)
    frame = pd.Series(100 + days, pd.date_range("2024-05-01", periods=len(days), freq="h", tz=ZONE))
    scores = backtest(frame, "2024-05-20", resolution="1h", days=7).scores.set_index(["product", "model"])
    assert scores.bias["week-ahead", "naive"] == pytest.approx(-(10 * 7 + 14 * 14) / 24)


def test_with_fewer_than_seven_days_the_furthest_is_scored():
    result = backtest(quarters("2024-10-18", 8), resolution="1h", days=3)
    assert list(result.scores["product"].unique()) == ["next-hour", "day-ahead", "3-days-ahead"]
    assert result.scores.hours.iloc[-1] == 48


def test_prints_how_often_loads_fall_beyond_each_further_quantile(run):
    rows = with_loads(run, "day-ahead")
    shares = [100 * (rows.load < rows.p01).mean(), 100 * (rows.load > rows["p97.5"]).mean()]
    assert printed(run, "intended") == ["1.00", "2.50"]
    assert list(map(float, printed(run, "day-ahead"))) == pytest.approx(shares, abs=0.0051)


def test_the_week_ahead_goes_by_the_weather_forecast_of_its_own_day():
    frame = quarters("2024-09-01", 50).resample("h").mean()
    frame["temperature_forecast"] = frame.temperature
    colder = frame.assign(temperature_forecast=frame.temperature.mask(frame.index >= "2024-10-20", 0.0))
    results = [backtest(each, "2024-10-20", resolution="1h", weather="forecast") for each in (frame, colder)]
    usual, cold = (of(result.forecasts, "week-ahead").forecast for result in results)
    assert len(usual) == 24
    assert not usual.equals(cold)
    assert "Forecast columns count at every lead" in results[0].weather


def test_recorded_weather_is_known_fifteen_days_ahead_and_a_far_question_costs_only_itself():
    start, asked = 1_700_002_800, []
    seconds = start + 3600.0 * np.arange(600)
    station = Station.of(issues_ahead("s", seconds, {"temperature": np.arange(600) / 20}))
    weather = Prefetched(SimpleNamespace(values=lambda *question: asked.append(question) or station.values(*question)))
    for hour in range(1, 169):
        assert weather.values("temperature", start + 3600 * (hour - 1), start + 3600 * hour)[0] == (hour - 1) / 20
        assert weather.values("temperature", start + 3600 * (hour + 359), start + 3600 * hour)[0] == (hour + 359) / 20
    assert len(asked) == 2 * 168


def test_the_report_charts_and_calibrates_intervals(run):
    meter, rows = content_of(run.report.read_text())["meters"][0], with_loads(run, "next-interval")
    packed, shown = meter["curves"]["intervals"], meter["products"]["next-interval"]
    is_read = [load is not None for load in packed["actual"]]
    drawn = np.array([packed["actual"], packed["next-interval"]["forecast"]], float).T[is_read] * packed["step"]
    np.testing.assert_allclose(drawn, rows[["load", "forecast"]], atol=0.051)
    assert shown["further_tails"][0]["observed"] == pytest.approx(100 * (rows.load < rows.p01).mean(), abs=0.0051)
    assert len(meter["curves"]["week-ahead"]["forecast"]) == len(of(run.rows, "week-ahead"))


def test_in_a_narrow_browser_every_product_opens_on_the_same_day(run):
    with chromium() as browser:
        page, troubles = browser.new_page(viewport={"width": 390, "height": 1200}), []
        page.on("pageerror", lambda trouble: troubles.append(trouble))
        page.goto(run.report.as_uri())
        page.get_by_role("button", name="Day", exact=True).click()
        page.get_by_label("First day shown").fill("2024-10-26")
        for product in ("week-ahead", "next-interval", "9-days-ahead", "day-ahead-hours"):
            page.get_by_role("link", name=product, exact=True).click()
            expect(page.locator("header")).to_contain_text(f"Product: {product}")
            expect(page.locator("#timeline .span")).to_have_text("Sat 26 Oct 2024 to Sat 26 Oct 2024")
            expect(page.locator("#calibration table")).to_contain_text("Above p97.5")
            assert page.evaluate("document.documentElement.scrollWidth") == 390
    assert not troubles
