"""A row for every meter in the store, kept in memory and brought up to date when somebody asks."""

import asyncio
import contextlib
import math
import time
from collections import Counter
from typing import Any, NamedTuple

import msgspec

from stream_app.errors import StateError
from stream_app.messages.fleet import Counts, FleetPage, FleetQuery, MeterRow, Order
from stream_app.meter.forecast import LATEST_PART, Forecast, messages_of, read_latest
from stream_app.meter.inspection import as_single
from stream_app.worker.store import codec
from stream_app.worker.store.errors import promptly, reported
from stream_app.worker.store.meters import Store

PAGE_METERS = 200
# A fleet of more than a page is counted again no sooner than this for each meter: every 5 s for 10,000.
REST_SECONDS_PER_METER = 0.0005
# After this, a request makes do with the count before.
PATIENCE_SECONDS = 2

_FIELDS = (*codec.HEADING, LATEST_PART.encode())
# KEYS: meters. ARGV: the version known of each, then the fields to fetch of those that have another.
_CHANGED = """
local changed = {}
for i, key in ipairs(KEYS) do
    if redis.pcall('HGET', key, 'version') ~= ARGV[i] then
        local values = redis.pcall('HMGET', key, unpack(ARGV, #KEYS + 1))
        changed[#changed + 1] = {i, values.err and {''} or values}
    end
end
return changed
"""


class _Entry(NamedTuple):
    version: bytes
    folded_id: str
    row: MeterRow


class Roll:
    """The fleet as one count found it, in the order of the ids."""

    def __init__(self, entries: dict[str, _Entry]) -> None:
        self.entries = entries
        self.counts = Counts(**Counter[str](entry.row.status for entry in entries.values()))
        self._orders: dict[Order, list[_Entry]] = {"id": list(entries.values())}

    def page(self, query: FleetQuery) -> FleetPage:
        """The rows come without their alerts."""
        if query.sort not in self._orders:
            self._orders[query.sort] = sorted(self._orders["id"], key=lambda entry: _rank(entry.row, query.sort))
        found, text = self._orders[query.sort], query.search.casefold()
        if text or query.status:
            found = [each for each in found if text in each.folded_id and query.status in (None, each.row.status)]
        rows = [entry.row for entry in found[query.offset : query.offset + query.limit]]
        return FleetPage(len(found), self.counts, query.offset, rows)


class Census:
    """All requests share one count, which fetches only the meters whose versions have changed."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._changed = store.redis.register_script(_CHANGED)
        self._roll: Roll | None = None
        self._counting: asyncio.Task[Roll] | None = None
        self._good_until = -math.inf

    async def roll(self) -> Roll:
        if self._roll and time.monotonic() < self._good_until:
            return self._roll
        if not self._counting or self._counting.done():
            self._counting = asyncio.create_task(self._count())
            # Its failure is for those who wait, and they may all have left.
            self._counting.add_done_callback(lambda task: task.cancelled() or task.exception())
        counting = self._counting
        await asyncio.wait([counting], timeout=PATIENCE_SECONDS if self._roll and self._is_large() else None)
        return self._roll if self._roll and not counting.done() else counting.result()

    def close(self) -> None:
        if self._counting:
            self._counting.cancel()

    def _is_large(self) -> bool:
        return self._roll is not None and len(self._roll.entries) > PAGE_METERS

    async def _count(self) -> Roll:
        known = self._roll.entries if self._roll else {}
        entries: dict[str, _Entry] = {}
        after = ""
        while True:
            async with promptly():
                meters = await self._store.meter_ids(after, PAGE_METERS)
                changed = await self._fetch_changed(meters, known) if meters else {}
            fresh = await asyncio.to_thread(_entries_of, changed) if changed else {}
            entries |= {meter: entry for meter in meters if (entry := fresh.get(meter, known.get(meter)))}
            if len(meters) < PAGE_METERS:
                break
            after = meters[-1]
        self._roll = await asyncio.to_thread(Roll, entries)
        self._good_until = time.monotonic() + self._is_large() * len(entries) * REST_SECONDS_PER_METER
        return self._roll

    async def _fetch_changed(self, meters: list[str], known: dict[str, _Entry]) -> dict[str, codec.Fields]:
        versions = [known[meter].version if meter in known else b"" for meter in meters]
        changed: dict[str, codec.Fields] = {}
        with reported():
            answer: Any = await self._changed(
                [self._store.keys.meter(meter) for meter in meters], [*versions, *_FIELDS]
            )
            for number, values in answer:
                pairs = zip(_FIELDS, values, strict=False)
                changed[meters[number - 1]] = {name: value for name, value in pairs if isinstance(value, bytes)}
        return changed


def row_of(meter: str, forecast: Forecast | None) -> MeterRow:
    """A meter that has yet to publish a forecast counts as warming."""
    if forecast is None:
        return MeterRow(meter=meter, status="warming")
    next_hour, next_day = messages_of(meter, forecast)
    return MeterRow(
        meter=meter,
        status=forecast.status,
        issued_at=next_hour.issued_at,
        timezone=forecast.timezone,
        unit=forecast.unit,
        load=as_single(forecast.load),
        next_hour=next_hour.forecast,
        peak=next_day.tomorrow.peak,
        peak_at=next_day.tomorrow.peak_at,
        error=as_single(forecast.error),
    )


def _entries_of(changed: dict[str, codec.Fields]) -> dict[str, _Entry | None]:
    return {meter: _entry_of(meter, fields) for meter, fields in changed.items()}


def _entry_of(meter: str, fields: codec.Fields) -> _Entry | None:
    """A damaged meter makes no more forecasts, so it counts as stale."""
    if not fields:
        return None
    with contextlib.suppress(StateError, msgspec.DecodeError):
        head = codec.read_head(fields)
        forecast = read_latest(codec.read_part(head, LATEST_PART, fields)) if LATEST_PART in head.digests else None
        return None if head.removed else _Entry(fields[b"version"], meter.casefold(), row_of(meter, forecast))
    return _Entry(b"", meter.casefold(), MeterRow(meter=meter, status="stale"))


def _rank(row: MeterRow, order: Order) -> float:
    value: float | None = getattr(row, order)
    return math.inf if value is None else -value
