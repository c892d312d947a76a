"""The routes that show the fleet, a meter and its history."""

import asyncio
from typing import Annotated, Literal

from aiohttp import web
from msgspec import Meta, Struct, structs

from stream_app.fetching import CREDIT
from stream_app.messages.fleet import METER_ALERTS, AlertList, AlertQuery, FleetQuery, MeterRow
from stream_app.messages.outgoing import Alert
from stream_app.meter.inspection import ModelReport, PastHour, model_reports, recent_hours
from stream_app.meter.meter import Meter
from stream_app.web import answers
from stream_app.web.answers import RefusedError
from stream_app.web.backend import BACKEND
from stream_app.web.download import csv_download
from stream_app.web.queries import read_query


class MeterDetail(MeterRow, kw_only=True):
    """A meter's row, its models, its recent alerts (newest first) and some of its settings."""

    models: list[ModelReport]
    alerts: list[Alert]
    profile: str
    holidays: str | None
    capacity: float | None
    resolution: str
    days: int
    quantiles: Annotated[list[float], Meta(description="The levels of all its quantiles, rising.")]
    weather_credit: Annotated[str | None, Meta(description="To show beside its weather, if that is fetched.")] = None


class History(Struct):
    """A meter's recent hours, oldest first."""

    meter: str
    timezone: str
    unit: str | None
    hours: list[PastHour]


class HistoryQuery(Struct):
    format: Annotated[Literal["json", "csv"], Meta(description="The CSV also has the coming hours.")] = "json"


async def get_meters(request: web.Request) -> web.Response:
    return answers.json(await request.app[BACKEND].fleet.page(read_query(request, FleetQuery)))


async def get_alerts(request: web.Request) -> web.Response:
    return answers.json(AlertList(await request.app[BACKEND].fleet.alerts(None, read_query(request, AlertQuery).limit)))


async def get_meter(request: web.Request) -> web.Response:
    row, meter = await open_meter(request)
    alerts, settings = await request.app[BACKEND].fleet.alerts(meter.id, METER_ALERTS), meter.settings
    row.alert = alerts[0] if alerts else None
    detail = MeterDetail(
        **structs.asdict(row),
        models=await asyncio.to_thread(model_reports, meter),
        alerts=alerts,
        profile=settings.profile,
        holidays=settings.holidays,
        capacity=settings.capacity,
        resolution=settings.resolution,
        days=settings.days,
        quantiles=list(settings.quantile_levels),
        weather_credit=CREDIT if settings.cell else None,
    )
    return answers.json(detail)


async def get_history(request: web.Request) -> web.Response:
    query = read_query(request, HistoryQuery)
    _, meter = await open_meter(request)
    hours = await asyncio.to_thread(recent_hours, meter)
    if query.format == "csv":
        return await asyncio.to_thread(csv_download, meter, hours)
    return answers.json(History(meter.id, meter.settings.timezone, meter.settings.unit, hours))


async def open_meter(request: web.Request, instead: str = "") -> tuple[MeterRow, Meter]:
    name = request.match_info["id"]
    if opened := await request.app[BACKEND].fleet.open(name):
        return opened
    raise RefusedError(f"there is no meter {name!r}; check the id, or send it a reading", 404)
