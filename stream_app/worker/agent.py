"""The Faust agent. docs/operations.md says what a failure at each of its steps leads to."""

import asyncio
import time
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import aclosing
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import faust

from stream_app.config.settings import Settings
from stream_app.worker.batch.counting import note_batch, note_published, note_stored
from stream_app.worker.batch.gathering import batches
from stream_app.worker.batch.rounds import Work, in_rounds
from stream_app.worker.batch.routing import Turn, route
from stream_app.worker.batch.slicing import slices
from stream_app.worker.batch.stepping import advance
from stream_app.worker.link import Link
from stream_app.worker.monitoring.health import Health
from stream_app.worker.records import Outgoing, Record, starts_of, stops_of
from stream_app.worker.recovery import Recovery
from stream_app.worker.store.ledger import Entry, SetBackError
from stream_app.worker.store.meters import Store
from stream_app.worker.store.weather import WeatherStore


@dataclass
class Agent:
    """Turns batches of readings into published forecasts and stored states."""

    settings: Settings
    link: Link
    store: Store
    weather: WeatherStore
    thread: Executor
    recovery: Recovery
    health: Health
    # Held for a batch, a rebuild or a round of silent meters. It is granted in the order of asking.
    busy: asyncio.Lock = field(default_factory=asyncio.Lock)

    async def run(self, stream: faust.StreamT[Any]) -> None:
        """Apply every reading exactly once, and publish every forecast at least once."""
        link = self.link
        async with aclosing(batches(link.records(stream))) as gathered:
            async for records in gathered:
                async with self.busy:
                    while batch := link.claim(records):
                        try:
                            await self._take(batch)
                        except SetBackError:
                            await self.recovery.catch_up(starts_of(batch), self.apply, partial(link.claim, batch))
                        else:
                            # 5. Acknowledge the input.
                            await link.acknowledge(stream, batch)
                            self.health.note_done()
                            break

    async def _take(self, batch: list[Record]) -> None:
        began = time.monotonic()
        await self.link.confirm()
        entry = await self.recovery.open(starts_of(batch))
        waiting: dict[str, Turn] = {}
        await self._send(route(batch, self.link.homes, self.settings, waiting))
        await self.link.flush()
        await self.apply(waiting, entry)
        await entry.close(stops_of(batch))
        note_batch(batch, time.monotonic() - began)

    async def apply(self, waiting: dict[str, Turn], entry: Entry) -> None:
        """Take the meters through their turns. Raises `SetBackError` if the store turns out to have lost something."""
        if waiting:
            await self.link.await_weather(self.health.note_work)
        while waiting:
            await in_rounds(waiting.values(), partial(self._round, Work(waiting, entry)))

    async def _round(self, work: Work, turns: list[Turn]) -> None:
        # 1. Load the states.
        states = await self.store.load(turn.meter for turn in turns)
        async with work.storing:
            await self.recovery.vet(states, work.entry)
            admitted = await self.store.admit(states, self.settings.service.max_meters - work.admitted)
            work.admitted += admitted
        # 2. Step, and 3. publish and wait for every acknowledgement.
        async with work.stepping:
            await self._send(advance(turns, states, self.weather))
        await self.link.flush()
        # 4. Write the states, each checked against the version that was loaded.
        async with work.storing:
            await self.recovery.vet(states, work.entry)
            overtaken = await self.store.save(states, work.entry.sign)
            work.admitted -= admitted
        note_stored(turns, states, overtaken)
        for meter, state in states.items():
            if meter not in overtaken and not state.failed:
                del work.waiting[meter]

    async def _send(self, messages: Iterator[Outgoing | None]) -> None:
        """Run the generator off the event loop, computing each slice while the one before is on its way."""
        async for ready in slices(messages, self.thread):
            await note_published(self.store, ready)
            await self.link.send(ready)
            self.health.note_work()
