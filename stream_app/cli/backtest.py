"""`loadstream backtest`."""

import csv
import datetime as dt
import functools
import io
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import click
import numpy as np
import pandas as pd

from models.intervals import COLUMNS
from stream_app.cli.fleet import for_each_meter, report_notices
from stream_app.cli.lines import print_table
from stream_app.cli.options import FILE, METER, with_settings
from stream_app.config.meter import MeterSettings
from stream_app.config.settings import Settings
from stream_app.errors import InvalidInputError, LoadstreamError
from stream_app.evaluate.backtest import Backtest, backtest, without_temperatures
from stream_app.evaluate.metrics import scores
from stream_app.evaluate.report.page import report_page
from stream_app.files.reader import read_readings
from stream_app.files.table import ReadingTable
from stream_app.files.text import csv_text, terminal_text
from stream_app.meter.clock import clock_of
from stream_app.meter.station import Station, perfect_forecast
from stream_app.meter.weather import NO_WEATHER, Weather

WEATHER_NOTES = {
    "actual": "recorded temperatures stand in for a perfect weather forecast, so live errors will be higher",
    "past": "only temperatures recorded by each issue time are used",
    "none": "no temperatures are used",
}
# Above this many meters, only the pooled scores are printed.
METERS_SHOWN = 10
HEADINGS = ("hours", "MAPE %", "rel. error %", "vs naive", "RMSE", "bias", "pinball", "90% cover", "peak error %")
FORMATS = (",d", ".3f", ".3f", ".3f", ".5g", ".3g", ".4g", ".1f", ".2f")


@click.command("backtest")
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=click.Path(path_type=Path, allow_dash=True))
@click.option(
    "--from",
    "first_day",
    type=click.DateTime(["%Y-%m-%d"]),
    help="First local day to score; earlier rows are history.  [default: a third of the way in, at most a year]",
)
@click.option(
    "--weather",
    type=click.Choice(list(WEATHER_NOTES)),
    default="past",
    show_default=True,
    help="actual: recorded temperatures stand in for a perfect forecast. past: only those known at the issue time.",
)
@click.option("--out", type=click.Path(path_type=Path, dir_okay=False), help="Write every scored forecast as CSV.")
@click.option(
    "--report",
    metavar="HTML",
    type=click.Path(path_type=Path, dir_okay=False),
    help="Write charts and scores as one self-contained web page.",
)
@with_settings(*FILE, *METER)
def command(
    files: Sequence[Path],
    first_day: dt.datetime | None,
    weather: str,
    out: Path | None,
    report: Path | None,
    settings: Settings,
) -> None:
    """Score the forecasts that the service would have published for FILE.

    next-hour is issued at the start of each hour, and day-ahead at 10:00 local time on the day before.
    """
    for path in filter(None, (out, report)):
        if not path.parent.is_dir():
            raise LoadstreamError(f"cannot write {path}: there is no folder {path.parent}")
    if report and report.resolve() in [path.resolve() for path in (*files, out) if path]:
        raise LoadstreamError(f"the report would overwrite {report}; give --report a file of its own")
    table = read_readings(files, settings)
    job = functools.partial(_backtest_meter, first_day=first_day, weather=weather, detailed=report is not None)
    results = list(for_each_meter(job, table, settings))
    for result in results:
        report_notices(result.meter, result.notices)
    scored = [result for result in results if result.forecasts.actual.notna().any()]
    if not scored:
        last = dt.datetime.fromtimestamp(table.seconds[-1], dt.UTC)
        raise InvalidInputError(f"nothing to score: the readings end on {last:%Y-%m-%d}; give an earlier --from")
    for result in results:
        _warn_of_unscored(result)
    if out:
        _write(scored, out)
    has_temperatures = np.isfinite(table.temperature).any()
    weather_note = WEATHER_NOTES[weather] if has_temperatures else "the file has no temperatures"
    if report:
        _write_report(report_page(scored, [file.name for file in files], weather_note), report)
    click.echo(f"Weather: {weather_note}.")
    for result in scored if len(scored) <= METERS_SHOWN else ():
        _print_scores(terminal_text(result.meter), [result])
        _print_weights(result)
    if len(scored) > 1:
        _print_scores(f"All {len(scored):,} meters", scored)


def _backtest_meter(
    table: ReadingTable, settings: MeterSettings, first_day: dt.datetime | None, weather: str, detailed: bool
) -> Backtest:
    clock, first, last = clock_of(settings.timezone), int(table.seconds[0]), int(table.seconds[-1])
    if first_day is None:
        learning = min(max(dt.timedelta(seconds=last - first) / 3, dt.timedelta(days=2)), dt.timedelta(days=366))
        first_day = dt.datetime.fromtimestamp(first, clock.zone) + learning
    score_from = int(dt.datetime.combine(first_day.date(), dt.time(), clock.zone).timestamp())
    known: Weather = NO_WEATHER
    if weather == "actual" and np.isfinite(table.temperature).any():
        known = Station.of(perfect_forecast(table.meters[0], table.seconds, table.temperature))
    readings = without_temperatures(table) if weather == "none" else iter(table)
    return backtest(table.meters[0], settings, readings, known, score_from, detailed)


def _warn_of_unscored(result: Backtest) -> None:
    hours = result.forecasts["product"].value_counts()
    if hours.empty:
        click.echo(f"{result.meter!r} has no readings in the scored span", err=True)
    elif missing := hours["next-hour"] - hours.get("day-ahead", 0):
        click.echo(f"{result.meter!r}: {missing} hours come too soon after its first reading for day-ahead", err=True)


def _write(results: Sequence[Backtest], path: Path) -> None:
    try:
        with path.open("w", encoding="utf-8", newline="") as file:
            file.write(",".join(("meter", "product", "issued_at", "timestamp", *COLUMNS)) + "\n")
            for result in results:
                file.writelines(_csv_lines(result))
    except OSError as error:
        raise LoadstreamError(f"cannot write {path}: {error.strerror}") from None


def _csv_lines(result: Backtest) -> Iterator[str]:
    """Only the meter's id can need quotes."""
    frame, meter = result.forecasts, io.StringIO()
    csv.writer(meter, lineterminator="\n").writerow([csv_text(result.meter)])
    order = np.lexsort((frame.timestamp, frame["product"] == "day-ahead"))
    moments = frame[["issued_at", "timestamp"]].to_numpy(np.int64)[order]
    distinct, places = np.unique(moments, return_inverse=True)
    stamps = np.datetime_as_string(distinct.astype("datetime64[s]"), timezone="UTC").astype(object)
    issued, starts = stamps[places.reshape(-1, 2).T].tolist()
    columns = (map(repr, column) for column in result.values[order, 0].T.tolist())
    cells = zip(frame["product"].to_numpy()[order].tolist(), issued, starts, *columns, strict=True)
    cell = meter.getvalue().removesuffix("\n")
    return (f"{cell},{line}\n" for line in map(",".join, cells))


def _write_report(page: str, path: Path) -> None:
    try:
        path.write_text(page, encoding="utf-8", newline="\n")
    except OSError as error:
        raise LoadstreamError(f"cannot write {path}: {error.strerror}") from None
    click.echo(f"The report is in {path}", err=True)


def _print_weights(result: Backtest) -> None:
    if len(result.reports) > 1:
        weights = (f"{each.name} {each.next_hour.weight:.0%}/{each.day_ahead.weight:.0%}" for each in result.reports)
        click.echo(f"Weights at the end, next hour/a day ahead: {', '.join(weights)}")


def _print_scores(title: str, results: Sequence[Backtest]) -> None:
    dates = pd.concat([result.forecasts.date for result in results])
    lines: list[tuple[str, ...]] = [("product", "model", *HEADINGS)]
    for product, model, *figures in scores(results):
        cells = (
            "-" if math.isnan(figure) else format(figure, form) for figure, form in zip(figures, FORMATS, strict=True)
        )
        lines.append((product, model, *cells))
    click.echo(f"\n{title}, {dates.min()} to {dates.max()}")
    print_table(lines, text_columns=2)
    if screened := sum(result.screened_hours for result in results):
        click.echo(
            f"Not scored: {screened:,} {'hour' if screened == 1 else 'hours'} that screening kept from the models. "
            "If the load was real, these scores flatter; --no-screening scores every reading."
        )
