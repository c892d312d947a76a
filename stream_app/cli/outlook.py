"""`loadstream outlook`."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from models.gmdh import FitError, Outlook, outlook
from models.gmdh.outlook import SCORED_PERIODS, mape
from models.gmdh.polynomial import equations
from models.gmdh.studies import Design
from stream_app.cli.options import with_settings
from stream_app.config.settings import Settings
from stream_app.errors import InvalidInputError
from stream_app.files.periods import PeriodTable, read_periods
from stream_app.files.text import terminal_text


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
    try:
        result = outlook(table.history, scored=walk, published=published)
    except FitError as error:
        raise InvalidInputError(str(error)) from None
    report = _report(table, result, published, digits=17 if as_json else 4)
    if report["drivers_assumed"]:
        assumed = "repeat last year's" if published else "take their usual seasonal step"
        period = report["forecast"][0]["period"]
        click.echo(f"The drivers of {period} are assumed to {assumed}; give them in a row with no target", err=True)
    if report["walk_forward"]["mape"] > report["walk_forward"]["baseline_mape"] + 0.005:
        click.echo("The baseline did better on this table's latest periods; treat the forecast with care", err=True)
    click.echo(json.dumps(report, indent=2) if as_json else "\n".join(map(terminal_text, _lines(report))))


def _report(table: PeriodTable, result: Outlook, published: bool, digits: int) -> dict[str, Any]:
    def described(design: Design) -> dict[str, Any]:
        return {"window": design.window, "age": design.age, "drivers": [table.drivers[i] for i in design.drivers]}

    fit, walk, known = result.fit, result.walk, len(table.history.demand)
    return {
        "schema": 1,
        "target": table.target,
        "form": "published" if published else "default",
        "forecast": [{"period": table.label(at), "forecast": value} for at, value in enumerate(fit.forecasts, known)],
        "drivers_assumed": bool(table.drivers) and len(table.history.drivers) == known,
        "walk_forward": {
            "mape": mape(walk.forecast, walk.actual),
            "baseline_mape": mape(walk.baseline, walk.actual),
            "periods": [
                {"period": table.label(at), "actual": actual, "forecast": forecast, "baseline": baseline}
                for at, actual, forecast, baseline in zip(
                    walk.periods, walk.actual, walk.forecast, walk.baseline, strict=True
                )
            ],
        },
        **described(result.design),
        "drivers_dropped": [name for i, name in enumerate(table.drivers) if i not in result.design.drivers],
        "drivers_used": [table.drivers[i] for i in fit.drivers_used()],
        "fitted_on": [table.label(fit.periods[0]), table.label(fit.periods[-1])],
        "studies": [{"study": one.study, **described(one.design), "mape": one.mape} for one in result.trials],
        "polynomial": equations(fit, table.target, table.drivers, digits),
    }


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
