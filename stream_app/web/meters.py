"""The routes that show the fleet, a meter and its history."""

import asyncio
from typing import Annotated, Literal

from aiohttp import web
from msgspec import UNSET, Meta, Struct, UnsetType, structs

from stream_app.fetching import CREDIT
from stream_app.groups.overview import MemberRow
from stream_app.messages.fleet import METER_ALERTS, AlertList, AlertQuery, FleetQuery, MeterRow
from stream_app.messages.outgoing import Alert
from stream_app.meter.forecast import messages_of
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
    gate: str = "10:00"
    member_list: Annotated[list[MemberRow] | UnsetType, Meta(description="Only of a group.")] = UNSET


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
    fleet, name = request.app[BACKEND].fleet, request.match_info["id"]
    if group := await fleet.open_group(name):
        row, settings, models = group.row, group.settings, []
    else:
        row, meter = await open_meter(request)
        settings, models = meter.settings, await asyncio.to_thread(model_reports, meter)
    alerts = await fleet.alerts(name, METER_ALERTS)
    row.alert = alerts[0] if alerts else None
    detail = MeterDetail(
        **structs.asdict(row),
        models=models,
        alerts=alerts,
        profile=settings.profile,
        holidays=settings.holidays,
        capacity=settings.capacity,
        resolution=settings.resolution,
        days=settings.days,
        quantiles=list(settings.quantile_levels),
        weather_credit=CREDIT if settings.cell else None,
        gate=f"{settings.gate_hour:02}:00",
        member_list=group.overview.members if group else UNSET,
    )
    return answers.json(detail)


async def get_history(request: web.Request) -> web.Response:
    query, backend, name = read_query(request, HistoryQuery), request.app[BACKEND], request.match_info["id"]
    if group := await backend.fleet.open_group(name):
        settings, hours, latest = group.settings, group.overview.hours, await backend.latest(name)
    else:
        _, meter = await open_meter(request)
        settings, hours = meter.settings, await asyncio.to_thread(recent_hours, meter)
        latest = messages_of(name, meter.latest) if meter.latest else None
    if query.format == "csv":
        return await asyncio.to_thread(csv_download, name, settings, hours, latest[1].hours if latest else [])
    return answers.json(History(name, settings.timezone, settings.unit, hours))


async def open_meter(request: web.Request) -> tuple[MeterRow, Meter]:
    name = request.match_info["id"]
    if opened := await request.app[BACKEND].fleet.open(name):
        return opened
    raise RefusedError(f"there is no meter {name!r}; check the id, or send it a reading", 404)


async def refuse_group(request: web.Request, instead: str) -> None:
    """For a route that only a meter has."""
    if await request.app[BACKEND].fleet.open_group(name := request.match_info["id"]):
        raise RefusedError(f"{name!r} is a group, and has no models of its own; {instead}", 409)
