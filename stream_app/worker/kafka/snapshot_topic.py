"""The compacted topic `PREFIX.snapshots`: meters' states, each in the partition of the same number as its readings.

| Key | Header `loadstream-snapshot` | Value |
|---|---|---|
| A meter's id | A `Label` in JSON | A `Snapshot` in MessagePack, or none for a meter that has been erased |
| `SEAL_KEY` | A `Label` with only the position | Empty |

A seal ends a sweep. It says that every meter that had a record below its position has a snapshot before it.
"""

import asyncio
import contextlib
from typing import Any

import msgspec
from confluent_kafka import KafkaError, KafkaException, TopicCollection
from confluent_kafka.admin import AdminClient
from confluent_kafka.cimpl import NewPartitions, NewTopic

from stream_app.config.service import ServiceSettings
from stream_app.errors import LoadstreamError
from stream_app.worker.kafka.access import CONNECT_SECONDS, client_config
from stream_app.worker.kafka.direct import NoRightError, Record
from stream_app.worker.kafka.topics import (
    DAY_MILLISECONDS,
    TopicLayout,
    Topics,
    common_config,
    create_topics,
    describe_topic,
)
from stream_app.worker.records import Origin

HEADER = "loadstream-snapshot"
# No meter's id starts with this byte, which UTF-8 does not have.
SEAL_KEY = b"\xffseal"

# The cleaner leaves the newest segment alone, so segments are kept small and short-lived.
_CONFIG = {
    "cleanup.policy": "compact",
    "segment.bytes": str(128 * 2**20),
    "segment.ms": str(DAY_MILLISECONDS),
    "max.compaction.lag.ms": str(DAY_MILLISECONDS),
    "min.compaction.lag.ms": "0",
}


class Label(msgspec.Struct, frozen=True, omit_defaults=True):
    """What a rebuild needs to know of a snapshot in order to choose it."""

    # The state has had every record of this readings topic below this position, and may have had more.
    topic_id: str
    position: int
    applied_offsets: tuple[Origin, ...] = ()
    removed: bool = False


class Snapshot(msgspec.Struct, frozen=True):
    """A meter as Redis held it."""

    # As `codec` describes them, in whichever format the state had.
    fields: dict[bytes, bytes]
    # Its times in the lists of the meters that are due, and that want weather.
    due_at: float | None = None
    wants_weather_at: float | None = None


def snapshot_record(meter: str, label: Label, snapshot: Snapshot) -> Record:
    return Record(meter.encode(), msgspec.msgpack.encode(snapshot), ((HEADER, msgspec.json.encode(label)),))


def tombstone_record(meter: str) -> Record:
    return Record(meter.encode(), None)


def seal_record(label: Label) -> Record:
    return Record(SEAL_KEY, b"", ((HEADER, msgspec.json.encode(label)),))


def label_of(message: Any) -> Label | None:
    """None for a record that no worker has written."""
    with contextlib.suppress(msgspec.DecodeError, UnicodeDecodeError):
        return msgspec.json.decode(dict(message.headers() or ()).get(HEADER) or b"", type=Label)
    return None


def snapshot_of(message: Any) -> Snapshot | None:
    """None for a damaged one."""
    with contextlib.suppress(msgspec.DecodeError, UnicodeDecodeError):
        return msgspec.msgpack.decode(message.value(), type=Snapshot)
    return None


async def find_snapshot_topic(service: ServiceSettings) -> TopicLayout | None:
    """None only if the brokers say that there is no such topic. Raises `NoRightError` if they will not say."""
    name, admin = Topics(service.prefix).snapshots, AdminClient(client_config(service))
    answer = admin.describe_topics(TopicCollection([name]), request_timeout=CONNECT_SECONDS)[name]
    try:
        topic = await asyncio.shield(asyncio.wrap_future(answer))
    except KafkaException as error:
        if error.args[0].code() == KafkaError.UNKNOWN_TOPIC_OR_PART:
            return None
        if error.args[0].code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
            raise NoRightError(f"cannot use topic {name}; grant the workers the right to read and write it") from None
        raise LoadstreamError(f"cannot find topic {name}: {error.args[0].str()}; check Kafka") from None
    return TopicLayout(str(topic.topic_id), len(topic.partitions))


async def ensure_snapshot_topic(service: ServiceSettings, key_partitions: int) -> TopicLayout:
    """Create the topic, or the partitions that it lacks."""
    layout = await find_snapshot_topic(service)
    if layout and layout.partitions >= key_partitions:
        return layout
    return await asyncio.to_thread(_provide, service, key_partitions, exists=layout is not None)


def _provide(service: ServiceSettings, partitions: int, *, exists: bool) -> TopicLayout:
    name, admin = Topics(service.prefix).snapshots, AdminClient(client_config(service))
    if not exists:
        config = common_config(service) | _CONFIG
        create_topics(admin, [NewTopic(name, partitions, service.replication or -1, config=config)])
        return describe_topic(admin, name)
    try:
        admin.create_partitions([NewPartitions(name, partitions)], request_timeout=CONNECT_SECONDS)[name].result()
    except KafkaException as error:
        cure = f"give it {partitions}, as the readings topic has"
        raise LoadstreamError(f"topic {name} has too few partitions ({error.args[0].str()}); {cure}") from None
    return describe_topic(admin, name)
