"""A message of the readings topic as a record, whichever client read it."""

import contextlib
from typing import Any

import msgspec

from stream_app.worker.commands import is_command
from stream_app.worker.kafka.producer import ORIGIN_HEADER
from stream_app.worker.records import Origin, Record, received_at

_origin = msgspec.json.Decoder(Origin)


def record_of(
    topic: str,
    topic_id: str,
    partition: int,
    offset: int,
    timestamp: float | None,
    key: bytes | None,
    value: bytes | None,
    headers: Any,
    handle: Any = None,
) -> Record:
    forwarded_from = _forwarded_from(headers) if headers else None
    origin, received = forwarded_from or Origin(topic_id, partition, offset), received_at(timestamp)
    command = bool(headers) and is_command(headers)
    return Record(topic, origin, bool(forwarded_from), received, key, value or b"", handle, partition, offset, command)


def _forwarded_from(headers: Any) -> Origin | None:
    """A header that no worker can have written is ignored."""
    for name, value in headers:
        if name == ORIGIN_HEADER and value:
            with contextlib.suppress(msgspec.DecodeError, UnicodeDecodeError):
                origin = _origin.decode(value)
                if len(origin.topic_id) <= 64 and all(0 <= number < 2**63 for number in origin[1:]):
                    return origin
    return None
