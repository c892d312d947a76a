"""`loadstream demo`: the embedded service and its dashboard, fed by a file or by simulated meters."""

import asyncio
import contextlib
import dataclasses
import datetime as dt
import itertools
import secrets
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import click
from msgspec.structs import replace

from stream_app.cli.board import Board
from stream_app.cli.compilation import watch_compilation
from stream_app.cli.feeding import HOUR, Courier, Pace, RejectionReport, mark_history, speed_option
from stream_app.cli.options import FILE, METER, with_settings
from stream_app.cli.run import serve
from stream_app.cli.stop_signals import stop_signals
from stream_app.config.service import ServiceSettings
from stream_app.config.settings import Settings
from stream_app.errors import InvalidInputError
from stream_app.files import simulated
from stream_app.files.reader import read_readings
from stream_app.messages.readings import Reading
from stream_app.messages.text import terminal_text
from stream_app.messages.weather import WeatherIssue
from stream_app.web.client import ServiceClient
from stream_app.web.tokens import Tokens

HISTORY = dt.timedelta(weeks=6)
METERS_SHOWN = 3


class Playback(NamedTuple):
    """Readings in time order, of which those in the first `history` are sent at once, and weather in order of issue."""

    meters: list[str]
    readings: Iterator[Reading]
    history: dt.timedelta
    weather: Iterable[WeatherIssue] = ()


class _Finished(Exception):
    """Ends the service, which otherwise runs until a signal."""


@click.command("demo")
@click.argument("file", required=False, type=click.Path(path_type=Path, allow_dash=True))
@speed_option(1, "Hours of readings to send each second.")
@click.option("--hours", type=click.IntRange(min=1), metavar="N", help="Stop after N hours of readings.")
@with_settings("host", "port", "read_token_file", "write_token_file", "allow_anonymous", "allowed_hosts", *FILE, *METER)
def command(file: Path | None, speed: float, hours: int | None, settings: Settings) -> None:
    """Run the embedded service and its dashboard, with forecasts beside the loads that follow. Nothing is kept.

    It learns from the first six weeks of FILE, or from the first half if that is less, and then takes the rest hour
    by hour. Without FILE, it runs on three simulated meters, with simulated weather, holidays and faults.
    """
    # The demo keeps its own time, so by the wall clock no reading is early, no meter silent and no forecast outdated.
    meter = replace(settings.meter, max_ahead="36500d", stale_for="0s")
    settings = dataclasses.replace(settings, meter=meter, keeps_own_time=True)
    if file:
        feed = _from_file(file, settings)
    else:
        _tell("These meters are simulated. For your own, run: loadstream demo FILE")
        meter = replace(settings.meter, unit=simulated.UNIT, station=simulated.STATION, special_days=simulated.HOLIDAYS)
        settings, span = dataclasses.replace(settings, meter=meter), (meter.timezone, dt.datetime.now(dt.UTC))
        feed = Playback(list(simulated.METERS), simulated.simulate(*span), HISTORY, simulated.forecast_weather(*span))
    with (
        stop_signals() as signals,
        tempfile.TemporaryDirectory(prefix="loadstream-demo-") as directory,
        watch_compilation(_tell) as compilation,
        contextlib.suppress(_Finished),
    ):
        embedded = replace(settings.service, kafka=None, redis=None, data_dir=directory)
        settings = dataclasses.replace(settings, service=_with_both_rights(embedded))
        signals.tidy_up = lambda: shutil.rmtree(directory, ignore_errors=True)
        asyncio.run(serve(settings, lambda url: _play(url, feed, settings, Pace(speed), hours), compilation))


def _with_both_rights(service: ServiceSettings) -> ServiceSettings:
    """A single token closes the other right, which the demo needs too. So it makes that token for itself."""
    tokens = Tokens.of(service)
    if service.allow_anonymous or bool(tokens.read) == bool(tokens.write):
        return service
    own = Path(service.data_dir) / "token"
    own.write_text(secrets.token_hex(24))
    return replace(service, write_token_file=str(own)) if tokens.read else replace(service, read_token_file=str(own))


def _from_file(file: Path, settings: Settings) -> Playback:
    table = read_readings([file], settings)
    if len(table.meters) > METERS_SHOWN:
        _tell(f"Showing {METERS_SHOWN} of {len(table.meters):,} meters. The dashboard has them all.")
    span_hours = (table.seconds[-1] - table.seconds[0]) // HOUR.seconds + 1
    return Playback(table.meters, iter(table), min(HISTORY, HOUR * max(1, span_hours // 2)))


async def _play(url: str, feed: Playback, settings: Settings, pace: Pace, hours: int | None) -> None:
    board = Board({meter: settings.for_meter(meter).timezone for meter in feed.meters[:METERS_SHOWN]})
    history, later = _split(feed)
    async with ServiceClient(url, RejectionReport(_tell), tokens=Tokens.of(settings.service)) as client:
        courier = Courier(client, feed.weather)

        async def send(readings: list[Reading]) -> None:
            await courier.send(readings)
            board.advance(readings, {meter: await client.latest(meter) for meter in board.panels})

        _tell(f"Learning from {len(history):,} readings of history. Ctrl-C stops.")
        with board:
            await send(mark_history(history))
            if not client.taken:
                raise InvalidInputError("the service refused all of the history, for the reasons above")
            _tell(f"Open the dashboard at {url}")
            # Counted, not dated, so that a gap in the file is no pause.
            for count, readings in enumerate(itertools.islice(later, hours)):
                await pace.wait_for(history[0].timestamp + count * HOUR)
                await send(readings)
    if hours:
        raise _Finished
    _tell(f"That was the last reading. The dashboard stays at {url} until Ctrl-C.")


def _split(feed: Playback) -> tuple[list[Reading], Iterator[list[Reading]]]:
    """The history, and the readings of each later hour."""
    first = next(feed.readings)
    end = first.timestamp + feed.history
    hours = itertools.groupby(
        itertools.chain([first], feed.readings), lambda reading: max(-1, (reading.timestamp - end) // HOUR)
    )
    steps = (list(readings) for _, readings in hours)
    return next(steps), steps


def _tell(line: str) -> None:
    # While the board is drawn, sys.stderr is a stand-in that prints above it.
    print(terminal_text(line), file=sys.stderr, flush=True)
