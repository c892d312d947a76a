"""Weather for a file or a DataFrame: what `forecast`, `backtest` and the Python API fetch."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Coroutine
from concurrent.futures import ThreadPoolExecutor
from typing import Literal, NamedTuple

import numpy as np

from models.arrays import Floats
from stream_app.config.access import AccessSettings
from stream_app.config.locations import NO_LOCATION, Cell
from stream_app.config.meter import MeterSettings
from stream_app.errors import SettingsError
from stream_app.fetching import FREE_USE
from stream_app.fetching.cache import Cache
from stream_app.fetching.client import Client
from stream_app.fetching.errors import LimitError, OutageError, WeatherFetchError
from stream_app.fetching.hours import days_for, hourly_means
from stream_app.fetching.open_meteo import (
    LEAD_DAYS,
    LONGEST_LEAD_DAYS,
    VARIABLES,
    Days,
    Endpoint,
    Request,
    Server,
    day_of,
    days_ahead,
    runs_of,
)
from stream_app.fetching.past import FORECAST_REACH, PREVIOUS_RUNS_FROM, best_days
from stream_app.messages.weather import WeatherHour, WeatherIssue
from stream_app.meter.clock import SECONDS_PER_DAY, SECONDS_PER_HOUR, instant
from stream_app.meter.weather_hours import weather_hours

Mode = Literal["past", "actual", "forecast", "coming"]

# A weather model's run is public at most this long after its start.
PUBLICATION_SECONDS = 6 * SECONDS_PER_HOUR
# The pauses between the tries of a request. Somebody is waiting, so no try begins after `PATIENCE_SECONDS`.
PAUSES_SECONDS = (0.5, 2.0, 5.0)
PATIENCE_SECONDS = 75
# With less of its weather than this, the user is told.
LEAST_SHARE = 0.95


class Fetched(NamedTuple):
    """`past` has, for each input, the starts of the UTC hours in which it is known, and its values in them."""

    past: dict[str, tuple[Floats, Floats]]
    issues: list[WeatherIssue]


def fetch_weather(
    settings: MeterSettings,
    first: int,
    last: int,
    *,
    mode: Mode,
    tell: Callable[[str], None],
    access: AccessSettings | None = None,
) -> Fetched:
    """The weather of a meter whose first and last hours start at these epoch seconds. Raises `WeatherFetchError`.

    Every mode gives the `past`. The `issues` of `coming` have the days after `last`, and those of `forecast` the
    forecasts that were made at the time, both as far ahead as the setting `days` needs and the provider has them.
    `tell` hears what the user should know. `access` may name the key's file.
    """
    if not settings.has_weather_source:
        raise SettingsError("no weather is fetched without a source; give --weather-source open-meteo")
    if settings.cell is None:
        raise SettingsError(NO_LOCATION)
    server = Server.of(settings.weather_url, (access or AccessSettings()).secret("weather_key"))
    # In a zone whose hours start at :30, the last hour reaches into a further UTC hour.
    starts = range(int(first) - int(first) % SECONDS_PER_HOUR, int(last) + SECONDS_PER_HOUR, SECONDS_PER_HOUR)
    fetch = _Fetch(server, settings.cell, settings.station_for(""), tell)
    return _run(fetch.weather(starts, int(last), mode, days_ahead(settings.days)))


def _run(job: Coroutine[None, None, Fetched]) -> Fetched:
    """A notebook's thread already runs an event loop, so there the job gets a thread of its own."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        with ThreadPoolExecutor(1, "weather") as thread:
            return thread.submit(asyncio.run, job).result()
    with asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
        return runner.run(job)


class _Fetch:
    """The weather of one cell, from the cache where that has it."""

    def __init__(self, server: Server, cell: Cell, station: str, tell: Callable[[str], None]) -> None:
        self._server, self._cell, self._station, self._tell = server, cell, station, tell
        self._cache, self._today = Cache(server), day_of(time.time())
        self._owes_terms = server.is_free_service

    async def weather(self, starts: range, last: int, mode: Mode, ahead: int) -> Fetched:
        coming = range(starts[-1], starts[-1] + (ahead + 1) * SECONDS_PER_DAY, SECONDS_PER_HOUR)
        wanted = {*days_for(starts), *(days_for(coming) if mode == "coming" else ())}
        days, no_archive = await best_days(self._days, wanted, self._today)

        means, seconds = hourly_means(days, starts), np.array(starts, np.float64)
        self._check_share("past weather", means["temperature"], starts, no_archive)
        known = {name: np.isfinite(values) for name, values in means.items()}
        past = {name: (seconds[known[name]], means[name][known[name]]) for name in means if known[name].any()}
        if mode == "coming":
            return Fetched(past, self._coming(days, coming, last))
        return Fetched(past, await self._archived_forecasts(starts, ahead) if mode == "forecast" else [])

    def _coming(self, days: Days, starts: range, last: int) -> list[WeatherIssue]:
        """One issue, dated so that the forecast from the end of the last hour takes it, and no earlier one."""
        hours = weather_hours(starts, hourly_means(days, starts))
        if not any(hour.timestamp > instant(last) for hour in hours):
            after = f"{instant(last):%Y-%m-%d %H:%M} UTC"
            raise WeatherFetchError(
                f"{self._server.name} has no weather for {self._cell} after {after}; check the dates"
            )
        return [WeatherIssue(self._station, instant(last + 1), hours)]

    async def _archived_forecasts(self, starts: range, ahead: int) -> list[WeatherIssue]:
        """Each value is dated by the latest time at which the run that made it can have become public."""
        own_hours, longest = len(starts), min(ahead, LONGEST_LEAD_DAYS)
        starts = range(starts.start, starts.stop + longest * SECONDS_PER_DAY, SECONDS_PER_HOUR)
        means = await self._means_by_lead(starts, LEAD_DAYS)
        best = np.fmax.reduce([each["temperature"] for each in means.values()])
        self._check_share("archived forecasts", best[:own_hours], starts)
        # These are asked for apart, so that the others' cache serves whatever `days` is.
        if longer := tuple(range(LEAD_DAYS[-1] + 1, longest + 1)):
            means |= await self._means_by_lead(starts, longer)

        by_issue_time: dict[int, list[WeatherHour]] = defaultdict(list)
        for lead, of_lead in means.items():
            for hour in weather_hours(starts, of_lead):
                # The hour's mean takes in the value at its end.
                end = int(hour.timestamp.timestamp()) + SECONDS_PER_HOUR
                by_issue_time[end - lead * SECONDS_PER_DAY + PUBLICATION_SECONDS].append(hour)
        return [WeatherIssue(self._station, instant(at), hours) for at, hours in sorted(by_issue_time.items())]

    async def _means_by_lead(self, starts: range, leads: tuple[int, ...]) -> dict[int, dict[str, Floats]]:
        wanted = [day for day in days_for(starts) if PREVIOUS_RUNS_FROM <= day < self._today + FORECAST_REACH.stop]
        days = await self._days(Endpoint.PREVIOUS_RUNS, wanted, leads)
        return {lead: hourly_means(days, starts, place * len(VARIABLES)) for place, lead in enumerate(leads)}

    def _check_share(self, what: str, temperatures: Floats, starts: range, cause: Exception | None = None) -> None:
        known = np.flatnonzero(np.isfinite(temperatures))
        because = f": {cause}" if cause else ""
        if not known.size:
            span = f"from {instant(starts[0]):%Y-%m-%d} to {instant(starts[len(temperatures) - 1]):%Y-%m-%d}"
            cure = because or "; check the dates and the location, or leave out --weather-source"
            raise WeatherFetchError(f"{self._server.name} has no {what} for {self._cell} {span}{cure}")
        if (share := known.size / len(temperatures)) < LEAST_SHARE:
            since = f"from {instant(starts[known[0]]):%Y-%m-%d} on"
            self._tell(f"{self._server.name} has {what} for only {share:.0%} of the hours, {since}{because}")

    async def _days(self, endpoint: Endpoint, wanted: Collection[int], leads: tuple[int, ...] = LEAD_DAYS) -> Days:
        days = self._cache.days(endpoint, self._cell, leads)
        if set(wanted) - set(days):
            async with self._cache.turn():
                # Another run may have fetched them meanwhile.
                days = self._cache.days(endpoint, self._cell, leads)
                for run in runs_of(set(wanted) - set(days)):
                    new = await self._fetch_patiently(Request(endpoint, (self._cell,), run, leads))
                    self._cache.add_days(endpoint, self._cell, new, leads)
                    days |= new
        return {day: days[day] for day in wanted}

    async def _fetch_patiently(self, request: Request) -> Days:
        """Sits out a short outage and the minute's limit."""
        usage, give_up_at = self._cache.usage(), time.time() + PATIENCE_SECONDS

        async def save() -> None:
            self._cache.save_usage(usage)

        if self._owes_terms:
            self._owes_terms = False
            self._tell(FREE_USE)
        client, pauses = Client(self._server, usage, save), iter(PAUSES_SECONDS)
        while True:
            try:
                return (await client.fetch(request))[0]
            except LimitError as error:
                if error.until > give_up_at:
                    raise
                pause = error.until - time.time() + 1
                self._tell(f"waiting {pause:.0f} s for the limit of calls to {self._server.name}")
            except OutageError:
                pause = next(pauses, PATIENCE_SECONDS)
                if time.time() + pause > give_up_at:
                    raise
            finally:
                await save()
            await asyncio.sleep(pause)
