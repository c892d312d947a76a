"""JSON Schemas and an AsyncAPI description, generated from the message types."""

from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Any, NamedTuple

import msgspec

from models.inputs import INPUTS
from stream_app.messages.inputs import OTHER_WEATHER
from stream_app.messages.outgoing import Alert, NextDay, NextHour, Rejected
from stream_app.messages.readings import Reading
from stream_app.messages.weather import WeatherHour, WeatherIssue

Json = dict[str, Any]

COMPONENTS = "#/components/schemas/{name}"
_INCOMING = {kind.__name__ for kind in (Reading, WeatherIssue, WeatherHour)}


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
    "alert": Payload(Alert, "What an operator should know."),
    "rejected": Payload(Rejected, "Input that was not used, and why.", "The meter's id, or else the input's key."),
}


def schemas_of(types: Sequence[Any], reference: str = COMPONENTS) -> tuple[tuple[Json, ...], Json]:
    """A schema for each type, and the definitions that they refer to."""
    schemas, definitions = msgspec.json.schema_components(types, ref_template=reference)
    for name, definition in definitions.items():
        # What goes out has every field, those with defaults too.
        if name not in _INCOMING:
            definition["required"] = list(definition["properties"])
        elif "inputs" in definition["properties"]:
            _describe_inputs(definition)
    return schemas, definitions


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
    """Describe the topics, given the name of each payload's."""
    schemas, definitions = schemas_of([payload.type for payload in PAYLOADS.values()])
    channels, operations = {}, {}
    for (name, payload), schema in zip(PAYLOADS.items(), schemas, strict=True):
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
