"""Fetching each place's weather forecast: at once if it has none, and then on a schedule."""

import asyncio
import logging
import math
import time
from collections import defaultdict

from stream_app.config.locations import Cell
from stream_app.fetching.errors import BadRequestError, OutageError, WeatherFetchError
from stream_app.fetching.hours import hours_of_days
from stream_app.fetching.open_meteo import MOST_CELLS, Endpoint, Request, day_of
from stream_app.messages.weather import WeatherHour
from stream_app.meter.clock import SECONDS_PER_HOUR
from stream_app.worker.fetcher.publisher import Publisher
from stream_app.worker.fetcher.source import Place, Source
from stream_app.worker.store.fetching import FetchStore

log = logging.getLogger(__name__)

# The days of an issue, from today. Yesterday is for late readings, and the last day rides out an outage of one.
FORECAST_DAYS = range(-1, 4)
# Rounds begin at a quarter to the hour, so that the forecasts of the next hour have the newest weather.
ROUND_AT_SECOND = 45 * 60
# How long a cell is left out after the server has had nothing for it.
BAD_CELL_SECONDS = SECONDS_PER_HOUR
# Halving a request finds a bad cell within seven refusals. With more in a row, the fault is not one cell's.
MOST_REFUSALS = 10


def next_round(fetched_at: int, interval: int) -> int:
    """The round nearest to one interval after a fetch."""
    hours = math.floor((fetched_at + interval - ROUND_AT_SECOND) / SECONDS_PER_HOUR + 0.5)
    return hours * SECONDS_PER_HOUR + ROUND_AT_SECOND


class Forecasts:
    """The job of keeping the stations' forecasts fresh. `fetched_at` is by the places' ids."""

    def __init__(self, store: FetchStore, publisher: Publisher, fetched_at: dict[str, int]) -> None:
        self._store, self._publisher, self._fetched_at = store, publisher, fetched_at
        # The places that the server has had nothing for, and when they are next tried.
        self._bad_until: dict[Place, float] = {}
        self._refusals = 0

    def fetched_at(self, place: Place) -> int:
        """When its forecast was last fetched, or 0."""
        return self._fetched_at.get(place.id, 0)

    def due_at(self, place: Place, interval: int) -> float:
        return max(next_round(self.fetched_at(place), interval), self._bad_until.get(place, 0))

    async def fetch_due(self, source: Source) -> None:
        """Fetch the forecasts that are due, the oldest first, until all are done or the server fails."""
        if source.forecasts.is_waiting:
            return
        now, interval, by_cell = time.time(), source.interval, defaultdict(list)
        due = (place for place in source.places if self.due_at(place, interval) <= now)
        for place in sorted(due, key=lambda place: (place in self._bad_until, self.fetched_at(place), place.cell)):
            by_cell[place.cell].append(place)
        cells, self._refusals = list(by_cell.items()), 0
        try:
            for first in range(0, len(cells), MOST_CELLS):
                await self._fetch(source, dict(cells[first : first + MOST_CELLS]))
        except WeatherFetchError as error:
            source.forecasts.fail(error)

    async def _fetch(self, source: Source, places: dict[Cell, list[Place]]) -> None:
        """One bad cell fails a whole request, so a refused one is tried again in halves."""
        today = day_of(time.time())
        days = range(today + FORECAST_DAYS.start, today + FORECAST_DAYS.stop)
        try:
            answers = await source.fetch_forecasts(Request(Endpoint.FORECAST, tuple(places), days))
        except BadRequestError as error:
            self._refusals += 1
            if self._refusals >= MOST_REFUSALS:
                raise
            if len(pairs := list(places.items())) == 1:
                self._leave_out(pairs[0][1], str(error))
                return
            for half in (pairs[: len(pairs) // 2], pairs[len(pairs) // 2 :]):
                await self._fetch(source, dict(half))
            return

        self._refusals = 0
        fetched: dict[Place, list[WeatherHour]] = {}
        rows = await asyncio.to_thread(lambda: [hours_of_days(answer, days) for answer in answers])
        if not any(rows) and not any(each in self._bad_until for own in places.values() for each in own):
            raise OutageError(f"{source.client.server.name} answers with no values; check that it has current data")
        for own, hours in zip(places.values(), rows, strict=True):
            if hours:
                fetched |= dict.fromkeys(own, hours)
            else:
                self._leave_out(own, "the answer has no values; check the location")
        if fetched:
            issued_at = await self._publisher.publish({place.station: hours for place, hours in fetched.items()})
            times = {place.id: issued_at for place in fetched}
            await self._store.note_forecasts(times)
            self._fetched_at |= times
            self._bad_until = {place: until for place, until in self._bad_until.items() if place not in fetched}
            source.forecasts.succeed()

    def _leave_out(self, places: list[Place], reason: str) -> None:
        if places[0] not in self._bad_until:
            log.warning("cannot fetch the weather for %s: %s", places[0].cell, reason)
        self._bad_until |= dict.fromkeys(places, time.time() + BAD_CELL_SECONDS)
