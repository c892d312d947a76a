"""What the agent and HTTP need from the way that the service runs. `kafka` and `embedded` each provide it."""

from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Mapping
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import Any, NamedTuple, Protocol

import faust

from stream_app.messages.events import EventSource
from stream_app.messages.readings import Reading, Rejection
from stream_app.messages.weather import WeatherIssue
from stream_app.worker.agent.faust_app import BareApp
from stream_app.worker.agent.routing import MeterBatch
from stream_app.worker.records import Followed, InputRecord, JournalRecord, OutputRecord
from stream_app.worker.store.checkpoint import Fence, Offsets
from stream_app.worker.store.commands import MeterCommand
from stream_app.worker.store.connection import RedisCommand
from stream_app.worker.store.loading import StoredState
from stream_app.worker.store.writing import StateUpdate

# Called with the kind, the meter and the JSON of each forecast and alert.
Listener = Callable[[str, str, bytes], None]
# `Agent.apply`, which loads, steps and saves meters.
Apply = Callable[[list[MeterBatch], Fence], Awaitable[None]]


class Assignment(NamedTuple):
    """The partitions that a worker owns, from one rebalance to the next."""

    generation: int
    partitions: frozenset[int]


class AssignmentEndedError(Exception):
    """The group has rebalanced, so the meters in hand may be another worker's by now."""


class JournalReader(Protocol):
    """Reads the partitions of a journal that go with one assignment. Offsets are by partition."""

    # It changes if the journal starts again from nothing.
    id: str
    partition_count: int
    # Those of the next records to be read.
    positions: dict[int, int]

    @property
    def partitions(self) -> Collection[int]:
        """Those that are this worker's."""

    async def held(self) -> dict[int, range]:
        """The offsets that the journal holds."""

    async def released(self, since: float = 0) -> dict[int, int]:
        """How far it has been dealt with. If it never was, that is up to the records published `since`."""

    async def seek(self, positions: dict[int, int]) -> None:
        """Call this before reading."""

    async def read(self) -> list[JournalRecord]:
        """The next records, or after a moment none."""

    async def release(self, positions: dict[int, int]) -> None:
        """Note that the records below these offsets have been dealt with."""

    def close(self) -> None:
        """Let go of everything."""


class Transport(Protocol):
    """The consumer and the producer of one session: Kafka's, or their stand-ins within one process."""

    app: BareApp
    channel: faust.ChannelT[Any]
    # How many of the readings topic's partitions the meters are spread over.
    key_partitions: int
    # Whether acknowledging a record covers all before it in its partition, so that it has to be done in order.
    has_offsets: bool

    async def start(self) -> None:
        """Start the Faust app, and return once records can flow."""

    def records(self, stream: faust.StreamT[Any]) -> AsyncIterator[InputRecord]:
        """The stream's records, unacknowledged."""

    def still_assigned(self, batch: list[InputRecord]) -> list[InputRecord]:
        """Return the records that are still this worker's to process, and let go of the rest."""

    async def check_topics(self) -> None:
        """Raise if a topic has been recreated or has gained partitions in this session. Waits while Kafka is away."""

    async def await_weather(self, on_progress: Callable[[], None]) -> None:
        """Return once the store has all the weather that was durable at the call."""

    async def send(self, messages: list[OutputRecord]) -> None:
        """Start publishing, once the messages sent before have been acknowledged."""

    async def flush(self) -> None:
        """Wait until every message has been acknowledged."""

    async def acknowledge(self, stream: faust.StreamT[Any], batch: list[InputRecord]) -> None:
        """Let the records' offsets be committed."""

    def assignment(self) -> Assignment:
        """What this worker owns now, which is nothing during a rebalance."""

    async def committed(self, partitions: Collection[int]) -> dict[int, int]:
        """The group's committed offset of each partition."""

    async def is_caught_up(self) -> bool:
        """Whether records can flow, and none is waiting for this worker."""

    async def lag(self) -> int:
        """How many records are waiting for this worker, or are in hand."""

    async def await_readings(self, assignment: Assignment) -> None:
        """Return once the assignment's meters have had every reading that was received before the call."""

    async def publish_during(self, assignment: Assignment, messages: list[OutputRecord]) -> bool:
        """Publish before any other worker can take over. If the assignment has ended, only return False."""

    async def open_journal(self, journal: Followed, assignment: Assignment) -> JournalReader:
        """For a follower."""

    async def watch(self) -> None:
        """Run for ever, raising if the transport can no longer be trusted."""

    def abandon(self) -> None:
        """Give up every record that is not acknowledged, because the agent has ended."""

    async def close(self) -> None:
        """Let go of everything, whether or not the app could be stopped in good order."""


class Gateway(Protocol):
    """Takes HTTP's readings and weather in, and gives it the published events. It outlasts the sessions."""

    async def connect(self) -> Transport:
        """Make the transport for a new session."""

    async def submit(self, readings: list[Reading]) -> list[Rejection]:
        """Take readings in, and return once they are durable, with those found unusable by then."""

    async def submit_weather(self, issues: list[WeatherIssue]) -> None:
        """Take weather in, and return once it is durable."""

    async def submit_commands(self, meter_commands: list[MeterCommand]) -> None:
        """Put commands behind the readings that have been taken in, and return once they are durable."""

    def follow(self, listener: Listener) -> AbstractAsyncContextManager[EventSource]:
        """Pass on every forecast and alert that is published from entry to exit."""

    async def close(self) -> None:
        """Let go of everything, after the last session."""


class Recovery:
    """Notices that the store has lost states, and gives them back.

    This class does neither, which suits the embedded service: its store is the only record.
    Kafka's is `KafkaRecovery`.
    """

    can_rebuild = False

    @property
    def doubts_log(self) -> bool:
        """Whether `check_log` has anything to check, even without a batch."""
        return False

    async def check_log(self, batch: list[InputRecord]) -> list[InputRecord]:
        """Raise if Kafka has lost records that were consumed. Otherwise return the batch, ready to be applied."""
        return batch

    def bookkeeping(self, updates: Mapping[str, StateUpdate]) -> list[RedisCommand]:
        """Commands to run in the transaction that saves these updates."""
        return []

    @asynccontextmanager
    async def publishing_by_the_clock(self, forecasts: list[OutputRecord], fence: Fence) -> AsyncIterator[None]:
        """Publish these within it. If they may have come after a later owner's forecasts, that is put right."""
        yield

    async def fence(self, starts: Offsets) -> Fence:
        """Begin work on the records from these offsets on. Raises `StoreBehindError` if the states are not that far."""
        return Fence()

    async def validate(self, states: Mapping[str, StoredState], fence: Fence) -> None:
        """Raise `StoreBehindError` if the store has lost any of these states, or anything else since the fence."""

    async def discard_states(self, meters: list[str]) -> None:
        """Give up the meters' stored states, so that the next `rebuild` makes them again."""

    async def is_behind(self, ends: Offsets) -> bool:
        """Whether the states lack records below these offsets."""
        return False

    async def rebuild(self, ends: Offsets, apply: Apply, is_assigned: Callable[[], object]) -> None:
        """Give the states the records below these offsets that they lack, for as long as the partitions are ours."""

    async def rebuilt_at(self, partitions: Collection[int]) -> Mapping[int, float]:
        """When each partition's meters were last rebuilt, in epoch seconds."""
        return {}
