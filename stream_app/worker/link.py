"""What differs between the two ways to run: where the agent's records come from and where its messages go."""

from collections.abc import AsyncIterator, Callable, Collection
from contextlib import AbstractAsyncContextManager
from typing import Any, NamedTuple, Protocol

import faust

from stream_app.messages.events import EventSource
from stream_app.messages.readings import Reading, Rejection
from stream_app.messages.weather import WeatherIssue
from stream_app.worker.faust_app import BareApp
from stream_app.worker.records import Outgoing, Record

# Called with the kind, the meter and the JSON of each forecast and alert.
Listener = Callable[[str, str, bytes], None]


class Tenure(NamedTuple):
    """The partitions that a worker owns, from one rebalance to the next."""

    generation: int
    partitions: frozenset[int]


class Link(Protocol):
    """Kafka, or its stand-in within one process, for one session. `homes` counts the partitions that have meters."""

    app: BareApp
    channel: faust.ChannelT[Any]
    homes: int

    def records(self, stream: faust.StreamT[Any]) -> AsyncIterator[Record]:
        """The stream's messages, unacknowledged."""

    def claim(self, batch: list[Record]) -> list[Record]:
        """Keep the records that are still this worker's to process, and let go of the rest."""

    async def confirm(self) -> None:
        """Raise unless the records so far are from the topic that the link was made for. Waits while that is away."""

    async def send(self, messages: list[Outgoing]) -> None:
        """Start publishing, once the messages sent before have been taken."""

    async def flush(self) -> None:
        """Wait until every message has been taken."""

    async def acknowledge(self, stream: faust.StreamT[Any], batch: list[Record]) -> None:
        """Declare the records done with."""

    def tenure(self) -> Tenure:
        """What this worker owns now, which is nothing during a rebalance."""

    async def committed(self, partitions: Collection[int]) -> dict[int, int]:
        """For each partition, the offset below which every record is known to have been acknowledged."""

    async def is_level(self) -> bool:
        """Whether records can flow, and none is waiting for this worker."""

    async def lag(self) -> int:
        """How many records are waiting for this worker, or are in hand."""

    async def await_readings(self, tenure: Tenure) -> None:
        """Return once the tenure's meters have had every reading that was received before the call."""

    async def publish_during(self, tenure: Tenure, messages: list[Outgoing]) -> bool:
        """Publish before any other worker can take over. If the tenure has ended, publish nothing and return False."""

    def abandon(self) -> None:
        """Give up every record that is not acknowledged, because the agent has ended."""

    async def start(self) -> None:
        """Start the Faust app, and return once records can flow."""

    async def watch(self) -> None:
        """Run for ever, raising if the link can no longer be trusted."""

    async def await_weather(self, on_progress: Callable[[], None]) -> None:
        """Return once the store has all the weather that was durable at the call."""

    async def close(self) -> None:
        """Let go of everything, whether or not the app could be stopped in good order."""


class Gateway(Protocol):
    """The side that HTTP sees, which outlasts the sessions."""

    async def connect(self) -> Link:
        """Make the link for a new session."""

    async def submit(self, readings: list[Reading]) -> list[Rejection]:
        """Take readings in, and return once they are durable, with those found unusable by then."""

    async def submit_weather(self, issues: list[WeatherIssue]) -> None:
        """Take weather in, and return once it is durable."""

    def follow(self, listener: Listener) -> AbstractAsyncContextManager[EventSource]:
        """Pass on every forecast and alert that is published from entry to exit."""

    async def close(self) -> None:
        """Let go of everything, after the last session."""
