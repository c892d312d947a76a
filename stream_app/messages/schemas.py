"""JSON Schemas and an AsyncAPI description, generated from the message types."""

from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Any, NamedTuple, get_args

import msgspec

from models.inputs import INPUTS
from stream_app.messages.adjustments import Adjustment, NewAdjustment
from stream_app.messages.events import EventKind
from stream_app.messages.inputs import OTHER_WEATHER
from stream_app.messages.outgoing import (
    Alert,
    Extended,
    HourRow,
    MeterMessage,
    NextDay,
    NextHour,
    NextInterval,
    Rejected,
)
from stream_app.messages.readings import Reading
from stream_app.messages.weather import WeatherHour, WeatherIssue

Json = dict[str, Any]

COMPONENTS = "#/components/schemas/{name}"
_INCOMING = {kind.__name__ for kind in (Reading, WeatherIssue, WeatherHour, NewAdjustment, Adjustment)}
_ROWS = {kind.__name__ for kind in (NextHour, HourRow)}
_QUANTILES = {r"^p[0-9]+(\.[0-9]+)?$": {"type": "number", "description": "The quantile at this percentage."}}


class Payload(NamedTuple):
    """What a topic holds. `key` says what its messages are keyed by."""

    type: Any
    summary: str
    key: str = "The meter's id."
    is_incoming: bool = False


PAYLOADS = {
    "readings": Payload(
        Reading | list[Reading],
        "Readings in their plainest form. Epoch stamps, Telegraf's JSON and line protocol are also taken.",
        "The meter's id, or none.",
        is_incoming=True,
    ),
    "weather": Payload(
        WeatherIssue | list[WeatherIssue], "Observed and forecast weather.", "The station's id.", is_incoming=True
    ),
    "next-hour": Payload(NextHour, "A forecast for each meter and hour."),
    "next-day": Payload(NextDay, "A forecast to the end of the next local day, issued every hour."),
    "next-interval": Payload(NextInterval, "With a `resolution`, the next four hours, issued as each interval closes."),
    "extended": Payload(Extended, "With `days`, a forecast to the end of the last of them, issued four times a day."),
    "alert": Payload(Alert, "What an operator should know."),
    "rejected": Payload(Rejected, "Input that was not used, and why.", "The meter's id, or else the input's key."),
}
EVENT_TYPES: dict[str, type[MeterMessage]] = {kind: PAYLOADS[kind].type for kind in get_args(EventKind)}


def schemas_of(types: Sequence[Any], reference: str = COMPONENTS) -> tuple[tuple[Json, ...], Json]:
    """A schema for each type, and the definitions that they refer to."""
    schemas, definitions = msgspec.json.schema_components(types, ref_template=reference)
    for name, definition in definitions.items():
        if name not in _INCOMING:
            _describe_outgoing(name, definition)
        elif "inputs" in definition["properties"]:
            _describe_inputs(definition)
    return schemas, definitions


def _describe_outgoing(name: str, definition: Json) -> None:
    """What goes out has the fields with defaults too. Only those that need a setting may be absent."""
    always = {*definition["required"], "mean"}
    definition["required"] = [
        field for field, schema in definition["properties"].items() if field in always or "default" in schema
    ]
    if name in _ROWS:
        definition["patternProperties"] = _QUANTILES


def _describe_inputs(definition: Json) -> None:
    """On the wire, each input is a key of its own."""
    properties = definition["properties"]
    for name in OTHER_WEATHER:
        number = {"type": "number", "description": f"In {INPUTS[name].unit}."}
        properties.setdefault(name, {"anyOf": [number, {"type": "null"}], "default": None})
    properties["inputs"] = {"description": "If an object, another place for the inputs that the settings name."}
    definition["additionalProperties"] = {"description": "A number if the setting `inputs` names it, or else ignored."}


def json_schema(name: str) -> Json:
    """The self-contained schema of one of `PAYLOADS`."""
    (schema,), definitions = schemas_of([PAYLOADS[name].type], "#/$defs/{name}")
    heading = {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": name}
    return heading | {"description": PAYLOADS[name].summary, **schema, "$defs": definitions}


def info(description: str) -> Json:
    """The heading of a description."""
    return {"title": "Loadstream", "version": version("loadstream"), "description": description}


def asyncapi(topics: Mapping[str, str]) -> Json:
    """Describe the topics, given the name of each payload's. A payload without one is left out."""
    payloads = {name: payload for name, payload in PAYLOADS.items() if name in topics}
    schemas, definitions = schemas_of([payload.type for payload in payloads.values()])
    channels, operations = {}, {}
    for (name, payload), schema in zip(payloads.items(), schemas, strict=True):
        key = {"kafka": {"key": {"type": "string", "description": payload.key}}}
        message = {"name": name, "payload": schema, "bindings": key}
        channels[name] = {"address": topics[name], "description": payload.summary, "messages": {name: message}}
        action = "receive" if payload.is_incoming else "send"
        operations[f"{action}-{name}"] = {"action": action, "channel": {"$ref": f"#/channels/{name}"}}
    return {
        "asyncapi": "3.0.0",
        "info": info("The Kafka topics. A later forecast or alert with the same `id` replaces an earlier one."),
        "defaultContentType": "application/json",
        "channels": channels,
        "operations": operations,
        "components": {"schemas": definitions},
    }
