"""Give the store back what it has lost, by replaying the readings topic without publishing."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from confluent_kafka import Consumer, KafkaError, TopicPartition

from stream_app.config.service import ServiceSettings
from stream_app.config.settings import Settings
from stream_app.errors import LoadstreamError
from stream_app.meter.alerts import alert
from stream_app.worker.agent.interfaces import Apply, Recovery
from stream_app.worker.agent.meter_run import unapplied_inputs
from stream_app.worker.agent.routing import MeterBatch, route
from stream_app.worker.health import Health
from stream_app.worker.kafka.access import client_config
from stream_app.worker.kafka.producer import record_of
from stream_app.worker.kafka.topics import Topics
from stream_app.worker.kafka.transport import KafkaTransport
from stream_app.worker.records import InputRecord, encode_message, key_partition
from stream_app.worker.store.checkpoint import Checkpoint, Fence, Offsets, StoreBehindError
from stream_app.worker.store.loading import StoredState
from stream_app.worker.store.states import StateStore
from stream_app.worker.store.weather import WeatherStore

log = logging.getLogger(__name__)

REPORT_SECONDS = 5
# Weather may have expired since a record older than this was first applied.
RECENT_SECONDS = 3600
ALERTS_AT_ONCE = 1000
# Larger than a batch, since every slice loads and writes each of its meters once.
SLICE_BYTES = 2**20
SLICE_RECORDS = 5000
WAIT_SECONDS = 0.5
LULL_SECONDS = 0.02
INCOMPLETE = (
    "The meter's state was rebuilt, but the readings topic may no longer hold all of its past; "
    "import a backup, or reset the meter and replay its history"
)


class Replay:
    """Reads stretches of the readings topic again, outside the consumer group.

    `positions` holds the offset of each partition's next record.
    """

    def __init__(self, service: ServiceSettings, topic_id: str, starts: Offsets, ends: Offsets) -> None:
        self._topic, self._topic_id = Topics(service.prefix).readings, topic_id
        self._ends = {number: ends[number] for number in starts}
        self._total = sum(ends[number] - start for number, start in starts.items())
        self.positions = dict(starts)
        own = {
            "group.id": f"{service.prefix}.rebuild",
            "enable.auto.commit": False,
            "enable.partition.eof": True,
            "auto.offset.reset": "error",
            # As Faust reads.
            "isolation.level": "read_uncommitted",
            "fetch.wait.max.ms": 100,
            "fetch.queue.backoff.ms": 10,
            "queued.max.messages.kbytes": 16_384,
        }
        self._consumer = Consumer(client_config(service) | own)
        self._thread = ThreadPoolExecutor(1, "replay")
        self._has_read = False

    @property
    def is_done(self) -> bool:
        return self._has_read and self.positions == self._ends

    def progress(self) -> str:
        """How far it is, in words."""
        done = self._total - sum(end - self.positions[number] for number, end in self._ends.items())
        return f"{done:,} of {self._total:,} messages done ({done * 100 // self._total}%)"

    async def start(self, firsts: Offsets) -> None:
        """Begin no earlier than the first offsets that the topic still holds."""
        for number, end in self._ends.items():
            self.positions[number] = min(max(self.positions[number], firsts[number]), end)
        left = [TopicPartition(self._topic, n, at) for n, at in self.positions.items() if at < self._ends[n]]
        await asyncio.get_running_loop().run_in_executor(self._thread, self._consumer.assign, left)

    async def read(self) -> list[InputRecord]:
        """The next slice, which is empty while Kafka is away."""
        self._has_read = True
        return await asyncio.get_running_loop().run_in_executor(self._thread, self._read)

    async def aclose(self) -> None:
        self._thread.submit(self._consumer.close)
        self._thread.shutdown(wait=False)

    def _read(self) -> list[InputRecord]:
        records: list[InputRecord] = []
        size = 0
        while size < SLICE_BYTES and len(records) < SLICE_RECORDS and not self.is_done:
            message: Any = self._consumer.poll(LULL_SECONDS if records else WAIT_SECONDS)
            if message is None:
                break
            number, offset, error = message.partition(), message.offset(), message.error()
            if error and error.code() != KafkaError._PARTITION_EOF:
                raise LoadstreamError(f"cannot replay {self._topic} ({error.str()}); check Kafka")
            end = self._ends[number]
            if self.positions[number] == end:
                continue
            self.positions[number] = min(offset if error else offset + 1, end)
            if not error and offset < end:
                source = self._topic, self._topic_id, number, offset
                timestamp = message.timestamp()[1] / 1000
                records.append(record_of(*source, timestamp, message.key(), message.value(), message.headers()))
                size += len(records[-1].value)
            if self.positions[number] == end:
                self._consumer.pause([TopicPartition(self._topic, number)])
        return records


@dataclass
class Rebuild(Recovery):
    """Kafka's `Recovery`: it notices from the checkpoint what Redis lacks, and replays those records.

    Meters skip the records that they have applied, so one replay restores whatever is missing from a partition.
    """

    settings: Settings
    transport: KafkaTransport
    store: StateStore
    weather: WeatherStore
    thread: Executor
    checkpoint: Checkpoint
    health: Health
    # The meters that have had their alert in the rebuild under way.
    _alerted: set[str] = field(default_factory=set)
    can_rebuild = True

    async def fence(self, starts: Offsets) -> Fence:
        return await self.checkpoint.fence(starts)

    async def validate(self, states: Mapping[str, StoredState], fence: Fence) -> None:
        # A meter that is in the index but has no state is not new: its state has been lost.
        lost = await self.store.indexed([meter for meter, state in states.items() if state.is_absent])
        await fence.check()
        if lost:
            await self.discard_states(lost)
            raise StoreBehindError

    async def discard_states(self, meters: list[str]) -> None:
        """Whatever took one meter has often taken more, and all that share its partition can share its replay."""
        partitions = {self._partition_of(meter) for meter in meters}
        log.warning("the state of meter %r is missing or damaged, and will be rebuilt", meters[0])
        lost, after = set(meters), ""
        while page := await self.store.meter_ids(after):
            neighbours = [meter for meter in page if self._partition_of(meter) in partitions]
            lost.update(await self.store.lacking_a_key(neighbours))
            after = page[-1]
        truncated = await self._truncated(dict.fromkeys(partitions, 0))
        await self._alert_history_lost([meter for meter in lost if self._partition_of(meter) in truncated])
        await self.store.blank(lost, partial(self.checkpoint.rewind, partitions))

    async def is_behind(self, ends: Offsets) -> bool:
        return bool(await self.checkpoint.behind(ends))

    async def rebuilt_at(self, partitions: Collection[int]) -> Mapping[int, float]:
        return await self.checkpoint.rebuilt_at(partitions)

    async def rebuild(self, ends: Offsets, apply: Apply, is_assigned: Callable[[], object]) -> None:
        try:
            while is_assigned() and (starts := await self.checkpoint.behind(ends)):
                replay = Replay(self.settings.service, self.transport.layout.id, starts, ends)
                with contextlib.suppress(StoreBehindError):
                    async with contextlib.aclosing(replay):
                        await self._replay(replay, starts, apply, is_assigned)
        finally:
            self.health.rebuilding = None
            self._alerted.clear()

    async def _replay(self, replay: Replay, starts: Offsets, apply: Apply, is_assigned: Callable[[], object]) -> None:
        """The checkpoint moves with each slice, so whoever has the partitions next goes on from there."""
        self.weather.forget_cached()
        await self.transport.check_topics()
        truncated = await self._truncated(starts)
        await replay.start(await self.transport.first_offsets(starts))
        began = time.monotonic()
        reached = dict(starts)
        # None until the first record has been read.
        reported_at: float | None = None
        while is_assigned() and not replay.is_done:
            fence = await self.checkpoint.fence(reached)
            progress = replay.progress()
            records = await replay.read()
            await self.transport.check_topics()
            # Offsets that hold no record, such as a transaction's marker, are passed in silence.
            if records:
                if reported_at is None:
                    await self._begin(starts, records)
                self.health.rebuilding = f"rebuilding the states of {_named(starts)} from Kafka: {progress}"
                if reported_at is None or time.monotonic() - reported_at > REPORT_SECONDS:
                    log.warning("%s", self.health.rebuilding)
                    reported_at = time.monotonic()
                batches = await self._route(records)
                await self._alert_history_lost([batch.meter for batch in batches if batch.partition in truncated])
                await apply(batches, fence)
            await fence.advance_checkpoint(replay.positions)
            if reached != replay.positions:
                self.health.note_done()
            reached = dict(replay.positions)
        if reported_at is not None and replay.is_done:
            log.warning("rebuilt the states of %s in %.1f s", _named(starts), time.monotonic() - began)

    async def _begin(self, starts: Offsets, records: list[InputRecord]) -> None:
        """Record that a rebuild has begun, and have the weather stored again if what it needs may have expired."""
        await self.checkpoint.note_rebuild(starts)
        if min(record.received for record in records) < time.time() - RECENT_SECONDS:
            await asyncio.to_thread(self.weather.forget_offsets)

    async def _route(self, records: list[InputRecord]) -> list[MeterBatch]:
        """The batches of the meters that lack any of the records. The others' states need not be loaded."""
        job = partial(route, records, self.transport.key_partitions, self.settings, outbox=None)
        batches = await asyncio.get_running_loop().run_in_executor(self.thread, job)
        heads = await self.store.heads([batch.meter for batch in batches])
        return [batch for batch in batches if unapplied_inputs(batch, heads[batch.meter])[0]]

    async def _truncated(self, starts: Offsets) -> set[int]:
        """The partitions that cannot be replayed from these offsets as they once were."""
        firsts = await self.transport.first_offsets(starts)
        truncated = {number for number, start in starts.items() if firsts[number] > start}
        if self.transport.partitioning.was_recreated:
            truncated |= {number for number, start in starts.items() if start == 0}
        if truncated:
            cure = "import a backup, or reset the meters there and replay their history"
            log.error("the readings topic no longer holds all that the states of %s lack; %s", _named(truncated), cure)
        return truncated

    async def _alert_history_lost(self, meters: list[str]) -> None:
        now = time.time()
        unalerted = [meter for meter in meters if meter not in self._alerted]
        for first in range(0, len(unalerted), ALERTS_AT_ONCE):
            some = unalerted[first : first + ALERTS_AT_ONCE]
            await self.transport.send([encode_message(alert(meter, "history-lost", now, INCOMPLETE)) for meter in some])
        await self.transport.flush()
        self._alerted.update(unalerted)

    def _partition_of(self, meter: str) -> int:
        return key_partition(meter, self.transport.key_partitions)


def _named(partitions: Collection[int]) -> str:
    numbers = ", ".join(map(str, sorted(partitions)))
    return f"partitions {numbers}" if len(partitions) > 1 else f"partition {numbers}"
