"""Speak for the meters whose readings are overdue, in rounds between the agent's batches."""

import asyncio
import logging
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass

from stream_app.config.settings import Settings
from stream_app.meter.issues import LATEST_PART, latest_forecasts
from stream_app.meter.silence import due_at, speak_for
from stream_app.meter.weather import NO_WEATHER
from stream_app.worker import pages
from stream_app.worker.cache import Due, State
from stream_app.worker.link import Link, Tenure
from stream_app.worker.records import Outgoing, published
from stream_app.worker.slicing import slices
from stream_app.worker.stepping import describe, failure, open_meter
from stream_app.worker.store import Store, StoreError
from stream_app.worker.topics import home_partition
from stream_app.worker.weather_store import WeatherStore

log = logging.getLogger(__name__)

LOOK_SECONDS = 1.0
# A batch waits for one round at most. The meter in hand is finished, whatever the time.
ROUND_METERS = 50
ROUND_SECONDS = 0.25


@dataclass
class SilenceWatch:
    """`floor` is held for a round or a batch. It is granted in the order of asking, so neither starves the other."""

    settings: Settings
    link: Link
    store: Store
    weather: WeatherStore
    thread: Executor
    floor: asyncio.Lock

    async def run(self) -> None:
        """Run for ever, from when the link has started."""
        # Feeds that could not reach us while we were away have yet to send what they kept.
        resend_seconds = self.settings.service.resend_seconds
        if await self.store.overdue(range(self.link.partitions), time.time() + resend_seconds, 1):
            await asyncio.sleep(resend_seconds)
        while True:
            await asyncio.sleep(LOOK_SECONDS)
            await self.look()

    async def look(self) -> None:
        """Attend to every meter of ours that is due now, once the readings received so far have been applied."""
        link, now = self.link, time.time()
        tenure = link.tenure()
        if not await self.store.overdue(tenure.partitions, now, 1):
            return
        await link.await_readings(tenure)
        await link.await_weather(lambda: None)
        while link.tenure() == tenure:
            async with self.floor:
                listed = await self.store.overdue(tenure.partitions, now, ROUND_METERS)
                if not listed:
                    return
                await self._round(listed, now, tenure)

    async def _round(self, listed: dict[str, int], now: float, tenure: Tenure) -> None:
        """Load, step, publish and save, as for a batch. A round that is cut short leaves its meters due."""
        homes = {meter: home_partition(meter, self.link.partitions) for meter in listed}
        if strays := {meter: (number, homes[meter]) for meter, number in listed.items() if number != homes[meter]}:
            await self.store.move_due(strays, now)
            return
        states = await self.store.load(listed)
        async for ready in slices(self._speak(states, homes, now), self.thread):
            if not await self.link.publish_during(tenure, ready):
                return
        for meter in await self.store.save(states):
            await self._restate(meter)

    def _speak(self, states: Mapping[str, State], homes: Mapping[str, int], now: float) -> Iterator[Outgoing]:
        stations = self.weather.stations({self.settings.station_of(name) for name in states})
        deadline = time.monotonic() + ROUND_SECONDS
        for name, state in states.items():
            state.due = Due(homes[name], None)
            if not state.fields and not state.meter:
                continue
            try:
                meter = open_meter(name, state, self.settings.for_meter(name))
                weather = stations.get(self.settings.station_of(name), NO_WEATHER)
                yield from map(published, speak_for(meter, now, weather))
                state.due = Due(homes[name], due_at(meter))
                state.change = pages.changes(state.head, meter.parts(), state.head.marks)
            except StoreError:
                raise
            except Exception as error:
                reason = f"no forecasts can be made while the meter is silent ({describe(error)}); see the log"
                log.exception("%r: %s", name, reason)
                yield published(failure(name, now, reason))
            if time.monotonic() > deadline:
                return

    async def _restate(self, meter: str) -> None:
        """Another worker has the meter, and a stale forecast of ours may have followed its real one."""
        part = await self.store.read_part(meter, LATEST_PART)
        forecasts = latest_forecasts(meter, part) if part else None
        if forecasts and forecasts[0].status != "stale":
            await self.link.send([published(forecast) for forecast in forecasts])
            await self.link.flush()
