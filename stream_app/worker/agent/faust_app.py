"""Faust, cut down to the consumer group and one agent."""

import asyncio
import contextlib
import dataclasses
import logging
from collections.abc import Iterator, Mapping
from typing import Any

import faust
import faust.app
import faust.utils.venusian
from faust.tables import TableManager
from faust.tables.recovery import RebalanceAgain, Recovery
from faust.types import TP
from mode import CrashingSupervisor, Service
from mode.threads import WorkerThread

HALT_TRIES = 50
HALT_SECONDS = 0.1
REPEAT_SECONDS = 60
# The most that one of Faust's events holds.
RECORDS_PER_EVENT = 250
BYTES_PER_EVENT = 512 * 1024

# aiokafka logs as faults that a new cluster has no coordinator yet, and that a worker is joining or leaving.
_ROUTINE = ("GroupCoordinatorNotAvailableError", "because it is rebalancing")
_logged_at: dict[object, float] = {}


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """It also logs every failed attempt to reach a broker, many times a second."""
    if any(words in record.getMessage() for words in _ROUTINE):
        return False
    line = record.pathname, record.lineno
    if record.created - _logged_at.get(line, 0) < REPEAT_SECONDS:
        return False
    _logged_at[line] = record.created
    return True


for _name in ("", ".cluster", ".consumer.fetcher", ".consumer.group_coordinator"):
    logging.getLogger(f"aiokafka{_name}").addFilter(_is_worth_logging)
# It warns of every commit that takes longer than the time between two.
logging.getLogger("mode.timers").setLevel(logging.ERROR)
# Marking an agent for autodiscovery, which is not used, looks up the file of every imported module.
faust.utils.venusian.attach = lambda *_, **__: None


class _Resumption(Recovery):
    """What follows a rebalance: a seek to the committed offsets, and then the flow of records is resumed."""

    # The number of the rebalance that assigned the partitions.
    _rebalance = 0

    async def on_rebalance(self, *arguments: Any, **options: Any) -> None:
        self._rebalance = self.app.rebalancing_count
        await super().on_rebalance(*arguments, **options)

    async def _wait(self, coro: Any, timeout: Any = None) -> None:  # noqa: ASYNC109
        """Wait for the seek however long it takes. After its timeout, Faust would never resume again.

        Nor is the flow resumed once the next rebalance has begun. Resuming empties the queue, so the second time would
        lose whichever records had been fetched in between.
        """
        await super()._wait(coro)
        if self.app.rebalancing_count != self._rebalance or self.signal_recovery_start.is_set():
            raise RebalanceAgain


class _NoTables(TableManager):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._recovery = _Resumption(self.app, self, beacon=self.beacon, loop=self.loop)

    async def on_start(self) -> None:
        """Faust would first wait a second for tables to be declared."""
        await self._update_channels()
        await self.recovery.start()


class BareApp(faust.App):
    """A Faust app that only consumes: no web server, producer, leader, tables or files."""

    class BootStrategy(faust.app.BootStrategy):
        enable_kafka_producer = False

    def __init__(self, name: str, **settings: Any) -> None:
        super().__init__(
            name,
            TableManager=_NoTables,
            agent_supervisor=CrashingSupervisor,
            env_prefix="LOADSTREAM_FAUST_",
            key_serializer="raw",
            value_serializer="raw",
            # Faust's queue is bounded by count alone and messages may be large, so batches gather elsewhere.
            stream_buffer_maxsize=8,
            table_standby_replicas=0,
            topic_allow_declare=False,
            topic_disable_leader=True,
            web_enabled=False,
            **settings,
        )

    async def on_first_start(self) -> None:
        """Do not make the directories that tables would need."""

    async def _on_partitions_revoked(self, revoked: set[TP]) -> None:
        """A rebalance waits for the batch in hand and its commit, also when the app has begun to stop."""
        if self.should_stop:
            await self.consumer.wait_empty()
        await super()._on_partitions_revoked(revoked)

    def _on_rebalance_when_stopped(self) -> None:
        """Faust would close the consumer here, from the wrong thread. It could then neither commit nor leave."""

    async def halt(self) -> None:
        """End whatever a stop has left running. Faust counts on the process's exit for that.

        A consumer that lived on would keep its place in the group, and hold partitions that nobody reads.
        """
        consumer: Any = self._consumer
        if consumer and (thread := consumer._thread._thread):
            for _ in range(HALT_TRIES):
                if not thread.is_alive():
                    break
                with contextlib.suppress(RuntimeError):
                    consumer._thread.thread_loop.call_soon_threadsafe(_cancel_all)
                await asyncio.sleep(HALT_SECONDS)
            # A stop that was under way would wait a minute for the thread to say that it has ended.
            consumer._thread.set_shutdown()
        loop = asyncio.get_running_loop()
        for node in self.beacon.traverse():
            service = getattr(node, "data", node)
            if isinstance(service, Service) and service.loop is loop:
                service._stopped.set()
                for future in list(service._futures):
                    future.cancel()


class DaemonThread(WorkerThread):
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


def _cancel_all() -> None:
    for task in asyncio.all_tasks():
        task.cancel()


def read_only_committed(consumer: Any) -> None:
    """Leave out the records of aborted transactions, and wait for open ones.

    Faust does that only with its own `exactly_once`. aiokafka does not use the level before it is started.
    """
    create = consumer._thread._create_worker_consumer

    def create_committed(*arguments: Any) -> Any:
        created = create(*arguments)
        created._isolation_level = "read_committed"
        return created

    consumer._thread._create_worker_consumer = create_committed


def skip_revoked_commits(consumer: Any) -> None:
    """Faust crashes on a commit whose partitions have all been revoked on its way to the consumer's thread."""
    thread, commit = consumer._thread, consumer._thread._commit

    async def commit_assigned(offsets: Mapping[TP, int]) -> Any:
        return not thread.assignment().isdisjoint(offsets) and await commit(offsets)

    thread._commit = commit_assigned


def seek_uncommitted_to_beginning(consumer: Any) -> None:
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


def group_records_into_events(consumer: Any) -> None:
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
