"""Weather as it comes in, and how a message is decoded into it."""

import datetime as dt
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from stream_app.messages.readings import Id, Refusal

Instant = Annotated[dt.datetime, Meta(tz=True)]
_EARLIEST, _LATEST = (dt.datetime(year, 1, 1, tzinfo=dt.UTC) for year in (1970, 2101))


class WeatherHour(Struct, omit_defaults=True, gc=False):
    """The hour that starts at `timestamp`, in °C, m/s and percent."""

    timestamp: Instant
    temperature: Annotated[float, Meta(ge=-100, le=100)]
    wind: Annotated[float, Meta(ge=0, le=150)] | None = None
    humidity: Annotated[float, Meta(ge=0, le=100)] | None = None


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


def decode_weather(payload: bytes) -> tuple[list[WeatherIssue], list[Refusal]]:
    """Decode one issue or an array of them. An issue is taken or refused whole, and apart from the others."""
    try:
        parts = [bytes(part) for part in _parts.decode(payload)]
    except _UNREADABLE as error:
        if payload.lstrip().startswith(b"["):
            return [], [_refusal(error, payload)]
        parts = [payload]
    issues, refusals = [], []
    for part in parts:
        try:
            issues.append(_issue.decode(part))
        except _UNREADABLE as error:
            refusals.append(_refusal(error, part))
    return issues, refusals


def _refusal(error: Exception, payload: bytes) -> Refusal:
    kind = "invalid weather" if isinstance(error, msgspec.ValidationError) else "not JSON"
    return Refusal(f"{kind}: {error}", payload.decode(errors="backslashreplace"))
