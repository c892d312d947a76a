"""`loadstream forecast`."""

import functools
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import click
import msgspec

from models.spec import LEADING_COLUMNS
from stream_app.cli.fleet import for_each_meter, report_notices, tell
from stream_app.cli.options import FILE, METER, with_settings
from stream_app.cli.outputs import check_outputs, print_lines
from stream_app.config.meter import MeterSettings
from stream_app.config.settings import Settings
from stream_app.errors import InvalidInputError
from stream_app.evaluate.fetched import NOT_FETCHED, FetchedWeather, failure_lines, fetch_for_meters, is_credited
from stream_app.evaluate.learning import Notice, learn, uneven_ends
from stream_app.evaluate.weather_ahead import WeatherAhead
from stream_app.fetching import CREDIT
from stream_app.files.coming_weather import check_coming_weather, hours_for, read_coming_weather
from stream_app.files.reader import read_readings
from stream_app.files.table import ReadingTable
from stream_app.messages.outgoing import NextDay, NextHour
from stream_app.messages.text import csv_line, terminal_text
from stream_app.messages.weather import WeatherHour
from stream_app.meter.clock import clock_of
from stream_app.meter.explanation import Explanation, explain
from stream_app.meter.forecast import messages_of
from stream_app.meter.meter import Meter

Messages = tuple[NextHour, NextDay]


class Outcome(NamedTuple):
    """One meter's. It has no messages if it has no complete hour."""

    messages: Messages | None
    explanation: Explanation | None
    notices: list[Notice]
    doubts: list[str]


@click.command("forecast")
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=click.Path(path_type=Path, allow_dash=True))
@click.option("--json", "as_json", is_flag=True, help="Print the next-hour and next-day messages, one to a line.")
@click.option("--explain", "is_explained", is_flag=True, help="Add the parts that each hour's forecast is made of.")
@click.option(
    "--weather-forecast",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="The coming weather and inputs, as a table such as timestamp,temperature,irradiance[,station].",
)
@with_settings(*FILE, *METER, "weather_key_file")
def command(
    files: Sequence[Path], as_json: bool, is_explained: bool, weather_forecast: Path | None, settings: Settings
) -> None:
    """Learn from FILE, and print each meter's forecast to the end of the next local day as CSV.

    The coming weather is that of --weather-forecast, of FILE's last rows if they have no load, or of --weather-source.
    """
    check_outputs({}, [*files, weather_forecast], settings)
    table = read_readings(files, settings)
    coming = read_coming_weather(weather_forecast, settings) if weather_forecast else {}
    if weather_forecast:
        for problem in check_coming_weather(table.by_meter(), settings, coming):
            tell(problem)
    given = {meter: hours_for(meter, settings.for_meter(meter), coming) for meter in table.meters}
    fetched = dict.fromkeys(table.meters, NOT_FETCHED) | fetch_for_meters(table.by_meter(), settings, "coming", tell)
    for line in failure_lines(fetched):
        tell(f"{line}. Forecasting without it")
    outcomes = for_each_meter(functools.partial(_learn, is_explained=is_explained), table, settings, given, fetched)
    forecasts: list[Messages] = []
    explanations: dict[str, Explanation] = {}
    for meter, (messages, explanation, notices, doubts) in zip(table.meters, outcomes, strict=True):
        report_notices(meter, notices)
        for line in doubts:
            tell(line)
        if explanation:
            explanations[meter] = explanation
        if messages:
            forecasts.append(messages)
            click.echo(_summary(messages[1], settings.for_meter(meter)), err=True)
        else:
            click.echo(f"{meter!r} has no complete hour to forecast from", err=True)
    if not forecasts:
        raise InvalidInputError("no meter has a usable hour of readings")
    for line in uneven_ends([day for _, day in forecasts]):
        click.echo(line, err=True)
    if is_credited(fetched):
        tell(CREDIT)
    if as_json:
        lines = [*(one for pair in forecasts for one in pair), *explanations.values()]
        sys.stdout.buffer.write(msgspec.json.Encoder().encode_lines(lines))
        return
    # Meters may have different inputs.
    parts = sorted(dict.fromkeys(part for each in explanations.values() for part in each.parts), key="recent".__eq__)
    print_lines([csv_line(("timestamp", "meter", *LEADING_COLUMNS, "status", "mean", "warnings", *parts))])
    for _, day in forecasts:
        print_lines(list(_csv_lines(day, settings.for_meter(day.meter), explanations.get(day.meter), parts)))


def _csv_lines(
    day: NextDay, settings: MeterSettings, explanation: Explanation | None, parts: list[str]
) -> Iterator[str]:
    zone = clock_of(settings.timezone).zone
    for k, (stamp, *values, mean) in enumerate(map(msgspec.structs.astuple, day.hours)):
        local = stamp.astimezone(zone).isoformat()
        explained = [explanation.hours[k].get(part, 0.0) for part in parts] if explanation else []
        yield csv_line((local, day.meter, *values, day.status, mean, " ".join(day.warnings), *explained))


def _learn(
    table: ReadingTable, settings: MeterSettings, given: list[WeatherHour], fetched: FetchedWeather, is_explained: bool
) -> Outcome:
    meter, ahead = Meter(table.meters[0], settings), WeatherAhead(table, given, fetched)
    notices, doubts = learn(meter, ahead.table, ahead.weather), list(ahead.doubts(settings.own_inputs))
    if not meter.latest:
        return Outcome(None, None, notices, doubts)
    forecast = ahead.forecast(meter, time.time())
    explanation = explain(meter, forecast, ahead.weather) if is_explained else None
    return Outcome(messages_of(meter.id, forecast), explanation, notices, doubts)


def _summary(day: NextDay, settings: MeterSettings) -> str:
    tomorrow, unit = day.tomorrow, f" {terminal_text(day.unit)}" if day.unit else ""
    holiday = f" ({terminal_text(tomorrow.holiday)})" if tomorrow.holiday else ""
    doubts = f" (warnings: {', '.join(day.warnings)})" if day.warnings else ""
    peak_at = tomorrow.peak_at.astimezone(clock_of(settings.timezone).zone)
    return (
        f"{terminal_text(day.meter)}: on {tomorrow.date}{holiday}, a peak of {tomorrow.peak:,}{unit} at {peak_at:%H:%M}"
        f" {settings.timezone} and {tomorrow.energy:,}{unit + 'h' if unit else ''} of energy{doubts}"
    )
