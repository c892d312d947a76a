"""Publish stale forecasts for the meters whose readings are overdue, in rounds between the agent's batches."""

import asyncio
import contextlib
import logging
import time
from collections import deque
from collections.abc import Mapping
from functools import partial

from stream_app.meter.alerts import alert
from stream_app.meter.clock import SECONDS_PER_HOUR
from stream_app.meter.forecast import LATEST_PART, read_latest
from stream_app.meter.products import PARTS, read_product
from stream_app.meter.silence import roll_on
from stream_app.meter.weather import NO_WEATHER, Weather
from stream_app.worker.agent.batch import Agent
from stream_app.worker.agent.fetched_weather import caught_up
from stream_app.worker.agent.interfaces import Assignment, AssignmentEndedError
from stream_app.worker.agent.journals import Audience
from stream_app.worker.agent.meter_run import (
    Outcome,
    describe,
    outcome_of_store_fault,
    records_of,
    records_with_journals,
)
from stream_app.worker.agent.opening import close_meter, open_meter
from stream_app.worker.agent.outbox import Outbox, run_with_outbox
from stream_app.worker.records import OutputRecord, encode_message, key_partition
from stream_app.worker.store.checkpoint import Fence, StoreBehindError
from stream_app.worker.store.loading import StoredState
from stream_app.worker.store.writing import DueTime, StateUpdate

log = logging.getLogger(__name__)

CHECK_SECONDS = 1.0
# A batch waits for one round at most. The meter in hand is finished, whatever the time.
ROUND_METERS = 50
ROUND_SECONDS = 0.25


class SilenceWatch:
    """Finds the silent meters of the worker's partitions, and publishes their stale forecasts.

    Its rounds and the agent's batches queue for the same lock, so neither starves the other.
    """

    def __init__(self, agent: Agent) -> None:
        self._agent = agent
        self._settings, self._transport, self._store = agent.settings, agent.transport, agent.store

    async def run(self) -> None:
        """Run for ever, from when the transport has started."""
        # Feeds that could not reach us while we were away have yet to send what they kept.
        resend_seconds = self._settings.service.resend_seconds
        if await self._store.overdue(range(self._transport.key_partitions), time.time() + resend_seconds, 1):
            await asyncio.sleep(resend_seconds)
        while True:
            await asyncio.sleep(CHECK_SECONDS)
            # The session starts the rebuild, which comes first.
            with contextlib.suppress(StoreBehindError):
                await self.check()

    async def check(self) -> None:
        """Attend to our meters that are due now. The backlog is applied first, or it would look like silence."""
        agent, transport = self._agent, self._transport
        now = time.time()
        assignment = transport.assignment()
        if not await self._store.overdue(assignment.partitions, now, 1):
            return
        await transport.await_readings(assignment)
        await transport.await_weather(lambda: None)
        committed = await transport.committed(assignment.partitions)
        while transport.assignment() == assignment:
            async with agent.busy:
                overdue = await self._store.overdue(assignment.partitions, now, ROUND_METERS)
                # A meter with a long job is not silent.
                if not (overdue := {meter: at for meter, at in overdue.items() if meter not in agent.long_jobs}):
                    return
                fence = await agent.fence(committed)
                with contextlib.suppress(AssignmentEndedError):
                    await self._process_round(overdue, now, assignment, fence)
                agent.health.note_work()

    async def _process_round(self, overdue: dict[str, int], now: float, assignment: Assignment, fence: Fence) -> None:
        """Steps 3 to 6 of a batch. A round that is cut short leaves its meters due."""
        agent = self._agent
        partitions = {meter: key_partition(meter, self._transport.key_partitions) for meter in overdue}
        moves = {meter: (listed, partitions[meter]) for meter, listed in overdue.items() if listed != partitions[meter]}
        if moves:
            await self._store.move_due(moves, now)
            return
        states = await self._store.load(overdue)
        await agent.recovery.validate(states, fence)
        rebuilt_at = await agent.recovery.rebuilt_at(set(partitions.values()))
        step = partial(self._step_meters, states, partitions, rebuilt_at, now)
        outcomes = await run_with_outbox(agent.thread, step, partial(self._publish, assignment, fence))
        for meter in await agent.save(outcomes, fence):
            await self._republish_latest(meter)

    def _step_meters(
        self,
        states: Mapping[str, StoredState],
        partitions: Mapping[str, int],
        rebuilt_at: Mapping[int, float],
        now: float,
        outbox: Outbox,
    ) -> dict[str, Outcome]:
        stations = self._agent.weather.stations({self._settings.station_of(name) for name in states})
        deadline = time.monotonic() + ROUND_SECONDS
        outcomes: dict[str, Outcome] = {}
        for name, state in states.items():
            partition = partitions[name]
            weather = stations.get(self._settings.station_of(name), NO_WEATHER)
            try:
                outcomes[name] = self._step(name, state, partition, weather, rebuilt_at.get(partition, 0), now, outbox)
            except Exception as error:
                outcome = outcome_of_store_fault(error, self._agent.recovery.can_rebuild)
                if outcome is None:
                    reason = f"no forecasts can be made while the meter is silent ({describe(error)}); see the log"
                    log.exception("%r: %s", name, reason)
                    outbox.add(encode_message(alert(name, "meter-failure", now, reason)))
                outcomes[name] = outcome or _no_longer_due(state, partition)
            if time.monotonic() > deadline:
                break
        return outcomes

    def _step(
        self,
        name: str,
        state: StoredState,
        partition: int,
        weather: Weather,
        rebuilt_at: float,
        now: float,
        outbox: Outbox,
    ) -> StateUpdate:
        head = state.checked_head()
        if not head.digests:
            return _no_longer_due(state, partition)
        meter = open_meter(name, self._settings.for_meter(name), state, self._store)
        weather = caught_up(weather, head.weather_at)
        # A rebuilt meter has forgotten which stale forecasts it published. Only the last hour's is published again.
        deque(roll_on(meter, rebuilt_at - SECONDS_PER_HOUR, weather), maxlen=0)
        audience = Audience.of(name, self._settings)
        for result in roll_on(meter, now, weather):
            outbox.add_all(records_with_journals(name, meter.settings, audience, result))
            outbox.report_progress()
        return close_meter(meter, state, head, head.applied_offsets, partition)

    async def _publish(self, assignment: Assignment, fence: Fence, records: list[OutputRecord]) -> None:
        if records:
            await fence.check_ownership()
        async with self._agent.recovery.publishing_by_the_clock(records, fence):
            if not await self._transport.publish_during(assignment, records):
                raise AssignmentEndedError
        await self._agent.note_published(records)

    async def _republish_latest(self, meter: str) -> None:
        """Another worker has written the meter, and a stale forecast of ours may have followed its real one."""
        for kind, name in {"next-day": LATEST_PART, **PARTS}.items():
            part = await self._store.read_part(meter, name)
            forecast = (read_product(kind, part) if kind in PARTS else read_latest(part)) if part else None
            if forecast and forecast.status != "stale":
                await self._transport.send(records_of(meter, forecast))
                await self._transport.flush()


def _no_longer_due(state: StoredState, partition: int) -> StateUpdate:
    return StateUpdate(state, None, DueTime(partition, None))
