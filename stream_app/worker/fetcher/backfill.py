"""Fetching the past weather that meters' histories lack. `agent/fetched_weather.py` has the meter's side."""

import asyncio
import logging
import time
from collections.abc import Collection, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from models.inputs import INPUTS
from models.periods import HOURS_PER_DAY
from stream_app.config.settings import Settings
from stream_app.errors import StateError
from stream_app.fetching.errors import BadRequestError, NoEndpointError, WeatherFetchError
from stream_app.fetching.hours import hours_of_days
from stream_app.fetching.open_meteo import Days, Endpoint, Request, date_of_day, day_of, runs_of
from stream_app.fetching.past import best_days
from stream_app.meter.clock import SECONDS_PER_DAY, SECONDS_PER_HOUR
from stream_app.meter.meter import Meter
from stream_app.worker.fetcher.publisher import Publisher
from stream_app.worker.fetcher.source import Place, Source
from stream_app.worker.store.fetching import FetchStore
from stream_app.worker.store.fleet import StoredFleet
from stream_app.worker.store.states import StateStore

log = logging.getLogger(__name__)

# A meter that is up to this many days behind the clock also gets the days since, for its forecasts by the clock.
MOST_DAYS_BEHIND = 14
# A meter relearns when it gets its weather. No more are sent theirs while this many days are yet to be taken.
MOST_DAYS_UNTAKEN, MOST_METERS_UNTAKEN = 2000, 200
# A command that has not been applied after this long no longer holds the others back.
TAKING_SECONDS = 300
# How long a server that has refused the archive is not asked for it.
NO_ARCHIVE_SECONDS = 6 * SECONDS_PER_HOUR


class _Untaken(NamedTuple):
    """A command that its meter has yet to apply."""

    weather_at: int
    days: int


def days_lacking(meter: Meter, today: int) -> set[int]:
    """The UTC days on which a meter's history has a load without all of the weather, and those since its end."""
    timeline, clock, closed_until = meter.timeline, meter.clock, meter.position.closed_until
    if closed_until is None:
        return set()
    first, stop = timeline.hour - timeline.length, timeline.hour
    has_all = np.all([np.isfinite(timeline.input(name).history.between(first, stop)) for name in INPUTS], axis=0)
    hours = first + np.flatnonzero(np.isfinite(timeline.loads_as_read.between(first, stop)) & ~has_all)
    midnights = (np.unique(hours // HOURS_PER_DAY) * HOURS_PER_DAY).tolist()
    days = {day_of(clock.start_of(hour)) for midnight in midnights for hour in (midnight, midnight + HOURS_PER_DAY)}
    last_day = day_of(closed_until)
    return days.union(range(last_day, today) if today - last_day <= MOST_DAYS_BEHIND else ())


class Backfill:
    """The job of giving meters the weather of their past."""

    def __init__(self, settings: Settings, states: StateStore, store: FetchStore, publisher: Publisher) -> None:
        self._states, self._store, self._publisher = states, store, publisher
        self._fleet = StoredFleet(settings, states)
        # The weather store drops a day after this long, and only then is it fetched again.
        self._kept_seconds = settings.service.weather_days * SECONDS_PER_DAY - SECONDS_PER_HOUR
        self._untaken: dict[str, _Untaken] = {}
        # For each source that has refused the archive: until when it is not asked, and what it said.
        self._no_archive: dict[Source, tuple[float, WeatherFetchError]] = {}
        self._logged: set[object] = set()

    async def has_room(self) -> bool:
        """Whether the meters have taken enough of the weather that they have been sent."""
        if self._untaken:
            heads, oldest = await self._states.heads(self._untaken), time.time() - TAKING_SECONDS
            self._untaken = {
                meter: each
                for meter, each in self._untaken.items()
                if each.weather_at > max(heads[meter].weather_at, oldest)
            }
        return not self._is_full({meter: each.days for meter, each in self._untaken.items()})

    async def serve(self, meters: Mapping[str, tuple[Source, Place]]) -> tuple[set[str], dict[str, float]]:
        """Fetch what the meters lack, and tell them. Returns those that are done, and when to try the failed again."""
        done: set[str] = set()
        served: dict[str, int] = {}
        retry_at: dict[str, float] = {}
        for meter, (source, place) in meters.items():
            if self._is_full({name: each.days for name, each in self._untaken.items()} | served):
                break
            if meter in self._untaken or source.past.is_waiting:
                retry_at[meter] = max(source.past.until, time.time() + 1)
                continue
            try:
                if (days := await self._days_lacking(meter)) is not None:
                    await self._fetch(source, place, days)
                    served[meter] = len(days)
                done.add(meter)
            except WeatherFetchError as error:
                source.past.fail(error)
                # The others go first next time, in case the fault is with this one's place.
                retry_at[meter] = source.past.until + 1.5
        if served:
            weather_at = await self._publisher.announce(served)
            self._untaken |= {meter: _Untaken(weather_at, days) for meter, days in served.items()}
        return done, retry_at

    def _is_full(self, days_by_meter: Mapping[str, int]) -> bool:
        return sum(days_by_meter.values()) >= MOST_DAYS_UNTAKEN or len(days_by_meter) >= MOST_METERS_UNTAKEN

    async def _days_lacking(self, name: str) -> set[int] | None:
        """None if there is nothing to tell the meter: it is gone or damaged, or has been told and lacks nothing."""
        try:
            opened = await self._fleet.open(name)
        except StateError:
            return None
        if opened is None:
            return None
        days = await asyncio.to_thread(days_lacking, opened[1], day_of(time.time()))
        return days if days or not (await self._states.heads([name]))[name].weather_at else None

    async def _fetch(self, source: Source, place: Place, wanted: set[int]) -> None:
        """Publish those of the days that the station has not been sent. Today's comes with the forecast."""
        today = day_of(time.time())
        wanted = {day for day in wanted if day < today} - await self._store.past_days(place.id, self._kept_seconds)
        for run in runs_of(wanted):
            try:
                # A day's last hour ends at the next day's first stamp.
                days, no_archive = await best_days(partial(self._get, source, place), [*run, run.stop], today)
            except BadRequestError as error:
                days, no_archive = {}, error
            hours = await asyncio.to_thread(hours_of_days, days, run)
            await self._publisher.publish({place.station: hours})
            if answered := [day for day in run if day in days]:
                await self._store.note_past_days(place.id, answered, self._kept_seconds)
            source.past.succeed()
            if isinstance(no_archive, NoEndpointError):
                self._log_once(source, f"past weather reaches back only 92 days: {no_archive}")
            elif no_archive or not hours:
                span = f"{place.cell} from {date_of_day(run[0])} to {date_of_day(run[-1])}"
                self._log_once(place, f"past weather is missing for {span}: {no_archive or 'the answer has no values'}")

    async def _get(self, source: Source, place: Place, endpoint: Endpoint, wanted: Collection[int]) -> Days:
        until, refusal = self._no_archive.get(source, (0, None))
        if refusal and endpoint is Endpoint.ARCHIVE and time.time() < until:
            raise refusal.with_traceback(None)
        try:
            return (await source.fetch_past(Request(endpoint, (place.cell,), range(min(wanted), max(wanted) + 1))))[0]
        except NoEndpointError as error:
            if endpoint is Endpoint.ARCHIVE:
                self._no_archive[source] = time.time() + NO_ARCHIVE_SECONDS, error
            raise

    def _log_once(self, subject: object, message: str) -> None:
        if subject not in self._logged:
            self._logged.add(subject)
            log.warning("%s", message)
