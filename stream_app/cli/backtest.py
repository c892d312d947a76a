"""`loadstream backtest`."""

import datetime as dt
import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import click
import numpy as np
import pandas as pd

from models.spec import COLUMNS, level_of
from stream_app.cli.fleet import for_each_meter, report_notices, tell
from stream_app.cli.lines import counted, print_table
from stream_app.cli.options import FILE, METER, with_settings
from stream_app.cli.outputs import check_outputs, replacing
from stream_app.config.settings import Settings
from stream_app.evaluate.backtest import MeterBacktest
from stream_app.evaluate.metrics import is_lower, scores, shares_beyond
from stream_app.evaluate.products import products_of
from stream_app.evaluate.report.page import report_page
from stream_app.evaluate.tables import GroupPlans, backtest_table, only_scored, screened_line, unscored_lines
from stream_app.evaluate.weather_choice import CHOICES, Choice, prepare_weather
from stream_app.files.reader import read_readings
from stream_app.messages.text import csv_cell, terminal_text
from stream_app.meter.columns import further_columns, further_quantiles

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
    type=click.Choice(CHOICES),
    default="past",
    show_default=True,
    help="past: weather and inputs count only once they are past. forecast: columns such as temperature_forecast, or"
    " fetched archives, are the weather forecast, however far ahead. actual: the record stands in for a perfect one.",
)
@click.option("--out", type=click.Path(path_type=Path, dir_okay=False), help="Write the scored forecasts as CSV.")
@click.option(
    "--report",
    metavar="HTML",
    type=click.Path(path_type=Path, dir_okay=False),
    help="Write charts and scores as one self-contained web page.",
)
@with_settings(*FILE, "compare", *METER, "group", "weather_key_file")
def command(
    files: Sequence[Path],
    first_day: dt.datetime | None,
    weather: Choice,
    out: Path | None,
    report: Path | None,
    settings: Settings,
) -> None:
    """Score the forecasts that the service would have published for FILE.

    next-hour is issued at the start of each hour, and day-ahead at the --gate on the day before. With
    --resolution, day-ahead is made of intervals, and next-interval is issued at the start of each. With --days 7 or
    more, week-ahead is issued at 10:00 seven days before. With --delay, each knows only the readings that would have
    come by then.
    """
    check_outputs({"--out": out, "--report": report}, files, settings)
    table = read_readings(files, settings)
    day = first_day.date() if first_day else None
    groups, compare = GroupPlans(table.by_meter(), settings, day), settings.files.compare
    prepared = prepare_weather(table.by_meter, settings, weather, tell)
    job = functools.partial(backtest_table, first_day=day, weather=weather, compare=compare, detailed=bool(report))
    results = list(for_each_meter(job, table, settings, prepared.fetched, groups.trail_from))
    results += groups.backtests(results)
    for result in results:
        report_notices(result.meter, result.notices)
    scored = only_scored(results, table)
    for line in unscored_lines(results):
        click.echo(line, err=True)
    if out:
        further = further_columns(result.settings for result in scored)
        header = ",".join(("meter", "product", "issued_at", "timestamp", *COLUMNS, *further)) + "\n"
        _write(out, itertools.chain([header], *(_csv_lines(result, further) for result in scored)))
    if report:
        _write(report, [report_page(scored, [file.name for file in files], prepared.note)])
        click.echo(f"The report is in {report}", err=True)
    click.echo(f"Weather: {prepared.note}.")
    meters = [result for result in scored if not result.members]
    for result in meters if len(meters) <= METERS_SHOWN else ():
        _print_scores(terminal_text(result.meter), [result])
        _print_weights(result)
    if len(meters) > 1:
        _print_scores(f"All {len(meters):,} meters", meters)
    for result in scored[len(meters) :]:
        _print_scores(f"{terminal_text(result.meter)}, the total of {counted(len(result.members), 'meter')}", [result])


def _write(path: Path, texts: Iterable[str]) -> None:
    with replacing(path) as file:
        file.writelines(map(str.encode, texts))


def _csv_lines(result: MeterBacktest, further: list[str]) -> Iterator[str]:
    """Only the meter's id can need quotes. A column that only other meters have is left empty."""
    for product, (frame, _, values, _) in result.written():
        distinct, places = np.unique(frame[["issued_at", "timestamp"]].to_numpy(np.int64), return_inverse=True)
        stamps = np.datetime_as_string(distinct.astype("datetime64[s]"), timezone="UTC").astype(object)
        issued, starts = stamps[places.reshape(-1, 2).T].tolist()
        columns = [map(repr, column) for column in values[:, 0].T.tolist()]
        more = [map(repr, frame[name].tolist()) if name in frame else [""] * len(frame) for name in further]
        heading = f"{csv_cell(result.meter)},{product}"
        yield from (f"{heading},{line}\n" for line in map(",".join, zip(issued, starts, *columns, *more, strict=True)))


def _print_weights(result: MeterBacktest) -> None:
    if len(result.reports) > 1:
        weights = (f"{each.name} {each.next_hour.weight:.0%}/{each.day_ahead.weight:.0%}" for each in result.reports)
        click.echo(f"Weights at the end, next hour/a day ahead: {', '.join(weights)}")


def _print_scores(title: str, results: Sequence[MeterBacktest]) -> None:
    dates = pd.concat([result.forecasts.date for result in results])
    lines: list[tuple[str, ...]] = [("product", "model", *HEADINGS)]
    for product, model, *figures in scores(results):
        cells = (
            "-" if math.isnan(figure) else format(figure, form) for figure, form in zip(figures, FORMATS, strict=True)
        )
        lines.append((product, model, *cells))
    click.echo(f"\n{title}, {dates.min()} to {dates.max()}")
    print_table(lines, text_columns=2)
    if line := screened_line(results):
        click.echo(line)
    _print_quantiles(results)


def _print_quantiles(results: Sequence[MeterBacktest]) -> None:
    meters = [result.settings for result in results]
    if not (labels := further_quantiles(meters)):
        return
    lines = [("loads beyond, %", *(f"{'below' if is_lower(label) else 'above'} {label}" for label in labels))]
    lines.append(("intended", *(f"{100 * min(level, 1 - level):.2f}" for level in map(level_of, labels))))
    for product in products_of(meters):
        if shares := shares_beyond(results, product):
            lines.append((product, *(f"{shares[label]:.2f}" if label in shares else "-" for label in labels)))
    click.echo()
    print_table(lines, text_columns=1)
