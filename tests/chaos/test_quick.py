"""One fault of most kinds, and proof that the verifier can fail. `make chaos` draws many more."""

import contextlib
import time
from random import Random

import pytest

from deploy.local.kafka import Kafka
from tests.chaos import faults
from tests.chaos.rig import Rig
from tests.chaos.stores import ReplicatedRedis

QUICK = [
    (faults.join_and_leave,),
    (faults.kill, "writing"),
    (faults.pause, "loaded"),
    (faults.expire_readings, "routed"),
    (faults.restore_old_snapshot, "written"),
    (faults.add_partition,),
    (faults.lose_meters, "idle"),
    (faults.corrupt_state, "version"),
    (faults.corrupt_state, "arrays key"),
    (faults.fill_redis,),
    (faults.recreate_topic,),
    (faults.restart_kafka, "stop"),
]


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with Kafka(tmp_path_factory.mktemp("kafka")) as kafka:
        yield kafka


def test_faults_on_a_private_kafka_change_nothing(broker, tmp_path):
    random = Random(1)
    with Rig(broker, tmp_path) as rig:
        for fault in QUICK:
            faults.inflict(rig, random, *fault)
        passed, report = rig.verify()
    assert passed, report


def test_a_failover_to_a_replica_that_is_behind_changes_nothing_on_a_private_kafka(broker, tmp_path):
    with Rig(broker, tmp_path, size=1, redis=ReplicatedRedis) as rig:
        faults.inflict(rig, Random(1), faults.kill_primary, "behind", "published")
        passed, report = rig.verify()
    assert passed, report


def test_no_forecast_is_published_without_the_weather_that_was_lost_in_mid_batch_on_a_private_kafka(broker, tmp_path):
    with Rig(broker, tmp_path, size=1) as rig:
        # The models have to have learned something from the weather.
        rig.send(15 * 24)
        rig.settle()
        faults.inflict(rig, Random(1), faults.empty_redis, "validated")
        passed, report = rig.verify()
    assert passed, report


def test_a_deployment_s_first_readings_are_published_if_they_come_in_a_rebalance_on_a_private_kafka(broker, tmp_path):
    with contextlib.ExitStack() as stack:
        rig = stack.push(Rig(broker, tmp_path, mistake="seek_slowly"))
        rig.redis.start()
        rig.start_worker()
        rig.catch_up()
        # Once the first worker has sought and is fetching, a second joins.
        time.sleep(1.5)
        rig.settle()
        rig.send(1)
        time.sleep(1)
        rig.send(2)
        rig.settle()
        passed, report = rig.verify()
    assert passed, report


@pytest.mark.parametrize(
    ("mistake", "point", "finding"),
    [
        ("write_before_publishing", "written", "lost: "),
        ("acknowledge_before_loading", "loaded", "lost: "),
        ("overlook_redelivery", "written", "applied twice: "),
    ],
)
def test_the_verifier_catches_a_broken_batch_on_a_private_kafka(broker, tmp_path, mistake, point, finding):
    with Rig(broker, tmp_path, size=1, mistake=mistake) as rig:
        faults.inflict(rig, Random(1), faults.kill, point)
        passed, report = rig.verify()
    assert not passed
    assert f"\n{finding}" in report
