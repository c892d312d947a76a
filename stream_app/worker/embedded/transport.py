"""The stand-in for Kafka within one process: readings come through a Faust channel, and forecasts go to listeners."""

import asyncio
import contextlib
import itertools
import logging
import time
import uuid
from collections import deque
from collections.abc import AsyncIterator, Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import faust
import msgspec

from stream_app.errors import LoadstreamError
from stream_app.messages.outgoing import Rejected
from stream_app.messages.readings import Reading, Rejection
from stream_app.messages.schemas import EVENT_TYPES
from stream_app.messages.weather import WeatherIssue
from stream_app.worker.agent.faust_app import BareApp
from stream_app.worker.agent.interfaces import Assignment, Listener
from stream_app.worker.embedded.journal import EmbeddedJournalReader
from stream_app.worker.embedded.recent_events import RecentEvents
from stream_app.worker.records import Followed, InputRecord, Origin, OutputRecord
from stream_app.worker.store.command_queue import CommandQueue
from stream_app.worker.store.commands import MeterCommand, encode
from stream_app.worker.store.journals import StoredJournal
from stream_app.worker.store.states import StateStore
from stream_app.worker.store.weather import WeatherMessage, WeatherStore

log = logging.getLogger(__name__)

POLL_SECONDS = 0.2


class _KafkalessApp(BareApp):
    class BootStrategy(BareApp.BootStrategy):
        enable_kafka = False


@dataclass(eq=False)
class _Submission:
    """A caller who is waiting for readings to be stored, or else a command."""

    is_command: bool = False
    stored: asyncio.Event = field(default_factory=asyncio.Event)
    ended: asyncio.Event = field(default_factory=asyncio.Event)
    rejections: list[Rejection] = field(default_factory=list)


class EmbeddedTransport:
    """A `Transport` with no log behind it: a record is acknowledged by answering the request that brought it."""

    key_partitions = 1
    has_offsets = False

    def __init__(
        self, prefix: str, listeners: set[Listener], commands: CommandQueue, journals: Mapping[Followed, StoredJournal]
    ) -> None:
        self._commands, self._journals = commands, journals
        self._has_news = {name: asyncio.Event() for name in journals}
        self.app: BareApp = _KafkalessApp(prefix)
        self.channel: faust.ChannelT[Any] = self.app.channel()
        # Offsets start again with each session, as they do in a recreated topic.
        self._run_id = uuid.uuid4().hex
        self._offsets = itertools.count()
        self._submissions: dict[int, _Submission] = {}
        self._unanswered: set[_Submission] = set()
        self._listeners = listeners
        self._flowing = asyncio.Event()
        # Commands that were given while the service was stopped go before any reading.
        self._has_polled = asyncio.Event()
        self._ended = asyncio.Event()

    async def records(self, stream: faust.StreamT[Any]) -> AsyncIterator[InputRecord]:
        self._flowing.set()
        async for value, received, submission in stream:
            # Numbered here, so that offsets rise in the order that the agent sees.
            offset = next(self._offsets)
            self._submissions[offset] = submission
            yield InputRecord(
                topic="POST /readings",
                origin=Origin(self._run_id, 0, offset),
                is_forwarded=False,
                received=received,
                key=None,
                value=value,
                handle=submission,
                is_command=submission.is_command,
            )

    def still_assigned(self, batch: list[InputRecord]) -> list[InputRecord]:
        return batch

    async def check_topics(self) -> None:
        """There is no topic that could have changed."""

    async def send(self, messages: list[OutputRecord]) -> None:
        # The journals go first, so that they have whatever a subscriber has seen.
        for name, journal in self._journals.items():
            if records := [message for message in messages if message.kind == name]:
                await journal.add(records)
                self._has_news[name].set()
        for message in messages:
            if message.kind == "rejected":
                rejection = msgspec.json.decode(message.value, type=Rejected)
                self._submissions[rejection.offset].rejections.append(Rejection(rejection.reason, rejection.payload))
            elif message.key and message.kind in EVENT_TYPES:
                for listener in self._listeners:
                    listener(message.kind, message.key.decode(), message.value)

    async def flush(self) -> None:
        """Listeners have had every message by the time `send` returns."""

    async def acknowledge(self, stream: faust.StreamT[Any], batch: list[InputRecord]) -> None:
        for record in batch:
            submission = self._submissions.pop(record.origin.offset)
            submission.stored.set()

    def assignment(self) -> Assignment:
        return Assignment(0, frozenset({0}))

    async def committed(self, partitions: Collection[int]) -> dict[int, int]:
        return {}

    async def is_caught_up(self) -> bool:
        return not self._unanswered

    async def lag(self) -> int:
        return len(self._unanswered)

    async def await_readings(self, assignment: Assignment) -> None:
        for submission in list(self._unanswered):
            await submission.ended.wait()

    async def publish_during(self, assignment: Assignment, messages: list[OutputRecord]) -> bool:
        await self.send(messages)
        return True

    async def open_journal(self, journal: Followed, assignment: Assignment) -> EmbeddedJournalReader:
        stored = self._journals[journal]
        return EmbeddedJournalReader(await stored.open(), stored, self._has_news[journal])

    def abandon(self) -> None:
        self._ended.set()

    async def start(self) -> None:
        # With Kafka, the end of a rebalance does this.
        self.app.flow_control.resume()
        await self.app.start()
        await self._flowing.wait()

    async def watch(self) -> None:
        """Pass on the queued commands, and take each off the queue once it and those before it are applied."""
        await self._flowing.wait()
        in_hand: deque[_Submission] = deque()
        while True:
            for command in await self._commands.after(len(in_hand)):
                in_hand.append(_Submission(is_command=True))
                await self._put(command, in_hand[-1])
            self._has_polled.set()
            await asyncio.sleep(POLL_SECONDS)
            applied = list(itertools.takewhile(lambda each: each.stored.is_set(), in_hand))
            for _ in applied:
                for rejection in in_hand.popleft().rejections:
                    log.error("%r: %s", rejection.payload, rejection.reason)
            if applied:
                await self._commands.remove_first(len(applied))

    async def submit(self, readings: list[Reading]) -> list[Rejection]:
        submission = _Submission()
        self._unanswered.add(submission)
        waits = [asyncio.create_task(self._hand_over(readings, submission)), asyncio.create_task(self._ended.wait())]
        try:
            await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
        finally:
            self._unanswered.discard(submission)
            submission.ended.set()
            for wait in waits:
                wait.cancel()
        if not submission.stored.is_set():
            raise LoadstreamError("the readings could not be stored, as the service's log explains; send them again")
        return submission.rejections

    async def await_weather(self, on_progress: Callable[[], None]) -> None:
        """Weather goes straight to the store."""

    async def close(self) -> None:
        await self.app.halt()

    async def _hand_over(self, readings: list[Reading], submission: _Submission) -> None:
        await self._has_polled.wait()
        await self._put(msgspec.json.encode(readings), submission)
        await submission.stored.wait()

    async def _put(self, value: bytes, submission: _Submission) -> None:
        item: Any = value, time.time(), submission
        await self.channel.put(item)


class EmbeddedGateway:
    """A `Gateway` that hands readings to the current session."""

    def __init__(self, prefix: str, weather: WeatherStore, store: StateStore, followed: Iterable[Followed]) -> None:
        self._prefix, self._weather, self._commands = prefix, weather, CommandQueue(store)
        self._journals = {name: StoredJournal(store, name) for name in followed}
        self._events = RecentEvents()
        self._transport: EmbeddedTransport | None = None
        self._weather_offsets = itertools.count()

    async def connect(self) -> EmbeddedTransport:
        self._transport = EmbeddedTransport(self._prefix, {self._events.publish}, self._commands, self._journals)
        return self._transport

    async def submit(self, readings: list[Reading]) -> list[Rejection]:
        assert self._transport
        return await self._transport.submit(readings)

    async def submit_weather(self, issues: list[WeatherIssue]) -> None:
        await asyncio.to_thread(
            self._weather.write, [WeatherMessage(time.time(), 0, next(self._weather_offsets), issues)]
        )

    async def submit_commands(self, meter_commands: list[MeterCommand]) -> None:
        await self._commands.add(*map(encode, meter_commands))

    def follow(self, listener: Listener) -> contextlib.AbstractAsyncContextManager[RecentEvents]:
        return self._events.follow(listener)

    async def close(self) -> None:
        """Each transport is closed by its session."""
