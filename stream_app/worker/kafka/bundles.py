"""Have Faust pass on a partition's messages in bundles. It spends longer on each event than a light meter takes."""

import dataclasses
from collections.abc import Iterator
from typing import Any

from stream_app.worker.batch.gathering import MOST_BYTES

BUNDLE_MESSAGES = 250


def bundle_messages(consumer: Any) -> None:
    """From now on an event's value is a list of aiokafka's records, and its offset is that of the last."""
    fetch = consumer._getmany

    async def fetch_bundles(*arguments: Any, **options: Any) -> dict[Any, list[Any]]:
        fetched = await fetch(*arguments, **options)
        return {partition: list(_bundles(records)) for partition, records in fetched.items()}

    def offset_to_commit(partition: Any) -> int | None:
        """Faust would wait for every offset between two bundles. The agent acknowledges in order, so it need not."""
        acknowledged = consumer._acked.pop(partition, None)
        consumer._acked_index.pop(partition, None)
        return max(acknowledged) + 1 if acknowledged else None

    async def overlook_gap(*_: Any) -> None:
        """Faust keeps track of gaps only to find the offset to commit."""

    consumer._getmany, consumer._new_offset, consumer._add_gap = fetch_bundles, offset_to_commit, overlook_gap


def _bundles(records: list[Any]) -> Iterator[Any]:
    first = size = 0
    for count, record in enumerate(records, 1):
        size += record.serialized_value_size
        if count - first == BUNDLE_MESSAGES or size >= MOST_BYTES or count == len(records):
            yield dataclasses.replace(record, key=None, value=records[first:count], headers=())
            first, size = count, 0
