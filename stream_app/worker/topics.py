"""The topics: their names, their creation, and the partition that is a meter's home."""

import functools
import logging
import struct
import time
from typing import Any, NamedTuple

from confluent_kafka import KafkaError, KafkaException, TopicCollection
from confluent_kafka.admin import AdminClient
from confluent_kafka.cimpl import NewTopic

from stream_app.config.service import ServiceSettings
from stream_app.errors import LoadstreamError, SettingsError

# Room for 10,000 readings of 800 bytes each.
LARGEST_MESSAGE_BYTES = 8 * 2**20
LARGEST_BATCH_BYTES = LARGEST_MESSAGE_BYTES + 2**20
CONNECT_SECONDS = 8
CREATE_SECONDS = 30

# librdkafka logs every failed attempt to connect. The outcome is reported once, as an error of ours.
_client_log = logging.getLogger("librdkafka")
_client_log.setLevel(logging.CRITICAL)


class Topics:
    """The names of one deployment's topics."""

    def __init__(self, prefix: str) -> None:
        self.readings = f"{prefix}.readings"
        self.weather = f"{prefix}.weather"
        self.next_hour = f"{prefix}.forecasts.next-hour"
        self.next_day = f"{prefix}.forecasts.next-day"
        self.alerts = f"{prefix}.alerts"
        self.rejected = f"{prefix}.rejected"


class TopicLayout(NamedTuple):
    """`id` changes when a topic is deleted and created again under the same name."""

    id: str
    partitions: int


def home_partition(meter: str, partitions: int) -> int:
    """The partition that Kafka's Java client picks for this key."""
    return (_murmur2(meter) & 0x7FFFFFFF) % partitions


def client_config(service: ServiceSettings) -> dict[str, Any]:
    """The confluent-kafka settings that producers, consumers and admin clients share."""
    if not service.kafka:
        raise SettingsError("no Kafka brokers are set; give --kafka HOST:PORT")
    return {
        "bootstrap.servers": service.kafka,
        "client.id": service.prefix,
        "message.max.bytes": LARGEST_BATCH_BYTES,
        "socket.nagle.disable": True,
        "logger": _client_log,
    }


def ensure_topics(service: ServiceSettings) -> int:
    """Create the topics that are missing, and return the number of partitions of the readings topic."""
    topics = Topics(service.prefix)
    admin = AdminClient(client_config(service))
    try:
        existing = admin.list_topics(timeout=CONNECT_SECONDS).topics
    except KafkaException:
        raise LoadstreamError(f"cannot reach Kafka at {service.kafka}; start it or correct --kafka") from None
    published = {"max.message.bytes": str(LARGEST_BATCH_BYTES)}
    kept = published | {"retention.ms": "-1", "retention.bytes": "-1"}
    configs = dict.fromkeys([topics.readings, topics.weather], kept)
    configs |= dict.fromkeys([topics.next_hour, topics.next_day, topics.alerts, topics.rejected], published)
    missing = [NewTopic(name, service.partitions, config=configs[name]) for name in configs if name not in existing]
    creations = admin.create_topics(missing, request_timeout=CREATE_SECONDS) if missing else {}
    for name, creation in creations.items():
        try:
            creation.result()
        except KafkaException as error:
            if error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
                cure = "create it yourself or grant the right to"
                raise LoadstreamError(f"cannot create topic {name}: {error.args[0].str()}; {cure}") from None
    return describe_topic(admin, topics.readings).partitions


def describe_topic(admin: AdminClient, name: str) -> TopicLayout:
    """Ask the brokers about a topic, giving one that was just created the time to appear."""
    deadline = time.monotonic() + CONNECT_SECONDS
    while True:
        try:
            topic = admin.describe_topics(TopicCollection([name]), request_timeout=CONNECT_SECONDS)[name].result()
            return TopicLayout(str(topic.topic_id), len(topic.partitions))
        except KafkaException as error:
            if time.monotonic() > deadline:
                raise LoadstreamError(f"cannot find topic {name}: {error.args[0].str()}; check Kafka") from None
            time.sleep(0.1)


@functools.lru_cache(maxsize=2**17)
def _murmur2(key: str) -> int:
    """Austin Appleby's 32-bit MurmurHash2 of the key in UTF-8, with Kafka's seed."""
    data = key.encode()
    multiplier, mask = 0x5BD1E995, 0xFFFFFFFF
    whole = len(data) - len(data) % 4
    digest = 0x9747B28C ^ len(data)
    for (word,) in struct.iter_unpack("<I", data[:whole]):
        word = word * multiplier & mask
        digest = (digest * multiplier ^ (word ^ word >> 24) * multiplier) & mask
    if data[whole:]:
        digest = (digest ^ int.from_bytes(data[whole:], "little")) * multiplier & mask
    digest = (digest ^ digest >> 13) * multiplier & mask
    return digest ^ digest >> 15
