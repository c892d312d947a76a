"""The Faust agent. docs/architecture.md says what a failure at each of its steps leads to."""

import asyncio
import time
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import aclosing
from itertools import islice
from typing import Any

import faust

from stream_app.config.settings import Settings
from stream_app.worker.batching import batches
from stream_app.worker.link import Link
from stream_app.worker.records import Outgoing
from stream_app.worker.routing import Turn, dialect_of, route
from stream_app.worker.slicing import slices
from stream_app.worker.stepping import advance
from stream_app.worker.store import Store
from stream_app.worker.weather_store import WeatherStore

# This bounds the states in memory, whatever a batch holds.
ROUND_METERS = 200


class Forecaster:
    """Turns batches of readings into published forecasts and stored states."""

    def __init__(self, settings: Settings, link: Link, store: Store, weather: WeatherStore, thread: Executor) -> None:
        self._settings, self._link, self._store, self._thread = settings, link, store, thread
        self._weather = weather
        self.dialect = dialect_of(settings.service)
        # Shared with the watch over silent meters.
        self.floor = asyncio.Lock()
        self._progressed_at: float | None = None

    async def agent(self, stream: faust.StreamT[Any]) -> None:
        """Apply every reading exactly once, and publish every forecast at least once."""
        link, store = self._link, self._store
        async with aclosing(batches(link.records(stream))) as gathered:
            async for records in gathered:
                self._note_progress()
                async with self.floor:
                    batch = link.claim(records)
                    waiting: dict[str, Turn] = {}
                    await self._publish(route(batch, link.partitions, self.dialect, waiting))
                    if waiting:
                        await link.await_weather(self._note_progress)
                    while turns := list(islice(waiting.values(), ROUND_METERS)):
                        # 1. Load the states.
                        states = await store.load(turn.meter for turn in turns)
                        # 2. Step, and 3. publish and wait for every acknowledgement.
                        await self._publish(advance(turns, states, self._settings, self._weather))
                        # 4. Write the states, each checked against the version that was loaded.
                        overtaken = await store.save(states)
                        for meter, state in states.items():
                            if meter not in overtaken and not state.failed:
                                del waiting[meter]
                    # 5. Acknowledge the input.
                    await link.acknowledge(stream, batch)
                self._progressed_at = None

    def stalled_seconds(self) -> float:
        """How long a batch has been in hand without getting any further."""
        return 0.0 if self._progressed_at is None else time.monotonic() - self._progressed_at

    def _note_progress(self) -> None:
        self._progressed_at = time.monotonic()

    async def _publish(self, messages: Iterator[Outgoing | None]) -> None:
        """Run the generator off the event loop, computing each slice while the one before is on its way."""
        async for ready in slices(messages, self._thread):
            await self._link.send(ready)
            self._note_progress()
        await self._link.flush()
