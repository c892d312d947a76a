"""What the routes need from the service behind them."""

from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from typing import Protocol

from stream_app.messages.metrics import Dialect
from stream_app.messages.outgoing import NextDay, NextHour
from stream_app.messages.readings import Reading, Refusal
from stream_app.messages.weather import WeatherIssue


class Backend(Protocol):
    """Each method raises `LoadstreamError` when the service cannot do it now."""

    dialect: Dialect

    async def submit(self, readings: list[Reading]) -> list[Refusal]:
        """Take readings in, and return once they are durable, with those found unusable by then."""

    async def submit_weather(self, issues: list[WeatherIssue]) -> None:
        """Take weather in, and return once it is durable."""

    async def latest(self, meter: str) -> tuple[NextHour, NextDay] | None:
        """A meter's latest forecasts, if it has any."""

    def follow(self, listener: Callable[[str, str, bytes], None]) -> AbstractAsyncContextManager[None]:
        """Call the listener with the kind, meter and JSON of each forecast and alert, from entry to exit."""

    async def check_health(self) -> None:
        """Raise if the service needs restarting."""

    async def check_readiness(self) -> None:
        """Raise unless the service is at work."""
