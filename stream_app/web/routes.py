"""The HTTP routes. docs/api.md describes them."""

import asyncio
import logging
import time

from aiohttp import web
from aiohttp.typedefs import Handler

from stream_app.errors import LoadstreamError, StateError
from stream_app.messages.decoding import decode_readings
from stream_app.messages.readings import Rejection
from stream_app.messages.schemas import PAYLOADS, asyncapi, json_schema
from stream_app.messages.weather import decode_weather
from stream_app.web import adjustments, answers, archive, forecasts, meters, questions
from stream_app.web.answers import Done, Receipt, RefusedError
from stream_app.web.backend import BACKEND, Backend, ProbeQuery
from stream_app.web.bodies import BODIES, Bodies
from stream_app.web.dashboard import add_dashboard
from stream_app.web.events import Events
from stream_app.web.guard import SESSION_PATH, Guard
from stream_app.web.openapi import openapi
from stream_app.web.queries import read_query

log = logging.getLogger(__name__)


def build_app(backend: Backend, guard: Guard) -> web.Application:
    """The whole API, over a backend."""
    app = web.Application(middlewares=[_errors_as_json, guard.check])
    app[BACKEND], app[BODIES] = backend, Bodies()
    events = Events(backend)
    app.on_shutdown.append(events.end)
    app.router.add_post("/readings", _post_readings)
    app.router.add_post("/weather", _post_weather)
    app.router.add_get("/alerts", meters.get_alerts)
    app.router.add_get("/meters", meters.get_meters)
    # aiohttp's default pattern would refuse an id with braces.
    app.router.add_get("/meters/{id:[^/]+}", meters.get_meter)
    app.router.add_get("/meters/{id:[^/]+}/history", meters.get_history)
    app.router.add_get("/meters/{id:[^/]+}/next-hour", forecasts.get_next_hour)
    app.router.add_get("/meters/{id:[^/]+}/next-day", forecasts.get_next_day)
    app.router.add_get("/meters/{id:[^/]+}/next-interval", forecasts.get_next_interval)
    app.router.add_get("/meters/{id:[^/]+}/extended", forecasts.get_extended)
    app.router.add_get("/meters/{id:[^/]+}/explanation", questions.get_explanation)
    app.router.add_get("/meters/{id:[^/]+}/what-if", questions.get_what_if)
    app.router.add_get("/meters/{id:[^/]+}/adjustments", adjustments.get_adjustments)
    app.router.add_post("/meters/{id:[^/]+}/adjustments", adjustments.post_adjustment)
    app.router.add_delete("/meters/{id:[^/]+}/adjustments/{adjustment}", adjustments.delete_adjustment)
    app.router.add_get("/forecasts", archive.get_forecasts, allow_head=False)
    app.router.add_get("/scores", archive.get_scores, allow_head=False)
    app.router.add_get("/events", events.get, allow_head=False)
    app.router.add_post(SESSION_PATH, guard.sign_in)
    app.router.add_delete(SESSION_PATH, guard.sign_out)
    app.router.add_get("/healthz", _get_health)
    app.router.add_get("/readyz", _get_readiness)
    app.router.add_get("/metrics", _get_metrics)
    app.router.add_get("/openapi.json", _get_openapi)
    app.router.add_get("/asyncapi.json", _get_asyncapi)
    app.router.add_get("/schemas/{message}.json", _get_schema)
    add_dashboard(app)
    return app


async def _post_readings(request: web.Request) -> web.Response:
    backend = request.app[BACKEND]
    async with request.app[BODIES].hold(request) as body:
        readings, rejections = await asyncio.to_thread(decode_readings, body, time.time(), backend.dialect)
        backend.monitor.note_rejected("readings", len(rejections))
        unusable = await backend.submit(readings) if readings else []
    return _receipt(len(readings) - len(unusable), rejections + unusable)


async def _post_weather(request: web.Request) -> web.Response:
    backend = request.app[BACKEND]
    async with request.app[BODIES].hold(request) as body:
        issues, rejections = await asyncio.to_thread(decode_weather, body, backend.dialect.own_inputs)
        backend.monitor.note_rejected("weather", len(rejections))
        if issues:
            await backend.submit_weather(issues)
    return _receipt(len(issues), rejections)


def _receipt(accepted: int, rejections: list[Rejection]) -> web.Response:
    return answers.json(Receipt(accepted, rejections), 400 if rejections and not accepted else 202)


async def _get_health(request: web.Request) -> web.Response:
    backend, is_for_intake = request.app[BACKEND], read_query(request, ProbeQuery).scope == "intake"
    await (backend.check_intake_health() if is_for_intake else backend.check_health())
    return answers.json(Done())


async def _get_readiness(request: web.Request) -> web.Response:
    backend, is_for_intake = request.app[BACKEND], read_query(request, ProbeQuery).scope == "intake"
    await (backend.check_intake_readiness() if is_for_intake else backend.check_readiness())
    return answers.json(Done())


async def _get_metrics(request: web.Request) -> web.Response:
    headers = {"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
    return web.Response(body=await request.app[BACKEND].monitor.scrape(), headers=headers)


async def _get_openapi(request: web.Request) -> web.Response:
    return answers.json(openapi())


async def _get_asyncapi(request: web.Request) -> web.Response:
    return answers.json(asyncapi(request.app[BACKEND].topics))


async def _get_schema(request: web.Request) -> web.Response:
    name = request.match_info["message"]
    if name not in PAYLOADS:
        return answers.error(f"there is no schema {name!r}; ask for one of {', '.join(PAYLOADS)}", 404)
    return answers.json(json_schema(name))


@web.middleware
async def _errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except RefusedError as error:
        return answers.error(str(error), error.status)
    except web.HTTPMethodNotAllowed as error:
        response = answers.error(f"{request.method} is not allowed here; use {error.headers['Allow']}", 405)
        response.headers["Allow"] = error.headers["Allow"]
        return response
    except web.HTTPNotFound:
        return answers.error(f"there is no route {request.raw_path}; in a meter's id, write / as %2F", 404)
    except (web.RequestPayloadError, ConnectionError):
        return answers.error("the body cannot be read; check its Content-Length and Content-Encoding", 400)
    except StateError as error:
        return answers.error(str(error), 500)
    except LoadstreamError as error:
        return answers.error(str(error), 503)
    except Exception:
        log.exception("%s %r failed", request.method, request.raw_path)
        return answers.error("the request failed; the service's log says why", 500)
