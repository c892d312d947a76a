"""The agent's link within one process: readings come through a Faust channel, and forecasts go to listeners."""

import asyncio
import itertools
import time
import uuid
from collections.abc import AsyncIterator, Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import faust
import msgspec

from stream_app.errors import LoadstreamError
from stream_app.messages.outgoing import Rejected
from stream_app.messages.readings import Reading, Rejection
from stream_app.worker.faust_app import BareApp
from stream_app.worker.link import Listener, Tenure
from stream_app.worker.records import Origin, Outgoing, Record


class _KafkalessApp(BareApp):
    class BootStrategy(BareApp.BootStrategy):
        enable_kafka = False


@dataclass(eq=False)
class _Submission:
    """A caller who is waiting for readings to be stored."""

    stored: asyncio.Event = field(default_factory=asyncio.Event)
    ended: asyncio.Event = field(default_factory=asyncio.Event)
    rejections: list[Rejection] = field(default_factory=list)


class EmbeddedLink:
    """A `Link` with no log behind it: a record is acknowledged by answering the request that brought it."""

    homes = 1

    def __init__(self, prefix: str, listeners: set[Listener]) -> None:
        self.app: BareApp = _KafkalessApp(prefix)
        self.channel: faust.ChannelT[Any] = self.app.channel()
        # Offsets start again with each session, as they do in a recreated topic.
        self._run_id = uuid.uuid4().hex
        self._offsets = itertools.count()
        self._submissions: dict[int, _Submission] = {}
        self._unanswered: set[_Submission] = set()
        self._listeners = listeners
        self._flowing = asyncio.Event()
        self._ended = asyncio.Event()

    async def records(self, stream: faust.StreamT[Any]) -> AsyncIterator[Record]:
        self._flowing.set()
        async for value, received, submission in stream:
            # Numbered here, so that offsets rise in the order that the agent sees.
            offset = next(self._offsets)
            self._submissions[offset] = submission
            yield Record("POST /readings", Origin(self._run_id, 0, offset), False, received, None, value, submission)

    def claim(self, batch: list[Record]) -> list[Record]:
        return batch

    async def confirm(self) -> None:
        """There is no topic that could have changed."""

    async def send(self, messages: list[Outgoing]) -> None:
        for message in messages:
            if message.kind == "rejected":
                rejection = msgspec.json.decode(message.value, type=Rejected)
                self._submissions[rejection.offset].rejections.append(Rejection(rejection.reason, rejection.payload))
            elif message.key:
                for listener in self._listeners:
                    listener(message.kind, message.key.decode(), message.value)

    async def flush(self) -> None:
        """Listeners have had every message by the time `send` returns."""

    async def acknowledge(self, stream: faust.StreamT[Any], batch: list[Record]) -> None:
        for record in batch:
            submission = self._submissions.pop(record.origin.offset)
            submission.stored.set()

    def tenure(self) -> Tenure:
        return Tenure(0, frozenset({0}))

    async def committed(self, partitions: Collection[int]) -> dict[int, int]:
        return {}

    async def is_level(self) -> bool:
        return not self._unanswered

    async def lag(self) -> int:
        return len(self._unanswered)

    async def await_readings(self, tenure: Tenure) -> None:
        for submission in list(self._unanswered):
            await submission.ended.wait()

    async def publish_during(self, tenure: Tenure, messages: list[Outgoing]) -> bool:
        await self.send(messages)
        return True

    def abandon(self) -> None:
        self._ended.set()

    async def start(self) -> None:
        # With Kafka, the end of a rebalance does this.
        self.app.flow_control.resume()
        await self.app.start()
        await self._flowing.wait()

    async def watch(self) -> None:
        await asyncio.Future()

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
        await self._flowing.wait()
        item: Any = msgspec.json.encode(readings), time.time(), submission
        await self.channel.put(item)
        await submission.stored.wait()
