"""The first half of a rebuild: put a partition's snapshots back into Redis, and find where its replay has to start.

The partition is read twice. The first time finds each meter's last snapshot, whatever compaction has yet to drop. The
second time loads those that are ahead of what Redis has.
"""

import contextlib
import logging
import time
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from stream_app.config.service import ServiceSettings
from stream_app.errors import StateError
from stream_app.worker.agent.fetched_weather import QUIET_SECONDS_OF_REBUILD
from stream_app.worker.kafka.direct import NoRightError, Reader
from stream_app.worker.kafka.log_check import LogCheck
from stream_app.worker.kafka.snapshot_topic import (
    SEAL_KEY,
    Label,
    Snapshot,
    find_snapshot_topic,
    label_of,
    snapshot_of,
)
from stream_app.worker.kafka.topics import Topics
from stream_app.worker.kafka.transport import KafkaTransport
from stream_app.worker.records import GENERATION, key_partition
from stream_app.worker.store import codec
from stream_app.worker.store.checkpoint import UNKNOWN, Fence
from stream_app.worker.store.erasing import delete_state
from stream_app.worker.store.states import StateStore
from stream_app.worker.store.writing import DueTime, StateUpdate

log = logging.getLogger(__name__)

HEADS_AT_ONCE = 1000
SAVED_BYTES_AT_ONCE = 8 * 2**20


class _Found(NamedTuple):
    """A meter's last snapshot."""

    label: Label
    # In the snapshots topic.
    offset: int


@dataclass
class Coverage:
    """Below which offset of a partition its meters are known to have had every record.

    `UNKNOWN` stands for one that may lack records of an earlier readings topic.
    """

    # For any meter that is not in `by_meter`.
    others: int
    by_meter: dict[str, int] = field(default_factory=dict)
    # The meters whose states were loaded from snapshots, are lost, or are older than the partition's commits.
    rebuilt: list[str] = field(default_factory=list)

    def of(self, meter: str) -> int:
        return self.by_meter.get(meter, self.others)

    @property
    def lowest(self) -> int:
        return min([self.others, *self.by_meter.values()])


@contextlib.asynccontextmanager
async def open_snapshots(service: ServiceSettings, transport: KafkaTransport) -> AsyncIterator[dict[int, Reader]]:
    """A reader of the snapshots topic, under each partition that the topic has."""
    try:
        layout = await find_snapshot_topic(service)
    except NoRightError as error:
        log.warning("a rebuild has to do without snapshots: %s", error)
        layout = None
    async with Reader(service, Topics(service.prefix).snapshots, transport.check_topics) as reader:
        yield dict.fromkeys(range(layout.partitions if layout else 0), reader)


@dataclass
class Restore:
    """Restores one partition, within a fence. `report` is told how far it is, in words."""

    transport: KafkaTransport
    store: StateStore
    log_check: LogCheck
    partition: int
    fence: Fence
    report: Callable[[str], None]

    async def run(self, reader: Reader | None, checkpoint: int) -> Coverage:
        """Load what Redis lacks, given the partition's checkpoint."""
        # Meters that start from the beginning of the first readings topic lack nothing.
        least = checkpoint if self.transport.partitioning.was_recreated else max(checkpoint, 0)
        try:
            seal, found = await self._survey(reader) if reader else (None, {})
        except NoRightError as error:
            log.warning("a rebuild has to do without snapshots: %s", error)
            seal, found = None, {}
        sealed = self._offset_of(seal) if seal else UNKNOWN
        if checkpoint != UNKNOWN and checkpoint >= sealed:
            return Coverage(checkpoint, rebuilt=await self._indexed_meters())
        offsets = {meter: self._offset_of(it.label) for meter, it in found.items()}
        await self.log_check.expect(self.partition, max([sealed, *offsets.values()]))

        # A meter that has been removed is like one without a snapshot: any reading since then is above the seal.
        coverage = Coverage(max(sealed, least))
        coverage.by_meter = {meter: max(at, least) for meter, at in offsets.items() if not found[meter].label.removed}
        ahead = await self._ahead_of_store(found)
        for meter in await self._load(reader, ahead) if reader and ahead else ():
            log.error("the snapshot of meter %r is damaged, so its readings are replayed from the start", meter)
            coverage.by_meter[meter] = least
        coverage.rebuilt = [meter for meter, it in ahead.items() if not it.label.removed]
        if checkpoint == UNKNOWN:
            coverage.rebuilt += [meter for meter in await self._blank_meters() if meter not in ahead]
        else:
            if coverage.lowest > checkpoint:
                await self._delete_all_but(found)
            coverage.rebuilt = await self._indexed_meters()
        return coverage

    async def _survey(self, reader: Reader) -> tuple[Label | None, dict[str, _Found]]:
        """The furthest seal, and each meter's last snapshot."""
        seals, found = list[Label](), dict[str, _Found]()
        held = await reader.held([self.partition])
        async for messages in reader.slices(held):
            for message in messages:
                key, label = message.key() or b"", label_of(message)
                meter = key.decode(errors="replace")
                if message.value() is None:
                    found.pop(meter, None)
                elif label is None or not self._is_placed(label):
                    continue
                elif key == SEAL_KEY:
                    seals.append(label)
                elif key_partition(meter, self.transport.key_partitions) == self.partition:
                    found[meter] = _Found(label, message.offset())
            if found:
                self.report(f"{len(found):,} snapshots found")
        return max(seals, key=self._offset_of, default=None), found

    async def _ahead_of_store(self, found: dict[str, _Found]) -> dict[str, _Found]:
        meters, ahead = list(found), dict[str, _Found]()
        for first in range(0, len(meters), HEADS_AT_ONCE):
            heads = await self.store.heads(meters[first : first + HEADS_AT_ONCE])
            ahead |= {meter: found[meter] for meter, head in heads.items() if self._is_ahead(found[meter].label, head)}
        return ahead

    def _is_ahead(self, label: Label, stored: codec.Head) -> bool:
        """Whether the snapshot has had a record that the stored state has not."""
        if _is_blank(stored):
            return True
        for origin in label.applied_offsets:
            had = stored.applied_offsets.get(origin.partition)
            if had is None or (origin > had if origin.topic_id == had.topic_id else self._is_current(origin.topic_id)):
                return True
        return False

    async def _load(self, reader: Reader, wanted: dict[str, _Found]) -> list[str]:
        """Save these snapshots as the meters' states, and return the meters of any that cannot be used."""
        unloaded, snapshots, size = dict(wanted), dict[str, Snapshot](), 0
        # Up to the end, since compaction may have dropped a snapshot for a later one meanwhile.
        span = range(
            min(it.offset for it in wanted.values()), (await reader.held([self.partition]))[self.partition].stop
        )
        async for message in reader.messages({self.partition: span}):
            meter = (message.key() or b"").decode(errors="replace")
            if meter in unloaded and message.offset() >= wanted[meter].offset and (snapshot := snapshot_of(message)):
                snapshots[meter], size = snapshot, size + len(message)
            if size >= SAVED_BYTES_AT_ONCE or len(snapshots) in (len(unloaded), HEADS_AT_ONCE):
                for saved in await self._save(snapshots):
                    del unloaded[saved]
                snapshots, size = {}, 0
                self.report(f"{len(wanted) - len(unloaded):,} of {len(wanted):,} snapshots loaded")
            if not unloaded:
                break
        return sorted(unloaded.keys() - set(await self._save(snapshots)))

    async def _save(self, snapshots: dict[str, Snapshot]) -> list[str]:
        """Return the meters whose snapshots pass their checksums. One of an older format is migrated."""
        changes = {}
        for meter, snapshot in snapshots.items():
            try:
                head = codec.read_head(snapshot.fields)
                parts = codec.read_parts(head, snapshot.fields)
            except StateError:
                continue
            changes[meter] = codec.changes(head, parts, head.applied_offsets, needed_next=head.needed_next)
        waiting = set(changes)
        while waiting:
            states = await self.store.load(waiting)
            await self.fence.check()
            updates = {
                meter: StateUpdate(
                    state,
                    changes[meter],
                    DueTime(self.partition, snapshots[meter].due_at),
                    # The replay may yet come to the weather that the fetcher sent it in the live run.
                    snapshots[meter].wants_weather_at and time.time() + QUIET_SECONDS_OF_REBUILD,
                )
                for meter, state in states.items()
            }
            waiting = await self.store.save(updates, self.fence)
        return list(changes)

    async def _delete_all_but(self, found: dict[str, _Found]) -> None:
        """Redis is older than the seal. A meter without a snapshot has been erased since, or is new since the seal."""
        for meter in await self._indexed_meters():
            if meter not in found:
                await self.fence.check()
                await delete_state(self.store, meter, self.partition)

    async def _blank_meters(self) -> list[str]:
        """The meters whose states have been given up as lost or damaged."""
        meters, blank = await self._indexed_meters(), []
        for first in range(0, len(meters), HEADS_AT_ONCE):
            heads = await self.store.heads(meters[first : first + HEADS_AT_ONCE])
            blank += [meter for meter, head in heads.items() if _is_blank(head)]
        return blank

    async def _indexed_meters(self) -> list[str]:
        return await self.store.meters_of([self.partition], self.transport.key_partitions)

    def _offset_of(self, label: Label) -> int:
        if not self._is_current(label.topic_id):
            return UNKNOWN
        return self.log_check.truncations.offset(self.partition, label.position)

    def _is_placed(self, label: Label) -> bool:
        """Not if it is from after a truncation whose note has been lost: its meter would skip every new reading."""
        known = self.log_check.truncations.generation(self.partition)
        return not self._is_current(label.topic_id) or label.position // GENERATION <= known

    def _is_current(self, topic_id: str) -> bool:
        return topic_id == self.transport.layout.id


def _is_blank(head: codec.Head) -> bool:
    return not head.digests and not head.applied_offsets
