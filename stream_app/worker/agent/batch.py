"""The way of a batch: consume, route, load, step, publish, save, commit offsets.

The order of those steps keeps the service's two promises: every accepted reading is applied exactly once, and every
forecast is published at least once under a stable id. `Agent._process` and `Agent.process_round` number the steps,
and say at each what a crash there leads to.

A meter with much to do is set aside as one of the `long_jobs`, and later batches go ahead without it. Steps 7 and 8
wait for it, so the promises hold all the same.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import aclosing
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import faust

from models.registry import PROFILES
from stream_app.config.settings import Settings
from stream_app.worker import metrics
from stream_app.worker.agent.gathering import gather_batches, is_full
from stream_app.worker.agent.interfaces import Recovery, Transport
from stream_app.worker.agent.long_jobs import WORK_OF_HOUR, LongJobs
from stream_app.worker.agent.meter_run import NoUpdate, Outcome
from stream_app.worker.agent.outbox import Outbox, run_with_outbox
from stream_app.worker.agent.routing import MeterBatch, Pace, route
from stream_app.worker.agent.stepping import reject_over_limit, step_meters
from stream_app.worker.health import Health
from stream_app.worker.records import InputRecord, OutputRecord, alerts_in, end_offsets, start_offsets
from stream_app.worker.store.alerts import keep_alerts
from stream_app.worker.store.checkpoint import Fence, Offsets, StoreBehindError
from stream_app.worker.store.loading import StoredState
from stream_app.worker.store.states import StateStore
from stream_app.worker.store.weather import WeatherStore
from stream_app.worker.store.writing import StateUpdate

# While long jobs keep batches from being committed, this much of them may be in memory. Then the intake waits.
UNCOMMITTED_BYTES = 64 * 2**20

# A batch's meters are loaded, stepped and saved a round at a time. That bounds the states in memory, whatever the
# batch holds. These are the meters in a round, by profile.
ROUND_METERS = {"full": 40, "light": 400}
# One round is loaded and one is saved while a third is stepped.
ROUNDS_AT_ONCE = 3

Result = TypeVar("Result")


@dataclass
class Rounds:
    """What the concurrent rounds of one batch share."""

    fence: Fence
    thread: Executor
    # Called between two slices of the stepping, which waits for it.
    pause: Callable[[], Awaitable[None]] | None = None
    # The meters that have turned out to need relearning, and were left as they are stored.
    relearning: list[MeterBatch] = field(default_factory=list)
    # Rounds take the stepping thread one after the other.
    stepping: asyncio.Lock = field(default_factory=asyncio.Lock)
    # The fence's token changes with each save, so it cannot be checked during one.
    saving: asyncio.Lock = field(default_factory=asyncio.Lock)


@dataclass
class _Processed:
    """A batch that has been through steps 1 to 6, but for its long jobs."""

    stream: faust.StreamT[Any]
    records: list[InputRecord]
    size: int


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
    # Held for a batch, a rebuild, a round of silent meters or a slice of a long job. It goes by the order of asking.
    busy: asyncio.Lock = field(default_factory=asyncio.Lock)
    long_jobs: LongJobs = field(default_factory=LongJobs)
    has_long_jobs: asyncio.Event = field(default_factory=asyncio.Event)
    # When the last batch ended if it was full, and infinite during such a one. Long jobs give way to a backlog.
    backlog_at: float = 0.0
    # The batches that wait for long jobs or come after one that does, their size, and the fence that they all share.
    _uncommitted: deque["_Processed"] = field(default_factory=deque)
    _uncommitted_bytes: int = 0
    _has_committed: asyncio.Event = field(default_factory=asyncio.Event)
    _fence: Fence = field(default_factory=Fence)
    # New meters that have been given room under `max_meters`, but that the store does not count yet.
    _unsaved_meters: int = 0

    async def run(self, stream: faust.StreamT[Any]) -> None:
        """Process the stream for ever. Any error ends the session, which is as safe as a crash."""
        async with aclosing(gather_batches(self.transport.records(stream))) as batches:
            async for records in batches:
                self.backlog_at = math.inf if is_full(records) else 0.0
                async with self.busy:
                    self.let_go_if_revoked()
                    await self._process_or_rebuild(stream, records)
                self.backlog_at = min(self.backlog_at, time.monotonic())
                while self._uncommitted_bytes > UNCOMMITTED_BYTES:
                    self._has_committed.clear()
                    await self._has_committed.wait()

    async def _process_or_rebuild(self, stream: faust.StreamT[Any], records: list[InputRecord]) -> None:
        """If Redis turns out to have lost something, rebuild the states up to the batch, and start it again."""
        while batch := self.transport.still_assigned(records):
            try:
                await self._process(stream, batch)
                return
            except StoreBehindError:
                if self._uncommitted:
                    # Those have to be processed again too, which the next session does.
                    raise
                is_assigned = partial(self.transport.still_assigned, batch)
                await self.recovery.rebuild(start_offsets(batch), self.apply, is_assigned)

    async def _process(self, stream: faust.StreamT[Any], batch: list[InputRecord]) -> None:
        began = time.monotonic()
        transport = self.transport

        # 1. Fence: check that Kafka still has what was consumed, and that the stored states have had every record
        #    before this batch. Then take over its partitions.
        #    After a crash, nothing has changed. Here and at every step before 8, the batch is delivered again.
        await transport.check_topics()
        batch = await self.recovery.check_log(batch)
        #    The weather is filed first, so that a Redis which loses any of it loses the fence's token too.
        await transport.await_weather(self.health.note_work)
        fence = await self.fence(start_offsets(batch))
        rounds = Rounds(fence, self.thread)

        # 2. Route: decode the records, publish rejections, and forward readings that are in the wrong partition.
        #    After a crash, both are published again. A meter skips the second copy of a forward, by its origin.
        meters = await self._run_and_publish(partial(route, batch, transport.key_partitions, self.settings), rounds)
        await transport.flush()

        # 3 to 6, a round of meters at a time. Those with long jobs go through these later, in the background.
        #    The weather is looked at again, in case Redis lost some just before the fence.
        if meters:
            await transport.await_weather(self.health.note_work)
        meters, aside = self.long_jobs.split(meters)
        await self._apply(meters, rounds)
        self._set_aside(aside, rounds.relearning)
        metrics.count_batch(time.monotonic() - began, min(record.received for record in batch))

        size = sum(len(record.value) for record in batch) if self.long_jobs else 0
        self._uncommitted.append(_Processed(stream, batch, size))
        self._uncommitted_bytes += size
        try:
            await self.commit_applied()
        except StoreBehindError:
            if not self.long_jobs and len(self._uncommitted) == 1:
                self._uncommitted_bytes -= self._uncommitted.pop().size
            raise

    async def commit_applied(self) -> None:
        """Finish the batches, in order, as far as all their records have been applied."""
        uncommitted, is_applied = self._uncommitted, self.long_jobs.is_applied
        while uncommitted and (not self.long_jobs or all(map(is_applied, uncommitted[0].records))):
            batch = uncommitted[0]

            # 7. Move the checkpoint in Redis past the batch.
            #    After a crash, every meter skips the batch, by the applied offsets in its state.
            await self._fence.advance_checkpoint(end_offsets(batch.records))

            # 8. Commit the offsets to Kafka. Faust sends them within a second; a crash before that is as at step 7.
            await self.transport.acknowledge(batch.stream, batch.records)
            self._uncommitted_bytes -= uncommitted.popleft().size
            self._has_committed.set()
        if uncommitted and not self.transport.has_offsets:
            await self._acknowledge_out_of_order()
        self.health.note_done()

    async def _acknowledge_out_of_order(self) -> None:
        """Without offsets, a record's sender can be answered as soon as it is applied."""
        is_applied = self.long_jobs.is_applied
        for batch in self._uncommitted:
            await self.transport.acknowledge(batch.stream, [each for each in batch.records if is_applied(each)])
            batch.records = [each for each in batch.records if not is_applied(each)]
        self._uncommitted = deque(batch for batch in self._uncommitted if batch.records)
        self._uncommitted_bytes = sum(batch.size for batch in self._uncommitted)
        self._has_committed.set()

    async def fence(self, starts: Offsets) -> Fence:
        """As `Recovery.fence`. While batches are uncommitted, only their own fence can vouch for what they saved."""
        if self._uncommitted:
            await self._fence.extend(starts)
        else:
            self._fence = await self.recovery.fence(starts)
        return self._fence

    def _set_aside(self, aside: list[MeterBatch], relearning: list[MeterBatch]) -> None:
        for batch in aside:
            self.long_jobs.add(batch)
        for batch in relearning:
            profile = batch.settings.profile
            self.long_jobs.add(batch, PROFILES[profile].history_hours * WORK_OF_HOUR[profile])
        if aside or relearning:
            self.has_long_jobs.set()

    def let_go_if_revoked(self) -> None:
        """A rebalance or a stop would wait for the long jobs. They are better left to the partitions' next owner."""
        if self._uncommitted and not self.transport.still_assigned(self._uncommitted[0].records[:1]):
            for batch in self._uncommitted:
                self.transport.still_assigned(batch.records)
            self.long_jobs, self._uncommitted, self._uncommitted_bytes = LongJobs(), deque(), 0
            self._has_committed.set()

    async def process_round(self, rounds: Rounds, batches: list[MeterBatch]) -> list[MeterBatch]:
        """Return the batches of the meters that had a version conflict, which have to be processed again."""
        # 3. Load what a reading needs of each state, and validate that Redis has lost none of them.
        #    After a crash, nothing has changed.
        states = await self.store.load(batch.meter for batch in batches)
        async with rounds.saving:
            await self.recovery.validate(states, rounds.fence)
            admitted, over_limit = await self._admit(states)
            self._unsaved_meters += admitted
        try:
            # 4. Step the meters. Their forecasts start on their way meanwhile. A refit or a correction fetches more
            #    parts. After a crash, the meters are stepped again from the same states, and repeat their forecasts.
            async with rounds.stepping:
                if over_limit:
                    excess = [batch for batch in batches if batch.meter in over_limit]
                    await self._run_and_publish(partial(reject_over_limit, excess), rounds)
                    batches = [batch for batch in batches if batch.meter not in over_limit]
                step = partial(step_meters, batches, states, self.store, self.weather, self.recovery.can_rebuild)
                outcomes = await self._run_and_publish(step, rounds)

            # 5. Publish: wait until the brokers have acknowledged every forecast. Saving first could lose one.
            #    After a crash, the same as at step 4.
            await self.transport.flush()

            # 6. Save the states with their applied offsets, in one transaction, each only if its version is as loaded.
            #    After a crash, the meters that were saved skip the batch, and the others repeat it.
            async with rounds.saving:
                conflicts = await self.save(outcomes, rounds.fence)
        finally:
            self._unsaved_meters -= admitted

        rounds.relearning += [batch for batch in batches if outcomes[batch.meter] is NoUpdate.RELEARNING]
        updated = [batch for batch in batches if isinstance(outcomes[batch.meter], StateUpdate)]
        metrics.READINGS.inc(sum(batch.count_live_readings() for batch in updated if batch.meter not in conflicts))
        return [batch for batch in batches if batch.meter in conflicts]

    async def apply(self, meters: list[MeterBatch], fence: Fence) -> None:
        """Take meters through steps 3 to 6 however long that takes, as a rebuild does."""
        for batch in meters:
            batch.pace = Pace.UNHURRIED
        if meters:
            await self.transport.await_weather(self.health.note_work)
        await self._apply(meters, Rounds(fence, self.thread))

    async def _apply(self, meters: list[MeterBatch], rounds: Rounds) -> None:
        """Raises `StoreBehindError` if Redis turns out to have lost something.

        A meter that another worker has written meanwhile goes through the steps again, from that worker's state.
        So a worker that has lost its partitions without knowing it can overwrite nothing.
        """
        while meters:
            meters = await self._process_rounds(meters, rounds)

    async def _process_rounds(self, meters: list[MeterBatch], rounds: Rounds) -> list[MeterBatch]:
        """Keep `ROUNDS_AT_ONCE` rounds under way. The first that raises ends the others."""
        waiting = _split_into_rounds(meters)
        conflicts: list[MeterBatch] = []

        async def take_rounds() -> None:
            for batches in waiting:
                conflicts.extend(await self.process_round(rounds, batches))

        try:
            async with asyncio.TaskGroup() as tasks:
                for _ in range(ROUNDS_AT_ONCE):
                    tasks.create_task(take_rounds())
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None
        return conflicts

    async def _admit(self, states: Mapping[str, StoredState]) -> tuple[int, set[str]]:
        """Return how many of the new meters there is room for, and the others' ids.

        Workers that admit meters at the same moment can each fill the same room.
        """
        new = [meter for meter, state in states.items() if state.is_absent]
        if not new:
            return 0, set()
        taken = await self.store.meter_count() + self._unsaved_meters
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
        return conflicts | await self.store.save(updates, fence, self.recovery.bookkeeping(updates))

    async def _run_and_publish(self, job: Callable[[Outbox], Result], rounds: Rounds) -> Result:
        """Run a job on the rounds' thread. It computes each slice of its output while the last is on its way."""
        return await run_with_outbox(rounds.thread, job, partial(self._publish, rounds))

    async def _publish(self, rounds: Rounds, records: list[OutputRecord]) -> None:
        # Meters read the weather from Redis as they step. Had it been emptied meanwhile, they would have found none.
        if records:
            await rounds.fence.check_ownership()
        await self.note_published(records)
        await self.transport.send(records)
        self.health.note_work()
        if rounds.pause:
            await rounds.pause()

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
