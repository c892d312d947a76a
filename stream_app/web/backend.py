"""What the routes need from the service behind them."""

from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from typing import Annotated, Literal, Protocol

import msgspec
from aiohttp import web

from stream_app.archive.thread import ArchiveThread
from stream_app.groups.overview import OpenGroup
from stream_app.messages.adjustments import Adjustment
from stream_app.messages.dialect import Dialect
from stream_app.messages.events import EventSource
from stream_app.messages.fleet import FleetPage, FleetQuery, MeterRow
from stream_app.messages.outgoing import Alert, NextDay, NextHour, ProductKind
from stream_app.messages.readings import Reading, Rejection
from stream_app.messages.weather import WeatherIssue
from stream_app.meter.meter import Meter
from stream_app.meter.weather import Weather


class ProbeQuery(msgspec.Struct):
    """What `/healthz` and `/readyz` are asked about."""

    scope: Annotated[
        Literal["all", "intake"],
        msgspec.Meta(description="`intake` passes while readings are taken into Kafka, whatever Redis is doing."),
    ] = "all"


class Fleet(Protocol):
    """The stored meters, whichever workers have them."""

    async def page(self, query: FleetQuery) -> FleetPage:
        """The meters that match, each with its latest alert."""

    async def open(self, meter: str) -> tuple[MeterRow, Meter] | None:
        """A copy of a meter to look at, and its row without the alert."""

    async def open_group(self, name: str) -> OpenGroup | None:
        """None unless there is a group of that name."""

    async def alerts(self, meter: str | None, most: int) -> list[Alert]:
        """A meter's recent alerts, or else the fleet's, newest first."""


class Archive(Protocol):
    def connect(self) -> AbstractAsyncContextManager[ArchiveThread]:
        """For one request."""


class Monitor(Protocol):
    """This worker's metrics."""

    def note_rejected(self, what: str, count: int) -> None:
        """Count the `readings` or `weather` that could not be decoded."""

    async def scrape(self) -> bytes:
        """All of them, in Prometheus's text format."""


class Backend(Protocol):
    """Each method raises `LoadstreamError` when the service cannot do it now."""

    dialect: Dialect
    # The names of the topics in use, by the names of their schemas.
    topics: dict[str, str]
    # The columns that the settings add to any meter's rows.
    further_columns: list[str]

    @property
    def archive(self) -> Archive | None:
        """None if the service keeps none."""

    @property
    def monitor(self) -> Monitor:
        """This worker's metrics."""

    @property
    def fleet(self) -> Fleet:
        """The stored meters."""

    async def submit(self, readings: list[Reading]) -> list[Rejection]:
        """Take readings in, and return once they are durable, with those found unusable by then."""

    async def submit_weather(self, issues: list[WeatherIssue]) -> None:
        """Take weather in, and return once it is durable."""

    async def adjust(self, meter: str, adjustment: Adjustment) -> bool:
        """Take an adjustment in, as a reading is. Waits a little for the meter to have it, and says if it has."""

    async def take_back(self, meter: str, adjustment_id: str) -> bool:
        """Likewise, to undo one."""

    async def latest(self, meter: str) -> tuple[NextHour, NextDay] | None:
        """A meter's latest forecasts, if it has any."""

    async def latest_further(self, meter: str, kind: ProductKind) -> bytes | None:
        """Its latest next-interval or extended message as JSON, if it has one."""

    async def weather_of(self, meter: str) -> Weather:
        """The weather of a meter's station. Asking it blocks, and is for one thread."""

    def follow(self, listener: Callable[[str, str, bytes], None]) -> AbstractAsyncContextManager[EventSource]:
        """Call the listener with the kind, meter and JSON of each forecast and alert, from entry to exit."""

    async def check_health(self) -> None:
        """Raise if the service needs restarting."""

    async def check_readiness(self) -> None:
        """Raise unless the service is at work."""

    async def check_intake_health(self) -> None:
        """Raise if the service needs restarting, unless it is only waiting for Redis and still takes readings."""

    async def check_intake_readiness(self) -> None:
        """Raise unless the service takes posted readings and weather."""


BACKEND = web.AppKey("backend", Backend)
