"""Check the settings of topics that already exist. A setting that loses data is refused, and a risky one is logged.

Somebody else may have made a topic: an operator, or a broker that creates one for the first producer to name it, with
one partition and a week's retention. No topic is ever altered, so each finding comes with its cure.
"""

import logging
import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient, ConfigResource, ResourceType  # type: ignore[attr-defined]

from stream_app.config.service import ServiceSettings
from stream_app.errors import LoadstreamError, SettingsError
from stream_app.worker.kafka.access import CONNECT_SECONDS, LARGEST_BATCH_BYTES
from stream_app.worker.kafka.topics import DAY_MILLISECONDS, Topics

log = logging.getLogger(__name__)

MINUTE_MILLISECONDS = 60_000
HOUR_MILLISECONDS = 60 * MINUTE_MILLISECONDS
# Kafka writes "no limit" as -1 for some settings, and as the largest 64-bit number for others.
NO_LIMIT = 2**63 - 1
# A `full` meter's state is half of this, and nears it with years of history of several inputs.
STATE_BYTES = 1_000_000
SAFE_REPLICAS = 3
# The inputs should outlast workers that are away for this long, unless their retention is as the settings ask.
OUTAGE_DAYS = 7

# A worker connects again after every error. It logs each line once.
_logged: set[str] = set()


class _Topic(NamedTuple):
    """A topic as the brokers describe it. `config` is empty if they will not say."""

    partitions: int
    replicas: int
    config: Mapping[str, str]

    def has_policy(self, policy: str) -> bool:
        return policy in map(str.strip, self.config.get("cleanup.policy", "").split(","))

    def limit(self, setting: str) -> float:
        """Infinite if there is none, or if the brokers do not know the setting."""
        value = int(self.config.get(setting, -1))
        return value if 0 <= value < NO_LIMIT else math.inf

    def retention(self, setting: str) -> float:
        """`retention.ms` and `retention.bytes` apply only under the policy `delete`."""
        return self.limit(setting) if self.has_policy("delete") else math.inf


class _Finding(NamedTuple):
    """The cure is the topic settings to `change`, as `kafka-configs.sh` takes them, some `advice`, or either."""

    problem: str
    change: str = ""
    advice: str = ""
    loses_data: bool = False

    def line(self, names: list[str], brokers: str | None) -> str:
        subject, entity = f"topic {names[0]}", names[0]
        if len(names) > 1:
            subject, entity = f"each of the topics {', '.join(names)}", "TOPIC"
        command = (
            f"run `kafka-configs.sh --bootstrap-server {brokers} --alter --entity-type topics --entity-name {entity} "
            f"--add-config {self.change}`"
        )
        return f"{subject} {self.problem}; {', or '.join(filter(None, [self.change and command, self.advice]))}"


def check_topic_settings(admin: AdminClient, service: ServiceSettings, further: Collection[str] = ()) -> None:
    """Raise `SettingsError` for settings that lose data, and log a warning, once, for each that is risky.

    `further` is as for `Topics`. This blocks, and raises `LoadstreamError` if the brokers do not answer.
    """
    names = Topics(service.prefix, further)
    checks = {
        names.readings: (_check_input, _check_readings),
        names.weather: (_check_input,),
        names.snapshots: (_check_snapshots,),
        names.layout: (_check_layout,),
        **dict.fromkeys([*names.event_kinds(), names.rejected, *names.journals.values()], (_check_output,)),
    }
    brokers, topics = _describe(admin, checks)
    names_by_finding = defaultdict(list)
    for name, topic in topics.items():
        own = [finding for check in checks[name] for finding in check(topic, service)]
        for finding in (*own, *_check_clock_limit(topic), *_check_replication(topic, brokers)):
            names_by_finding[finding].append(name)
    lines = {finding: finding.line(found_in, service.kafka) for finding, found_in in names_by_finding.items()}
    if refusals := [line for finding, line in lines.items() if finding.loses_data]:
        raise SettingsError(". Also, ".join(refusals))
    for line in lines.values():
        _warn_once(line)


def _describe(admin: AdminClient, names: Collection[str]) -> tuple[int, dict[str, _Topic]]:
    """The number of brokers, and those of the topics that exist."""
    try:
        cluster = admin.list_topics(timeout=CONNECT_SECONDS)
    except KafkaException as error:
        raise LoadstreamError(f"cannot list the topics: {error.args[0].str()}; check Kafka") from None
    existing = [name for name in names if name in cluster.topics and cluster.topics[name].partitions]
    configs, topics = _configs(admin, existing) if existing else {}, {}
    for name in existing:
        replicas = [len(partition.replicas) for partition in cluster.topics[name].partitions.values()]
        topics[name] = _Topic(len(replicas), min(replicas), configs.get(name, {}))
    return len(cluster.brokers), topics


def _configs(admin: AdminClient, names: list[str]) -> dict[str, dict[str, str]]:
    """The settings in force, whether they are a topic's own or the brokers' defaults."""
    resources = [ConfigResource(ResourceType.TOPIC, name) for name in names]
    configs, withheld = {}, {}
    for resource, answer in admin.describe_configs(resources, request_timeout=CONNECT_SECONDS).items():
        try:
            configs[resource.name] = {key: it.value for key, it in answer.result().items() if it.value is not None}
        except KafkaException as error:
            cause = error.args[0]
            if cause.code() in (KafkaError._TIMED_OUT, KafkaError._TRANSPORT):
                raise LoadstreamError(f"cannot read the topics' settings: {cause.str()}; check Kafka") from None
            # A broker may not have heard yet of a topic that this worker has just created.
            if cause.code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
                withheld[resource.name] = cause.name()
    if withheld:
        causes = ", ".join(sorted(set(withheld.values())))
        _warn_once(
            f"the settings of {', '.join(withheld)} are not checked, since Kafka will not give them ({causes}); "
            "grant the right DescribeConfigs on these topics"
        )
    return configs


def _warn_once(line: str) -> None:
    if line not in _logged:
        _logged.add(line)
        log.warning("%s", line)


def _check_input(topic: _Topic, service: ServiceSettings) -> Iterator[_Finding]:
    """A rebuild starts from the snapshots, and needs every reading and weather issue that has come since."""
    if topic.has_policy("compact"):
        problem = "is compacted, so Kafka drops all but the last message of each meter or station"
        yield _Finding(problem, "cleanup.policy=delete,retention.ms=-1,retention.bytes=-1", loses_data=True)
    kept = topic.retention("retention.ms")
    needed = math.ceil(2 * service.snapshot_seconds * 1000) + OUTAGE_DAYS * DAY_MILLISECONDS
    if kept < needed and kept != (service.retention_days or -1) * DAY_MILLISECONDS:
        days, needed_days = kept / DAY_MILLISECONDS, needed / DAY_MILLISECONDS
        problem = (
            f"keeps messages for {days:g} days, and a rebuild after {OUTAGE_DAYS} days' outage needs {needed_days:g}"
        )
        advice = f"give --retention-days {days:g} if that will do" if days.is_integer() and days else ""
        yield _Finding(problem, f"retention.ms={needed}", advice)
    if topic.retention("retention.bytes") < math.inf:
        yield _Finding("deletes by size, even what no worker has read or no snapshot holds", "retention.bytes=-1")
    yield from _check_size(topic, "a large message is refused")


def _check_readings(topic: _Topic, service: ServiceSettings) -> Iterator[_Finding]:
    if topic.partitions < service.partitions:
        problem = f"has {topic.partitions} partitions, so no more workers than that can share the meters"
        if topic.partitions == 1:
            problem = "has one partition, so a single worker takes every meter, however many are running"
        advice = (
            f"give --partitions {topic.partitions} if that will do. Added partitions take no meters, so for more, "
            "start workers with a new --prefix before any producer uses it, and export and import the meters"
        )
        yield _Finding(problem, advice=advice)
    # Kafka 3.6 split the second of these settings into the first and one for the future. Kafka 4 dropped it.
    for setting in ("message.timestamp.before.max.ms", "message.timestamp.difference.max.ms"):
        if _checks_timestamps(topic) and topic.limit(setting) < math.inf:
            problem = "refuses old timestamps, and a forward keeps its original's, so a backlog can stop the workers"
            yield _Finding(problem, f"{setting}={NO_LIMIT}")


def _check_kept_for_ever(topic: _Topic, change: str) -> Iterator[_Finding]:
    if min(topic.retention("retention.ms"), topic.retention("retention.bytes")) < math.inf:
        problem = "deletes by age or size, and what it holds is needed however old it is"
        yield _Finding(problem, change, loses_data=True)


def _check_snapshots(topic: _Topic, service: ServiceSettings) -> Iterator[_Finding]:
    yield from _check_kept_for_ever(topic, "cleanup.policy=compact")
    if topic.config and not topic.has_policy("compact"):
        problem = "is not compacted, so it grows without end and keeps the meters that were erased"
        yield _Finding(problem, "cleanup.policy=compact")
    if topic.has_policy("compact") and topic.limit("delete.retention.ms") < HOUR_MILLISECONDS:
        problem = "drops tombstones within an hour, so a rebuild that is under way can bring back an erased meter"
        yield _Finding(problem, f"delete.retention.ms={DAY_MILLISECONDS}")
    yield from _check_size(topic, "a large state gets no snapshot", refuse_below=STATE_BYTES)


def _check_layout(topic: _Topic, service: ServiceSettings) -> Iterator[_Finding]:
    yield from _check_kept_for_ever(topic, "retention.ms=-1,retention.bytes=-1")
    if topic.has_policy("compact"):
        problem = "is compacted, so Kafka refuses or drops its records, which have no key"
        yield _Finding(problem, "cleanup.policy=delete,retention.ms=-1,retention.bytes=-1", loses_data=True)


def _check_output(topic: _Topic, service: ServiceSettings) -> Iterator[_Finding]:
    if topic.has_policy("compact"):
        problem = (
            "is compacted, so a subscriber that is behind misses all but each meter's last message, "
            "and one without a key stops the worker"
        )
        yield _Finding(problem, "cleanup.policy=delete")
    if topic.retention("retention.ms") < HOUR_MILLISECONDS:
        problem = "keeps messages for under an hour, so a subscriber that is away for a moment misses some"
        yield _Finding(problem, f"retention.ms={(service.output_retention_days or 7) * DAY_MILLISECONDS}")
    yield from _check_size(topic, "a large message stops the worker")


def _check_size(topic: _Topic, consequence: str, refuse_below: int = 0) -> Iterator[_Finding]:
    """A batch must also fit into one segment of the log."""
    limits = {setting: topic.limit(setting) for setting in ("max.message.bytes", "segment.bytes")}
    if (largest := min(limits.values())) < LARGEST_BATCH_BYTES:
        change = ",".join(f"{name}={LARGEST_BATCH_BYTES}" for name in limits if limits[name] < LARGEST_BATCH_BYTES)
        problem = f"takes at most {largest:,} bytes at a time, so {consequence}"
        yield _Finding(problem, change, loses_data=largest < refuse_below)


def _check_clock_limit(topic: _Topic) -> Iterator[_Finding]:
    if _checks_timestamps(topic) and topic.limit("message.timestamp.after.max.ms") < MINUTE_MILLISECONDS:
        problem = "refuses what a worker writes if its clock is even a minute ahead of the brokers'"
        yield _Finding(problem, f"message.timestamp.after.max.ms={HOUR_MILLISECONDS}")


def _checks_timestamps(topic: _Topic) -> bool:
    return topic.config.get("message.timestamp.type") != "LogAppendTime"


def _check_replication(topic: _Topic, brokers: int) -> Iterator[_Finding]:
    """A write is acknowledged once the replicas that are in sync have it, and that may be the leader alone."""
    if topic.replicas < (possible := min(brokers, SAFE_REPLICAS)):
        problem = f"has a replication factor of {topic.replicas}, so one broker's failure can lose acknowledged writes"
        advice = f"raise it to {possible} with kafka-reassign-partitions.sh, and give --replication {possible}"
        yield _Finding(problem, advice=advice)
    if not topic.config:
        return
    in_sync = int(topic.config.get("min.insync.replicas", 1))
    if topic.replicas >= SAFE_REPLICAS and in_sync < 2:
        yield _Finding("can acknowledge a write that only one broker has", "min.insync.replicas=2")
    if topic.replicas > 1 and topic.config.get("unclean.leader.election.enable") == "true":
        problem = "lets a replica that is behind become the leader, which loses acknowledged writes"
        yield _Finding(problem, "unclean.leader.election.enable=false")
