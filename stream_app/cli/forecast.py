"""`loadstream forecast`."""

import csv
import sys
from collections.abc import Sequence
from pathlib import Path

import click
import msgspec

from models.intervals import COLUMNS
from stream_app.cli.fleet import for_each_meter, report_notices
from stream_app.cli.options import METER, with_settings
from stream_app.config.meter import MeterSettings
from stream_app.config.settings import Settings
from stream_app.errors import InvalidInputError
from stream_app.files.reader import read_readings
from stream_app.files.table import ReadingTable
from stream_app.files.text import csv_text, terminal_text
from stream_app.messages.outgoing import Alert, NextDay, NextHour
from stream_app.messages.readings import Refusal
from stream_app.meter.clock import HOUR, clock_of
from stream_app.meter.issues import Forecast, messages_of
from stream_app.meter.meter import Meter
from stream_app.meter.step import take
from stream_app.meter.weather import NO_WEATHER

Outcome = tuple[tuple[NextHour, NextDay] | None, list[Alert | Refusal]]


@click.command("forecast")
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=click.Path(path_type=Path, allow_dash=True))
@click.option("--json", "as_json", is_flag=True, help="Print the next-hour and next-day messages, one to a line.")
@with_settings(*METER)
def command(files: Sequence[Path], as_json: bool, settings: Settings) -> None:
    """Learn from FILE, and print each meter's forecast to the end of the next local day as CSV."""
    table = read_readings(files, settings)
    forecasts = []
    for meter, (messages, notices) in zip(table.meters, for_each_meter(_learn, table, settings), strict=True):
        report_notices(meter, notices)
        if messages:
            forecasts.append(messages)
            click.echo(_summary(messages[1], settings.for_meter(meter)), err=True)
        else:
            click.echo(f"{meter!r} has no complete hour to forecast from", err=True)
    if not forecasts:
        raise InvalidInputError("no meter has a usable hour of readings")
    if as_json:
        sys.stdout.buffer.write(msgspec.json.Encoder().encode_lines(one for pair in forecasts for one in pair))
        return
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(("timestamp", "meter", *COLUMNS, "status"))
    for _, day in forecasts:
        zone = clock_of(settings.for_meter(day.meter).timezone).zone
        for stamp, *values in map(msgspec.structs.astuple, day.hours):
            writer.writerow((stamp.astimezone(zone).isoformat(), csv_text(day.meter), *values, day.status))


def _learn(table: ReadingTable, settings: MeterSettings) -> Outcome:
    meter = Meter(table.meters[0], settings)
    results = (
        result for reading in table for result in take(meter, reading, reading.timestamp.timestamp() + HOUR, NO_WEATHER)
    )
    notices = [result for result in results if not isinstance(result, Forecast)]
    return messages_of(meter.id, meter.latest) if meter.latest else None, notices


def _summary(day: NextDay, settings: MeterSettings) -> str:
    tomorrow, unit = day.tomorrow, f" {terminal_text(day.unit)}" if day.unit else ""
    holiday = f" ({terminal_text(tomorrow.holiday)})" if tomorrow.holiday else ""
    peak_at = tomorrow.peak_at.astimezone(clock_of(settings.timezone).zone)
    return (
        f"{terminal_text(day.meter)}: on {tomorrow.date}{holiday}, a peak of {tomorrow.peak:,}{unit} at {peak_at:%H:%M}"
        f" {settings.timezone} and {tomorrow.energy:,}{unit + 'h' if unit else ''} of energy"
    )
