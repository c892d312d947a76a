"""Weather as it comes in, and how a message is decoded into it."""

import datetime as dt
from typing import TYPE_CHECKING, Annotated, Any

import msgspec
from msgspec import Meta, Struct

from models.inputs import INPUTS
from stream_app.messages import limits
from stream_app.messages.outgoing import Instant
from stream_app.messages.readings import Id, Rejection

_EARLIEST, _LATEST = (dt.datetime(year, 1, 1, tzinfo=dt.UTC) for year in (1970, 2101))


def _hour_type() -> type[Struct]:
    """A struct with a field for each input. Only the temperature is required."""
    fields: list[Any] = [("timestamp", Instant)]
    for each in INPUTS.values():
        number: Any = Annotated[float, Meta(ge=each.lowest, le=each.highest)]
        fields.append((each.name, number) if each.name == "temperature" else (each.name, number | None, None))
    units = ", ".join(f"`{each.name}` in {each.unit}" for each in INPUTS.values())
    namespace = {"__doc__": f"The hour that starts at `timestamp`, with {units}."}
    return msgspec.defstruct("WeatherHour", fields, module=__name__, namespace=namespace, omit_defaults=True, gc=False)


if TYPE_CHECKING:

    class WeatherHour(Struct):
        """The fields that code refers to by name."""

        timestamp: Instant
        temperature: float
else:
    WeatherHour = _hour_type()


class WeatherIssue(Struct, gc=False):
    """What became known of a station's hours at `issued_at`, whether observed or forecast."""

    station: Id
    issued_at: Instant
    hours: Annotated[list[WeatherHour], Meta(min_length=1)]

    def __post_init__(self) -> None:
        for moment in (self.issued_at, *(hour.timestamp for hour in self.hours)):
            if not _EARLIEST <= moment < _LATEST:
                raise ValueError(f"{moment.isoformat()} is not between 1970 and 2100")


_parts = msgspec.json.Decoder(list[msgspec.Raw])
_issue = msgspec.json.Decoder(WeatherIssue)
_UNREADABLE = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)


def decode_weather(payload: bytes) -> tuple[list[WeatherIssue], list[Rejection]]:
    """Decode one issue or an array of them. An issue is taken or rejected whole, and apart from the others."""
    if len(payload) > limits.LARGEST_MESSAGE_BYTES:
        return [], [limits.rejection(limits.TOO_LARGE, payload)]
    try:
        parts = _parts.decode(payload) if payload.lstrip().startswith(b"[") else [msgspec.Raw(payload)]
    except _UNREADABLE as error:
        return [], [_rejection(error, payload)]
    if len(parts) > limits.MOST_ITEMS:
        return [], [limits.rejection(limits.TOO_MANY, payload)]
    issues: list[WeatherIssue] = []
    rejections: list[Rejection] = []
    for result in map(_decoded, map(bytes, parts)):
        if isinstance(result, WeatherIssue):
            issues.append(result)
        elif len(rejections) < limits.MOST_REJECTIONS:
            rejections.append(result)
    return issues, rejections + limits.unlisted(len(parts) - len(issues))


def _decoded(part: bytes) -> WeatherIssue | Rejection:
    try:
        issue = _issue.decode(part)
    except _UNREADABLE as error:
        return _rejection(error, part)
    return limits.rejection(limits.TOO_DEEP, part) if limits.is_too_deep(part) else issue


def _rejection(error: Exception, payload: bytes) -> Rejection:
    if isinstance(error, RecursionError):
        return limits.rejection(limits.TOO_DEEP, payload)
    kind = "invalid weather" if isinstance(error, msgspec.ValidationError) else "not JSON"
    return limits.rejection(f"{kind}: {error}", payload)
