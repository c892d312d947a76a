"""The records that go into the agent and come out of it, whichever way the service runs, and their partitions."""

import time
from collections.abc import Iterable, Iterator
from typing import Any, Literal, NamedTuple

import msgspec
from confluent_kafka import murmur2

from stream_app.messages.events import EventKind
from stream_app.messages.outgoing import Alert, ProductKind, Rejected
from stream_app.messages.readings import Reading, Rejection
from stream_app.messages.weather import WeatherHour, WeatherIssue

# What the meters tell the archive and the groups. `agent/journals.py` has the details.
Journal = Literal["archive", "groups"]
# The webhook follows the alerts in the same way.
Followed = Journal | Literal["alert"]
# What a record holds, and so which topic it goes to.
Kind = EventKind | Journal | Literal["rejected", "readings", "weather"]
# Those that a meter issues only if its settings say so.
FURTHER_PRODUCTS: tuple[ProductKind, ...] = ("next-interval", "extended")

# Long lists are sent in pieces. These are below Kafka's default limit, so they fit topics that somebody else created.
PIECE_BYTES = 900_000
PIECE_HOURS = 5000
QUOTED_CHARACTERS = 10_000
# The year 5138. A later timestamp is in the wrong unit.
LATEST_RECEIVED = 1e11
# A producer sets its records' Kafka timestamps. One that is further ahead of the worker's clock is not believed.
MOST_AHEAD_SECONDS = 3600
# What each truncation of a partition adds to the offsets in origins. `store/truncations.py` says why.
GENERATION = 2**44

_encode = msgspec.json.encode
_decode_alert = msgspec.json.Decoder(Alert).decode


class Origin(NamedTuple):
    """Where readings first entered the topic. A forward keeps it, so a meter knows readings that come twice."""

    topic_id: str
    partition: int
    # Beyond `GENERATION` once the partition has been truncated.
    offset: int
    # Counts the records that a forward was split into.
    piece: int = 0


class InputRecord(msgspec.Struct, frozen=True):
    """A record that has been consumed, and not yet decoded."""

    topic: str
    origin: Origin
    is_forwarded: bool
    # Its Kafka timestamp in epoch seconds, or else the time at which it was read, if that timestamp is not believed.
    received: float
    key: bytes | None
    value: bytes
    # Whatever its transport needs to acknowledge it.
    handle: Any
    # Where it was read, which for a forward is not its origin.
    partition: int = 0
    offset: int = 0
    is_command: bool = False
    # Its Kafka timestamp as it is, or 0 without Kafka.
    timestamp: float = 0.0


class OutputRecord(msgspec.Struct, frozen=True, gc=False):
    """An encoded record to be produced. Forwarded readings keep their origin and the time they were received."""

    kind: Kind
    key: bytes | None
    value: bytes
    origin: Origin | None = None
    received: float | None = None
    is_command: bool = False


class JournalRecord(NamedTuple):
    """One that a follower has read. `at` is when it was published."""

    partition: int
    offset: int
    at: float
    key: bytes
    value: bytes


def key_partition(meter: str, partitions: int) -> int:
    """The partition in which a meter's readings are applied: the one that Kafka's Java client picks for its id."""
    return murmur2(meter.encode(), partitions)


def start_offsets(batch: list[InputRecord]) -> dict[int, int]:
    """The offset of the batch's first record, in each of its partitions."""
    return {record.partition: record.offset for record in reversed(batch)}


def end_offsets(batch: list[InputRecord]) -> dict[int, int]:
    """The offset after the batch's last record, in each of its partitions."""
    return {record.partition: record.offset + 1 for record in batch}


def received_at(timestamp: float | None) -> float:
    """A Kafka record's time in seconds, or the present if it has none that makes sense."""
    now = time.time()
    return timestamp if timestamp and 0 < timestamp <= now + MOST_AHEAD_SECONDS else now


def encode_message(message: Alert) -> OutputRecord:
    """Encode an alert. Forecasts come from their meters as JSON."""
    return OutputRecord("alert", message.meter.encode(), _encode(message))


def alerts_in(records: Iterable[OutputRecord]) -> list[Alert]:
    """Decode the alerts among some records."""
    return [_decode_alert(record.value) for record in records if record.kind == "alert"]


def encode_rejection(rejection: Rejection, record: InputRecord, key: bytes | None) -> OutputRecord:
    """A long payload is cut short: the whole of it stays in the topic, at the given offset."""
    message = Rejected(
        reason=rejection.reason[:QUOTED_CHARACTERS],
        topic=record.topic,
        partition=record.origin.partition,
        offset=record.origin.offset % GENERATION,
        payload=rejection.payload[:QUOTED_CHARACTERS],
    )
    return OutputRecord("rejected", key and key[:QUOTED_CHARACTERS], _encode(message))


def reject(reading: Reading, reason: str) -> Rejection:
    """Reject a reading that was well formed."""
    return Rejection(reason, _encode(reading).decode())


def weather_messages(issues: Iterable[WeatherIssue]) -> Iterator[OutputRecord]:
    """Encode issues, each in as many records as keep it below `PIECE_BYTES`."""
    for issue in issues:
        for first in range(0, len(issue.hours), PIECE_HOURS):
            yield from _weather_pieces(issue, issue.hours[first : first + PIECE_HOURS])


def _weather_pieces(issue: WeatherIssue, hours: list[WeatherHour]) -> Iterator[OutputRecord]:
    encoded = _encode(WeatherIssue(issue.station, issue.issued_at, hours))
    if len(encoded) > PIECE_BYTES and len(hours) > 1:
        yield from _weather_pieces(issue, hours[: len(hours) // 2])
        yield from _weather_pieces(issue, hours[len(hours) // 2 :])
    elif any(hour.values() for hour in hours):
        yield OutputRecord("weather", issue.station.encode(), encoded)


def by_meter(readings: Iterable[Reading]) -> dict[str, list[Reading]]:
    """Group readings, keeping each meter's in order."""
    groups: dict[str, list[Reading]] = {}
    for reading in readings:
        groups.setdefault(reading.meter, []).append(reading)
    return groups


def pieces(readings: list[Reading]) -> Iterator[bytes | Rejection]:
    """Encode readings as JSON arrays of at most `PIECE_BYTES`, rejecting any reading that is larger by itself."""
    encoded = _encode(readings)
    if len(encoded) <= PIECE_BYTES:
        yield encoded
    elif len(readings) == 1:
        yield reject(readings[0], f"the reading is over {PIECE_BYTES:,} bytes long; shorten its quality")
    else:
        middle = len(readings) // 2
        yield from pieces(readings[:middle])
        yield from pieces(readings[middle:])
