"""Weather as it comes in, and how a message is decoded into it."""

import datetime as dt
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct
from msgspec.structs import astuple

from models.inputs import INPUTS
from stream_app.messages import limits
from stream_app.messages.inputs import read_inputs, with_loose_inputs
from stream_app.messages.outgoing import Instant
from stream_app.messages.readings import Id, Rejection

_EARLIEST, _LATEST = (dt.datetime(year, 1, 1, tzinfo=dt.UTC) for year in (1970, 2101))
# The inputs that have a field of their own. Any other is among an hour's `inputs`.
_FIELDS = ("temperature", "wind", "humidity", "irradiance")
_OTHER_WEATHER = tuple(name for name in INPUTS if name not in _FIELDS)


def _number(name: str) -> Meta:
    return Meta(ge=INPUTS[name].lowest, le=INPUTS[name].highest, description=f"In {INPUTS[name].unit}.")


class WeatherHour(Struct, omit_defaults=True, gc=False):
    """The hour that starts at `timestamp`, with any of the weather and of the meters' own `inputs`."""

    timestamp: Instant
    temperature: Annotated[float, _number("temperature")] | None = None
    wind: Annotated[float, _number("wind")] | None = None
    humidity: Annotated[float, _number("humidity")] | None = None
    # Whatever these are, the rest of the issue is taken. Each meter judges whether they can be true.
    irradiance: Annotated[float, Meta(description="In W/m², global horizontal, as the hour's mean.")] | None = None
    inputs: dict[str, float] | None = None

    @classmethod
    def of(cls, timestamp: dt.datetime, values: Mapping[str, float]) -> "WeatherHour":
        """From the values of any inputs, by their names."""
        weather: dict[str, Any] = {name: value for name, value in values.items() if name in _FIELDS}
        own = {name: value for name, value in values.items() if name not in _FIELDS}
        return cls(timestamp, **weather, inputs=own or None)

    def values(self) -> dict[str, float]:
        """Every input that the hour has, by its name."""
        weather = {name: value for name in _FIELDS if (value := getattr(self, name)) is not None}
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


class _LooseHour(WeatherHour):
    irradiance: Any = None


_parts = msgspec.json.Decoder(list[msgspec.Raw])
_UNREADABLE = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)


def decode_weather(payload: bytes, own_inputs: tuple[str, ...] = ()) -> tuple[list[WeatherIssue], list[Rejection]]:
    """Decode one issue or an array of them. An issue is taken or rejected whole, and apart from the others.

    `own_inputs` are the names that any meter has in its setting `inputs`.
    """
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
    for part in parts:
        result = _decoded(bytes(part), _OTHER_WEATHER + own_inputs)
        if isinstance(result, WeatherIssue):
            issues.append(result)
        elif len(rejections) < limits.MOST_REJECTIONS:
            rejections.append(result)
    return issues, rejections + limits.unlisted(len(parts) - len(issues))


def _decoded(part: bytes, own_inputs: tuple[str, ...]) -> WeatherIssue | Rejection:
    try:
        loose = _loose_decoder(own_inputs)(part)
        issue = WeatherIssue(loose.station, loose.issued_at, [_hour_of(hour, own_inputs) for hour in loose.hours])
    except _UNREADABLE as error:
        return _rejection(error, part)
    except ValueError as error:
        return limits.rejection(f"invalid weather: {error}", part)
    if limits.is_too_deep(part):
        return limits.rejection(limits.TOO_DEEP, part)
    if not any(hour.values() for hour in issue.hours):
        names = f"{', '.join([*_FIELDS, *own_inputs]):.300}"
        cure = "check the keys, and that any of your own are in the setting `inputs`"
        return limits.rejection(f"invalid weather: no hour has any of {names}; {cure}", part)
    return issue


def _hour_of(loose: _LooseHour, own_inputs: tuple[str, ...]) -> WeatherHour:
    hour = WeatherHour(loose.timestamp, loose.temperature, loose.wind, loose.humidity)
    if loose.irradiance is not None and (read := read_inputs({"irradiance": loose.irradiance}, ["irradiance"])):
        hour.irradiance = read["irradiance"]
    if own_inputs:
        values = dict(zip(own_inputs, astuple(loose)[-len(own_inputs) :], strict=True))
        hour.inputs = read_inputs(values, own_inputs, loose.inputs)
    return hour


@lru_cache(16)
def _loose_decoder(own_inputs: tuple[str, ...]) -> Callable[[bytes], Any]:
    hour: Any = with_loose_inputs(_LooseHour, own_inputs)
    hours: Any = Annotated[list[hour], Meta(min_length=1)]
    fields: Any = [("station", Id), ("issued_at", Instant), ("hours", hours)]
    issue = msgspec.defstruct("WeatherIssue", fields)
    return msgspec.json.Decoder(issue, float_hook=float).decode


def _rejection(error: Exception, payload: bytes) -> Rejection:
    if isinstance(error, RecursionError):
        return limits.rejection(limits.TOO_DEEP, payload)
    kind = "invalid weather" if isinstance(error, msgspec.ValidationError) else "not JSON"
    return limits.rejection(f"{kind}: {error}", payload)
