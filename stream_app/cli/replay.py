"""`loadstream replay`: send a file's readings to a running service."""

import asyncio
import itertools
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import click

from stream_app.cli.feeding import Pace, RefusalReport, checked_speed, mark_history, parcels
from stream_app.cli.options import METER, with_settings
from stream_app.cli.progress import Progress
from stream_app.cli.target import chosen_url
from stream_app.config.service import ServiceSettings
from stream_app.config.settings import Settings
from stream_app.errors import InvalidInputError, LoadstreamError
from stream_app.files.reader import read_readings
from stream_app.files.table import ReadingTable
from stream_app.messages.readings import Reading
from stream_app.web.client import ServiceClient
from stream_app.worker.clients import KafkaSender


@click.command("replay")
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option(
    "--speed",
    type=float,
    metavar="HOURS",
    callback=checked_speed,
    help="Hours of readings to send each second: 24 is a day a second.  [default: as fast as they are taken]",
)
@click.option("--history", is_flag=True, help="Learn from the readings, and publish only each meter's last forecast.")
@with_settings("kafka", "url", "prefix", "partitions", *METER)
def command(files: Sequence[Path], speed: float | None, history: bool, settings: Settings) -> None:
    """Send the readings of FILE to --kafka or --url. The exit status is 0 only if every one was taken.

    The meter flags say how to read the file; the service forecasts by its own settings. Kafka takes readings
    unseen, and a worker puts any that it cannot use on the rejected topic.
    """
    url = chosen_url(settings.service)
    table = read_readings(files, settings)
    started = time.monotonic()
    asyncio.run(_replay(table, settings.service, url, speed, history))
    readings, meters = _counted(len(table), "reading"), _counted(len(table.meters), "meter")
    click.echo(f"Sent {readings} of {meters} in {time.monotonic() - started:.1f} s")


async def _replay(
    table: ReadingTable, service: ServiceSettings, url: str | None, speed: float | None, history: bool
) -> None:
    progress = Progress(len(table), "readings")
    refusals = RefusalReport(progress.tell)
    sender = ServiceClient(url, refusals) if url else KafkaSender(service)
    pace = Pace(speed) if speed else None
    try:
        async with sender:
            with progress:
                for parcel in _by_time(table, history) if pace else _by_meter(table, history):
                    if pace:
                        await pace.wait_for(parcel[0].timestamp)
                    await sender.send(parcel)
                    progress.update(sender.taken + refusals.count)
                await sender.flush()
    except LoadstreamError as error:
        if not sender.taken:
            raise
        raise LoadstreamError(f"after {sender.taken:,} of {len(table):,} readings, {error}") from None
    if sender.taken < len(table):
        refused = len(table) - sender.taken
        raise InvalidInputError(f"the service refused {refused:,} of {len(table):,} readings for the reasons above")


def _by_meter(table: ReadingTable, history: bool) -> Iterator[list[Reading]]:
    """One meter after another, which lets a worker load and store each meter's state the fewest times."""
    series = (table.of_meter(meter) for meter in table.meters)
    return parcels(itertools.chain.from_iterable(mark_history(list(own)) if history else own for own in series))


def _by_time(table: ReadingTable, history: bool) -> Iterator[list[Reading]]:
    to_come = Counter(reading.meter for reading in table) if history else Counter[str]()
    for _, simultaneous in itertools.groupby(table, lambda reading: reading.timestamp):
        for parcel in parcels(simultaneous):
            for reading in parcel:
                to_come[reading.meter] -= 1
                reading.history = to_come[reading.meter] > 0
            yield parcel


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
