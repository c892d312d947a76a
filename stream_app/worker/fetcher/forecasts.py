"""Fetching each place's weather forecast: at once if it has none, and then on a schedule."""

import asyncio
import logging
import math
import time
from collections import defaultdict

from stream_app.config.locations import Cell
from stream_app.fetching.errors import BadRequestError, OutageError, WeatherFetchError
from stream_app.fetching.hours import hours_of_days
from stream_app.fetching.open_meteo import MOST_CELLS, Endpoint, Request, day_of, days_ahead
from stream_app.fetching.past import FORECAST_REACH
from stream_app.messages.weather import WeatherHour
from stream_app.meter.clock import SECONDS_PER_HOUR
from stream_app.worker.fetcher.publisher import Publisher
from stream_app.worker.fetcher.source import MODEL_RUN_HOURS, Place, Source
from stream_app.worker.store.fetching import FetchStore

log = logging.getLogger(__name__)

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


def _id_of(place: Place, days: int) -> str:
    """Under this is noted when the place last had a forecast that reaches far enough for the setting `days`."""
    return place.id if days == 1 else f"{place.id} +{days}"


class Forecasts:
    """The job of keeping the stations' forecasts fresh. `fetched_at` is by `_id_of`.

    A long forecast, for meters with `days`, costs no more calls than a short one. But every issue is stored for weeks,
    so a round fetches it only as often as the weather models that reach so far are run.
    """

    def __init__(self, store: FetchStore, publisher: Publisher, fetched_at: dict[str, int]) -> None:
        self._store, self._publisher, self._fetched_at = store, publisher, fetched_at
        # The places that the server has had nothing for, and when they are next tried.
        self._bad_until: dict[Place, float] = {}
        self._refusals = 0
        # For the stations of meters that have the setting `days`, the greatest.
        self._days: dict[str, int] = {}

    def cover(self, station: str, days: int) -> None:
        """From now on, the station's forecasts reach far enough for a meter with this setting."""
        if days > self._days.get(station, 1):
            self._days[station] = days

    def fetched_at(self, place: Place) -> int:
        """When its forecast was last fetched, or 0 if it has had none that reaches far enough."""
        return self._fetched_at.get(place.id, 0) if self._long_fetched_at(place) else 0

    def _long_fetched_at(self, place: Place) -> int:
        return self._fetched_at.get(_id_of(place, self._days.get(place.station, 1)), 0)

    def _days_due(self, place: Place, interval: int) -> int:
        """The setting `days` that the forecast of this round is to serve."""
        long_due_at = next_round(self._long_fetched_at(place), MODEL_RUN_HOURS * SECONDS_PER_HOUR)
        can_wait = next_round(int(time.time()), interval) <= long_due_at
        return 1 if can_wait else self._days.get(place.station, 1)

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
        by_days, self._refusals = defaultdict(list), 0
        for cell, places in by_cell.items():
            by_days[max(self._days_due(place, interval) for place in places)].append((cell, places))
        try:
            for days, cells in by_days.items():
                for first in range(0, len(cells), MOST_CELLS):
                    await self._fetch(source, dict(cells[first : first + MOST_CELLS]), days)
        except WeatherFetchError as error:
            source.forecasts.fail(error)

    async def _fetch(self, source: Source, places: dict[Cell, list[Place]], meter_days: int) -> None:
        """One bad cell fails a whole request, so a refused one is tried again in halves."""
        today = day_of(time.time())
        # Yesterday is for late readings.
        days = range(today - 1, today + min(days_ahead(meter_days), FORECAST_REACH[-1]) + 1)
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
                await self._fetch(source, dict(half), meter_days)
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
            for place in fetched:
                if (wanted := self._days.get(place.station, 1)) <= meter_days:
                    times[_id_of(place, wanted)] = issued_at
            await self._store.note_forecasts(times)
            self._fetched_at |= times
            self._bad_until = {place: until for place, until in self._bad_until.items() if place not in fetched}
            source.forecasts.succeed()

    def _leave_out(self, places: list[Place], reason: str) -> None:
        if places[0] not in self._bad_until:
            log.warning("cannot fetch the weather for %s: %s", places[0].cell, reason)
        self._bad_until |= dict.fromkeys(places, time.time() + BAD_CELL_SECONDS)
