"""`loadstream replay`: send a file's readings to a running service."""

import asyncio
import itertools
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import click
import msgspec
import numpy as np

from stream_app.cli import feeding
from stream_app.cli.feeding import Pace, RejectionReport, parcels, speed_option, weather_parcels
from stream_app.cli.lines import counted
from stream_app.cli.options import FILE, METER, with_settings
from stream_app.cli.progress import Progress
from stream_app.cli.target import chosen_url
from stream_app.config.access import KAFKA_ACCESS
from stream_app.config.service import ServiceSettings
from stream_app.config.settings import Settings
from stream_app.errors import InvalidInputError, LoadstreamError
from stream_app.files.inputs import FORECAST, InputHours, forecasts, joined, observed
from stream_app.files.reader import read_readings
from stream_app.files.table import ReadingTable
from stream_app.messages.limits import LARGEST_MESSAGE_BYTES
from stream_app.messages.readings import Reading
from stream_app.messages.weather import WeatherIssue
from stream_app.web.client import ServiceClient
from stream_app.web.tokens import Tokens
from stream_app.worker.kafka.sender import KafkaSender

# The most JSON that a reading from a file takes, apart from its meter's id.
READING_BYTES = 170
# The most that a further input adds, apart from its name.
INPUT_BYTES = 40
# The most that each of an hour's intervals adds, with its share of their key.
INTERVAL_BYTES = 33


@click.command("replay")
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=click.Path(path_type=Path, allow_dash=True))
@speed_option(
    None, "Hours of readings to send each second: 24 is a day a second.  [default: as fast as they are taken]"
)
@click.option("--history", is_flag=True, help="Learn from the readings, and publish only each meter's last forecast.")
@click.option(
    "--weather",
    type=click.Choice(["past", "forecast", "actual", "none"]),
    default="past",
    show_default=True,
    help="past: weather and inputs go with the readings. forecast: columns such as temperature_forecast are sent ahead"
    " too. actual: the record is sent ahead, as a perfect weather forecast.",
)
@with_settings("kafka", "url", "prefix", "partitions", "write_token_file", *KAFKA_ACCESS, *FILE, *METER)
def command(files: Sequence[Path], speed: float | None, history: bool, weather: str, settings: Settings) -> None:
    """Send the readings of FILE to --kafka or --url. The exit status is 0 only if every one was taken.

    The meter flags say how to read the file; the service forecasts by its own settings. With --resolution, each hour
    goes with its intervals. Kafka takes readings unseen, and a worker puts any that it cannot use on the rejected
    topic.
    """
    url = chosen_url(settings.service)
    table = read_readings(files, settings)
    if weather == "none":
        table = table.without_inputs()
    issues: Iterable[WeatherIssue] = ()
    if weather in ("actual", "forecast"):
        if not (names := list((forecasts if weather == "forecast" else observed)(table.inputs))):
            column = "temperature" + FORECAST * (weather == "forecast")
            raise InvalidInputError(f"there is no weather to send; add a column such as {column}, or drop --weather")
        what = "Forecasts" if weather == "forecast" else "As a perfect weather forecast, records"
        click.echo(f"{what} of these are sent ahead: {', '.join(names)}.", err=True)
        issues = _sent_ahead(table, settings, weather)
    if thin := sum(len(own.with_thin_hours()) - len(own) for own in table.by_meter()) if table.intervals else 0:
        click.echo(f"The intervals of {counted(thin, 'hour')} with too few readings are not sent.", err=True)
    started = time.monotonic()
    asyncio.run(_replay(table, issues, settings.service, url, speed, history))
    readings, meters = counted(len(table), "reading"), counted(len(table.meters), "meter")
    click.echo(f"Sent {readings} of {meters} in {time.monotonic() - started:.1f} s")


async def _replay(
    table: ReadingTable,
    issues: Iterable[WeatherIssue],
    service: ServiceSettings,
    url: str | None,
    speed: float | None,
    history: bool,
) -> None:
    progress = Progress(len(table), "readings")
    rejections = RejectionReport(progress.tell)
    sender = ServiceClient(url, rejections, tokens=Tokens.of(service)) if url else KafkaSender(service)
    pace = Pace(speed) if speed else None
    try:
        async with sender:
            for weather in weather_parcels(issues):
                await sender.send_weather(weather)
            with progress:
                for parcel in _by_time(table, history) if pace else _by_meter(table, history):
                    if pace:
                        await pace.wait_for(parcel[0].timestamp)
                    await sender.send(parcel)
                    progress.update(sender.taken + rejections.count)
                await sender.flush()
    except LoadstreamError as error:
        if not sender.taken:
            raise
        raise LoadstreamError(f"after {sender.taken:,} of {len(table):,} readings, {error}") from None
    if sender.taken < len(table):
        refused = len(table) - sender.taken
        raise InvalidInputError(f"the service refused {refused:,} of {len(table):,} readings for the reasons above")


def _sent_ahead(table: ReadingTable, settings: Settings, weather: str) -> Iterator[WeatherIssue]:
    # Imported late, since it brings in the models' compiler.
    from stream_app.evaluate.recorded_weather import issues_ahead

    stations = defaultdict(list)
    for meter in table.meters:
        stations[settings.station_of(meter)].append(meter)
    for station, meters in stations.items():
        tables = map(table.only, meters)
        hours = [own.forecast_hours() if weather == "forecast" else own.observed_hours() for own in tables]
        try:
            yield from issues_ahead(station, *_of_station(station, hours))
        except ValueError as error:
            raise InvalidInputError(f"cannot send the weather of {station!r}: {error}; correct the file") from None


def _of_station(station: str, of_meters: list[InputHours]) -> InputHours:
    """Where a station's meters disagree on an hour, the first in the file counts."""
    seconds = np.concatenate([own.seconds for own in of_meters])
    hours, places = np.unique(seconds, return_inverse=True)
    inputs = joined([own.inputs for own in of_meters], [len(own.seconds) for own in of_meters])
    shared = {name: np.full(len(hours), np.nan) for name in inputs}
    for name, values in inputs.items():
        known = np.flatnonzero(np.isfinite(values))
        filled, firsts = np.unique(places[known], return_index=True)
        shared[name][filled] = values[known[firsts]]
        if (shared[name][places[known]] != values[known]).any():
            click.echo(f"The meters of station {station!r} differ in their {name}; the first one's is sent.", err=True)
    return InputHours(hours, shared)


def _by_meter(table: ReadingTable, history: bool) -> Iterator[list[Reading]]:
    """One meter after another, which lets a worker load and store each meter's state the fewest times."""
    longest = READING_BYTES + max(len(msgspec.json.encode(meter)) for meter in table.meters)
    longest += sum(INPUT_BYTES + len(name.encode()) for name in observed(table.inputs) if name != "temperature")
    longest += INTERVAL_BYTES * max((own.loads.shape[1] for own in table.intervals.values()), default=0)
    most = min(feeding.HISTORY_READINGS if history else feeding.PARCEL_READINGS, LARGEST_MESSAGE_BYTES // longest or 1)
    parcel: list[Reading] = []
    for own in map(table.only, table.meters):
        for first in range(0, len(own), most):
            readings = own.readings(slice(first, first + most), history)
            if len(parcel) + len(readings) > most:
                yield parcel
                parcel = []
            parcel += readings
        parcel[-1].history = False
    yield parcel


def _by_time(table: ReadingTable, history: bool) -> Iterator[list[Reading]]:
    to_come = Counter(dict(zip(table.meters, np.bincount(table.meter_index).tolist(), strict=True)) if history else ())
    for _, simultaneous in itertools.groupby(table, lambda reading: reading.timestamp):
        for parcel in parcels(simultaneous):
            for reading in parcel:
                to_come[reading.meter] -= 1
                reading.history = to_come[reading.meter] > 0
            yield parcel
