"""What HTTP may ask about the meters. It is all read from the store, so any worker can answer."""

import asyncio

import msgspec

from stream_app.config.settings import Settings
from stream_app.messages.fleet import FleetPage, FleetQuery, MeterRow
from stream_app.messages.outgoing import Alert
from stream_app.meter.meter import Meter
from stream_app.worker.store import codec
from stream_app.worker.store.alert_log import recent_alerts
from stream_app.worker.store.census import Census, row_of
from stream_app.worker.store.errors import promptly
from stream_app.worker.store.meters import Store


class Fleet:
    def __init__(self, settings: Settings, store: Store) -> None:
        self._settings, self._store = settings, store
        self.census = Census(store)

    async def page(self, query: FleetQuery) -> FleetPage:
        """The meters that match, each with its latest alert."""
        page = await asyncio.to_thread((await self.census.roll()).page, query)
        async with promptly():
            alerts = await recent_alerts(self._store, [row.meter for row in page.meters], 1)
        page.meters = [
            msgspec.structs.replace(row, alert=own[0]) if own else row
            for row, own in zip(page.meters, alerts, strict=True)
        ]
        return page

    async def open(self, meter: str) -> tuple[MeterRow, Meter] | None:
        """A copy of a meter to look at, and its row without the alert."""
        async with promptly():
            fields = await self._store.read_fields(meter)
        return await asyncio.to_thread(self._restore, meter, fields) if fields else None

    async def alerts(self, meter: str | None, most: int) -> list[Alert]:
        """A meter's recent alerts, or else the fleet's, newest first."""
        async with promptly():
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
        return row, meter
