"""The embedded service's way in for HTTP's readings, and out for its events."""

import asyncio
import contextlib
import itertools
import time

from stream_app.messages.readings import Reading, Rejection
from stream_app.messages.weather import WeatherIssue
from stream_app.worker.embedded.link import EmbeddedLink
from stream_app.worker.embedded.recent_events import RecentEvents
from stream_app.worker.link import Listener
from stream_app.worker.store.weather import Arrival, WeatherStore


class EmbeddedGateway:
    """A `Gateway` that hands readings to the current session."""

    def __init__(self, prefix: str, weather: WeatherStore) -> None:
        self._prefix, self._weather = prefix, weather
        self._events = RecentEvents()
        self._link: EmbeddedLink | None = None
        self._weather_offsets = itertools.count()

    async def connect(self) -> EmbeddedLink:
        self._link = EmbeddedLink(self._prefix, {self._events.publish})
        return self._link

    async def submit(self, readings: list[Reading]) -> list[Rejection]:
        assert self._link
        return await self._link.submit(readings)

    async def submit_weather(self, issues: list[WeatherIssue]) -> None:
        await asyncio.to_thread(self._weather.write, [Arrival(time.time(), 0, next(self._weather_offsets), issues)])

    def follow(self, listener: Listener) -> contextlib.AbstractAsyncContextManager[RecentEvents]:
        return self._events.follow(listener)

    async def close(self) -> None:
        """Each link is closed by its session."""
