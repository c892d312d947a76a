"""Copy the states of the worker's partitions to the snapshots topic, a few meters at a time between the batches.

`store/snapshot_schedule.py` says when. A failure here holds up no reading: it is logged, and tried again.
"""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Awaitable, Callable
from functools import partial

import msgspec

from stream_app.errors import LoadstreamError
from stream_app.worker import metrics
from stream_app.worker.agent.background import Turn
from stream_app.worker.agent.batch import Agent
from stream_app.worker.agent.interfaces import AssignmentEndedError
from stream_app.worker.agent.meter_run import NoUpdate
from stream_app.worker.kafka.direct import Record, Writer
from stream_app.worker.kafka.log_check import LogCheck
from stream_app.worker.kafka.snapshot_topic import (
    Label,
    Snapshot,
    ensure_snapshot_topic,
    seal_record,
    snapshot_record,
    tombstone_record,
)
from stream_app.worker.kafka.topics import Topics
from stream_app.worker.kafka.transport import KafkaTransport
from stream_app.worker.records import key_partition
from stream_app.worker.store import codec
from stream_app.worker.store.checkpoint import Checkpoint, StoreBehindError
from stream_app.worker.store.erasing import delete_state
from stream_app.worker.store.failures import StoreError
from stream_app.worker.store.loading import StoredState
from stream_app.worker.store.snapshot_schedule import (
    QUIET_SECONDS,
    PartitionStatus,
    SnapshotSchedule,
    Sweep,
    is_sweep_due,
)

log = logging.getLogger(__name__)

CHECK_SECONDS = 1.0
# How often the topics are looked at, and how long a failure is left before the next try.
TOPICS_SECONDS = 10.0
# A change of leader is over sooner than this many tries.
FAILURES_TOLD = 3
# A batch waits for one round at most: the time to fetch this many states from Redis.
ROUND_METERS = 40


class Snapshotter:
    """Takes the snapshots of one session."""

    def __init__(
        self,
        agent: Agent,
        transport: KafkaTransport,
        checkpoint: Checkpoint,
        schedule: SnapshotSchedule,
        log_check: LogCheck,
    ) -> None:
        self._agent, self._transport, self._schedule, self._log_check = agent, transport, schedule, log_check
        self._service, self._store, self._checkpoint = agent.settings.service, agent.store, checkpoint
        self._topic, self._period = Topics(self._service.prefix).snapshots, self._service.snapshot_seconds
        self._assignment = transport.assignment()
        self._writer: Writer | None = None
        # The snapshots topic's id, the first offsets that the readings topic holds, and when those were asked for.
        self._topic_id, self._first_offsets, self._looked_at = "", dict[int, int](), -math.inf
        # By partition: its work, and since when that has not grown.
        self._work_seen: dict[int, tuple[float, float]] = {}
        # How many tries in a row have failed.
        self._failures = 0

    async def run(self) -> None:
        """Run for ever."""
        pause = CHECK_SECONDS
        while True:
            await asyncio.sleep(pause)
            pause = CHECK_SECONDS
            try:
                # The session starts a rebuild, which comes first.
                with contextlib.suppress(StoreBehindError, AssignmentEndedError):
                    pause = 0 if await self._take_rounds() else CHECK_SECONDS
                    self._failures = 0
            except (StoreError, codec.NewerStateError):
                raise
            except LoadstreamError as error:
                self._failures, self._writer, self._looked_at = self._failures + 1, None, -math.inf
                if self._failures == FAILURES_TOLD:
                    log.warning("no snapshots can be taken, so a rebuild would go further back: %s", error)
                pause = CHECK_SECONDS if self._failures < FAILURES_TOLD else TOPICS_SECONDS
            metrics.SNAPSHOTS_FAILING.set(self._failures >= FAILURES_TOLD)

    async def _take_rounds(self) -> bool:
        """One round for each partition that is due any. Returns whether there was one."""
        transport = self._transport
        self._assignment = assignment = transport.assignment()
        partitions = sorted(number for number in assignment.partitions if number < transport.key_partitions)
        if not partitions or not self._log_check.has_checked(assignment):
            return False
        statuses = await self._schedule.statuses(partitions)
        ages = [time.time() - status.done.began_at for status in statuses.values() if status.done]
        metrics.SNAPSHOT_AGE.set(max(ages, default=0))
        if time.monotonic() > self._looked_at + TOPICS_SECONDS:
            topic_id, _ = await ensure_snapshot_topic(self._service, transport.key_partitions)
            if topic_id != self._topic_id:
                self._topic_id, self._writer = topic_id, None
            self._first_offsets, self._looked_at = await transport.first_offsets(partitions), time.monotonic()
        has_worked = False
        for partition, status in statuses.items():
            if status.has_wanted:
                await self._take_wanted(partition, time.time())
            if sweep := await self._sweep_of(partition, status):
                await self._go_on_sweeping(partition, sweep)
            has_worked = has_worked or status.has_wanted or sweep is not None
        return has_worked

    # Sweeps

    async def _sweep_of(self, partition: int, status: PartitionStatus) -> Sweep | None:
        """The sweep that is under way, or a new one if that is due."""
        transport = self._transport
        topics = f"{transport.layout.id} {self._topic_id} {self._log_check.truncations.generation(partition)}"
        if status.begun and status.begun.topics == topics:
            return status.begun
        if status.done and status.done.topics == topics and not await self._is_due(partition, status.done, status):
            return None
        await transport.await_weather(lambda: None)
        weather_offsets = await asyncio.to_thread(transport.weather.offsets.in_use)
        async with self._agent.busy:
            sweep = Sweep(topics, time.time(), await self._applied_until(partition), weather_offsets)
            # Long jobs keep the offset below work that has been counted, which a rebuild would still go through.
            await self._schedule.begin(partition, sweep, covers_work=not self._agent.long_jobs)
        return sweep

    async def _is_due(self, partition: int, done: Sweep, status: PartitionStatus) -> bool:
        if status.first_erasure < math.inf and status.first_erasure < await self._applied_until(partition):
            return True
        first = self._first_offsets.get(partition, 0)
        if done.offset < first <= await self._applied_until(partition):
            cure = "keep the readings for at least twice --snapshot-hours"
            log.warning("partition %d has lost readings that no snapshot has had, so one is taken; %s", partition, cure)
            return True
        now, work = time.time(), status.work
        seen, since = self._work_seen.get(partition, (-1, 0))
        if work != seen:
            self._work_seen[partition] = seen, since = work, now
        is_due = partial(is_sweep_due, done, work, now, self._period, partition / self._transport.key_partitions)
        if is_due(is_quiet=False):
            return True
        # One partition's work also pauses while the worker gets through the backlog of another.
        has_paused = now - since >= QUIET_SECONDS and not self._agent.long_jobs
        return is_due(is_quiet=has_paused) and await self._transport.is_caught_up()

    async def _go_on_sweeping(self, partition: int, sweep: Sweep) -> None:
        """Take the next meters, or after the last, seal the sweep."""
        last_meter, meters = sweep.last_meter, list[str]()

        async def choose() -> dict[str, float | None]:
            nonlocal last_meter, meters
            last_meter, meters = await self._next_meters(partition, sweep.last_meter)
            return {**dict.fromkeys(meters), **await self._schedule.listed(partition, meters)}

        end_before = sweep.written_until and await self._open_writer().end_offset(partition)
        written = await self._take(partition, choose, sweep.offset)
        if last_meter == sweep.last_meter:
            # A meter that has been removed is not in the index, and its last snapshot must not outlast the seal.
            while await self._take_wanted(partition, math.inf) == ROUND_METERS:
                pass
        if end_before < sweep.written_until:
            # Kafka has lost some of the sweep's snapshots, so it starts again.
            await self._schedule.ask_for_sweep(partition)
        elif last_meter == sweep.last_meter:
            await self._write(partition, [seal_record(self._label(partition, sweep.offset))])
            await self._transport.notes.note_weather_offsets(partition, sweep.weather_offsets)
            await self._schedule.finish(partition, sweep)
            await self._finish_erasures(partition, sweep)
        else:
            count, until = sweep.meters + len(meters), max(written.stop, sweep.written_until)
            sweep = msgspec.structs.replace(sweep, last_meter=last_meter, meters=count, written_until=until)
            await self._schedule.note_progress(partition, sweep)

    async def _finish_erasures(self, partition: int, sweep: Sweep) -> None:
        """No replay goes back beyond the seal, so the meters' applied offsets are needed no longer."""
        erasures = await self._schedule.erasures_below(partition, sweep.offset)
        for meter in erasures:
            state = (await self._store.load([meter]))[meter]
            head = state.head
            if head and head.erased and self._last_offset(partition, head, sweep.offset) < sweep.offset:
                await delete_state(self._store, meter, partition, state.version)
        await self._schedule.forget_erasures(partition, erasures)

    async def _next_meters(self, partition: int, after: str) -> tuple[str, list[str]]:
        """The last id that was looked at, and those up to it that are this partition's."""
        count = self._transport.key_partitions
        page = await self._store.meter_ids(after, min(ROUND_METERS * count, 5000))
        own = [meter for meter in page if key_partition(meter, count) == partition]
        return (own[ROUND_METERS - 1], own[:ROUND_METERS]) if len(own) > ROUND_METERS else ([after, *page][-1], own)

    async def _take_wanted(self, partition: int, until: float) -> int:
        """Take a round of the single meters that are listed for up to this time, and return their number."""
        wanted = await self._schedule.wanted(partition, until, ROUND_METERS)

        async def choose() -> dict[str, float | None]:
            return dict(wanted)

        if wanted:
            await self._take(partition, choose)
        return len(wanted)

    # Rounds

    async def _take(
        self, partition: int, choose: Callable[[], Awaitable[dict[str, float | None]]], least_offset: int = 0
    ) -> range:
        """Take snapshots of the meters that `choose` gives, each with any time that it is listed for as wanting one.

        Returns their offsets in the snapshots topic.
        """
        agent, store = self._agent, self._store
        offset = max(await self._applied_until(partition), least_offset)
        async with Turn(agent):
            if self._transport.assignment() != self._assignment:
                raise AssignmentEndedError
            # The fence shows that the index and the states have had every record below the offset.
            fence = await agent.fence({partition: offset})
            chosen = await choose()
            states = await store.load_whole(chosen)
            due = await store.listed_times(store.keys.due(partition), list(chosen))
            wanting = await store.listed_times(store.keys.wanting_weather, list(chosen))
            await agent.recovery.validate(states, fence)
            await agent.save({meter: NoUpdate.DAMAGED for meter, it in states.items() if not _is_sound(it)}, fence)

        label = partial(self._label, partition, offset)
        records = [
            _record_of(state, label, *times) for state, *times in zip(states.values(), due, wanting, strict=True)
        ]
        written = await self._write(partition, records)
        metrics.SNAPSHOTS.inc(len(records))
        heads = {meter: state.checked_head() for meter, state in states.items()}
        erased = {meter: self._last_offset(partition, head, offset) for meter, head in heads.items() if head.erased}
        await self._schedule.note_erasures(partition, erased)
        await self._schedule.unlist(partition, {meter: at for meter, at in chosen.items() if at is not None})
        return written

    def _last_offset(self, partition: int, head: codec.Head, otherwise: int) -> int:
        """Of the last record that the meter has had straight from its own partition."""
        last = head.applied_offsets.get(partition)
        if not last or last.topic_id != self._transport.layout.id:
            return otherwise - 1
        return self._log_check.truncations.offset(partition, last.offset + 1) - 1

    def _label(self, partition: int, offset: int, head: codec.Head | None = None) -> Label:
        topic_id, position = self._transport.layout.id, self._log_check.truncations.end_position(partition, offset)
        head = head or codec.Head()
        return Label(topic_id, position, tuple(head.applied_offsets.values()), head.removed)

    async def _write(self, partition: int, records: list[Record]) -> range:
        return await self._open_writer().write(partition, records)

    def _open_writer(self) -> Writer:
        self._writer = self._writer or Writer(self._service, self._topic, "zstd")
        return self._writer

    async def _applied_until(self, partition: int) -> int:
        """The group's offset, or the checkpoint if that is further, as when the group's offsets have expired."""
        committed, reached = await self._transport.committed([partition]), await self._checkpoint.reached([partition])
        return max(committed[partition], reached[partition])


def _is_sound(state: StoredState) -> bool:
    """A damaged state must not replace the last good snapshot, from which it can be rebuilt."""
    try:
        head = state.checked_head()
        for name in head.digests:
            codec.read_part(head, name, state.fields)
    except codec.DamagedStateError:
        return False
    return True


def _record_of(
    state: StoredState, label: Callable[[codec.Head], Label], due_at: float | None, wants_weather_at: float | None
) -> Record:
    head = state.checked_head()
    if head.erased or state.is_absent:
        return tombstone_record(state.meter)
    return snapshot_record(state.meter, label(head), Snapshot(dict(state.fields), due_at, wants_weather_at))
