"""Faust, cut down to the consumer group and one agent."""

import asyncio
import contextlib
import logging
from typing import Any

import faust
import faust.app
import faust.utils.venusian
from faust.tables import TableManager
from faust.tables.recovery import RebalanceAgain, Recovery
from faust.types import TP
from mode import CrashingSupervisor, Service

HALT_TRIES = 50
HALT_SECONDS = 0.1
REPEAT_SECONDS = 60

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


def _cancel_all() -> None:
    for task in asyncio.all_tasks():
        task.cancel()
