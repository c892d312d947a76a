"""The routes that ask about a meter's latest forecast: what it is made of, and what it would be in other weather."""

import asyncio
import functools
from collections.abc import Callable
from typing import Annotated, TypeVar

from aiohttp import web
from msgspec import Meta, Struct

from stream_app.errors import InvalidInputError
from stream_app.meter.explanation import explain, what_if
from stream_app.meter.forecast import Forecast, messages_of
from stream_app.meter.meter import Meter
from stream_app.meter.weather import Weather
from stream_app.web import answers
from stream_app.web.answers import RefusedError
from stream_app.web.backend import BACKEND
from stream_app.web.forecasts import no_forecast
from stream_app.web.meters import refuse_group
from stream_app.web.queries import read_query

Answer = TypeVar("Answer")


class WhatIfQuery(Struct):
    temperature_offset: Annotated[float, Meta(ge=-30, le=30, description="°C to add to every coming hour.")] = 0.0


async def get_explanation(request: web.Request) -> web.Response:
    return answers.json(await _ask(request, explain))


async def get_what_if(request: web.Request) -> web.Response:
    # Left unnoticed, a misspelt name would pass the plain forecast off as the answer.
    if unknown := request.query.keys() - set(WhatIfQuery.__struct_fields__):
        raise RefusedError(f"a what-if cannot change {min(unknown)[:100]!r}; use temperature_offset", 400)
    offset = read_query(request, WhatIfQuery).temperature_offset
    forecast = await _ask(request, functools.partial(what_if, temperature_offset=offset))
    return answers.json(messages_of(request.match_info["id"], forecast)[1])


async def _ask(request: web.Request, question: Callable[[Meter, Forecast, Weather], Answer]) -> Answer:
    name, backend = request.match_info["id"], request.app[BACKEND]
    await refuse_group(request, instead="ask about its members")
    opened = await backend.fleet.open(name)
    if not opened or not (latest := opened[1].latest):
        raise no_forecast(name)
    try:
        return await asyncio.to_thread(question, opened[1], latest, await backend.weather_of(name))
    except InvalidInputError as error:
        raise RefusedError(str(error), 409) from None
