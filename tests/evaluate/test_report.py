import base64
import contextlib
import gzip
import io
import json
import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

from stream_app.cli.backtest import command
from stream_app.config.meter import MeterSettings
from stream_app.evaluate.backtest import backtest
from stream_app.evaluate.report import curves
from stream_app.evaluate.report.page import report_page
from stream_app.meter.forecast import Forecast
from stream_app.meter.step import take
from stream_app.meter.weather import NO_WEATHER
from tests.browsing import chromium
from tests.cli.invoking import write_csv
from tests.meter.feeding import hourly, new_meter, only
from tests.models.driving import city

MARKUP = "</script><img src=x onerror=alert(1)>"
ZONE, START, HOLIDAY = "Europe/Berlin", "2024-10-14T00:00Z", "2024-11-01"
SPIKES = [300, 400]


def content_of(page):
    return json.loads(gzip.decompress(base64.b64decode(re.search(r'id="content"[^>]*>([^<]*)', page)[1])))


def run_backtest(file, *flags):
    settings = ["--profile", "light", "--timezone", ZONE, "--holidays", "DE-BY", "--unit", "kW", "--from", "2024-10-24"]
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        command.main([str(file), *settings, *map(str, flags)], standalone_mode=False)
    return printed.getvalue()


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Two meters through a clock change and a holiday: one with two spikes, and one that exports and has a gap."""
    folder, loads = tmp_path_factory.mktemp("report"), city(480)
    loads[SPIKES] *= 9
    spiky, exporting = hourly(loads, START, MARKUP), hourly(city(480, seed=1) - 90, START, "solar")
    del exporting[350:356]
    file, out, report = write_csv(folder / "in.csv", spiky + exporting), folder / "out.csv", folder / "report.html"
    printed = run_backtest(file, "--out", out, "--report", report)
    sound = {(r.meter, r.timestamp): r.load for i, r in enumerate(spiky + exporting) if i not in SPIKES}
    rows = pd.read_csv(out, parse_dates=["timestamp"])
    rows["actual"] = [sound.get(key, np.nan) for key in zip(rows.meter, rows.timestamp, strict=True)]
    rows["local"] = rows.timestamp.dt.tz_convert(ZONE).dt.tz_localize(None)
    content = content_of(report.read_text())
    subjects = {None: content["summary"], **{meter["id"]: meter for meter in content["meters"]}}
    return SimpleNamespace(file=file, out=out, report=report, printed=printed, rows=rows, subjects=subjects)


def scored(run, meter, product):
    rows = run.rows[run.rows["product"] == product].dropna()
    return rows[rows.meter == meter] if meter else rows


def relative_error(rows):
    return 100 * (rows.forecast - rows.actual).abs().sum() / rows.actual.abs().sum()


def as_shown(value):
    return pytest.approx(value, abs=0.0051)


@pytest.mark.parametrize("product", ["next-hour", "day-ahead"])
@pytest.mark.parametrize("meter", [MARKUP, "solar", None])
def test_the_figures_agree_with_the_rows(run, meter, product):
    rows, shown = scored(run, meter, product), run.subjects[meter]["products"][product]
    days = rows.local.dt.strftime("%Y-%m-%d")
    labels = {
        "hour": rows.local.dt.strftime("%H"),
        "day_type": rows.local.dt.day_name().str[:3].mask(days == HOLIDAY, "Holiday"),
        "month": days.str[:7],
        "worst": days,
    }
    worst = list((rows.forecast - rows.actual).abs().groupby(days).sum().nlargest(10).index)
    assert [row["label"] for row in shown["worst"]] == worst
    for name, label in labels.items():
        assert name == "worst" or {row["label"] for row in shown[name]} == set(label)
        for row in shown[name]:
            own = rows[label == row["label"]]
            bias = 100 * (own.forecast - own.actual).sum() / own.actual.abs().sum()
            expected = [len(own), relative_error(own), bias, 100 * own.actual.between(own.p05, own.p95).mean()]
            assert [row["hours"], row["error"], row["bias"], row["cover"]] == as_shown(expected)
    beyond = [rows.actual < rows.p05, rows.actual < rows.p10, rows.actual > rows.p90, rows.actual > rows.p95]
    assert list(shown["tails"].values()) == as_shown([100 * hours.mean() for hours in beyond])
    assert shown["models"][0]["relative_error"] == as_shown(relative_error(rows))
    assert run.subjects[meter]["horizon"]["blend"][0] == as_shown(relative_error(scored(run, meter, "next-hour")))


@pytest.mark.parametrize("product", ["next-hour", "day-ahead"])
def test_the_chart_has_every_row_in_local_time(run, product):
    rows, packed = run.rows.query("meter == 'solar' and product == @product"), run.subjects["solar"]["curves"]
    assert list(pd.to_datetime(np.cumsum(packed["minutes"]), unit="m")) == list(rows.local)
    forecast = np.array(packed[product]["forecast"])
    drawn = np.array([packed["actual"], forecast, forecast + packed[product]["p05"]], float).T * packed["step"]
    np.testing.assert_allclose(drawn, rows[["actual", "forecast", "p05"]], atol=0.0051)


def test_screened_hours_are_counted_and_gaps_are_not(run):
    assert {meter: subject["screened"] for meter, subject in run.subjects.items()} == {None: 2, MARKUP: 2, "solar": 0}
    # Under the first meter's scores and under the pooled ones.
    assert re.findall(r"Not scored: (\d+) hours", run.printed) == ["2", "2"]


def test_asking_for_a_report_changes_no_other_output(run, tmp_path):
    assert run_backtest(run.file, "--out", tmp_path / "out.csv") == run.printed
    assert (tmp_path / "out.csv").read_bytes() == run.out.read_bytes()


def light_backtest(readings, first):
    score_from = int(readings[first].timestamp.timestamp())
    return backtest("m", MeterSettings(profile="light"), readings, NO_WEATHER, score_from, detailed=True)


def test_every_horizon_is_scored_from_every_issue_time():
    loads, meter = city(160), new_meter(profile="light")
    readings = hourly(loads)
    outputs = [each for r in readings for each in take(meter, r, r.timestamp.timestamp() + 3600, NO_WEATHER)]
    results = [result for output in outputs for result in output]
    # Row i is issued once loads[i] is known.
    issued = np.array([forecast.rows()[:, 0] for forecast in only(Forecast, results)])
    expected = [100 * abs(issued[99 - k : 159 - k, k] - loads[100:]).sum() / loads[100:].sum() for k in range(48)]
    content = content_of(report_page([light_backtest(readings, 100)], [], ""))
    assert content["meters"][0]["horizon"]["blend"] == as_shown(expected)


def test_a_large_fleet_is_charted_around_the_worst_day_and_scored_whole(monkeypatch):
    loads = city(400)
    loads[192:216] *= 1.1
    monkeypatch.setattr(curves, "CHARTED_HOURS", 100)
    meter = content_of(report_page([light_backtest(hourly(loads), 96)], [], ""))["meters"][0]
    shown, times = meter["products"]["day-ahead"], pd.to_datetime(np.cumsum(meter["curves"]["minutes"]), unit="m")
    assert (len(times), meter["curves"]["is_whole"], shown["models"][0]["hours"]) == (168, False, 304)
    assert (times.strftime("%Y-%m-%d") == shown["worst"][0]["label"]).sum() == 24


def test_a_meter_of_a_few_hours_at_zero_gets_a_report():
    products = content_of(report_page([light_backtest(hourly([0] * 5), 1)], [], ""))["meters"][0]["products"]
    assert products["day-ahead"] is None
    assert [(row["hours"], row["error"]) for row in products["next-hour"]["month"]] == [(4, None)]


def test_in_a_browser_an_id_stays_text_the_chart_zooms_and_nothing_is_fetched(run):
    with chromium() as browser:
        page = browser.new_page(timezone_id="America/Los_Angeles", viewport={"width": 390, "height": 1200})
        requests, troubles = [], []
        page.on("request", lambda request: requests.append(request.url))
        for event in ("pageerror", "console", "dialog"):
            page.on(event, lambda trouble: troubles.append(trouble))
        page.goto(run.report.as_uri())
        page.get_by_role("link", name=MARKUP).click()
        expect(page.locator("h1")).to_have_text(MARKUP)
        expect(page.locator("img")).to_have_count(0)
        expect(page.locator("header")).to_contain_text(re.compile("no temperatures.*Not scored: 2 hours"))
        page.get_by_role("link", name="next-hour").click()
        error = relative_error(scored(run, MARKUP, "next-hour"))
        expect(page.locator(".tiles dd").first).to_have_text(f"{error:.2f}%")
        chart, span = page.locator("#timeline .plot"), page.locator("#timeline .span")
        chart.dblclick()
        expect(span).to_have_text("Thu 24 Oct 2024 to Sun 3 Nov 2024")
        chart.drag_to(chart, source_position={"x": 10, "y": 200}, target_position={"x": 90, "y": 200})
        expect(span).to_have_text("Thu 24 Oct 2024 to Fri 25 Oct 2024")
        assert page.evaluate("document.documentElement.scrollWidth") == 390
    assert (requests, troubles) == ([run.report.as_uri()], [])
