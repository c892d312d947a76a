"""The one worker that holds the lease fetches, for all of them."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Iterator
from functools import partial

from stream_app.config.locations import NO_LOCATION
from stream_app.config.meter import MeterSettings
from stream_app.config.settings import Settings
from stream_app.errors import LoadstreamError
from stream_app.fetching import FREE_USE
from stream_app.fetching.client import Client
from stream_app.fetching.open_meteo import Server
from stream_app.meter.clock import SECONDS_PER_DAY
from stream_app.worker import metrics
from stream_app.worker.agent.interfaces import Gateway
from stream_app.worker.fetcher.backfill import Backfill
from stream_app.worker.fetcher.forecasts import Forecasts
from stream_app.worker.fetcher.publisher import Publisher
from stream_app.worker.fetcher.source import Place, Source
from stream_app.worker.store.fetching import FetchStore
from stream_app.worker.store.products import further_products
from stream_app.worker.store.states import StateStore

log = logging.getLogger(__name__)

POLL_SECONDS = 0.5
ROUND_METERS = 100
# After a failure of Kafka or Redis, the pause doubles from the first to the longest. Each try may cost calls.
FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 2, 300
LEAVE_SECONDS = 1


class Fetcher:
    """Every worker with a weather source runs one. Making it raises `SettingsError` if the key cannot be used."""

    def __init__(self, settings: Settings, gateway: Gateway, states: StateStore) -> None:
        self._settings, self._gateway, self._states = settings, gateway, states
        self._store = FetchStore(states)
        self._key = settings.service.secret("weather_key")
        self._lease_seconds = settings.service.session_seconds
        if any(Server.of(each.weather_url, self._key).is_free_service for each in settings.fetched()):
            log.warning("%s", FREE_USE)

    async def run(self, ready: asyncio.Event) -> None:
        """Fetch whenever this worker is `ready` and no other does, until cancelled."""
        pause, last_error = FIRST_PAUSE_SECONDS, ""
        while True:
            await ready.wait()
            began = time.monotonic()
            try:
                if await self._store.hold_lease(self._lease_seconds):
                    await self._lead()
            except Exception as error:
                if time.monotonic() - began > LONGEST_PAUSE_SECONDS:
                    pause, last_error = FIRST_PAUSE_SECONDS, ""
                if repr(error) != last_error:
                    trace = None if isinstance(error, LoadstreamError) else error
                    log.warning("fetching weather is interrupted: %s. Trying again", error, exc_info=trace)
                await asyncio.sleep(pause)
                pause, last_error = min(2 * pause, LONGEST_PAUSE_SECONDS), repr(error)
            await asyncio.sleep(POLL_SECONDS)

    async def _lead(self) -> None:
        """Work until the lease is lost. Whatever ends this, the lease is then free for another worker."""
        working = asyncio.create_task(self._work())
        try:
            while await asyncio.wait_for(self._store.hold_lease(self._lease_seconds), self._lease_seconds / 2):
                if (await asyncio.wait([working], timeout=self._lease_seconds / 3))[0]:
                    working.result()
        except TimeoutError:
            raise LoadstreamError("the state store is not answering; check that it is up") from None
        finally:
            working.cancel()
            await asyncio.gather(working, return_exceptions=True)
            metrics.WEATHER_OVERDUE.set(0)
            with contextlib.suppress(LoadstreamError, TimeoutError):
                await asyncio.wait_for(self._store.hold_lease(0), LEAVE_SECONDS)

    async def _work(self) -> None:
        publisher = Publisher(self._gateway)
        forecasts = Forecasts(self._store, publisher, await self._store.forecast_times())
        await self._cover_days(forecasts)
        backfill = Backfill(self._settings, self._states, self._store, publisher)
        await _Jobs(self._settings, self._key, self._store, forecasts, backfill).run()

    async def _cover_days(self, forecasts: Forecasts) -> None:
        """Find how far ahead each station has to reach.

        A meter may have its `days` from one table and its place from another, and then only its id tells of that.
        """
        settings, after = self._settings, ""
        for each in (settings.meter, *map(settings.for_meter, settings.overrides)):
            _cover(forecasts, each)
        if not settings.overrides or "extended" not in further_products(settings):
            return
        while meters := await self._states.meter_ids(after):
            for meter in meters:
                _cover(forecasts, settings.for_meter(meter))
            after = meters[-1]


def _cover(forecasts: Forecasts, meter: MeterSettings) -> None:
    """A meter without a source of its own may name a station that is fetched for others."""
    if station := meter.station_for(""):
        forecasts.cover(station, meter.days)


class _Jobs:
    """The two jobs in turn, for as long as one worker holds the lease. So the server gets one request at a time."""

    def __init__(
        self, settings: Settings, key: str | None, store: FetchStore, forecasts: Forecasts, backfill: Backfill
    ) -> None:
        self._settings, self._key, self._store = settings, key, store
        self._forecasts, self._backfill = forecasts, backfill
        self._sources: dict[Server, Source] = {}
        # Each station's one place.
        self._places: dict[str, Place] = {}
        self._began = time.time()
        self._logged: set[str] = set()

    async def run(self) -> None:
        examples = map(self._settings.for_meter, await self._store.example_meters())
        for settings in (*self._settings.fetched(), *examples):
            if place := self._place_of(settings):
                await self._add(place)
        while True:
            for source in self._sources.values():
                await self._forecasts.fetch_due(source)
            metrics.WEATHER_OVERDUE.set(max(self._seconds_overdue(), default=0))
            if not (await self._backfill.has_room() and await self._serve_meters()):
                await asyncio.sleep(POLL_SECONDS)

    async def _serve_meters(self) -> bool:
        """Take a round of the meters that want weather. False if there were none."""
        listed, now = await self._store.wanting_weather(ROUND_METERS), time.time()
        ready, without_place, waiting = {}, set(), {}
        for meter in listed:
            place = await self._admit(meter)
            if place is None:
                without_place.add(meter)
                continue
            source = self._sources[place.server]
            # A meter is told of its past and of the forecast together, so that it relearns once.
            if self._forecasts.fetched_at(place) > now - source.interval - SECONDS_PER_DAY / 2:
                ready[meter] = source, place
            else:
                waiting[meter] = max(self._forecasts.due_at(place, source.interval), source.forecasts.until, now) + 1
        done, failed = await self._backfill.serve(ready)
        await self._store.postpone(waiting | failed)
        if done or without_place:
            await self._store.unlist((meter, listed[meter]) for meter in done | without_place)
        return bool(listed)

    async def _admit(self, meter: str) -> Place | None:
        """A meter's place, which is fetched from now on. Some follow only from two globs that the meter matches."""
        settings = self._settings.for_meter(meter)
        _cover(self._forecasts, settings)
        place = self._place_of(settings)
        if place is None:
            if settings.has_weather_source:
                self._log_once(meter, NO_LOCATION)
            return None
        known = self._places.get(place.station)
        if known is None:
            await self._store.note_example_meter(place.station, meter)
            await self._add(place)
        elif known.cell != place.cell:
            self._log_once(meter, f"its station {place.station!r} is at {known.cell}; give it a station of its own")
        return known or place

    def _place_of(self, settings: MeterSettings) -> Place | None:
        if settings.cell is None:
            return None
        return Place(Server.of(settings.weather_url, self._key), settings.cell, settings.station_for(""))

    async def _add(self, place: Place) -> None:
        server = place.server
        if server not in self._sources:
            name = f"{server.name} with a key" if server.key else server.name
            usage = await self._store.usage(name)
            self._sources[server] = Source(Client(server, usage, partial(self._store.save_usage, name, usage)))
        self._sources[server].places.add(place)
        self._places.setdefault(place.station, place)

    def _seconds_overdue(self) -> Iterator[float]:
        now = time.time()
        for source in self._sources.values():
            interval = source.interval
            for place in source.places:
                fetched_at = self._forecasts.fetched_at(place)
                yield max(now - (fetched_at + interval if fetched_at else self._began), 0)

    def _log_once(self, meter: str, problem: str) -> None:
        """For the first meter that has the problem."""
        if problem not in self._logged:
            self._logged.add(problem)
            log.warning("meter %r gets no weather of its own: %s", meter, problem)
