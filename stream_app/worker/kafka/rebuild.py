"""Give the store back what it has lost, by replaying the readings topic without publishing."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial

from stream_app.config.settings import Settings
from stream_app.meter.alerts import alert
from stream_app.worker.batch.homes import home_partition
from stream_app.worker.batch.routing import Turn, route
from stream_app.worker.batch.stepping import has_unseen
from stream_app.worker.kafka.link import KafkaLink
from stream_app.worker.kafka.replay import Replay
from stream_app.worker.monitoring.health import Health
from stream_app.worker.records import Record, published
from stream_app.worker.recovery import Apply, Recovery
from stream_app.worker.store.ledger import Entry, Ledger, Offsets, SetBackError
from stream_app.worker.store.meters import Store
from stream_app.worker.store.state import State
from stream_app.worker.store.weather import WeatherStore

log = logging.getLogger(__name__)

REPORT_SECONDS = 5
# Weather may have expired since a record older than this was first applied.
RECENT_SECONDS = 3600
ALERTS_AT_ONCE = 1000
INCOMPLETE = (
    "The meter's state was rebuilt, but the readings topic may no longer hold all of its past; "
    "import a backup, or reset the meter and replay its history"
)


@dataclass
class Rebuild(Recovery):
    """Meters skip the records that their marks cover, so one replay mends whatever is missing from a partition."""

    settings: Settings
    link: KafkaLink
    store: Store
    weather: WeatherStore
    thread: Executor
    ledger: Ledger
    health: Health
    # The meters that have had their alert in the rebuild under way.
    _alerted: set[str] = field(default_factory=set)
    can_rebuild = True

    async def open(self, starts: Offsets) -> Entry:
        return await self.ledger.open(starts)

    async def vet(self, states: Mapping[str, State], entry: Entry) -> None:
        missing = await self.store.listed([meter for meter, state in states.items() if state.is_absent])
        await entry.check()
        if lost := missing + [meter for meter, state in states.items() if state.damaged]:
            await self._start_over(lost)
            raise SetBackError

    async def is_short_of(self, stops: Offsets) -> bool:
        return bool(await self.ledger.short_of(stops))

    async def rebuilt_at(self, partitions: Collection[int]) -> Mapping[int, float]:
        return await self.ledger.rebuilt_at(partitions)

    async def catch_up(self, stops: Offsets, apply: Apply, is_ours: Callable[[], object]) -> None:
        try:
            while is_ours() and (starts := await self.ledger.short_of(stops)):
                replay = Replay(self.settings.service, self.link.layout.id, starts, stops)
                with contextlib.suppress(SetBackError):
                    async with contextlib.aclosing(replay):
                        await self._run(replay, starts, apply, is_ours)
        finally:
            self.health.rebuilding = None
            self._alerted.clear()

    async def _run(self, replay: Replay, starts: Offsets, apply: Apply, is_ours: Callable[[], object]) -> None:
        """The ledger moves with each slice, so whoever has the partitions next goes on from there."""
        await self.link.confirm()
        cut = await self._cut_short(starts)
        await replay.start(await self.link.first_offsets(starts))
        began, reported_at, reached = time.monotonic(), None, dict(starts)
        while is_ours() and not replay.is_done:
            entry = await self.ledger.open(reached)
            progress = replay.progress()
            records = await replay.read()
            await self.link.confirm()
            # Offsets that hold no record, such as a transaction's marker, are passed in silence.
            if records:
                if reported_at is None:
                    await self._begin(starts, records)
                self.health.rebuilding = f"rebuilding the states of {_named(starts)} from Kafka: {progress}"
                if reported_at is None or time.monotonic() - reported_at > REPORT_SECONDS:
                    log.warning("%s", self.health.rebuilding)
                    reported_at = time.monotonic()
                turns = await self._turns(records)
                await self._alert([meter for meter, turn in turns.items() if turn.home in cut])
                await apply(turns, entry)
            await entry.close(replay.positions)
            if reached != replay.positions:
                self.health.note_done()
            reached = dict(replay.positions)
        if reported_at is not None and replay.is_done:
            log.warning("rebuilt the states of %s in %.1f s", _named(starts), time.monotonic() - began)

    async def _begin(self, starts: Offsets, records: list[Record]) -> None:
        await self.ledger.note_rebuild(starts)
        if min(record.received for record in records) < time.time() - RECENT_SECONDS:
            await asyncio.to_thread(self.weather.forget_offsets)

    async def _turns(self, records: list[Record]) -> dict[str, Turn]:
        """The forwards and rejections were published the first time. Meters that lack nothing are not opened."""
        turns: dict[str, Turn] = {}
        outgoing = route(records, self.link.homes, self.settings, turns, quietly=True)
        await asyncio.get_running_loop().run_in_executor(self.thread, list, outgoing)
        heads = await self.store.heads(turns)
        return {meter: turn for meter, turn in turns.items() if has_unseen(turn, heads[meter])}

    async def _start_over(self, lost: list[str]) -> None:
        """Whatever took one meter has often taken more, and all that share its partition can share its replay."""
        homes = {self._home(meter) for meter in lost}
        log.warning("the state of meter %r is missing or damaged, and will be rebuilt", lost[0])
        meters, after = set(lost), ""
        while page := await self.store.meter_ids(after):
            meters.update(await self.store.absent([meter for meter in page if self._home(meter) in homes]))
            after = page[-1]
        cut = await self._cut_short(dict.fromkeys(homes, 0))
        await self._alert([meter for meter in meters if self._home(meter) in cut])
        await self.store.blank(meters, partial(self.ledger.rewind, homes))

    async def _cut_short(self, starts: Offsets) -> set[int]:
        """The partitions that cannot be replayed from these offsets as they once were."""
        firsts, was_recreated = await self.link.first_offsets(starts), self.link.home_plan.was_recreated
        cut = {number for number, start in starts.items() if firsts[number] > start or (was_recreated and not start)}
        if cut:
            cure = "import a backup, or reset the meters there and replay their history"
            log.error("the readings topic no longer holds all that the states of %s lack; %s", _named(cut), cure)
        return cut

    async def _alert(self, meters: list[str]) -> None:
        news, now = [meter for meter in meters if meter not in self._alerted], time.time()
        for first in range(0, len(news), ALERTS_AT_ONCE):
            some = news[first : first + ALERTS_AT_ONCE]
            await self.link.send([published(alert(meter, "history-lost", now, INCOMPLETE)) for meter in some])
        await self.link.flush()
        self._alerted.update(news)

    def _home(self, meter: str) -> int:
        return home_partition(meter, self.link.homes)


def _named(partitions: Collection[int]) -> str:
    return f"partition{'s' * (len(partitions) > 1)} {', '.join(map(str, sorted(partitions)))}"
