"""The faults. Each finds the rig settled, and does nothing for the workers but end the outage that it began."""

import contextlib
import os
import shutil
import signal
import time
from functools import partial

from confluent_kafka import TopicPartition
from confluent_kafka.admin import NewPartitions, NewTopic

from stream_app.worker.kafka.access import LARGEST_BATCH_BYTES
from stream_app.worker.store import commands
from tests.chaos import brokers, feed, tally
from tests.chaos.rig import KEY_PARTITIONS
from tests.worker.stored import keys_of, stored_parts

# In the order that a batch passes them.
POINTS = (
    *("forwarding", "routed", "loaded", "validated", "stepped", "publishing", "published"),
    *("writing", "written", "checkpointed", "acknowledged"),
)
# What a broker may be lost for: a topic of which it leads a partition, or the group.
ROLES = (*("readings", "coordinator") * 2, "forecasts.next-hour", "forecasts.next-day", "weather", "snapshots")
READINGS_CONFIG = {"max.message.bytes": str(LARGEST_BATCH_BYTES), "retention.ms": "-1"}


def load(rig, random):
    return partial(rig.send, random.randint(1, 5))


def kill(rig, random, point=None):
    point = point or random.choice(POINTS)
    rig.end_worker(rig.trip(point, signal.SIGKILL, load(rig, random)))
    return point


def kill_in_mid_load(rig, random):
    rig.send(12)
    time.sleep(random.uniform(0, 0.1))
    rig.end_worker(random.choice(rig.workers), signal.SIGKILL)


def join_and_leave(rig, random):
    rig.start_worker()
    for _ in range(4):
        rig.send(2)
        time.sleep(random.uniform(0, 0.3))
    rig.end_worker(random.choice(rig.workers[:-1]), signal.SIGTERM)


def pause(rig, random, point=None):
    """The worker wakes up in mid-batch, after the other has taken its partitions and gone further."""
    point = point or random.choice(POINTS)
    with left_behind(rig, rig.trip(point, signal.SIGSTOP, load(rig, random))):
        return point


@contextlib.contextmanager
def left_behind(rig, pid):
    """On entry, the other workers have gone on without a frozen one. It wakes on exit."""
    rig.workers.remove(pid)
    try:
        rig.send(3)
        rig.catch_up()
        yield
    finally:
        rig.workers.append(pid)
        os.kill(pid, signal.SIGCONT)


@contextlib.contextmanager
def rebuilding(rig, random, point):
    """Harm the store while a worker is held at the point, or else while all are idle."""
    began, hour = time.time(), rig.hours
    held = rig.trip(point, signal.SIGSTOP, load(rig, random)) if point != "idle" else None
    yield
    if held:
        os.kill(held, signal.SIGCONT)
    rig.send(1)
    rig.settle()
    rig.rebuilds.append((began, time.time(), hour))


def some_moment(random):
    return random.choice([*POINTS, "idle", "idle"])


def empty_redis(rig, random, point=None):
    with rebuilding(rig, random, point := point or some_moment(random)):
        rig.store.flushall()
    return point


def kill_in_mid_rebuild(rig, random):
    """Snapshots that were taken just now leave nothing to replay, so Redis may have to be emptied more than once."""

    def empty_until_replay():
        for _ in range(5):
            rig.store.flushall()
            rig.send(1)
            if rig.has_tripped("replaying"):
                return

    with rebuilding(rig, random, "idle"):
        rig.end_worker(rig.trip("replaying", signal.SIGKILL, empty_until_replay))


def ask_for_sweeps(rig):
    rig.send(1)
    rig.store.delete(f"{rig.prefix}:snapshots")


def harm_in_mid_sweep(rig, random, point=None, how=None):
    """A frozen worker writes old snapshots or an old seal over its successor's. Redis is then rebuilt from those."""
    point, how = point or random.choice(["snapshotting", "sealing"]), how or random.choice(["kill", "freeze"])
    pid = rig.trip(point, signal.SIGKILL if how == "kill" else signal.SIGSTOP, partial(ask_for_sweeps, rig))
    if how == "kill":
        rig.end_worker(pid)
    else:
        with left_behind(rig, pid):
            rig.await_sweeps()
    rig.settle()
    empty_redis(rig, random, "idle")
    return f"{point}, {how}"


def kill_in_mid_restore(rig, random):
    rig.await_sweeps()
    with rebuilding(rig, random, "idle"):
        rig.end_worker(rig.trip("restoring", signal.SIGKILL, rig.store.flushall))


def expire_readings(rig, random, point=None):
    """Every reading that the snapshots have had is deleted, and then Redis is emptied."""
    ends = [TopicPartition(rig.topic, *end) for end in rig.await_sweeps().items()]
    rig.await_replicas()
    for deletion in rig.admin.delete_records(ends).values():
        deletion.result()
    rig.send(random.randint(0, 3))
    rig.settle()
    return empty_redis(rig, random, point)


def restore_old_snapshot(rig, random, point=None):
    """The snapshot is from just before the batch in hand, or from the last time that this fault came up."""
    dump, kept = rig.redis.primary.directory / "dump.rdb", rig.directory / "old.rdb"
    if not kept.exists() or random.random() < 0.5:
        # A primary saves no snapshot while it makes one for its replica.
        rig.redis.await_replica()
        rig.store.save()
        shutil.copy(dump, kept)
    with rebuilding(rig, random, point := point or some_moment(random)):
        rig.redis.primary.kill()
        shutil.copy(kept, dump)
        rig.redis.primary.start()
    return point


def lose_meters(rig, random, point=None):
    """A `full` meter loses its hash alone, or both of its keys."""
    with rebuilding(rig, random, point := point or some_moment(random)):
        for meter in random.sample(feed.METERS, 2):
            rig.store.delete(*keys_of(rig.prefix, meter)[: random.randint(1, 2)])
    return point


def corrupt_state(rig, random, what=None):
    what = what or random.choice(["version", "head", "notes", "whole key", "arrays byte", "arrays key"])
    meter = random.choice(feed.FULL_METERS if what.startswith("arrays") else feed.METERS)
    hash_key, arrays_key = keys_of(rig.prefix, meter)
    with rig.logging("missing or damaged"), rebuilding(rig, random, "idle"):
        if what == "whole key":
            rig.store.set(hash_key, "rotten")
        elif what == "arrays byte":
            at = random.randrange(rig.store.strlen(arrays_key))
            rig.store.setrange(arrays_key, at, bytes([rig.store.getrange(arrays_key, at, at)[0] ^ 1]))
        elif what == "arrays key":
            rig.store.delete(arrays_key)
        else:
            rig.store.hset(hash_key, what, "rotten")
        # A worker that has the meter in its cache reads only the version.
        for pid in list(rig.workers) if what not in ("version", "whole key") else ():
            rig.end_worker(pid, signal.SIGTERM)
    return what


def restart_redis(rig, random):
    rig.send(3)
    rig.store.shutdown(save=True)
    rig.redis.primary.kill()
    rig.send(2)
    time.sleep(random.uniform(0, 1))
    rig.redis.primary.start()


def fill_redis(rig, random):
    with rig.logging("maxmemory"):
        rig.send(random.randint(0, 3))
        rig.store.config_set("maxmemory", 1)
        rig.send(2)
    rig.store.config_set("maxmemory", 0)


def start_without_redis(rig, random):
    for pid in list(rig.workers):
        rig.end_worker(pid, signal.SIGTERM)
    rig.store.shutdown(save=True)
    rig.redis.primary.kill()
    with rig.logging("cannot reach Redis"):
        rig.start_worker()
        rig.send(2)
    rig.redis.primary.start()


@contextlib.contextmanager
def failing_over(rig, random, replica, point):
    """A replica that is `behind` lacks readings which are committed, so only a rebuild can bring them back."""
    replica, point = replica or random.choice(["in step", "behind"]), point or some_moment(random)
    rig.redis.await_replica()
    if replica == "behind":
        rig.redis.cut_off_replica()
        rig.send(random.randint(1, 3))
        rig.catch_up()
        assert readings_in(rig, rig.redis.replica_store) != readings_in(rig, rig.store)
    with rebuilding(rig, random, point):
        if replica == "in step":
            rig.redis.await_replica()
        yield f"{point}, {replica}"


def readings_in(rig, store):
    return [tally.of(stored_parts(store, rig.prefix, meter)) for meter in feed.METERS]


def kill_primary(rig, random, replica=None, point=None):
    """The workers catch up without it. It comes back as a primary with old data or none, for Sentinel to demote."""
    with failing_over(rig, random, replica, point) as chosen:
        rig.redis.kill_primary()
    rig.redis.replica.start()
    rig.redis.await_demotion()
    return chosen


def demote_primary(rig, random, replica=None, point=None):
    """It stays up, and is made read-only at once under the workers' connections."""
    with failing_over(rig, random, replica, point) as chosen:
        rig.redis.promote_replica()
        rig.redis.follow()
        rig.redis.await_demotion()
    return chosen


def split_primaries(rig, random, replica=None, point=None):
    """Readings come while both servers take writes. Sentinel then demotes the former primary, whose writes are lost."""
    with failing_over(rig, random, replica, point) as chosen:
        rig.redis.promote_replica()
        rig.send(2)
    rig.redis.await_demotion()
    return chosen


def leader_of(rig, random, role):
    """The id of the group's coordinator, or of the leader of one of a topic's partitions."""
    if role == "coordinator":
        return rig.wait(lambda: brokers.coordinator(rig.addresses[0], rig.prefix), "the group's coordinator")
    [view] = rig.wait(lambda: list(brokers.views(rig.addresses[:1])), "the leaders")
    return random.choice(brokers.leaders(view, f"{rig.prefix}.{role}"))


def lose_broker(rig, random, how, role, point):
    """The broker goes under load, or while a worker is held at the point. The workers have to catch up without it."""
    role, point = role or random.choice(ROLES), point or random.choice([*POINTS, *["under load"] * 5])
    rig.await_replicas()
    broker = rig.kafka.brokers[leader_of(rig, random, role)]
    others = [address for address in rig.addresses if address != broker.address]
    held = rig.send(12) if point == "under load" else rig.trip(point, signal.SIGSTOP, load(rig, random))
    getattr(broker, how)()
    if held:
        os.kill(held, signal.SIGCONT)
    rig.await_brokers(lambda view: brokers.is_led_without(view, broker.id), "new leaders", others)
    rig.renew_clients(others)
    rig.send(3)
    rig.settle()
    rig.await_brokers(lambda view: broker.id not in view.brokers, "the broker to be still away", others)
    broker.thaw()
    broker.launch()
    return f"{point}, {role}"


def kill_leader(rig, random, role=None, point=None):
    return lose_broker(rig, random, "kill", role, point)


def stop_leader(rig, random, role=None, point=None):
    """It hands its partitions over before it goes."""
    return lose_broker(rig, random, "stop", role, point)


def freeze_leader(rig, random, role=None, point=None):
    """Its connections stay open and nothing answers on them, as when a machine hangs or the network is cut."""
    return lose_broker(rig, random, "freeze", role, point)


def restart_kafka(rig, random, how=None):
    """One worker lives through it, and another is started while Kafka is down."""
    how = how or random.choice(["kill", "stop"])
    rig.await_replicas()
    rig.send(8)
    getattr(rig.kafka, how)()
    rig.end_worker(rig.workers[-1], signal.SIGKILL)
    rig.start_worker()
    rig.kafka.start()
    rig.renew_clients()
    return how


def add_partition(rig, random):
    rig.await_replicas()
    rig.send(3)
    rig.admin.create_partitions([NewPartitions(rig.topic, rig.partitions + 1)])[rig.topic].result()
    rig.send(3)
    rig.partitions += 1
    rig.await_brokers(lambda view: len(brokers.leaders(view, rig.topic)) == rig.partitions, "the new partition")
    rig.renew_clients()
    rig.settle()


def recreate_topic(rig, random):
    """The states go on without the old topic. They are then imported, as an operator would, for later rebuilds."""
    rig.await_replicas()
    rig.recreated_at = min(rig.recreated_at, time.time())
    with rig.logging("was recreated"):
        rig.admin.delete_topics([rig.topic])[rig.topic].result()
        rig.await_brokers(lambda view: rig.topic not in view.topics, "the topic to be gone")
        rig.admin.create_topics([NewTopic(rig.topic, KEY_PARTITIONS, config=READINGS_CONFIG)])[rig.topic].result()
        rig.await_brokers(lambda view: rig.topic in view.topics, "the new topic")
        rig.partitions = KEY_PARTITIONS
        rig.renew_clients()
        rig.send(3)
    rig.settle()
    for meter in feed.METERS:
        parts = stored_parts(rig.store, rig.prefix, meter)
        rig.command(commands.new_command("import", meter, commands.pack(parts)))


# Each kind's share of the default 200 faults. The ones that take longest come up least.
WEIGHTS = {
    kill: 38,
    kill_in_mid_load: 9,
    join_and_leave: 12,
    pause: 20,
    empty_redis: 12,
    expire_readings: 5,
    harm_in_mid_sweep: 4,
    kill_in_mid_restore: 3,
    kill_in_mid_rebuild: 5,
    restore_old_snapshot: 13,
    lose_meters: 12,
    corrupt_state: 10,
    restart_redis: 8,
    fill_redis: 6,
    start_without_redis: 3,
    kill_primary: 7,
    demote_primary: 7,
    split_primaries: 5,
    kill_leader: 5,
    stop_leader: 4,
    freeze_leader: 4,
    restart_kafka: 2,
    add_partition: 3,
    recreate_topic: 3,
}


def draw(random, kinds, count):
    """The faults in a random order. Each kind has its share by weight, to within one, whatever the seed."""
    deck = [kind for kind in kinds for _ in range(WEIGHTS[kind])]
    start = random.random()
    drawn = [deck[int((start + number) * len(deck) / count)] for number in range(count)]
    random.shuffle(drawn)
    return drawn


def inflict(rig, random, fault, *choices):
    """Returns what the fault chose, once the workers have got through further readings."""
    chosen = fault(rig, random, *choices)
    rig.send(1)
    rig.settle()
    return chosen
