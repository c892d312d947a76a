"""What goes into the agent and what comes out of it, whichever way the service runs."""

import time
from collections.abc import Iterable, Iterator
from typing import Any, Literal, NamedTuple

import msgspec

from stream_app.messages.outgoing import Alert, MeterMessage, NextDay, NextHour, Rejected
from stream_app.messages.readings import Reading, Rejection
from stream_app.messages.weather import WeatherIssue

Kind = Literal["next-hour", "next-day", "alert", "rejected", "readings", "weather"]

# Below Kafka's default limit, so that our own messages also fit topics that somebody else created.
PIECE_BYTES = 900_000
PIECE_HOURS = 5000
QUOTED_CHARACTERS = 10_000
# The year 5138. A later timestamp is in the wrong unit.
LATEST_RECEIVED = 1e11

_KINDS: dict[type, Kind] = {NextHour: "next-hour", NextDay: "next-day", Alert: "alert"}
_encode = msgspec.json.encode


class Origin(NamedTuple):
    """Where readings first entered the topic. `piece` counts the messages that a forward was split into."""

    topic_id: str
    partition: int
    offset: int
    piece: int = 0


class Record(msgspec.Struct, frozen=True):
    """One message, undecoded. `handle` is whatever its link needs to acknowledge it.

    `partition` and `offset` say where it was read, which for a forward is not its origin.
    """

    topic: str
    origin: Origin
    forwarded: bool
    received: float
    key: bytes | None
    value: bytes
    handle: Any
    partition: int = 0
    offset: int = 0
    is_command: bool = False


class Outgoing(msgspec.Struct, frozen=True, gc=False):
    """An encoded message. Forwarded readings keep their origin and the time they were received."""

    kind: Kind
    key: bytes | None
    value: bytes
    origin: Origin | None = None
    received: float | None = None
    is_command: bool = False


def starts_of(batch: list[Record]) -> dict[int, int]:
    """The offset of the batch's first record, in each of its partitions."""
    return {record.partition: record.offset for record in reversed(batch)}


def stops_of(batch: list[Record]) -> dict[int, int]:
    """The offset after the batch's last record, in each of its partitions."""
    return {record.partition: record.offset + 1 for record in batch}


def received_at(timestamp: float | None) -> float:
    """A Kafka record's time in seconds, or the present if it has none that makes sense."""
    return timestamp if timestamp and 0 < timestamp < LATEST_RECEIVED else time.time()


def weather_messages(issues: Iterable[WeatherIssue]) -> Iterator[Outgoing]:
    """Encode issues, each in as many messages as keep it below `PIECE_BYTES`."""
    for issue in issues:
        for first in range(0, len(issue.hours), PIECE_HOURS):
            piece = WeatherIssue(issue.station, issue.issued_at, issue.hours[first : first + PIECE_HOURS])
            yield Outgoing("weather", issue.station.encode(), _encode(piece))


def published(message: MeterMessage) -> Outgoing:
    """Encode a forecast or an alert."""
    return Outgoing(_KINDS[type(message)], message.meter.encode(), _encode(message))


def rejected(rejection: Rejection, record: Record, key: bytes | None) -> Outgoing:
    """Encode a refusal. A long payload is cut short: the whole of it stays in the topic, at the given offset."""
    message = Rejected(
        reason=rejection.reason[:QUOTED_CHARACTERS],
        topic=record.topic,
        partition=record.origin.partition,
        offset=record.origin.offset,
        payload=rejection.payload[:QUOTED_CHARACTERS],
    )
    return Outgoing("rejected", key and key[:QUOTED_CHARACTERS], _encode(message))


def reject(reading: Reading, reason: str) -> Rejection:
    """Refuse a reading that was well formed."""
    return Rejection(reason, _encode(reading).decode())


def by_meter(readings: Iterable[Reading]) -> dict[str, list[Reading]]:
    """Group readings, keeping each meter's in order."""
    groups: dict[str, list[Reading]] = {}
    for reading in readings:
        groups.setdefault(reading.meter, []).append(reading)
    return groups


def pieces(readings: list[Reading]) -> Iterator[bytes | Rejection]:
    """Encode readings as JSON arrays of at most `PIECE_BYTES`, refusing any reading that is larger by itself."""
    encoded = _encode(readings)
    if len(encoded) <= PIECE_BYTES:
        yield encoded
    elif len(readings) == 1:
        yield reject(readings[0], f"the reading is over {PIECE_BYTES:,} bytes long; shorten its quality")
    else:
        middle = len(readings) // 2
        yield from pieces(readings[:middle])
        yield from pieces(readings[middle:])
