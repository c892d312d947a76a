"""Topics that somebody else has made: what is refused, what is warned of, and that each cure works."""

import re
from concurrent.futures import Future
from types import SimpleNamespace

import pytest
from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient, AlterConfigOpType, ConfigEntry, ConfigResource, NewTopic

from stream_app.config.service import ServiceSettings
from stream_app.errors import LoadstreamError, SettingsError
from stream_app.worker.kafka.topic_settings import check_topic_settings
from stream_app.worker.kafka.topics import describe_topic, ensure_topics
from tests.running import eventually

LARGE = {"max.message.bytes": "9437184"}
FOR_EVER = LARGE | {"retention.ms": "-1", "retention.bytes": "-1"}
COMPACT = LARGE | {"cleanup.policy": "compact"}
RELEASE_0_1 = {
    **dict.fromkeys(["readings", "weather", "layout"], FOR_EVER),
    **dict.fromkeys(["forecasts.next-hour", "forecasts.next-day", "alerts", "rejected"], LARGE),
}


@pytest.fixture
def admin(kafka):
    return AdminClient({"bootstrap.servers": kafka, "log_level": 0})


@pytest.fixture
def check(caplog, prefix):
    """Gives the refusal, or else the warnings that this call has logged."""

    def run(admin, **settings):
        caplog.clear()
        service = ServiceSettings(**{"kafka": "broker:9092", "prefix": prefix, "partitions": 1} | settings)
        try:
            check_topic_settings(admin, service, ["extended"])
        except SettingsError as error:
            return [f"refused: {error}"]
        return [f"warned: {message}" for message in caplog.messages]

    return run


def create(admin, prefix, configs):
    topics = [NewTopic(f"{prefix}.{name}", 1, config=config) for name, config in configs.items()]
    for name, creation in admin.create_topics(topics).items():
        creation.result()
        describe_topic(admin, name)


def apply_cure(admin, line):
    name, changes = re.search(r"--entity-name (\S+) --add-config (\S+)`", line).groups()
    wanted = dict(change.split("=") for change in changes.split(","))
    entries = [ConfigEntry(*each, incremental_operation=AlterConfigOpType.SET) for each in wanted.items()]
    resource = ConfigResource("topic", name, incremental_configs=entries)
    admin.incremental_alter_configs([resource])[resource].result()

    def is_in_force():
        config = admin.describe_configs([resource])[resource].result()
        return all(config[key].value == value for key, value in wanted.items())

    eventually(is_in_force, "the new settings")


@pytest.mark.parametrize(
    ("name", "config", "expected"),
    [
        ("readings", COMPACT, "refused: .* is compacted"),
        ("weather", FOR_EVER | {"cleanup.policy": "compact,delete"}, "refused: .* is compacted"),
        ("layout", LARGE, "refused: .* deletes by age or size"),
        ("layout", COMPACT, "refused: .* no key"),
        ("snapshots", COMPACT | {"cleanup.policy": "compact,delete"}, "refused: .* deletes by age or size"),
        ("snapshots", FOR_EVER | {"retention.bytes": "1000000000"}, "refused: .* deletes by age or size"),
        ("snapshots", COMPACT | {"max.message.bytes": "400000"}, "refused: .* at most 400,000 bytes"),
        ("snapshots", {"cleanup.policy": "compact"}, "warned: .* a large state"),
        ("snapshots", FOR_EVER, "warned: .* is not compacted"),
        ("snapshots", COMPACT | {"delete.retention.ms": "1000"}, "warned: .* tombstones"),
        ("weather", LARGE | {"retention.ms": str(13 * 86_400_000 - 1)}, "warned: .* a rebuild .* needs 13"),
        ("readings", FOR_EVER | {"retention.bytes": "1000000000"}, "warned: .* deletes by size"),
        ("readings", FOR_EVER | {"message.timestamp.before.max.ms": "86400000"}, "warned: .* a forward"),
        ("readings", FOR_EVER | {"segment.bytes": "2000000"}, "warned: .* at most 2,000,000 bytes"),
        ("alerts", LARGE | {"message.timestamp.after.max.ms": "0"}, "warned: .* clock"),
        ("alerts", LARGE | {"retention.ms": "60000"}, "warned: .* under an hour"),
        ("rejected", COMPACT, "warned: .* is compacted"),
        ("forecasts.extended", {}, "warned: .* stops the worker"),
    ],
)
def test_a_harmful_setting_is_named_with_a_cure_that_works(admin, check, prefix, name, config, expected):
    create(admin, prefix, {name: config})
    [line] = check(admin)
    assert re.match(expected, line)
    apply_cure(admin, line)
    # Under another address no line has been logged yet.
    assert check(admin, kafka="other:9092") == []


def test_a_topic_with_the_brokers_defaults_is_warned_of_once(admin, check, prefix):
    create(admin, prefix, {"readings": {}})
    retention, size, partitions = check(admin, partitions=12)
    assert "for 7 days" in retention
    assert "--retention-days 7" in retention
    assert "max.message.bytes=9437184" in size
    assert "one partition" in partitions
    assert check(admin, partitions=12) == []
    assert len(check(admin, kafka="other:9092", retention_days=7, partitions=1)) == 1


def test_the_topics_of_release_0_1_and_those_added_since_pass_in_silence(admin, check, kafka, prefix):
    create(admin, prefix, RELEASE_0_1)
    ensure_topics(ServiceSettings(kafka=kafka, prefix=prefix, partitions=1), ["extended"])
    assert check(admin) == []


def test_settings_that_have_no_effect_or_were_asked_for_pass_in_silence(admin, check, prefix):
    ignored = {"message.timestamp.type": "LogAppendTime", "message.timestamp.before.max.ms": "0"}
    alone = {"unclean.leader.election.enable": "true"}
    configs = {
        "readings": LARGE | ignored | alone | {"retention.ms": str(14 * 86_400_000)},
        "weather": LARGE | {"retention.ms": str(3 * 86_400_000)},
        "snapshots": COMPACT | {"retention.ms": "1000"},
    }
    create(admin, prefix, configs)
    assert check(admin, retention_days=3) == []


class Described:
    """Answers as an admin client does, for clusters that one broker without ACLs cannot stand for."""

    def __init__(self, prefix, brokers=1, replicas=1, config=None, error=None):
        topic = SimpleNamespace(partitions={0: SimpleNamespace(replicas=range(replicas))})
        topics = {f"{prefix}.readings": topic, f"{prefix}.weather": topic}
        self._cluster, self._answer = SimpleNamespace(brokers=range(brokers), topics=topics), Future()
        if error:
            self._answer.set_exception(KafkaException(KafkaError(error)))
        else:
            self._answer.set_result({key: ConfigEntry(key, value) for key, value in (FOR_EVER | config).items()})

    def list_topics(self, timeout):
        return self._cluster

    def describe_configs(self, resources, request_timeout):
        return dict.fromkeys(resources, self._answer)


@pytest.mark.parametrize(
    ("brokers", "replicas", "config", "cures"),
    [
        (5, 3, {"min.insync.replicas": "2"}, []),
        (2, 2, {"min.insync.replicas": "1"}, []),
        (2, 1, {}, ["--replication 2"]),
        (5, 2, {}, ["--replication 3"]),
        (3, 3, {"min.insync.replicas": "1"}, ["min.insync.replicas=2"]),
        (2, 2, {"unclean.leader.election.enable": "true"}, ["unclean.leader.election.enable=false"]),
    ],
)
def test_replication_is_judged_by_what_the_cluster_could_do(check, prefix, brokers, replicas, config, cures):
    lines = check(Described(prefix, brokers, replicas, config))
    for line, cure in zip(lines, cures, strict=True):
        assert line.startswith(f"warned: each of the topics {prefix}.readings, {prefix}.weather ")
        assert cure in line


def test_the_timestamp_limit_of_older_brokers_is_known(check, prefix):
    [line] = check(Described(prefix, config={"message.timestamp.difference.max.ms": "3600000"}))
    assert "message.timestamp.difference.max.ms=9223372036854775807" in line


def test_a_user_who_may_not_see_the_settings_gets_one_line(check, prefix):
    admin = Described(prefix, brokers=3, replicas=3, error=KafkaError.TOPIC_AUTHORIZATION_FAILED)
    [line] = check(admin) + check(admin)
    assert re.match("warned: .* grant the right DescribeConfigs", line)


def test_brokers_that_do_not_answer_have_not_passed_the_check(check, prefix):
    with pytest.raises(LoadstreamError, match="check Kafka"):
        check(Described(prefix, error=KafkaError._TIMED_OUT))
