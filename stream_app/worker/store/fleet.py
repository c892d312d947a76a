"""What HTTP may ask about the meters. It is all read from the store, so any worker can answer."""

import asyncio
import contextlib
import math
import time
from collections import Counter
from collections.abc import Collection
from typing import Any, NamedTuple

import msgspec

from stream_app.config.durations import seconds_of
from stream_app.config.settings import Settings
from stream_app.errors import StateError
from stream_app.groups.overview import OpenGroup
from stream_app.messages.fleet import Counts, FleetPage, FleetQuery, MeterRow, Order
from stream_app.messages.outgoing import Alert, WarningKind
from stream_app.meter.clock import SECONDS_PER_HOUR
from stream_app.meter.forecast import LATEST_PART, Forecast, messages_of, read_latest
from stream_app.meter.inspection import as_single
from stream_app.meter.meter import Meter
from stream_app.worker.store import codec
from stream_app.worker.store.alerts import recent_alerts
from stream_app.worker.store.failures import answer_promptly, as_store_errors
from stream_app.worker.store.groups import read_overview, read_rows
from stream_app.worker.store.states import StateStore

PAGE_METERS = 200
# A fleet of more than a page is refreshed no sooner than this for each meter: every 5 s for 10,000.
REST_SECONDS_PER_METER = 0.0005
# After this, a request makes do with the table that there is.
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


class _CachedRow(NamedTuple):
    version: bytes
    folded_id: str
    row: MeterRow


class FleetTable:
    """A row for every meter, as one refresh found them, in the order of the ids."""

    def __init__(self, rows: dict[str, _CachedRow]) -> None:
        self.rows = rows
        self.counts = Counts(**Counter[str](cached.row.status for cached in rows.values()))
        self._orders: dict[Order, list[_CachedRow]] = {"id": list(rows.values())}

    def page(self, query: FleetQuery) -> FleetPage:
        """The rows come without their alerts."""
        if query.sort not in self._orders:
            self._orders[query.sort] = sorted(self._orders["id"], key=lambda cached: _rank(cached.row, query.sort))
        found, text = self._orders[query.sort], query.search.casefold()
        if text or query.status:
            found = [each for each in found if text in each.folded_id and query.status in (None, each.row.status)]
        rows = [cached.row for cached in found[query.offset : query.offset + query.limit]]
        return FleetPage(len(found), self.counts, query.offset, rows)


class FleetCache:
    """Keeps the fleet's table in memory. All requests share one refresh, which fetches only the changed meters."""

    def __init__(self, store: StateStore, groups: Collection[str] = ()) -> None:
        self._store, self._groups = store, groups
        self._changed = store.redis.register_script(_CHANGED)
        self._table: FleetTable | None = None
        self._refreshing: asyncio.Task[FleetTable] | None = None
        self._good_until = -math.inf

    async def table(self) -> FleetTable:
        """The table, refreshed unless the fleet is large and it is recent."""
        if self._table and time.monotonic() < self._good_until:
            return self._table
        if not self._refreshing or self._refreshing.done():
            self._refreshing = asyncio.create_task(self._refresh())
            # Its failure is for those who wait, and they may all have left.
            self._refreshing.add_done_callback(lambda task: task.cancelled() or task.exception())
        refreshing = self._refreshing
        await asyncio.wait([refreshing], timeout=PATIENCE_SECONDS if self._table and self._is_large() else None)
        return self._table if self._table and not refreshing.done() else refreshing.result()

    def close(self) -> None:
        """Stop a refresh that is under way."""
        if self._refreshing:
            self._refreshing.cancel()

    def _is_large(self) -> bool:
        return self._table is not None and len(self._table.rows) > PAGE_METERS

    async def _refresh(self) -> FleetTable:
        known = self._table.rows if self._table else {}
        rows: dict[str, _CachedRow] = {}
        after = ""
        while True:
            async with answer_promptly():
                meters = await self._store.meter_ids(after, PAGE_METERS)
                changed = await self._fetch_changed(meters, known) if meters else {}
            fresh = await asyncio.to_thread(_cached_rows, changed) if changed else {}
            rows |= {meter: cached for meter in meters if (cached := fresh.get(meter, known.get(meter)))}
            if len(meters) < PAGE_METERS:
                break
            after = meters[-1]
        if self._groups:
            async with answer_promptly():
                totals = await read_rows(self._store, self._groups)
            rows = dict(sorted((rows | {it.meter: _CachedRow(b"", it.meter.casefold(), it) for it in totals}).items()))
        self._table = await asyncio.to_thread(FleetTable, rows)
        rest_seconds = len(rows) * REST_SECONDS_PER_METER if self._is_large() else 0
        self._good_until = time.monotonic() + rest_seconds
        return self._table

    async def _fetch_changed(self, meters: list[str], known: dict[str, _CachedRow]) -> dict[str, codec.Fields]:
        versions = [known[meter].version if meter in known else b"" for meter in meters]
        changed: dict[str, codec.Fields] = {}
        with as_store_errors():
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
    # The row has no use for intervals, which would be most of the work.
    next_hour, next_day = messages_of(meter, msgspec.structs.replace(forecast, packed_intervals=b""))
    doubt: tuple[WarningKind, ...] = ("poor-accuracy",) if forecast.is_superseded else ()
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
        warnings=tuple(dict.fromkeys((*doubt, *forecast.warnings))),
    )


def _cached_rows(changed: dict[str, codec.Fields]) -> dict[str, _CachedRow | None]:
    return {meter: _cached_row(meter, fields) for meter, fields in changed.items()}


def _cached_row(meter: str, fields: codec.Fields) -> _CachedRow | None:
    """A damaged meter makes no more forecasts, so it counts as stale."""
    if not fields:
        return None
    with contextlib.suppress(StateError, msgspec.DecodeError):
        head = codec.read_head(fields)
        forecast = read_latest(codec.read_part(head, LATEST_PART, fields)) if LATEST_PART in head.digests else None
        return None if head.removed else _CachedRow(fields[b"version"], meter.casefold(), row_of(meter, forecast))
    return _CachedRow(b"", meter.casefold(), MeterRow(meter=meter, status="stale"))


def _rank(row: MeterRow, order: Order) -> float:
    value: float | None = getattr(row, order)
    return math.inf if value is None else -value


class StoredFleet:
    """Answers HTTP's questions about the fleet, one meter, and their alerts."""

    def __init__(self, settings: Settings, store: StateStore) -> None:
        self._settings, self._store = settings, store
        self.cache = FleetCache(store, settings.groups)

    async def page(self, query: FleetQuery) -> FleetPage:
        """The meters that match, each with its latest alert."""
        page = await asyncio.to_thread((await self.cache.table()).page, query)
        async with answer_promptly():
            alerts = await recent_alerts(self._store, [row.meter for row in page.meters], 1)
        page.meters = [
            self._as_of_now(msgspec.structs.replace(row, alert=own[0]) if own else row)
            for row, own in zip(page.meters, alerts, strict=True)
        ]
        return page

    async def open(self, meter: str) -> tuple[MeterRow, Meter] | None:
        """A copy of a meter to look at, and its row without the alert."""
        async with answer_promptly():
            state = (await self._store.load_whole([meter]))[meter]
        return None if state.is_absent else await asyncio.to_thread(self._restore, meter, state.fields)

    async def open_group(self, name: str) -> OpenGroup | None:
        """None unless there is a group of that name."""
        if name not in self._settings.groups:
            return None
        async with answer_promptly():
            [row], overview = await read_rows(self._store, [name]), await read_overview(self._store, name)
        own = self._settings.for_meter(name)
        row.timezone = row.timezone or own.timezone
        shape = {"resolution": f"{overview.minutes}m" if overview.minutes < 60 else "1h", "days": overview.days}
        settings = msgspec.structs.replace(
            own, timezone=row.timezone, unit=row.unit, inputs=None, interval=None, **shape
        )
        return OpenGroup(self._as_of_now(row), settings, overview)

    async def alerts(self, meter: str | None, most: int) -> list[Alert]:
        """A meter's recent alerts, or else the fleet's, newest first."""
        async with answer_promptly():
            return (await recent_alerts(self._store, [meter], most))[0]

    def _restore(self, name: str, fields: codec.Fields) -> tuple[MeterRow, Meter] | None:
        head, settings = codec.read_head(fields), self._settings.for_meter(name)
        if head.removed:
            return None
        parts = codec.read_parts(head, fields)
        meter = Meter.restore(name, settings, parts) if parts else Meter(name, settings)
        row = row_of(name, meter.latest)
        if not meter.latest:
            row.timezone, row.unit = settings.timezone, settings.unit
        return self._as_of_now(row), meter

    def _as_of_now(self, row: MeterRow) -> MeterRow:
        """The row, with the warning `outdated` once its hour is over, and so is the grace for that hour's readings."""
        if self._settings.keeps_own_time:
            return row
        grace = seconds_of(self._settings.for_meter(row.meter).grace)
        if row.issued_at and time.time() > row.issued_at.timestamp() + SECONDS_PER_HOUR + grace:
            return msgspec.structs.replace(row, warnings=(*row.warnings, "outdated"))
        return row
