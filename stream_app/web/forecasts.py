"""The routes that give a meter's latest forecast of each product."""

from collections.abc import Callable

import msgspec
from aiohttp import web

from stream_app.messages.outgoing import NextDay, NextHour, ProductKind
from stream_app.meter.meter import Meter
from stream_app.web import answers
from stream_app.web.answers import RefusedError
from stream_app.web.archive import DayQuery, get_past_day
from stream_app.web.backend import BACKEND
from stream_app.web.queries import read_query


async def get_next_hour(request: web.Request) -> web.Response:
    next_hour, _ = await _hourly(request)
    return answers.json(next_hour)


async def get_next_day(request: web.Request) -> web.Response:
    if day := read_query(request, DayQuery).date:
        return await get_past_day(request, day)
    _, next_day = await _hourly(request)
    return answers.json(next_day)


async def get_next_interval(request: web.Request) -> web.Response:
    return await _further(request, "next-interval", _why_no_next_interval)


async def get_extended(request: web.Request) -> web.Response:
    return await _further(request, "extended", _why_no_extended)


def no_forecast(meter: str) -> RefusedError:
    """The answer for a meter that has issued nothing, or does not exist."""
    return RefusedError(f"meter {meter!r} has no forecast; check the id, or send it a reading", 404)


async def _hourly(request: web.Request) -> tuple[NextHour, NextDay]:
    name = request.match_info["id"]
    if forecasts := await request.app[BACKEND].latest(name):
        return forecasts
    if group := await request.app[BACKEND].fleet.open_group(name):
        cause = group.overview.failure or "none of its members has published a forecast yet"
        raise RefusedError(f"group {name!r} has no total: {cause}", 404)
    raise no_forecast(name)


async def _further(request: web.Request, kind: ProductKind, why_none: Callable[[Meter], str]) -> web.Response:
    name, backend = request.match_info["id"], request.app[BACKEND]
    if message := await backend.latest_further(name, kind):
        return answers.json(msgspec.Raw(message))
    if await backend.fleet.open_group(name):
        raise RefusedError(f"group {name!r} has no {kind} total, which needs that product of all its members", 404)
    if opened := await backend.fleet.open(name):
        raise RefusedError(f"meter {name!r} has no {kind} forecast{why_none(opened[1])}", 404)
    raise no_forecast(name)


def _why_no_next_interval(meter: Meter) -> str:
    resolution = meter.settings.resolution
    if resolution == "1h":
        return ", since its resolution is 1h; run the service with --resolution 30m, 15m or 5m"
    if "too-slow" in meter.position.active_alerts:
        cure = f"send a reading at least every {resolution}, and set --interval to the time between them"
        return f", since it is read too seldom for its resolution; {cure}"
    return " yet; send it live readings until an hour has closed"


def _why_no_extended(meter: Meter) -> str:
    if meter.settings.days == 1:
        return ", since its setting days is 1; run the service with --days from 2 to 14"
    return " yet; send it live readings until an hour has closed"
