"""Hand a file's readings over in parcels, at a pace, and tell of those that were refused."""

import asyncio
import datetime as dt
import itertools
import time
from collections.abc import Callable, Iterable, Iterator

import click

from stream_app.files.text import terminal_text
from stream_app.messages.readings import Reading, Refusal
from stream_app.messages.weather import WeatherIssue

# Enough that the cost of a message does not count, and few enough that a worker is soon done with one.
PARCEL_READINGS = 1000
# History publishes nothing, so it goes in parcels that hold a year of a meter.
HISTORY_READINGS = 10_000
PARCEL_HOURS = 10_000
REFUSALS_SHOWN = 5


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


def checked_speed(_: click.Context, __: click.Parameter, speed: float | None) -> float | None:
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


class RefusalReport:
    """Counts refusals, and tells of the first few."""

    def __init__(self, tell: Callable[[str], None]) -> None:
        self.count = 0
        self._tell = tell

    def __call__(self, refusal: Refusal) -> None:
        self.count += 1
        if self.count <= REFUSALS_SHOWN:
            self._tell(terminal_text(f"Refused: {refusal.reason}: {refusal.payload}"))
        elif self.count == REFUSALS_SHOWN + 1:
            self._tell("Further refusals are not shown.")
