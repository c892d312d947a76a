"""`loadstream outlook`."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from models.gmdh.outlook import SCORED_PERIODS
from stream_app.cli.options import with_settings
from stream_app.config.settings import Settings
from stream_app.evaluate.outlook import doubts_of, outlook_report
from stream_app.files.outlook_table import read_periods
from stream_app.messages.text import terminal_text


@click.command("outlook")
@click.argument("file", type=click.Path(path_type=Path, allow_dash=True))
@click.option("--target", "--column", metavar="NAME", help="The column to forecast. By default the second.")
@click.option(
    "--walk",
    type=click.IntRange(min=1),
    default=SCORED_PERIODS,
    show_default=True,
    metavar="N",
    help="Measure the error on this many of the latest periods.",
)
@click.option("--published", is_flag=True, help="Use the paper's form: levels, least squares, a one-point check.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object, with every trial of the studies.")
@with_settings("decimal", "encoding", "sheet")
def command(file: Path, target: str | None, walk: int, published: bool, as_json: bool, settings: Settings) -> None:
    """Forecast a quarterly or monthly table from its drivers, by GMDH.

    FILE has the period (2024Q1 or 2024-01), the target, and a column for each driver. End it with a row for each
    period to forecast, with its drivers filled in and its target empty.
    """
    table = read_periods(file, target, settings.files)
    report = outlook_report(table, walk, published, digits=17 if as_json else 4)
    for doubt in doubts_of(report):
        click.echo(doubt, err=True)
    click.echo(json.dumps(report, indent=2) if as_json else "\n".join(map(terminal_text, _lines(report))))


def _lines(report: dict[str, Any]) -> Iterator[str]:
    walk = report["walk_forward"]
    yield f"Forecast of {report['target']}"
    for row in report["forecast"]:
        yield f"  {row['period']:8}{_figure(row['forecast'])}"
    yield ""
    yield "Walking forward one period at a time, with its drivers known"
    yield f"  {'':8}{'actual':>14}{'GMDH':>14}{'baseline':>14}"
    for row in walk["periods"]:
        yield f"  {row['period']:8}" + "".join(_figure(row[key]) for key in ("actual", "forecast", "baseline"))
    yield f"  {'MAPE':22}{walk['mape']:13.2f}%{walk['baseline_mape']:13.2f}%"
    yield "  The baseline is the same period a year before, times the latest year-on-year growth."
    yield ""
    yield f"{'Fitted on':19}{' to '.join(report['fitted_on'])} (window {report['window']}, age {report['age']})"
    for title, key in (
        ("Drivers kept", "drivers"),
        ("Drivers dropped", "drivers_dropped"),
        ("In the polynomial", "drivers_used"),
    ):
        yield f"{title:19}{', '.join(report[key]) or 'none'}"
    yield ""
    yield "Polynomial"
    yield from (f"  {line}" for line in report["polynomial"])
    if report["form"] == "default":
        yield "  A surprise is the step from the period before, less the usual step at that time of year."


def _figure(value: float) -> str:
    return f"{value:14,.0f}" if 1e4 <= abs(value) < 1e10 else f"{value:14,.5g}"
