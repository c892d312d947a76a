"""Speak for the meters whose readings are overdue, in rounds between the agent's batches."""

import asyncio
import contextlib
import logging
import time
from collections import deque
from collections.abc import Iterator, Mapping

from stream_app.meter.alerts import alert
from stream_app.meter.clock import SECONDS_PER_HOUR
from stream_app.meter.forecast import LATEST_PART, latest_forecasts
from stream_app.meter.silence import publish_stale
from stream_app.meter.weather import NO_WEATHER
from stream_app.worker.agent import Agent
from stream_app.worker.batch.counting import note_published
from stream_app.worker.batch.homes import home_partition
from stream_app.worker.batch.opening import close_meter, open_meter, read_head
from stream_app.worker.batch.slicing import slices
from stream_app.worker.batch.stepping import describe
from stream_app.worker.link import Tenure
from stream_app.worker.records import Outgoing, published
from stream_app.worker.store.errors import StoreError
from stream_app.worker.store.ledger import Entry, SetBackError
from stream_app.worker.store.state import Due, State

log = logging.getLogger(__name__)

LOOK_SECONDS = 1.0
# A batch waits for one round at most. The meter in hand is finished, whatever the time.
ROUND_METERS = 50
ROUND_SECONDS = 0.25


class SilenceWatch:
    """Rounds and batches hold the agent's lock in turns, so neither starves the other."""

    def __init__(self, agent: Agent) -> None:
        self.settings, self.link, self.store, self.weather = agent.settings, agent.link, agent.store, agent.weather
        self.thread, self.recovery, self.busy, self.health = agent.thread, agent.recovery, agent.busy, agent.health

    async def run(self) -> None:
        """Run for ever, from when the link has started."""
        # Feeds that could not reach us while we were away have yet to send what they kept.
        resend_seconds = self.settings.service.resend_seconds
        if await self.store.overdue(range(self.link.homes), time.time() + resend_seconds, 1):
            await asyncio.sleep(resend_seconds)
        while True:
            await asyncio.sleep(LOOK_SECONDS)
            # The rebuild comes first.
            with contextlib.suppress(SetBackError):
                await self.look()

    async def look(self) -> None:
        """Attend to every meter of ours that is due now, once the readings received so far have been applied."""
        link, now = self.link, time.time()
        tenure = link.tenure()
        if not await self.store.overdue(tenure.partitions, now, 1):
            return
        await link.await_readings(tenure)
        await link.await_weather(lambda: None)
        applied = await link.committed(tenure.partitions)
        while link.tenure() == tenure:
            async with self.busy:
                listed = await self.store.overdue(tenure.partitions, now, ROUND_METERS)
                if not listed:
                    return
                await self._round(listed, now, tenure, await self.recovery.open(applied))
                self.health.note_work()

    async def _round(self, listed: dict[str, int], now: float, tenure: Tenure, entry: Entry) -> None:
        """Load, step, publish and save, as for a batch. A round that is cut short leaves its meters due."""
        homes = {meter: home_partition(meter, self.link.homes) for meter in listed}
        if strays := {meter: (number, homes[meter]) for meter, number in listed.items() if number != homes[meter]}:
            await self.store.move_due(strays, now)
            return
        states = await self.store.load(listed)
        await self.recovery.vet(states, entry)
        rebuilt = await self.recovery.rebuilt_at(set(homes.values()))
        async for ready in slices(self._speak(states, homes, rebuilt, now), self.thread):
            if not await self.link.publish_during(tenure, ready):
                return
            await note_published(self.store, ready)
        await self.recovery.vet(states, entry)
        for meter in await self.store.save(states):
            await self._restate(meter)

    def _speak(
        self, states: Mapping[str, State], homes: Mapping[str, int], rebuilt: Mapping[int, float], now: float
    ) -> Iterator[Outgoing]:
        stations = self.weather.stations({self.settings.station_of(name) for name in states})
        deadline = time.monotonic() + ROUND_SECONDS
        for name, state in states.items():
            state.due = Due(homes[name], None)
            try:
                read_head(state)
                meter = open_meter(name, state, self.settings.for_meter(name))
                if not meter:
                    continue
                weather = stations.get(self.settings.station_of(name), NO_WEATHER)
                # A rebuilt meter has forgotten what was published in its stead. Only the last hour's is repeated.
                deque(publish_stale(meter, rebuilt.get(homes[name], 0) - SECONDS_PER_HOUR, weather), maxlen=0)
                yield from map(published, publish_stale(meter, now, weather))
                close_meter(meter, state, homes[name], state.head.marks)
            except StoreError:
                raise
            except Exception as error:
                if not (state.damaged and self.recovery.can_rebuild):
                    reason = f"no forecasts can be made while the meter is silent ({describe(error)}); see the log"
                    log.exception("%r: %s", name, reason)
                    yield published(alert(name, "meter-failure", now, reason))
            if time.monotonic() > deadline:
                return

    async def _restate(self, meter: str) -> None:
        """Another worker has the meter, and a stale forecast of ours may have followed its real one."""
        part = await self.store.read_part(meter, LATEST_PART)
        forecasts = latest_forecasts(meter, part) if part else None
        if forecasts and forecasts[0].status != "stale":
            await self.link.send([published(forecast) for forecast in forecasts])
            await self.link.flush()
