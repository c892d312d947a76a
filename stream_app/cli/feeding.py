"""Hand readings over in parcels, at a pace, and tell of those that were rejected."""

import asyncio
import datetime as dt
import itertools
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Protocol

import click

from stream_app.cli.options import Callback
from stream_app.messages.readings import Reading, Rejection
from stream_app.messages.text import terminal_text
from stream_app.messages.weather import WeatherIssue

# Enough that the cost of a message does not count, and few enough that a worker is soon done with one.
PARCEL_READINGS = 1000
# History publishes nothing, so it goes in parcels that hold a year of a meter.
HISTORY_READINGS = 10_000
PARCEL_HOURS = 10_000
REJECTIONS_SHOWN = 5
HOUR = dt.timedelta(hours=1)


class Sender(Protocol):
    async def send(self, readings: Sequence[Reading]) -> None: ...

    async def send_weather(self, issues: Sequence[WeatherIssue]) -> None: ...


class Courier:
    """Sends readings in time order, each after the weather that was issued by the end of its hour."""

    def __init__(self, sender: Sender, weather: Iterable[WeatherIssue]) -> None:
        self._sender, self._weather = sender, iter(weather)
        self._upcoming = next(self._weather, None)

    async def send(self, readings: Sequence[Reading]) -> None:
        due = []
        while self._upcoming and self._upcoming.issued_at <= readings[-1].timestamp + HOUR:
            due.append(self._upcoming)
            self._upcoming = next(self._weather, None)
        for issues in weather_parcels(due):
            await self._sender.send_weather(issues)
        for parcel in parcels(readings):
            await self._sender.send(parcel)


def parcels(readings: Iterable[Reading]) -> Iterator[list[Reading]]:
    remaining = iter(readings)
    while parcel := list(itertools.islice(remaining, PARCEL_READINGS)):
        yield parcel


def weather_parcels(issues: Iterable[WeatherIssue]) -> Iterator[list[WeatherIssue]]:
    parcel, hours = [], 0
    for issue in issues:
        parcel.append(issue)
        hours += len(issue.hours)
        if hours >= PARCEL_HOURS:
            yield parcel
            parcel, hours = [], 0
    if parcel:
        yield parcel


def mark_history(readings: list[Reading]) -> list[Reading]:
    """Mark all but each meter's last reading as history, so that only the current forecast is published."""
    seen = set()
    for reading in reversed(readings):
        reading.history = reading.meter in seen
        seen.add(reading.meter)
    return readings


def speed_option(default: float | None, help: str) -> Callable[[Callback], Callback]:
    return click.option(
        "--speed", type=float, default=default, show_default=True, metavar="HOURS", callback=_checked_speed, help=help
    )


def _checked_speed(_: click.Context, __: click.Parameter, speed: float | None) -> float | None:
    if speed is not None and not speed > 0:
        raise click.BadParameter("give the hours of readings to send each second, a number above 0.")
    return speed


class Pace:
    """Lets event time pass at `hours_per_second`, from the first instant that is waited for."""

    def __init__(self, hours_per_second: float) -> None:
        self._times_real = 3600 * hours_per_second
        self._origin: tuple[dt.datetime, float] | None = None

    async def wait_for(self, instant: dt.datetime) -> None:
        self._origin = self._origin or (instant, time.monotonic())
        first, started = self._origin
        due = started + (instant - first).total_seconds() / self._times_real
        await asyncio.sleep(max(0, due - time.monotonic()))


class RejectionReport:
    """Counts rejections, and tells of the first few."""

    def __init__(self, tell: Callable[[str], None]) -> None:
        self.count = 0
        self._tell = tell

    def __call__(self, rejection: Rejection) -> None:
        self.count += 1
        if self.count <= REJECTIONS_SHOWN:
            self._tell(terminal_text(f"Refused: {rejection.reason}: {rejection.payload}"))
        elif self.count == REJECTIONS_SHOWN + 1:
            self._tell("Further refusals are not shown.")
