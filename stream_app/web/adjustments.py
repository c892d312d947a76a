"""The routes that declare, list and take back a meter's adjustments."""

import msgspec
from aiohttp import web

from stream_app.errors import InvalidInputError
from stream_app.messages.adjustments import Adjustment, AdjustmentList, new_adjustment
from stream_app.meter.commands import check_adjustment
from stream_app.meter.meter import Meter
from stream_app.web import answers
from stream_app.web.answers import Done, RefusedError
from stream_app.web.backend import BACKEND
from stream_app.web.bodies import BODIES
from stream_app.web.meters import open_meter, refuse_group


async def get_adjustments(request: web.Request) -> web.Response:
    meter = await _open(request)
    return answers.json(AdjustmentList([each.as_listed() for each in meter.adjustments]))


async def post_adjustment(request: web.Request) -> web.Response:
    """201 once the meter has it, or 202 if it is durable and still waits its turn."""
    try:
        async with request.app[BODIES].hold(request) as body:
            adjustment = _decoded(body)
        meter = await _open(request)
        declared = check_adjustment(meter, adjustment)
    except InvalidInputError as error:
        raise RefusedError(str(error), 400) from None
    is_applied = await request.app[BACKEND].adjust(meter.id, adjustment)
    return answers.json(declared.as_listed(), 201 if is_applied else 202)


async def delete_adjustment(request: web.Request) -> web.Response:
    meter, id = await _open(request), request.match_info["adjustment"]
    if all(each.id != id for each in meter.adjustments):
        raise RefusedError(f"meter {meter.id!r} has no adjustment {id[:100]!r}; list them with GET", 404)
    return answers.json(Done(), 200 if await request.app[BACKEND].take_back(meter.id, id) else 202)


def _decoded(body: bytes) -> Adjustment:
    try:
        return new_adjustment(msgspec.json.decode(body))
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        raise InvalidInputError('the body is not JSON; write it like {"from": "2026-01-05T12:00", "set": 0}') from None


async def _open(request: web.Request) -> Meter:
    await refuse_group(request, instead="adjust its members, and the total follows")
    return (await open_meter(request))[1]
