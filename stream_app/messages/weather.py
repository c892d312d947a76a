"""Weather as it comes in, and how a message is decoded into it."""

import datetime as dt
from collections.abc import Mapping
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct

from models.inputs import INPUTS
from stream_app.messages import limits
from stream_app.messages.outgoing import Instant
from stream_app.messages.readings import Id, Rejection

_EARLIEST, _LATEST = (dt.datetime(year, 1, 1, tzinfo=dt.UTC) for year in (1970, 2101))


def _number(name: str) -> Meta:
    return Meta(ge=INPUTS[name].lowest, le=INPUTS[name].highest, description=f"In {INPUTS[name].unit}.")


class WeatherHour(Struct, omit_defaults=True, gc=False):
    """The hour that starts at `timestamp`, with any of the weather and of the meters' own `inputs`."""

    timestamp: Instant
    temperature: Annotated[float, _number("temperature")] | None = None
    wind: Annotated[float, _number("wind")] | None = None
    humidity: Annotated[float, _number("humidity")] | None = None
    irradiance: Annotated[float, _number("irradiance")] | None = None
    inputs: dict[str, float] | None = None

    @classmethod
    def of(cls, timestamp: dt.datetime, values: Mapping[str, float]) -> "WeatherHour":
        """From the values of any inputs, by their names."""
        weather: dict[str, Any] = {name: value for name, value in values.items() if name in INPUTS}
        own = {name: value for name, value in values.items() if name not in INPUTS}
        return cls(timestamp, **weather, inputs=own or None)

    def values(self) -> dict[str, float]:
        """Every input that the hour has, by its name."""
        weather = {name: value for name in INPUTS if (value := getattr(self, name)) is not None}
        return (self.inputs or {}) | weather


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
