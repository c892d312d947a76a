import subprocess

import numpy as np
import pandas as pd
import pytest

from stream_app.messages.outgoing import NextDay
from tests.cli.invoking import invoke, write_csv
from tests.meter.feeding import feed, hourly, new_meter, only
from tests.models.driving import city
from tests.running import COMMAND, ROOT

ZONE = "Europe/Berlin"
VALUES = ["forecast", "p05", "p10", "p90", "p95"]


def backtest(capsys, tmp_path, readings, *flags):
    file, out = write_csv(tmp_path / "in.csv", readings), tmp_path / "out.csv"
    run = invoke(capsys, "backtest", file, "--timezone", ZONE, "--from", "2024-10-24", "--out", out, *flags)
    assert run.code == 0, run.err
    return run, pd.read_csv(out, parse_dates=["issued_at", "timestamp"])


def october(loads=None, **more):
    return hourly(city(720) if loads is None else loads, "2024-10-01T00:00Z", **more)


def test_every_hour_has_one_row_for_each_product_through_a_gap_and_a_clock_change(capsys, tmp_path):
    readings = october()
    del readings[560:600]
    _, rows = backtest(capsys, tmp_path, readings)
    assert list(rows) == ["meter", "product", "issued_at", "timestamp", *VALUES, "mean"]
    hours = pd.date_range("2024-10-23T22:00Z", readings[-1].timestamp, freq="h")
    next_hour, day_ahead = (rows[rows["product"] == product] for product in ("next-hour", "day-ahead"))
    assert list(next_hour.timestamp) == list(next_hour.issued_at) == list(day_ahead.timestamp) == list(hours)
    issued, target = (
        day_ahead[column].dt.tz_convert(ZONE).dt.tz_localize(None) for column in ("issued_at", "timestamp")
    )
    assert (target.dt.normalize() - issued == pd.Timedelta(hours=14)).all()
    assert np.isfinite(rows[VALUES]).all(axis=None)


def test_the_rows_are_what_the_service_publishes(capsys, tmp_path):
    readings = october(temperatures=city(720, seed=2) / 9)
    _, rows = backtest(capsys, tmp_path, readings)
    days = only(NextDay, feed(new_meter(timezone=ZONE), readings))
    published = {(day.issued_at, row.timestamp): row for day in days for row in day.hours}
    expected = [
        [getattr(published[key], v) for v in VALUES] for key in zip(rows.issued_at, rows.timestamp, strict=True)
    ]
    assert rows[VALUES].to_numpy().tolist() == expected


@pytest.mark.parametrize("changed", ["loads", "temperatures"])
def test_a_forecast_does_not_see_later_readings(capsys, tmp_path, changed):
    series = {"loads": city(720), "temperatures": city(720, seed=2) / 9}
    _, before = backtest(capsys, tmp_path, october(**series))
    series[changed][632:] *= 1.5
    _, after = backtest(capsys, tmp_path, october(**series))
    known = before.issued_at <= october()[632].timestamp
    assert before[known].equals(after[known])
    assert not before[~known].equals(after[~known])


def test_prints_scores_that_agree_with_the_rows(capsys, tmp_path):
    readings = october(temperatures=city(720, seed=2) / 9)
    run, rows = backtest(capsys, tmp_path, readings, "--weather", "actual")
    assert "perfect weather forecast" in run.out
    assert "Not scored" not in run.out
    rows = rows[rows["product"] == "day-ahead"]
    actual = rows.timestamp.map({reading.timestamp: reading.load for reading in readings})
    error = rows.forecast - actual
    losses = [
        np.where(actual > rows[f"p{p:02}"], p, p - 100) * (actual - rows[f"p{p:02}"]) / 100 for p in (5, 10, 90, 95)
    ]
    lines = {tuple(line.split()[:2]): line.split()[2:] for line in run.out.splitlines()}
    hours, mape, relative, _, rmse, bias, pinball, cover, _ = map(float, lines["day-ahead", "blend"])
    expected = [
        len(rows),
        100 * (error.abs() / actual).mean(),
        100 * error.abs().sum() / actual.sum(),
        np.sqrt((error**2).mean()),
        error.mean(),
        np.mean(losses),
        100 * actual.between(rows.p05, rows.p95).mean(),
    ]
    assert [hours, mape, relative, rmse, bias, pinball, cover] == pytest.approx(expected, rel=5e-3)
    assert lines["day-ahead", "naive"][3] == "1.000"


def test_an_id_that_looks_like_a_formula_stays_text(capsys, tmp_path):
    _, rows = backtest(capsys, tmp_path, october(meter="=1+1"), "--model", "naive")
    assert set(rows.meter) == {"'=1+1"}


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--from", "2030-01-01"], "earlier --from"),
        (["--from", "soon"], "--from"),
        (["--model", "prophet"], "unknown model"),
        (["--out", "nowhere/out.csv"], "no folder"),
        (["--report", "nowhere/report.html"], "no folder"),
        (["--out", "both", "--report", "both"], "would overwrite"),
        (["absent.csv"], "absent.csv"),
    ],
)
def test_a_mistake_gets_one_line(capsys, tmp_path, flags, cause):
    run = invoke(capsys, "backtest", write_csv(tmp_path / "in.csv", october()[:30]), *flags)
    assert run.code != 0
    assert run.out == ""
    assert cause in run.err.splitlines()[-1]
    assert "Traceback" not in run.err


def test_the_files_are_written_even_if_nobody_reads_the_scores(tmp_path):
    file, out, report = write_csv(tmp_path / "in.csv", october()), tmp_path / "out.csv", tmp_path / "report.html"
    arguments = [*COMMAND, "backtest", file, "--model", "naive", "--out", out, "--report", report]
    with subprocess.Popen(arguments, cwd=ROOT, stdout=subprocess.PIPE) as process:
        process.stdout.close()
    assert out.stat().st_size
    assert report.read_text().rstrip().endswith("</html>")
