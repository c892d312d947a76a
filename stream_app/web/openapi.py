"""The OpenAPI description, generated from the types that the routes read and answer with."""

import functools
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import msgspec

from stream_app.messages.adjustments import Adjustment, AdjustmentList, NewAdjustment
from stream_app.messages.fleet import AlertList, AlertQuery, FleetPage, FleetQuery
from stream_app.messages.outgoing import Extended, NextDay, NextHour, NextInterval
from stream_app.messages.schemas import EVENT_TYPES, PAYLOADS, Json, info, schemas_of
from stream_app.meter.explanation import Explanation
from stream_app.web.answers import Done, Problem, Receipt
from stream_app.web.archive import ArchivedNextDay, DayQuery, Forecasts, ForecastsQuery, Scores, ScoresQuery
from stream_app.web.backend import ProbeQuery
from stream_app.web.events import EventQuery, Gap
from stream_app.web.guard import COOKIE, SESSION_PATH, is_open
from stream_app.web.meters import History, HistoryQuery, MeterDetail
from stream_app.web.questions import WhatIfQuery

JSON = "application/json"
STREAM = "text/event-stream"
EVENTS = {**EVENT_TYPES, "gap": Gap}

_PATH_PARAMETERS: dict[str, Json] = {
    "id": {"description": "The meter's id, percent-encoded, `/` included.", "schema": {"type": "string"}},
    "adjustment": {"description": "The adjustment's id.", "schema": {"type": "string"}},
    "message": {"schema": {"enum": list(PAYLOADS)}},
    "name": {"schema": {"type": "string"}},
}
_TEXTS: dict[str, Any] = {"text/csv": str, "text/plain": str}
_RESUMING = {"name": "Last-Event-ID", "in": "header", "description": "Go on after it.", "schema": {"type": "string"}}


class Operation(NamedTuple):
    """`answer` has a type for each media type. One with a `body` answers 202, and any other 200."""

    name: str
    summary: str
    answer: Mapping[str, Any]
    query: type[msgspec.Struct] | None = None
    body: Any = None
    # For a command, the status once the meter has it. Until then it is 202.
    applied: str | None = None


OPERATIONS = {
    "POST /readings": Operation("postReadings", "Send readings", {JSON: Receipt}, body=PAYLOADS["readings"].type),
    "POST /weather": Operation("postWeather", "Send weather", {JSON: Receipt}, body=PAYLOADS["weather"].type),
    "GET /meters": Operation("listMeters", "A page of the fleet", {JSON: FleetPage}, FleetQuery),
    "GET /meters/{id}": Operation("getMeter", "A meter's status, models and alerts", {JSON: MeterDetail}),
    "GET /meters/{id}/history": Operation(
        "getHistory", "Recent hours beside what was forecast", {JSON: History, "text/csv": str}, HistoryQuery
    ),
    "GET /meters/{id}/next-hour": Operation("getNextHour", "The latest next-hour forecast", {JSON: NextHour}),
    "GET /meters/{id}/next-day": Operation(
        "getNextDay", "The latest next-day forecast, or a day's at the gate", {JSON: ArchivedNextDay}, DayQuery
    ),
    "GET /meters/{id}/next-interval": Operation(
        "getNextInterval", "The latest next-interval forecast, with a `resolution`", {JSON: NextInterval}
    ),
    "GET /meters/{id}/extended": Operation(
        "getExtended", "The latest extended forecast, with `days`", {JSON: Extended}
    ),
    "GET /meters/{id}/explanation": Operation("getExplanation", "What the forecast is made of", {JSON: Explanation}),
    "GET /meters/{id}/what-if": Operation("getWhatIf", "The forecast in other weather", {JSON: NextDay}, WhatIfQuery),
    "GET /meters/{id}/adjustments": Operation("listAdjustments", "A meter's adjustments", {JSON: AdjustmentList}),
    "POST /meters/{id}/adjustments": Operation(
        "postAdjustment", "Declare a known change to the load", {JSON: Adjustment}, body=NewAdjustment, applied="201"
    ),
    "DELETE /meters/{id}/adjustments/{adjustment}": Operation(
        "deleteAdjustment", "Take an adjustment back", {JSON: Done}, applied="200"
    ),
    "GET /forecasts": Operation(
        "getForecasts", "The fleet's hours of a day", {JSON: Forecasts} | _TEXTS, ForecastsQuery
    ),
    "GET /scores": Operation(
        "getScores", "How good the published forecasts were", {JSON: Scores} | _TEXTS, ScoresQuery
    ),
    "GET /alerts": Operation("listAlerts", "The fleet's recent alerts", {JSON: AlertList}, AlertQuery),
    "GET /events": Operation("followEvents", "Forecasts and alerts as they are published", {STREAM: str}, EventQuery),
    "POST /session": Operation("signIn", "Trade the read token for a cookie", {JSON: Done}),
    "DELETE /session": Operation("signOut", "Drop the cookie", {JSON: Done}),
    "GET /healthz": Operation("getHealth", "Whether the worker is making progress", {JSON: Done}, ProbeQuery),
    "GET /readyz": Operation("getReadiness", "Whether the worker is consuming", {JSON: Done}, ProbeQuery),
    "GET /metrics": Operation("getMetrics", "Metrics for Prometheus", {"text/plain": str}),
    "GET /openapi.json": Operation("getOpenApi", "This description", {JSON: Json}),
    "GET /asyncapi.json": Operation("getAsyncApi", "The description of the topics", {JSON: Json}),
    "GET /schemas/{message}.json": Operation("getSchema", "A message's JSON Schema", {JSON: Json}),
    "GET /": Operation("getDashboard", "The dashboard", {"text/html": str}),
    "GET /static/{name}": Operation("getDashboardFile", "A file of the dashboard", {"*/*": str}),
}


@functools.cache
def openapi() -> Json:
    definitions: Json = {}
    paths: Json = {}
    for route, operation in OPERATIONS.items():
        method, path = route.split()
        paths.setdefault(path, {})[method.lower()] = _describe(method, path, operation, definitions)
    paths["/events"]["get"]["x-events"] = {name: _schema(kind, definitions) for name, kind in EVENTS.items()}
    paths["/events"]["get"]["parameters"].append(_RESUMING)
    bearer = {"type": "http", "scheme": "bearer"}
    schemes = {"readToken": bearer, "writeToken": bearer, "session": {"type": "apiKey", "in": "cookie", "name": COOKIE}}
    return {
        "openapi": "3.1.0",
        "info": info("Rolling load forecasts. Any worker answers for any meter. Tokens are needed only if set."),
        "paths": paths,
        "components": {"schemas": definitions, "securitySchemes": schemes},
    }


def _describe(method: str, path: str, operation: Operation, definitions: Json) -> Json:
    def content(description: str, types: Mapping[str, Any]) -> Json:
        schemas = {media: {"schema": _schema(kind, definitions)} for media, kind in types.items()}
        return {"description": description, "content": schemas}

    responses = {"default": content("One line that names the cause and the cure", {JSON: Problem})}
    described = {
        "operationId": operation.name,
        "summary": operation.summary,
        "parameters": _parameters(path, operation.query),
        "security": _security(method, path),
        "responses": responses,
    }
    if operation.applied:
        responses[operation.applied] = content("The meter has it", operation.answer)
        responses["202"] = content("It is durable, and waits its turn", operation.answer)
        body = {"requestBody": content(operation.summary, {JSON: operation.body}) | {"required": True}}
        return described | body if operation.body else described
    if operation.body is None:
        return described | {"responses": {"200": content(operation.summary, operation.answer), **responses}}
    responses["202"] = content("What was accepted is durable", operation.answer)
    responses["400"] = content("Nothing was usable", {JSON: Receipt})
    refused = responses["400"]["content"][JSON]
    refused["schema"] = {"anyOf": [refused["schema"], _schema(Problem, definitions)]}
    return described | {"requestBody": content("As on the topic", {JSON: operation.body}) | {"required": True}}


def _schema(kind: Any, definitions: Json) -> Json:
    (schema,), more = schemas_of([kind])
    definitions.update(more)
    return schema


def _parameters(path: str, query: type[msgspec.Struct] | None) -> list[Json]:
    names = re.findall(r"\{(\w+)\}", path)
    parameters: list[Json] = [{"name": it, "in": "path", "required": True, **_PATH_PARAMETERS[it]} for it in names]
    if query:
        fields = schemas_of([query])[1][query.__name__]["properties"]
        required = {field.encode_name: {"required": True} for field in msgspec.structs.fields(query) if field.required}
        parameters += [{"name": it, "in": "query", "schema": fields[it], **required.get(it, {})} for it in fields]
    return parameters


def _security(method: str, path: str) -> list[Json]:
    if is_open(path):
        return []
    is_read = method == "GET" or path == SESSION_PATH
    return [{"readToken": []}, {"session": []}, {}] if is_read else [{"writeToken": []}, {}]
