"""Give the store back what it has lost: `restore` the snapshots, and replay the readings since, without publishing."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from stream_app.config.settings import Settings
from stream_app.meter.alerts import alert
from stream_app.worker.agent.interfaces import Apply
from stream_app.worker.agent.meter_run import unapplied_inputs
from stream_app.worker.agent.routing import MeterBatch, route
from stream_app.worker.health import Health
from stream_app.worker.kafka.direct import Reader
from stream_app.worker.kafka.log_check import LogCheck
from stream_app.worker.kafka.producer import record_of_message
from stream_app.worker.kafka.restore import Coverage, Restore, open_snapshots
from stream_app.worker.kafka.topics import Topics
from stream_app.worker.kafka.transport import KafkaTransport
from stream_app.worker.records import InputRecord, encode_message
from stream_app.worker.store.checkpoint import Checkpoint, Offsets, StoreBehindError
from stream_app.worker.store.fingerprints import Fingerprints
from stream_app.worker.store.states import StateStore
from stream_app.worker.store.weather import WeatherStore

log = logging.getLogger(__name__)

REPORT_SECONDS = 5
# Weather may have expired since a record older than this was first applied.
RECENT_SECONDS = 3600
ALERTS_AT_ONCE = 1000
# A gap of up to this many offsets is replayed without a look at the snapshots. Transactions leave such gaps.
SHORT_GAP = 1000
INCOMPLETE = (
    "The meter's state was rebuilt, but Kafka may no longer hold all of its past; "
    "import a backup, or reset the meter and replay its history"
)


class Gap(NamedTuple):
    """The offsets of a partition that its states lack."""

    # Its checkpoint, which may be `UNKNOWN`.
    start: int
    end: int
    # The first offset that the topic still holds.
    first_held: int

    @property
    def is_short(self) -> bool:
        return self.start >= self.first_held and self.end - self.start <= SHORT_GAP

    def left_after(self, coverage: Coverage) -> range:
        """What is to be replayed once the snapshots have been loaded."""
        return range(max(coverage.lowest, min(self.first_held, self.end)), self.end)


class Replay:
    """Reads stretches of the readings topic again, outside the consumer group."""

    def __init__(self, reader: Reader, topic_id: str, spans: Mapping[int, range]) -> None:
        self._reader, self._topic_id, self._spans = reader, topic_id, spans
        self._slices = reader.slices(spans)
        # The offset of each partition's next record.
        self.positions = {number: span.start for number, span in spans.items()}

    @property
    def is_done(self) -> bool:
        return all(self.positions[number] >= span.stop for number, span in self._spans.items())

    def progress(self) -> str:
        """How far it is, in words."""
        done = sum(self.positions[number] - span.start for number, span in self._spans.items())
        total = sum(map(len, self._spans.values()))
        return f"{done:,} of {total:,} messages done ({done * 100 // total}%)"

    async def read(self) -> list[InputRecord]:
        """The next slice. It is larger than a batch, since each slice loads and writes each of its meters once."""
        messages = await anext(self._slices)
        self.positions = dict(self._reader.positions)
        return [record_of_message(self._topic_id, message) for message in messages]


@dataclass
class Rebuild:
    """One rebuild, from the checkpoints of some partitions up to given offsets.

    Meters skip the records that they have applied, so one replay restores whatever is missing from a partition.
    """

    settings: Settings
    transport: KafkaTransport
    store: StateStore
    weather: WeatherStore
    thread: Executor
    checkpoint: Checkpoint
    health: Health
    log_check: LogCheck
    fingerprints: Fingerprints
    # The meters that have had their alert, and when the progress was last logged.
    _alerted: set[str] = field(default_factory=set)
    _reported_at: float | None = None

    async def run(self, ends: Offsets, apply: Apply, is_assigned: Callable[[], object]) -> None:
        """As `Recovery.rebuild`."""
        began, rebuilt = time.monotonic(), set[int]()
        try:
            while is_assigned() and (starts := await self.checkpoint.behind(ends)):
                rebuilt.update(starts)
                with contextlib.suppress(StoreBehindError):
                    await self._rebuild_from(starts, ends, apply, is_assigned)
            if self._reported_at is not None and is_assigned():
                log.warning("rebuilt the states of %s in %.1f s", _named(rebuilt), time.monotonic() - began)
        finally:
            self.health.rebuilding = None

    async def _rebuild_from(
        self, starts: Offsets, ends: Offsets, apply: Apply, is_assigned: Callable[[], object]
    ) -> None:
        """The checkpoint moves with each step, so whoever has the partitions next goes on from there."""
        self.weather.forget_cached()
        await self.transport.check_topics()
        await self.log_check.check(starts, [])
        firsts = await self.transport.first_offsets(starts)
        gaps = {number: Gap(start, ends[number], firsts[number]) for number, start in starts.items()}
        coverages = await self._restore(gaps, is_assigned)
        spans = {number: gaps[number].left_after(coverage) for number, coverage in coverages.items()}
        if spans := {number: span for number, span in spans.items() if span}:
            service = self.settings.service
            async with Reader(service, Topics(service.prefix).readings, self.transport.check_topics) as reader:
                await self._replay(Replay(reader, self.transport.layout.id, spans), gaps, coverages, apply, is_assigned)

    async def _restore(self, gaps: Mapping[int, Gap], is_assigned: Callable[[], object]) -> dict[int, Coverage]:
        """Load the snapshots of each partition whose gap is not short."""
        transport, coverages = self.transport, dict[int, Coverage]()
        # A partition that was added later has no meters, and its readings have been forwarded.
        long = [number for number, gap in gaps.items() if not gap.is_short and number < transport.key_partitions]
        async with contextlib.AsyncExitStack() as stack:
            if long:
                # A what-if or an explanation may be asked of a meter as soon as it is back.
                await transport.await_weather(self.health.note_work)
                await self.log_check.read_truncations(long)
                readers = await stack.enter_async_context(open_snapshots(self.settings.service, transport))
            for number, gap in gaps.items():
                if not is_assigned():
                    break
                fence = await self.checkpoint.fence({number: gap.start})
                coverage = Coverage(gap.start if number < transport.key_partitions else gap.end)
                if number in long:
                    report = partial(self._report, [number])
                    restore = Restore(transport, self.store, self.log_check, number, fence, report)
                    coverage = await restore.run(readers.get(number), gap.start)
                    await self._tell_of_restored(number, gap, coverage)
                await fence.advance_checkpoint({number: gap.left_after(coverage).start})
                coverages[number] = coverage
        return coverages

    async def _tell_of_restored(self, partition: int, gap: Gap, coverage: Coverage) -> None:
        if coverage.rebuilt:
            await self.checkpoint.note_rebuild([partition])
        if coverage.lowest < gap.first_held and (coverage.rebuilt or gap.end > 0):
            cure = "import a backup, or reset the meters there and replay their history"
            log.error(
                "the readings topic no longer holds all that the states of %s lack; %s", _named([partition]), cure
            )
            await self._alert_history_lost([meter for meter in coverage.rebuilt if coverage.of(meter) < gap.first_held])

    async def _replay(
        self,
        replay: Replay,
        gaps: Mapping[int, Gap],
        coverages: Mapping[int, Coverage],
        apply: Apply,
        is_assigned: Callable[[], object],
    ) -> None:
        partitions, has_begun = list(replay.positions), False
        while is_assigned() and not replay.is_done:
            reached, progress = replay.positions, replay.progress()
            # As for a batch, the weather comes before the fence.
            await self.transport.await_weather(self.health.note_work)
            fence = await self.checkpoint.fence(reached)
            records = await replay.read()
            await self.transport.check_topics()
            # Offsets that hold no record, such as a transaction's marker, are passed in silence.
            if records:
                if not has_begun:
                    await self._begin_replay(partitions, records)
                has_begun = True
                self._report(partitions, progress)
                await self.fingerprints.keep(records)
                batches = await self._route(self.checkpoint.truncations.positioned(records), coverages)
                await self._alert_history_lost(
                    [it.meter for it in batches if coverages[it.partition].of(it.meter) < gaps[it.partition].first_held]
                )
                await apply(batches, fence)
            await fence.advance_checkpoint(replay.positions)
            if reached != replay.positions:
                self.health.note_done()

    async def _begin_replay(self, partitions: Collection[int], records: list[InputRecord]) -> None:
        """Record that a replay has begun, and have the weather filed again if what it needs may have expired."""
        await self.checkpoint.note_rebuild(partitions)
        if min(record.received for record in records) < time.time() - RECENT_SECONDS:
            starts = await self.transport.notes.weather_offsets()
            await asyncio.to_thread(self.transport.weather.offsets.bring_back_expired, starts)

    async def _route(self, records: list[InputRecord], coverages: Mapping[int, Coverage]) -> list[MeterBatch]:
        """The batches of the meters that lack any of the records. The others' states need not be loaded."""
        job = partial(route, records, self.transport.key_partitions, self.settings, outbox=None)
        batches = await asyncio.get_running_loop().run_in_executor(self.thread, job)
        # One meter's old snapshot takes the replay back to records that the others are past, such as an erased meter's.
        batches = [batch for batch in batches if batch.partition in coverages]
        for batch in batches:
            start = coverages[batch.partition].of(batch.meter)
            batch.inputs = [(record, content) for record, content in batch.inputs if record.offset >= start]
        heads = await self.store.heads([batch.meter for batch in batches])
        return [batch for batch in batches if unapplied_inputs(batch, heads[batch.meter])[0]]

    def _report(self, partitions: Collection[int], progress: str) -> None:
        self.health.rebuilding = f"rebuilding the states of {_named(partitions)} from Kafka: {progress}"
        self.health.note_work()
        if self._reported_at is None or time.monotonic() - self._reported_at > REPORT_SECONDS:
            log.warning("%s", self.health.rebuilding)
            self._reported_at = time.monotonic()

    async def _alert_history_lost(self, meters: list[str]) -> None:
        now = time.time()
        unalerted = [meter for meter in meters if meter not in self._alerted]
        for first in range(0, len(unalerted), ALERTS_AT_ONCE):
            some = unalerted[first : first + ALERTS_AT_ONCE]
            await self.transport.send([encode_message(alert(meter, "history-lost", now, INCOMPLETE)) for meter in some])
        await self.transport.flush()
        self._alerted.update(unalerted)


def _named(partitions: Collection[int]) -> str:
    numbers = ", ".join(map(str, sorted(partitions)))
    return f"partitions {numbers}" if len(partitions) > 1 else f"partition {numbers}"
