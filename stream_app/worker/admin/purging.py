"""Delete the readings that have been applied, for an erasure that cannot wait for the topic's retention.

Kafka cannot delete one meter's records, only all before an offset. So every meter first gets a snapshot beyond it.
"""

import asyncio
import time

from confluent_kafka import KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient

from stream_app.config.service import ServiceSettings
from stream_app.errors import LoadstreamError
from stream_app.worker.kafka.access import client_config
from stream_app.worker.kafka.layout import agree_on_partitioning
from stream_app.worker.kafka.offsets import GroupOffsets
from stream_app.worker.kafka.topics import Topics, describe_topic
from stream_app.worker.store.snapshot_schedule import SnapshotSchedule
from stream_app.worker.store.states import StateStore

POLL_SECONDS = 0.2
AGAIN = "so no reading was deleted; see the workers' log, and run the command again"


async def purge_readings(service: ServiceSettings, store: StateStore, patience_seconds: float) -> None:
    """Raises if the workers get no further for `patience_seconds`."""
    topic, admin = Topics(service.prefix).readings, AdminClient(client_config(service))
    layout = await asyncio.to_thread(describe_topic, admin, topic)
    key_partitions = (await asyncio.to_thread(agree_on_partitioning, service, layout)).key_partitions
    ends = await _applied_offsets(service, range(layout.partitions), patience_seconds)
    swept = {number: ends[number] for number in range(key_partitions)}
    await _await_sweeps(SnapshotSchedule(store.redis, service.prefix), layout.id, swept, patience_seconds)
    try:
        for deletion in admin.delete_records([TopicPartition(topic, *each) for each in ends.items()]).values():
            await asyncio.wrap_future(deletion)
    except KafkaException as error:
        cure = "grant the right `Delete` on it, and run the command again"
        raise LoadstreamError(f"cannot delete from topic {topic} ({error.args[0].str()}); {cure}") from None


async def _applied_offsets(service: ServiceSettings, partitions: range, patience_seconds: float) -> dict[int, int]:
    """The committed offsets, once they cover all that the topic holds now, and the forwards of that."""
    offsets = GroupOffsets(service)
    try:
        async with asyncio.timeout(patience_seconds):
            await offsets.await_commits(partitions)
            await offsets.await_commits(partitions)
            return await offsets.committed(partitions)
    except TimeoutError:
        raise LoadstreamError(f"the workers have not caught up, {AGAIN}") from None
    finally:
        offsets.close()


async def _await_sweeps(schedule: SnapshotSchedule, topic_id: str, ends: dict[int, int], patience: float) -> None:
    """Ask for a sweep of each partition, and return once each has had one beyond its end."""
    for number in ends:
        await schedule.ask_for_sweep(number)
    waiting, before, deadline = dict(ends), None, 0.0
    while waiting:
        await asyncio.sleep(POLL_SECONDS)
        statuses = await schedule.statuses(waiting)
        for number, status in statuses.items():
            if status.done and status.done.topics.startswith(topic_id) and status.done.offset >= waiting[number]:
                del waiting[number]
            elif status.done:
                await schedule.ask_for_sweep(number)
        progress = {number: status.begun for number, status in statuses.items()}
        if progress != before:
            before, deadline = progress, time.monotonic() + patience
        elif time.monotonic() > deadline:
            raise LoadstreamError(f"the workers take no snapshots, {AGAIN}")
