"""`loadstream forecast`."""

import functools
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import click
import msgspec

from stream_app.cli.fleet import for_each_meter, report_notices, tell
from stream_app.cli.options import FILE, METER, with_settings
from stream_app.cli.outputs import check_outputs, print_lines
from stream_app.config.meter import MeterSettings
from stream_app.config.settings import Settings
from stream_app.errors import InvalidInputError
from stream_app.evaluate.fetched import NOT_FETCHED, FetchedWeather, failure_lines, fetch_for_meters, is_credited
from stream_app.evaluate.group_backtest import settings_of_group
from stream_app.evaluate.last_forecasts import COLUMNS, OF_GROUPS, LastForecasts
from stream_app.evaluate.learning import Notice, learn, uneven_ends
from stream_app.evaluate.trails import LEARNING_SECONDS, Trail, TrailKeeper, ending_in, last_totals, members_of
from stream_app.evaluate.weather_ahead import WeatherAhead
from stream_app.fetching import CREDIT
from stream_app.files.coming_weather import check_coming_weather, hours_for, read_coming_weather
from stream_app.files.reader import read_readings
from stream_app.files.table import ReadingTable
from stream_app.messages.text import csv_line, terminal_text
from stream_app.messages.weather import WeatherHour
from stream_app.meter.clock import clock_of
from stream_app.meter.columns import further_columns
from stream_app.meter.explanation import Explanation
from stream_app.meter.meter import Meter
from stream_app.meter.products import Product


class Outcome(NamedTuple):
    """One meter's. It has no products if it has no complete hour."""

    products: list[Product]
    explanation: Explanation | None
    notices: list[Notice]
    doubts: list[str]
    trail: Trail


@click.command("forecast")
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=click.Path(path_type=Path, allow_dash=True))
@click.option("--json", "as_json", is_flag=True, help="Print the messages of every product, one to a line.")
@click.option("--explain", "is_explained", is_flag=True, help="Add the parts that each hour's forecast is made of.")
@click.option(
    "--weather-forecast",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="The coming weather and inputs, as a table such as timestamp,temperature,irradiance[,station].",
)
@with_settings(*FILE, *METER, "group", "weather_key_file")
def command(
    files: Sequence[Path], as_json: bool, is_explained: bool, weather_forecast: Path | None, settings: Settings
) -> None:
    """Learn from FILE, and print each meter's forecast to the end of the next local day as CSV.

    With --resolution the rows are intervals, and with --days they go on in hours to the end of that day.

    The coming weather is that of --weather-forecast, of FILE's last rows if they have no load, or of --weather-source.
    """
    check_outputs({}, [*files, weather_forecast], settings)
    table = read_readings(files, settings)
    groups = members_of(settings, table.meters)
    coming = read_coming_weather(weather_forecast, settings) if weather_forecast else {}
    if weather_forecast:
        for problem in check_coming_weather(table.by_meter(), settings, coming):
            tell(problem)
    given = {meter: hours_for(meter, settings.for_meter(meter), coming) for meter in table.meters}
    fetched = dict.fromkeys(table.meters, NOT_FETCHED) | fetch_for_meters(table.by_meter(), settings, "coming", tell)
    for line in failure_lines(fetched):
        tell(f"{line}. Forecasting without it")
    is_member = {meter: bool(settings.groups_of(meter)) for meter in table.meters}
    job = functools.partial(_learn, is_explained=is_explained)
    outcomes = for_each_meter(job, table, settings, given, fetched, is_member)
    trails: dict[str, Trail] = {}
    own_settings = {meter: settings.for_meter(meter) for meter in table.meters}
    forecasts: list[LastForecasts] = []
    explanations: dict[str, Explanation] = {}
    for meter, (products, explanation, notices, doubts, trails[meter]) in zip(table.meters, outcomes, strict=True):
        report_notices(meter, notices)
        for line in doubts:
            tell(line)
        if explanation:
            explanations[meter] = explanation
        if products:
            forecasts.append(LastForecasts.of(meter, products))
            click.echo("\n".join(_summary(forecasts[-1], own_settings[meter])), err=True)
        else:
            click.echo(f"{meter!r} has no complete hour to forecast from", err=True)
    if not forecasts:
        raise InvalidInputError("no meter has a usable hour of readings")
    for line in uneven_ends([own.next_day for own in forecasts]):
        click.echo(line, err=True)
    for name, members in groups.items():
        totals, alerts = last_totals(name, settings, {meter: trails[meter] for meter in members})
        report_notices(name, alerts)
        own_settings[name] = settings_of_group(name, settings, [own_settings[meter] for meter in members])
        forecasts.append(totals)
        click.echo("\n".join(_summary(totals, own_settings[name])), err=True)
    if is_credited(fetched):
        tell(CREDIT)
    if as_json:
        lines = [*(message for own in forecasts for message in own if message), *explanations.values()]
        sys.stdout.buffer.write(msgspec.json.Encoder().encode_lines(lines))
        return
    # Meters may have different inputs.
    parts = sorted(dict.fromkeys(part for each in explanations.values() for part in each.parts), key="recent".__eq__)
    further = further_columns(own_settings[own.next_day.meter] for own in forecasts) + [*OF_GROUPS] * bool(groups)
    print_lines([csv_line(("timestamp", *COLUMNS, *parts, *further))])
    for own in forecasts:
        meter = own.next_day.meter
        print_lines(list(_csv_lines(own, own_settings[meter], explanations.get(meter), parts, further)))


def _csv_lines(
    forecasts: LastForecasts,
    settings: MeterSettings,
    explanation: Explanation | None,
    parts: list[str],
    further: list[str],
) -> Iterator[str]:
    zone, rows = clock_of(settings.timezone).zone, forecasts.rows()
    for each, own in zip(rows, forecasts.parts(explanation) if explanation else [None] * len(rows), strict=True):
        explained = [own.get(part, 0.0) if own else None for part in parts]
        cells = (*map(each.cell, COLUMNS), *explained, *map(each.cell, further))
        yield csv_line((each.row.timestamp.astimezone(zone).isoformat(), *("" if it is None else it for it in cells)))


def _learn(
    table: ReadingTable,
    settings: MeterSettings,
    given: list[WeatherHour],
    fetched: FetchedWeather,
    is_member: bool,
    is_explained: bool,
) -> Outcome:
    meter = Meter(table.meters[0], settings)
    ahead = WeatherAhead(table, meter.clock, given, fetched)
    keeper = TrailKeeper(meter, table.seconds[-1] - LEARNING_SECONDS) if is_member else None
    notices = learn(meter, ahead.table.with_thin_hours(), ahead.weather, keeper)
    doubts, now = list(ahead.doubts(settings.own_inputs)), time.time()
    if not meter.latest:
        return Outcome([], None, notices, doubts, [])
    products, explanation = ahead.products(meter, now), ahead.explanation(meter, now) if is_explained else None
    trail = ending_in(keeper.trail, meter.id, settings, products) if keeper else []
    return Outcome(products, explanation, notices, doubts, trail)


def _summary(forecasts: LastForecasts, settings: MeterSettings) -> Iterator[str]:
    """A line for each day. The warnings stand on the first."""
    message = forecasts.next_day
    unit = f" {terminal_text(message.unit)}" if message.unit else ""
    doubts = f" (warnings: {', '.join(message.warnings)})" if message.warnings else ""
    for day in forecasts.days:
        holiday = f" ({terminal_text(day.holiday)})" if day.holiday else ""
        peak_at = day.peak_at.astimezone(clock_of(settings.timezone).zone)
        band = f" (90%: {day.energy_p05:,} to {day.energy_p95:,})" if message.members else ""
        yield (
            f"{terminal_text(message.meter)}: on {day.date}{holiday}, a peak of {day.peak:,}{unit} at {peak_at:%H:%M}"
            f" {settings.timezone} and {day.energy:,}{unit + 'h' if unit else ''} of energy{band}{doubts}"
        )
        doubts = ""
