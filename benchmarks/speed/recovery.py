"""A rebuild of a thousand `full` meters from an empty Redis, after their old readings have expired.

It is worse than the worst moment: every partition's snapshots are a whole period old, where staggered sweeps make it
half on average. The sweep before is still on the topic too, as it is until compaction gets to it.
"""

import itertools
import time
from collections.abc import Iterator
from pathlib import Path

import msgspec
from confluent_kafka import TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec  # type: ignore[attr-defined]

from benchmarks.speed import fleet
from benchmarks.speed.rig import Deployment, Servers, peak_megabytes, wait_until
from benchmarks.speed.rows import Row
from stream_app.config.service import ServiceSettings

METERS = 1000
AGES = {"a month": 30 * 24, "two years": 2 * 365 * 24}
PERIOD_HOURS = round(ServiceSettings().snapshot_hours)
TARGET_SECONDS = 120
# Or else a sweep might fall due by the clock, and shorten the replay.
NO_TIMED_SWEEPS = ("--snapshot-hours", "87600")


def measure(suite: Path, servers: Servers) -> Iterator[Row]:
    for age, hours in AGES.items():
        originals = fleet.originals(suite, "full", hours, PERIOD_HOURS)
        with Deployment(servers, fleet.configuration(originals)) as site:
            sweep_seconds = _live_for_a_period(site, originals)
            calm, snapshot_bytes = _versions(site), site.bytes_in(site.topics.snapshots) / 2 / METERS
            published = site.messages_in(site.topics.next_hour)
            site.empty_redis()

            began, worker = time.perf_counter(), site.worker(*NO_TIMED_SWEEPS)
            with worker:
                sent = site.messages_in(site.topics.readings)
                wait_until(lambda sent=sent, site=site: site.stored_messages() >= sent)  # type: ignore[misc]
                seconds, megabytes = time.perf_counter() - began, peak_megabytes(worker)
            if _versions(site) != calm or site.messages_in(site.topics.next_hour) != published:
                raise RuntimeError(f"the rebuild of meters {age} old differs from the calm run:\n{worker.stderr}")
        work = f"Rebuild of {METERS:,} full meters, {age} old, with {PERIOD_HOURS} hours to replay"
        measured = f"{seconds:.0f} s from the worker's start, {megabytes:,.0f} MB"
        yield Row(work, measured, f"{TARGET_SECONDS} s", seconds <= TARGET_SECONDS)
        yield Row("A sweep of them", f"{sweep_seconds:.0f} s, {snapshot_bytes / 1000:,.0f} kB a meter", "", None)


def _live_for_a_period(site: Deployment, originals: list[fleet.Original]) -> float:
    """Sweep the fleet twice, expire its readings, and give it a period's more. Returns the second sweep's seconds."""
    firsts = fleet.store_copies(site.redis, site.prefix, originals, METERS)
    site.send(firsts)
    with site.worker(*NO_TIMED_SWEEPS):
        wait_until(lambda: site.stored_messages() >= METERS)
        site.await_sweeps()
        began = time.perf_counter()
        site.redis.delete(f"{site.prefix}:snapshots")
        site.await_sweeps()
        seconds = time.perf_counter() - began
    _expire_readings(site)
    for hour in range(PERIOD_HOURS):
        pairs = zip(itertools.cycle(originals), firsts)
        site.send(msgspec.structs.replace(original.later[hour], meter=first.meter) for original, first in pairs)
    swept = site.messages_in(site.topics.snapshots)
    with site.worker(*NO_TIMED_SWEEPS):
        wait_until(lambda: site.stored_messages() >= METERS * (1 + PERIOD_HOURS))
    if site.messages_in(site.topics.snapshots) != swept:
        raise RuntimeError("snapshots were taken meanwhile, so less than a period would be replayed")
    return seconds


def _expire_readings(site: Deployment) -> None:
    admin = AdminClient(site.client_config)
    partitions = [TopicPartition(site.topics.readings, number) for number in range(site.partitions)]
    ends = admin.list_offsets(dict.fromkeys(partitions, OffsetSpec.latest()))  # type: ignore[no-untyped-call]
    expired = [TopicPartition(each.topic, each.partition, end.result().offset) for each, end in ends.items()]
    for deletion in admin.delete_records(expired).values():
        deletion.result()


def _versions(site: Deployment) -> dict[bytes, object]:
    """A state's version is the checksum of all of it, the latest forecast included."""
    meters = site.redis.zrange(f"{site.prefix}:meters", 0, -1)
    return {meter: site.redis.hget(f"{site.prefix}:meter:{meter.decode()}", "version") for meter in meters}
