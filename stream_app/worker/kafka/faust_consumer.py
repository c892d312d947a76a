"""The changes that Faust's Kafka consumer needs. They reach into its private code, so its version is pinned."""

import asyncio
import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

from faust.types import TP
from mode.threads import WorkerThread

# The most that one of Faust's events holds.
RECORDS_PER_EVENT = 250
BYTES_PER_EVENT = 512 * 1024


def adapt_consumer(consumer: Any) -> None:
    """Make all of them, before the app is started."""
    # Faust pauses partitions when its queue is nearly full, and then sleeps for a second. Blocking is enough.
    consumer.on_buffer_full = lambda tp: None
    consumer._thread.Worker = _DaemonThread
    _read_only_committed(consumer)
    _skip_revoked_commits(consumer)
    _seek_uncommitted_to_beginning(consumer)
    _group_records_into_events(consumer)


class _DaemonThread(WorkerThread):
    """A consumer's thread that can hold up neither the event loop nor the exit."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.daemon = True

    def run(self) -> None:
        # The error has been passed to the app by now.
        with contextlib.suppress(Exception, asyncio.CancelledError):
            super().run()

    def stop(self) -> None:
        """`BareApp.halt` waits for it."""


def _read_only_committed(consumer: Any) -> None:
    """Leave out the records of aborted transactions, and wait for open ones.

    Faust does that only with its own `exactly_once`. aiokafka does not use the level before it is started.
    """
    create = consumer._thread._create_worker_consumer

    def create_committed(*arguments: Any) -> Any:
        created = create(*arguments)
        created._isolation_level = "read_committed"
        return created

    consumer._thread._create_worker_consumer = create_committed


def _skip_revoked_commits(consumer: Any) -> None:
    """Faust crashes on a commit whose partitions have all been revoked on its way to the consumer's thread."""
    thread, commit = consumer._thread, consumer._thread._commit

    async def commit_assigned(offsets: Mapping[TP, int]) -> Any:
        return not thread.assignment().isdisjoint(offsets) and await commit(offsets)

    thread._commit = commit_assigned


def _seek_uncommitted_to_beginning(consumer: Any) -> None:
    """Faust drops what is fetched during a rebalance, and seeks back afterwards only where there is a commit.

    A new partition's first records would thus be passed over, and a rebuild would apply them without publishing.
    """
    thread, seek_to_committed = consumer._thread, consumer.seek_to_committed

    async def seek() -> Any:
        committed = await seek_to_committed()
        if uncommitted := [partition for partition, offset in committed.items() if not offset]:
            await thread.call_thread(thread._ensure_consumer().seek_to_beginning, *uncommitted)
        # Faust notes a commit that has failed as made, and would then not make it again.
        for partition in uncommitted:
            consumer._committed_offset.pop(partition, None)
        return committed

    consumer.seek_to_committed = seek


def _group_records_into_events(consumer: Any) -> None:
    """Have Faust pass on many records in each event, since it spends longer on one than a `light` meter's step takes.

    From now on an event's value is a list of one partition's records, and its offset is that of the last.
    """
    fetch = consumer._getmany

    async def fetch_groups(*arguments: Any, **options: Any) -> dict[Any, list[Any]]:
        fetched = await fetch(*arguments, **options)
        return {partition: list(_groups(records)) for partition, records in fetched.items()}

    def offset_to_commit(partition: Any) -> int | None:
        """Faust would wait for every offset between two events. The agent acknowledges in order, so it need not."""
        acknowledged = consumer._acked.pop(partition, None)
        consumer._acked_index.pop(partition, None)
        return max(acknowledged) + 1 if acknowledged else None

    async def overlook_gap(*_: Any) -> None:
        """Faust keeps track of gaps only to find the offset to commit."""

    consumer._getmany, consumer._new_offset, consumer._add_gap = fetch_groups, offset_to_commit, overlook_gap


def _groups(records: list[Any]) -> Iterator[Any]:
    first = size = 0
    for count, record in enumerate(records, 1):
        size += record.serialized_value_size
        if count - first == RECORDS_PER_EVENT or size >= BYTES_PER_EVENT or count == len(records):
            yield dataclasses.replace(record, key=None, value=records[first:count], headers=())
            first, size = count, 0
