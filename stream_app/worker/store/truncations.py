"""Positions in the readings topic: offsets, numbered so that none is used twice.

A broker that comes back without the tail of its log gives the lost records' offsets to new ones. Meters would take
those for redeliveries. So each such truncation starts a new *generation* of its partition, and a record's *position*
is its offset plus `GENERATION` for each generation before its own. Until a truncation, the two are the same.

Applied offsets, the checkpoint and snapshots hold positions.
"""

from dataclasses import dataclass, field

import msgspec

from stream_app.worker.records import GENERATION, InputRecord


@dataclass
class Truncations:
    """Where the partitions of one readings topic have been truncated.

    >>> log = Truncations({0: [100]})
    >>> log.position(0, 99), log.position(0, 100) - GENERATION
    (99, 100)
    >>> log.offset(0, 120), log.offset(0, GENERATION + 120)
    (100, 120)
    """

    # By partition: the first offset that was lost each time, oldest truncation first.
    offsets: dict[int, list[int]] = field(default_factory=dict)

    def generation(self, partition: int) -> int:
        """How often the partition has been truncated."""
        return len(self.offsets.get(partition, ()))

    def position(self, partition: int, offset: int) -> int:
        """Of the record that has this offset now."""
        truncations = enumerate(self.offsets.get(partition, ()), 1)
        return offset + GENERATION * max((number for number, at in truncations if at <= offset), default=0)

    def end_position(self, partition: int, end: int) -> int:
        """The position just after the records below this offset."""
        return self.position(partition, end - 1) + 1

    def offset(self, partition: int, position: int) -> int:
        """The offset from which today's records come at or after this position."""
        generation, offset = divmod(position, GENERATION)
        return min([offset, *self.offsets.get(partition, ())[generation:]])

    def positioned(self, records: list[InputRecord]) -> list[InputRecord]:
        """The records, with positions for the offsets of their origins. A forward has had its position from before."""
        if not any(self.offsets.values()):
            return records
        return [record if record.is_forwarded else self._positioned(record) for record in records]

    def _positioned(self, record: InputRecord) -> InputRecord:
        origin = record.origin._replace(offset=self.position(record.partition, record.offset))
        return msgspec.structs.replace(record, origin=origin)
