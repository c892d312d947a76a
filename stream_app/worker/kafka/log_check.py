"""Notice that a broker has lost the tail of the readings, and make the records that take those offsets count as new.

That happens when a broker with the only copy loses power or is restored from a backup, and after an unclean election.
Kafka's consumer does not tell once the log has grown past its position again. So the worker compares the log with the
`fingerprints` of what it has consumed: when it takes a partition over, and after any sign of trouble at the brokers.
"""

import logging
import time
from collections.abc import Awaitable, Callable, Collection
from functools import partial

from stream_app.config.service import ServiceSettings
from stream_app.errors import LoadstreamError
from stream_app.worker.agent.gathering import is_full
from stream_app.worker.agent.interfaces import Assignment
from stream_app.worker.kafka.direct import Reader
from stream_app.worker.kafka.leaders import confirmed_losses
from stream_app.worker.kafka.producer import record_of_message
from stream_app.worker.kafka.topics import Topics
from stream_app.worker.kafka.transport import KafkaTransport
from stream_app.worker.records import InputRecord, end_offsets, start_offsets
from stream_app.worker.store.checkpoint import Checkpoint
from stream_app.worker.store.fingerprints import Fingerprint, Fingerprints, checksum_of

log = logging.getLogger(__name__)

# Records that were fetched before a disruption have reached the agent this long after it, unless there is a backlog.
DRAIN_SECONDS = 2


class LogCheck:
    """Checks the partitions of one session. On finding a truncation it records that, and ends the session."""

    def __init__(
        self, service: ServiceSettings, transport: KafkaTransport, checkpoint: Checkpoint, fingerprints: Fingerprints
    ) -> None:
        self._service, self._transport, self._topic = service, transport, Topics(service.prefix).readings
        self._checkpoint, self._fingerprints = checkpoint, fingerprints
        self.truncations = checkpoint.truncations
        self._checked = Assignment(-1, frozenset())
        self._disruptions_checked = transport.disruptions

    def has_checked(self, assignment: Assignment) -> bool:
        """Whether nothing casts doubt on these partitions."""
        return not self._is_disrupted() and not self._unchecked(assignment)

    async def check(self, partitions: Collection[int], batch: list[InputRecord]) -> None:
        """Check these partitions and all that are assigned, if there is reason to.

        After a disruption, batches are compared with the log too, since they may have been fetched before it.
        """
        transport = self._transport
        generation, owned = transport.assignment()
        assignment, disruptions = Assignment(generation, owned | set(partitions)), transport.disruptions
        if self.has_checked(assignment):
            return
        if unchecked := self._unchecked(assignment):
            await self.read_truncations(unchecked)
        is_disrupted = self._is_disrupted()
        await self._look_for(partial(self._find_truncations, assignment.partitions if is_disrupted else unchecked))
        if is_disrupted and batch:
            find = partial(self._find_lost_record, batch)
            if lost := await confirmed_losses(self._service, self._topic, transport.check_topics, find):
                raise LoadstreamError(f"Kafka has lost readings of partition {lost.partition} that were being read")
        self._checked = assignment
        if owned and not is_full(batch) and time.monotonic() > transport.disrupted_at + DRAIN_SECONDS:
            self._disruptions_checked = disruptions

    async def expect(self, partition: int, end: int) -> None:
        """Check that a partition reaches an offset that a snapshot has had."""

        async def find(reader: Reader) -> dict[int, int]:
            return {number: held.stop for number, held in (await reader.held([partition])).items() if held.stop < end}

        if end > 0:
            await self._look_for(find)

    async def read_truncations(self, partitions: Collection[int]) -> None:
        """Both Redis and the layout topic have them, since either may lose its last writes."""
        noted = await self._transport.notes.truncations()
        for partition, stored in (await self._checkpoint.stored_truncations(partitions)).items():
            on_kafka = noted.get(partition, [])
            self.truncations.offsets[partition] = max(on_kafka, stored, key=len)
            if len(stored) < len(on_kafka):
                await self._checkpoint.note_truncations(partition, on_kafka)
            elif len(on_kafka) < len(stored):
                await self._transport.notes.note_truncations(partition, stored)

    async def _look_for(self, truncations: Callable[[Reader], Awaitable[dict[int, int]]]) -> None:
        """Taking a former leader's short log for a truncation would apply readings twice."""
        if first_lost := await confirmed_losses(self._service, self._topic, self._transport.check_topics, truncations):
            await self._record_truncations(first_lost)

    async def _find_truncations(self, partitions: Collection[int], reader: Reader) -> dict[int, int]:
        """The first lost offset of each partition that no longer has what was consumed."""
        # These are read before the log's ends, which can only have grown since.
        committed, reached = await self._transport.committed(partitions), await self._checkpoint.reached(partitions)
        lasts = {number: last for number in partitions for last in await self._fingerprints.last(number, 1)}
        consumed = [number for number in partitions if number in lasts or max(committed[number], reached[number]) > 0]
        held = await reader.held(consumed)
        lasts = {number: last for number, last in lasts.items() if last.offset >= held[number].start}
        spans = {number: range(it.offset, min(it.offset + 1, held[number].stop)) for number, it in lasts.items()}
        checksums = await self._checksums(reader, spans)
        truncated = {}
        for number in consumed:
            if number in lasts and checksums.get((number, lasts[number].offset)) != lasts[number].checksum:
                truncated[number] = await self._first_lost(reader, number, held[number])
            elif held[number].stop < max(committed[number], reached[number]):
                truncated[number] = held[number].stop
        return truncated

    async def _first_lost(self, reader: Reader, partition: int, held: range) -> int:
        """The offset after the last record that is still as it was consumed."""
        known: list[Fingerprint] = await self._fingerprints.last(partition)
        if not known:
            raise LoadstreamError("Redis has lost its data while the readings topic was being checked")
        span = range(max(known[0].offset, held.start), min(known[-1].offset + 1, held.stop))
        checksums = await self._checksums(reader, {partition: span})
        if kept := [each.offset for each in known if checksums.get((partition, each.offset)) == each.checksum]:
            return kept[-1] + 1
        # It has lost more than there are fingerprints of. What it has kept is older than all of those.
        newer = await reader.first_since(partition, known[0].second)
        return min(span.start, held.stop if newer is None else newer)

    async def _find_lost_record(self, batch: list[InputRecord], reader: Reader) -> InputRecord | None:
        """The first of the batch that the log no longer has."""
        starts, ends = start_offsets(batch), end_offsets(batch)
        held = await reader.held(starts)
        spans = {
            number: range(max(at, held[number].start), min(ends[number], held[number].stop))
            for number, at in starts.items()
        }
        checksums = await self._checksums(reader, spans)
        for record in batch:
            has_expired = record.offset < held[record.partition].start
            if not has_expired and checksums.get((record.partition, record.offset)) != checksum_of(record):
                return record
        return None

    async def _checksums(self, reader: Reader, spans: dict[int, range]) -> dict[tuple[int, int], int]:
        """By partition and offset."""
        records = (record_of_message(self._transport.layout.id, it) async for it in reader.messages(spans))
        return {(record.partition, record.offset): checksum_of(record) async for record in records}

    async def _record_truncations(self, first_lost: dict[int, int]) -> None:
        """The group's offsets go back first. After a crash before the rest, the next owner finds the same."""
        known = dict(self.truncations.offsets)
        await self.read_truncations(first_lost)
        if self.truncations.offsets != known:
            raise LoadstreamError("Kafka has lost readings, and another worker has taken over meanwhile")
        await self._transport.move_offsets(lambda now: {n: at for n, at in first_lost.items() if now.get(n, 0) > at})
        for partition, offset in first_lost.items():
            offsets = [*self.truncations.offsets[partition], offset]
            await self._transport.notes.note_truncations(partition, offsets)
            await self._checkpoint.note_truncations(partition, offsets)
            cure = "send the latest readings again, and use --replication 3 without unclean elections"
            log.error("Kafka has lost partition %d of the readings from offset %d on; %s", partition, offset, cure)
        raise LoadstreamError(
            "meters keep what they had of the lost readings, and the new ones are read from the start"
        )

    def _is_disrupted(self) -> bool:
        return self._transport.disruptions != self._disruptions_checked

    def _unchecked(self, assignment: Assignment) -> frozenset[int]:
        is_same = assignment.generation == self._checked.generation
        return assignment.partitions - self._checked.partitions if is_same else assignment.partitions
