"""The way of a batch: consume, route, load, step, publish, save, commit offsets.

The order of those steps keeps the service's two promises: every accepted reading is applied exactly once, and every
forecast is published at least once under a stable id. `Agent._process` and `Agent._process_round` number the steps,
and say at each what a crash there leads to.
"""

import asyncio
import time
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import aclosing
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import faust

from stream_app.config.settings import Settings
from stream_app.worker import metrics
from stream_app.worker.agent.interfaces import Recovery, Transport
from stream_app.worker.agent.outbox import Outbox, run_with_outbox
from stream_app.worker.agent.routing import MeterBatch, route
from stream_app.worker.agent.stepping import NoUpdate, Outcome, reject_over_limit, step_meters
from stream_app.worker.health import Health
from stream_app.worker.records import InputRecord, OutputRecord, alerts_in, end_offsets, start_offsets
from stream_app.worker.store.alerts import keep_alerts
from stream_app.worker.store.checkpoint import Fence, StoreBehindError
from stream_app.worker.store.loading import StoredState
from stream_app.worker.store.states import StateStore
from stream_app.worker.store.weather import WeatherStore
from stream_app.worker.store.writing import StateUpdate

# A batch closes when it is full, when no record has come for a lull, or when it has lingered for long enough.
BATCH_RECORDS = 4000
BATCH_BYTES = 512 * 1024
LULL_SECONDS = 0.002
LINGER_SECONDS = 0.1

# A batch's meters are loaded, stepped and saved a round at a time. That bounds the states in memory, whatever the
# batch holds. These are the meters in a round, by profile.
ROUND_METERS = {"full": 40, "light": 400}
# One round is loaded and one is saved while a third is stepped.
ROUNDS_AT_ONCE = 3

Result = TypeVar("Result")


@dataclass
class _Rounds:
    """What the concurrent rounds of one batch share."""

    fence: Fence
    # New meters that have been given room under `max_meters`, but that the store does not count yet.
    unsaved_meters: int = 0
    # Rounds take the stepping thread one after the other.
    stepping: asyncio.Lock = field(default_factory=asyncio.Lock)
    # The fence's token changes with each save, so it cannot be checked during one.
    saving: asyncio.Lock = field(default_factory=asyncio.Lock)


@dataclass
class Agent:
    """Turns batches of readings into published forecasts and saved states."""

    settings: Settings
    transport: Transport
    store: StateStore
    weather: WeatherStore
    # The one thread on which records are decoded and meters are stepped. The event loop stays free for heartbeats.
    thread: Executor
    recovery: Recovery
    health: Health
    # Held for a batch, a rebuild or a round of silent meters. It is granted in the order of asking.
    busy: asyncio.Lock = field(default_factory=asyncio.Lock)

    async def run(self, stream: faust.StreamT[Any]) -> None:
        """Process the stream for ever. Any error ends the session, which is as safe as a crash."""
        async with aclosing(gather_batches(self.transport.records(stream))) as batches:
            async for records in batches:
                async with self.busy:
                    await self._process_or_rebuild(stream, records)

    async def _process_or_rebuild(self, stream: faust.StreamT[Any], records: list[InputRecord]) -> None:
        """If Redis turns out to have lost something, rebuild the states up to the batch, and start it again."""
        while batch := self.transport.still_assigned(records):
            try:
                await self._process(stream, batch)
                return
            except StoreBehindError:
                is_assigned = partial(self.transport.still_assigned, batch)
                await self.recovery.rebuild(start_offsets(batch), self.apply, is_assigned)

    async def _process(self, stream: faust.StreamT[Any], batch: list[InputRecord]) -> None:
        began = time.monotonic()
        transport = self.transport

        # 1. Fence: check that the stored states have had every record before this batch, and take over its partitions.
        #    After a crash, nothing has changed. Here and at every step before 8, the batch is delivered again.
        await transport.check_topics()
        fence = await self.recovery.fence(start_offsets(batch))

        # 2. Route: decode the records, publish rejections, and forward readings that are in the wrong partition.
        #    After a crash, both are published again. A meter skips the second copy of a forward, by its origin.
        meters = await self._run_and_publish(partial(route, batch, transport.key_partitions, self.settings), fence)
        await transport.flush()

        # 3 to 6, a round of meters at a time.
        await self.apply(meters, fence)

        # 7. Move the checkpoint in Redis past the batch.
        #    After a crash, every meter skips the batch, by the applied offsets in its state.
        await fence.advance_checkpoint(end_offsets(batch))
        metrics.count_batch(time.monotonic() - began, min(record.received for record in batch))

        # 8. Commit the offsets to Kafka. Faust sends them within a second; a crash before that is as at step 7.
        await transport.acknowledge(stream, batch)
        self.health.note_done()

    async def _process_round(self, rounds: _Rounds, batches: list[MeterBatch]) -> list[MeterBatch]:
        """Return the batches of the meters that had a version conflict, which have to be processed again."""
        # 3. Load what a reading needs of each state, and validate that Redis has lost none of them.
        #    After a crash, nothing has changed.
        states = await self.store.load(batch.meter for batch in batches)
        async with rounds.saving:
            await self.recovery.validate(states, rounds.fence)
            admitted, over_limit = await self._admit(states, rounds)
            rounds.unsaved_meters += admitted

        # 4. Step the meters. Their forecasts start on their way meanwhile. A refit or a correction fetches more parts.
        #    After a crash, the meters are stepped again from the same states, and repeat their forecasts, ids and all.
        async with rounds.stepping:
            if over_limit:
                excess = [batch for batch in batches if batch.meter in over_limit]
                await self._run_and_publish(partial(reject_over_limit, excess), rounds.fence)
                batches = [batch for batch in batches if batch.meter not in over_limit]
            step = partial(step_meters, batches, states, self.store, self.weather, self.recovery.can_rebuild)
            outcomes = await self._run_and_publish(step, rounds.fence)

        # 5. Publish: wait until the brokers have acknowledged every forecast. Saving first could lose one.
        #    After a crash, the same as at step 4.
        await self.transport.flush()

        # 6. Save the states with their applied offsets, in one transaction, each only if its version is as loaded.
        #    After a crash, the meters that were saved skip the batch, and the others repeat it.
        async with rounds.saving:
            conflicts = await self.save(outcomes, rounds.fence)
            rounds.unsaved_meters -= admitted

        updated = [batch for batch in batches if isinstance(outcomes[batch.meter], StateUpdate)]
        metrics.READINGS.inc(sum(batch.count_live_readings() for batch in updated if batch.meter not in conflicts))
        return [batch for batch in batches if batch.meter in conflicts]

    async def apply(self, meters: list[MeterBatch], fence: Fence) -> None:
        """Take meters through steps 3 to 6. Raises `StoreBehindError` if Redis turns out to have lost something.

        A meter that another worker has written meanwhile goes through them again, from that worker's state.
        So a worker that has lost its partitions without knowing it can overwrite nothing.
        """
        if meters:
            await self.transport.await_weather(self.health.note_work)
        while meters:
            meters = await self._process_rounds(meters, _Rounds(fence))

    async def _process_rounds(self, meters: list[MeterBatch], rounds: _Rounds) -> list[MeterBatch]:
        """Keep `ROUNDS_AT_ONCE` rounds under way. The first that raises ends the others."""
        waiting = _split_into_rounds(meters)
        conflicts: list[MeterBatch] = []

        async def take_rounds() -> None:
            for batches in waiting:
                conflicts.extend(await self._process_round(rounds, batches))

        try:
            async with asyncio.TaskGroup() as tasks:
                for _ in range(ROUNDS_AT_ONCE):
                    tasks.create_task(take_rounds())
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None
        return conflicts

    async def _admit(self, states: Mapping[str, StoredState], rounds: _Rounds) -> tuple[int, set[str]]:
        """Return how many of the new meters there is room for, and the others' ids.

        Workers that admit meters at the same moment can each fill the same room.
        """
        new = [meter for meter, state in states.items() if state.is_absent]
        if not new:
            return 0, set()
        taken = await self.store.meter_count() + rounds.unsaved_meters
        room = max(self.settings.service.max_meters - taken, 0)
        return len(new[:room]), set(new[room:])

    async def save(self, outcomes: Mapping[str, Outcome], fence: Fence) -> set[str]:
        """Save the updates, and return the meters that had a version conflict. Damaged states start a rebuild."""
        await fence.check()
        if damaged := [meter for meter, outcome in outcomes.items() if outcome is NoUpdate.DAMAGED]:
            await self.recovery.discard_states(damaged)
            raise StoreBehindError
        updates = {meter: outcome for meter, outcome in outcomes.items() if isinstance(outcome, StateUpdate)}
        conflicts = {meter for meter, outcome in outcomes.items() if outcome is NoUpdate.CONFLICT}
        return conflicts | await self.store.save(updates, fence)

    async def _run_and_publish(self, job: Callable[[Outbox], Result], fence: Fence) -> Result:
        """Run a job on the stepping thread. It computes each slice of its output while the last is on its way."""
        return await run_with_outbox(self.thread, job, partial(self._publish, fence))

    async def _publish(self, fence: Fence, records: list[OutputRecord]) -> None:
        # Meters read the weather from Redis as they step. Had it been emptied meanwhile, they would have found none.
        if records:
            await fence.check_ownership()
        await self.note_published(records)
        await self.transport.send(records)
        self.health.note_work()

    async def note_published(self, records: list[OutputRecord]) -> None:
        """Count the records, and list their alerts in Redis. Do it before saving, so that a crash loses no alert."""
        alerts = alerts_in(records)
        metrics.count_published((record.kind for record in records), alerts)
        if alerts:
            await keep_alerts(self.store, alerts)


def _split_into_rounds(meters: Iterable[MeterBatch]) -> Iterator[list[MeterBatch]]:
    batches: list[MeterBatch] = []
    filled = 0.0
    for batch in meters:
        batches.append(batch)
        filled += 1 / ROUND_METERS[batch.settings.profile]
        if filled > 0.999:
            yield batches
            batches, filled = [], 0.0
    if batches:
        yield batches


async def gather_batches(records: AsyncIterator[InputRecord]) -> AsyncGenerator[list[InputRecord], None]:
    """Yield every record, in order: at once when records are rare, and in large batches when they keep coming.

    Faust's `noack_take` flushes on a fixed timer, which would have to be short for the one and long for the other.
    """
    buffer = _BatchBuffer()
    filling = asyncio.create_task(buffer.fill(records))
    try:
        while buffer.has_news.is_set() or not filling.done():
            if batch := await buffer.take():
                yield batch
        filling.result()
    finally:
        filling.cancel()


class _BatchBuffer:
    """The batch that is being gathered while the agent works on the one before."""

    def __init__(self) -> None:
        self._records: list[InputRecord] = []
        self._bytes = 0
        self._has_room = asyncio.Event()
        self._has_room.set()
        # Set when a record has come since the last `take`, or when the records have ended.
        self.has_news = asyncio.Event()

    async def fill(self, records: AsyncIterator[InputRecord]) -> None:
        try:
            async for record in records:
                self._records.append(record)
                self._bytes += len(record.value)
                self.has_news.set()
                if len(self._records) >= BATCH_RECORDS or self._bytes >= BATCH_BYTES:
                    self._has_room.clear()
                    await self._has_room.wait()
        finally:
            self.has_news.set()

    async def take(self) -> list[InputRecord]:
        await self.has_news.wait()
        deadline = time.monotonic() + LINGER_SECONDS
        seen = 0
        while self._has_room.is_set() and seen < len(self._records) and time.monotonic() < deadline:
            seen = len(self._records)
            await asyncio.sleep(LULL_SECONDS)
        batch = self._records
        self._records, self._bytes = [], 0
        self.has_news.clear()
        self._has_room.set()
        return batch
