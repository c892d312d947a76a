"""A server that the service fetches from: its places, its schedule, and how long to leave it alone after a failure."""

import logging
import math
import random
import time
from typing import NamedTuple

from stream_app.config.locations import Cell
from stream_app.fetching.client import Client
from stream_app.fetching.errors import LimitError, OutageError, WeatherFetchError
from stream_app.fetching.limits import Limits, end_of
from stream_app.fetching.open_meteo import Days, Request, Server
from stream_app.meter.clock import SECONDS_PER_DAY, SECONDS_PER_HOUR
from stream_app.worker import metrics

log = logging.getLogger(__name__)

# After an outage the pause doubles, from the first to the longest. What only the user can cure is tried again rarely.
FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS, REFUSED_SECONDS = 2.0, 300.0, 900.0
# Forecasts may take this share of the calls. The rest is for the past, and for tries that fail.
FORECASTS_SHARE = 0.6
# Every issue is stored for weeks, so each further hundred places add an hour to the interval, up to a weather model's.
PLACES_PER_HOUR, MODEL_RUN_HOURS = 100, 6


class Place(NamedTuple):
    """A station that is filled with the weather of a cell."""

    server: Server
    cell: Cell
    station: str

    @property
    def id(self) -> str:
        return f"{self.server.name} {self.cell} {self.station}"


class Backoff:
    """Keeps one job from trying again too soon. It logs an episode of failures once, and then its end."""

    def __init__(self, job: str, consequence: str) -> None:
        self.until = 0.0
        self._job, self._consequence = job, consequence
        self._pause = 0.0
        self._logged: set[type] = set()

    @property
    def is_waiting(self) -> bool:
        return time.time() < self.until

    def fail(self, error: WeatherFetchError) -> None:
        now = time.time()
        if isinstance(error, LimitError):
            self.until = error.until + 1
            if error.until - now <= 60:
                # That is how a large fleet is paced.
                return
        elif isinstance(error, OutageError):
            self._pause = min(max(2 * self._pause, FIRST_PAUSE_SECONDS), LONGEST_PAUSE_SECONDS)
            self.until = now + self._pause * random.uniform(0.75, 1)
        else:
            self.until = now + REFUSED_SECONDS
        if type(error) not in self._logged:
            self._logged.add(type(error))
            log.warning("cannot fetch %s: %s. %s", self._job, error, self._consequence)

    def succeed(self) -> None:
        if self._logged:
            log.warning("%s can be fetched again", self._job)
        self._pause, self._logged = 0.0, set()


class Source:
    """One server, with the places that are fetched from it."""

    def __init__(self, client: Client) -> None:
        self.client = client
        self.places: set[Place] = set()
        self.forecasts = Backoff("weather forecasts", "Meters go on with the last one, and then without")
        self.past = Backoff("past weather", "Meters learn without it until it comes")

    @property
    def interval(self) -> int:
        """The seconds from one forecast of a place to the next. A place costs one call."""
        limits, places = self.client.limits, len(self.places)
        calls_a_day = FORECASTS_SHARE * min(limits["day"], limits["month"] / 31)
        hours = max(min(places / PLACES_PER_HOUR, MODEL_RUN_HOURS), places * 24 / calls_a_day, 1)
        return math.ceil(hours) * SECONDS_PER_HOUR

    async def fetch_forecasts(self, request: Request) -> list[Days]:
        return await self._fetch(request, self.client.limits)

    async def fetch_past(self, request: Request) -> list[Days]:
        """Leaves the calls that the forecasts need for the rest of the day and of the month."""
        now, limits = time.time(), dict(self.client.limits)
        for period in ("day", "month"):
            rounds = math.ceil((end_of(period, now) - now) / min(self.interval, SECONDS_PER_DAY))
            limits[period] -= rounds * len(self.places)
        return await self._fetch(request, limits)

    async def _fetch(self, request: Request, limits: Limits) -> list[Days]:
        try:
            days = await self.client.fetch(request, limits)
        except WeatherFetchError as error:
            outcome = "limited" if isinstance(error, LimitError) else "refused"
            metrics.WEATHER_REQUESTS.labels("failed" if isinstance(error, OutageError) else outcome).inc()
            raise
        metrics.WEATHER_REQUESTS.labels("ok").inc()
        return days
