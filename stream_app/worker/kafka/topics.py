"""The topics' names, and their creation."""

import time
from collections.abc import Collection
from typing import NamedTuple, get_args

from confluent_kafka import KafkaError, KafkaException, TopicCollection
from confluent_kafka.admin import AdminClient
from confluent_kafka.cimpl import NewTopic

from stream_app.config.service import ServiceSettings
from stream_app.errors import LoadstreamError
from stream_app.worker.kafka.access import CONNECT_SECONDS, LARGEST_BATCH_BYTES, check_kafka_access, client_config
from stream_app.worker.records import Journal

CREATE_SECONDS = 30
DAY_MILLISECONDS = 86_400_000


class Topics:
    """The names of one deployment's topics.

    Of the products and journals that settings add, only the `further` ones have a topic. A deployment that uses none
    thus needs no rights beyond those that release 0.1 did.
    """

    def __init__(self, prefix: str, further: Collection[str] = ()) -> None:
        self.readings = f"{prefix}.readings"
        self.weather = f"{prefix}.weather"
        self.next_hour = f"{prefix}.forecasts.next-hour"
        self.next_day = f"{prefix}.forecasts.next-day"
        self.alerts = f"{prefix}.alerts"
        self.rejected = f"{prefix}.rejected"
        self.layout = f"{prefix}.layout"
        self.snapshots = f"{prefix}.snapshots"
        self.further = {f"{prefix}.forecasts.{kind}": kind for kind in further if kind not in get_args(Journal)}
        self.journals = {kind: f"{prefix}.{kind}" for kind in further if kind in get_args(Journal)}

    def event_kinds(self) -> dict[str, str]:
        """The topics of forecasts and alerts, each with the kind of event that it holds."""
        return {self.next_hour: "next-hour", self.next_day: "next-day", self.alerts: "alert", **self.further}

    def by_payload(self) -> dict[str, str]:
        """The topics that users read and write, by the names of their schemas."""
        published = {kind: topic for topic, kind in self.event_kinds().items()}
        return {"readings": self.readings, "weather": self.weather, **published, "rejected": self.rejected}


class TopicLayout(NamedTuple):
    """A topic's id and partition count. The id changes when it is deleted and created again under the same name."""

    id: str
    partitions: int


def ensure_topics(service: ServiceSettings, further: Collection[str] = ()) -> int:
    """Create the `Topics` that are missing, and return the number of partitions of the readings topic."""
    topics = Topics(service.prefix, further)
    check_kafka_access(client_config(service), CONNECT_SECONDS)
    admin = AdminClient(client_config(service))
    try:
        existing = admin.list_topics(timeout=CONNECT_SECONDS).topics
    except KafkaException:
        raise LoadstreamError(f"cannot reach Kafka at {service.kafka}; start it or correct --kafka") from None
    missing = [topic for topic in _planned(service, topics) if topic.topic not in existing]
    create_topics(admin, missing)
    return describe_topic(admin, topics.readings).partitions


def create_topics(admin: AdminClient, missing: list[NewTopic]) -> None:
    """Another worker may be creating the same ones."""
    creations = admin.create_topics(missing, request_timeout=CREATE_SECONDS) if missing else {}
    for name, creation in creations.items():
        try:
            creation.result()
        except KafkaException as error:
            if error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
                is_too_many = error.args[0].code() == KafkaError.INVALID_REPLICATION_FACTOR
                cure = (
                    "start more brokers or lower --replication" if is_too_many else "create it, or grant the right to"
                )
                raise LoadstreamError(f"cannot create topic {name}: {error.args[0].str()}; {cure}") from None


def common_config(service: ServiceSettings) -> dict[str, str]:
    """The settings of every topic that is created, whatever the brokers' defaults are."""
    common = {"max.message.bytes": str(LARGEST_BATCH_BYTES), "cleanup.policy": "delete"}
    return common | ({"min.insync.replicas": "2"} if (service.replication or 0) >= 3 else {})


def _planned(service: ServiceSettings, topics: Topics) -> list[NewTopic]:
    replication, common = service.replication or -1, common_config(service)
    for_ever = common | {"retention.ms": "-1", "retention.bytes": "-1"}
    inputs, outputs = for_ever | _retention(service.retention_days), common | _retention(service.output_retention_days)
    configs = dict.fromkeys([topics.readings, topics.weather], inputs)
    configs |= dict.fromkeys([*topics.event_kinds(), topics.rejected, *topics.journals.values()], outputs)
    planned = [NewTopic(name, service.partitions, replication, config=config) for name, config in configs.items()]
    return [*planned, NewTopic(topics.layout, 1, replication, config=for_ever)]


def _retention(days: int | None) -> dict[str, str]:
    return {} if days is None else {"retention.ms": str(days * DAY_MILLISECONDS)}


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


def has_lost_brokers(admin: AdminClient, service: ServiceSettings, seconds: float) -> bool:
    """Whether the brokers answer a new client, and still not this one.

    After they restart, librdkafka's admin client now and then waits for a controller for good.
    """
    topic = Topics(service.prefix).readings

    def is_answered(client: AdminClient) -> bool:
        return not client.describe_topics(TopicCollection([topic]), request_timeout=seconds)[topic].exception()

    return is_answered(AdminClient(client_config(service))) and not is_answered(admin)
