"""What a worker on Kafka does so that it can recover, and to recover.

| Module | Guards against | By |
|---|---|---|
| `snapshotter` | A rebuild that grows with the service's age | Copying the states to a compacted topic |
| `rebuild`, `restore` | Redis losing states | Loading those copies, and replaying the readings since |
| `log_check` | Kafka losing the tail of the readings | Comparing the log with what was consumed |
| `late_copies` | A frozen worker's stale forecasts | Publishing the real ones again |
"""

import contextlib
import logging
from collections.abc import AsyncIterator, Callable, Collection, Mapping
from concurrent.futures import Executor
from functools import partial

from stream_app.config.settings import Settings
from stream_app.errors import LoadstreamError
from stream_app.worker.agent.batch import Agent
from stream_app.worker.agent.interfaces import Apply, Recovery
from stream_app.worker.health import Health
from stream_app.worker.kafka.late_copies import LateCopies
from stream_app.worker.kafka.log_check import LogCheck
from stream_app.worker.kafka.rebuild import Rebuild
from stream_app.worker.kafka.snapshotter import Snapshotter
from stream_app.worker.kafka.transport import KafkaTransport
from stream_app.worker.records import InputRecord, OutputRecord, key_partition, start_offsets
from stream_app.worker.store.checkpoint import UNKNOWN, Checkpoint, Fence, Offsets, StoreBehindError
from stream_app.worker.store.connection import RedisCommand
from stream_app.worker.store.fingerprints import Fingerprints
from stream_app.worker.store.loading import StoredState
from stream_app.worker.store.snapshot_schedule import SnapshotSchedule
from stream_app.worker.store.states import StateStore
from stream_app.worker.store.weather import WeatherStore
from stream_app.worker.store.writing import StateUpdate

log = logging.getLogger(__name__)


class KafkaRecovery(Recovery):
    """Notices from the checkpoint what Redis lacks, and has it rebuilt."""

    can_rebuild = True

    def __init__(
        self,
        settings: Settings,
        transport: KafkaTransport,
        store: StateStore,
        weather: WeatherStore,
        thread: Executor,
        health: Health,
    ) -> None:
        service, redis, topic_id = settings.service, store.redis, transport.layout.id
        self._service, self._transport, self._store = service, transport, store
        self._checkpoint = checkpoint = Checkpoint(redis, service.prefix, topic_id)
        self._fingerprints = Fingerprints(redis, service.prefix, topic_id, checkpoint.truncations)
        self._log_check = LogCheck(service, transport, checkpoint, self._fingerprints)
        self._schedule = SnapshotSchedule(redis, service.prefix)
        self._late_copies = LateCopies(service, transport, store)
        # The partitions whose first batch has been compared with the checkpoint.
        self._resumed: set[int] = set()
        self._new_rebuild = partial(
            Rebuild,
            settings,
            transport,
            store,
            weather,
            thread,
            checkpoint,
            health,
            self._log_check,
            self._fingerprints,
        )

    async def take_snapshots(self, agent: Agent) -> None:
        """Run for ever, beside the agent."""
        await Snapshotter(agent, self._transport, self._checkpoint, self._schedule, self._log_check).run()

    async def correct_late_copies(self, agent: Agent) -> None:
        """Run for ever, beside the agent."""
        await self._late_copies.run(agent.busy)

    @property
    def doubts_log(self) -> bool:
        return not self._log_check.has_checked(self._transport.assignment())

    async def check_log(self, batch: list[InputRecord]) -> list[InputRecord]:
        await self._log_check.check({record.partition for record in batch}, batch)
        await self._resume_at_checkpoint(batch)
        await self._fingerprints.keep(batch)
        return self._checkpoint.truncations.positioned(batch)

    async def _resume_at_checkpoint(self, batch: list[InputRecord]) -> None:
        """Kafka forgets the offsets of a group that is empty for a week, and would then deliver all that it holds."""
        starts = {number: start for number, start in start_offsets(batch).items() if number not in self._resumed}
        reached = {number: at for number, at in (await self._checkpoint.reached(starts)).items() if at != UNKNOWN}
        self._resumed.update(reached)
        ahead = {number: offset for number, offset in reached.items() if offset > starts[number]}
        if ahead and (forgotten := ahead.keys() - await self._transport.group_offsets(ahead)):
            await self._transport.move_offsets(lambda _: {number: ahead[number] for number in forgotten})
            raise LoadstreamError("Kafka has no offsets for the workers' group, so it goes on from what Redis has had")

    def bookkeeping(self, updates: Mapping[str, StateUpdate]) -> list[RedisCommand]:
        return self._schedule.commands_for(updates)

    @contextlib.asynccontextmanager
    async def publishing_by_the_clock(self, forecasts: list[OutputRecord], fence: Fence) -> AsyncIterator[None]:
        async with self._late_copies.publishing(forecasts, fence):
            yield

    async def fence(self, starts: Offsets) -> Fence:
        return await self._checkpoint.fence(starts)

    async def validate(self, states: Mapping[str, StoredState], fence: Fence) -> None:
        # A meter that is in the index but has no state is not new: its state has been lost.
        lost = await self._store.indexed([meter for meter, state in states.items() if state.is_absent])
        await fence.check()
        if lost:
            await self.discard_states(lost)
            raise StoreBehindError

    async def discard_states(self, meters: list[str]) -> None:
        """Whatever took one meter has often taken more, and all that share its partition can share its rebuild."""
        partitions = {key_partition(meter, self._transport.key_partitions) for meter in meters}
        log.warning("the state of meter %r is missing or damaged, and will be rebuilt", meters[0])
        neighbours = await self._store.meters_of(partitions, self._transport.key_partitions)
        lost = {*meters, *await self._store.lacking_a_key(neighbours)}
        await self._store.blank(lost, partial(self._checkpoint.rewind, partitions))

    async def is_behind(self, ends: Offsets) -> bool:
        return bool(await self._checkpoint.behind(ends))

    async def rebuilt_at(self, partitions: Collection[int]) -> Mapping[int, float]:
        return await self._checkpoint.rebuilt_at(partitions)

    async def rebuild(self, ends: Offsets, apply: Apply, is_assigned: Callable[[], object]) -> None:
        await self._new_rebuild().run(ends, apply, is_assigned)
