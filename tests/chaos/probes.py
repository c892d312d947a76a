"""What the harness puts into a worker's process: the tally, tripwires between the steps, and deliberate mistakes."""

import asyncio
import contextlib
import os
import signal

import msgspec
from faust.transport.consumer import Consumer

from stream_app.meter import step
from stream_app.meter.meter import Meter
from stream_app.worker.agent import batch, meter_run
from stream_app.worker.kafka.rebuild import Replay
from stream_app.worker.kafka.restore import Restore
from stream_app.worker.kafka.snapshot_topic import SEAL_KEY
from stream_app.worker.kafka.snapshotter import Snapshotter
from stream_app.worker.kafka.transport import KafkaTransport
from stream_app.worker.store import weather
from stream_app.worker.store.states import StateStore
from tests.chaos import tally


def keep_tally():
    """The tally is one more part of each state. It is named as needed next, so that every load brings it."""
    take, dump, restore = step.take, Meter.dump, Meter.restore

    def counted(meter, reading, *rest):
        meter.tally = tally.added(getattr(meter, "tally", tally.EMPTY), reading)
        return take(meter, reading, *rest)

    def with_tally(meter):
        dumped = dump(meter)
        parts = {**dumped.parts, tally.PART: msgspec.msgpack.encode(getattr(meter, "tally", tally.EMPTY))}
        return dumped._replace(parts=parts, needed_next=[*dumped.needed_next, tally.PART])

    def restored(name, settings, stored, *rest, **options):
        meter = restore(name, settings, stored, *rest, **options)
        meter.tally = tally.of(stored)
        return meter

    step.take = meter_run.take = counted
    Meter.dump, Meter.restore = with_tally, restored


def shorten_weather_lease():
    """A worker that is killed while it reads the weather holds up the others for this long, as it does its session."""
    assert weather.LEASE_SECONDS > 1
    weather.LEASE_SECONDS = 1


def lay_tripwires(directory):
    """The first worker to pass a point whose file exists takes the file, and sends itself the signal named in it."""
    load, step_meters, send, save = StateStore.load, batch.step_meters, KafkaTransport.send, StateStore.save
    acknowledge, read, write, restore = KafkaTransport.acknowledge, Replay.read, Snapshotter._write, Restore._save

    def passing(point):
        with contextlib.suppress(FileNotFoundError):
            taken = (directory / point).rename(directory / f"tripped-{os.getpid()}")
            os.kill(os.getpid(), signal.Signals[taken.read_text()])

    async def loading(store, meters):
        passing("routed")
        states = await load(store, meters)
        passing("loaded")
        return states

    def stepping_(*arguments):
        passing("validated")
        outcomes = step_meters(*arguments)
        passing("stepped")
        return outcomes

    async def sending(transport, messages):
        await send(transport, messages)
        if messages:
            passing("forwarding" if messages[0].kind == "readings" else "publishing")

    async def saving(store, updates, *rest):
        passing("published")
        if (directory / "writing").exists():
            await save(store, dict(list(updates.items())[:1]))
            passing("writing")
        conflicts = await save(store, updates, *rest)
        passing("written")
        return conflicts

    async def acknowledging(transport, stream, batch):
        passing("checkpointed")
        await acknowledge(transport, stream, batch)
        passing("acknowledged")

    async def replaying(replay):
        records = await read(replay)
        if records:
            passing("replaying")
        return records

    async def snapshotting(snapshotter, partition, records):
        if records:
            passing("sealing" if records[0].key == SEAL_KEY else "snapshotting")
        return await write(snapshotter, partition, records)

    async def restoring(restorer, snapshots):
        saved = await restore(restorer, snapshots)
        if saved:
            passing("restoring")
        return saved

    Snapshotter._write, Restore._save = snapshotting, restoring
    StateStore.load, batch.step_meters, KafkaTransport.send, StateStore.save = loading, stepping_, sending, saving
    KafkaTransport.acknowledge, Replay.read = acknowledging, replaying


def write_before_publishing():
    send, save, held = KafkaTransport.send, StateStore.save, []

    async def holding(transport, messages):
        held.extend((transport, message) for message in messages if message.kind != "readings")
        await send(transport, [message for message in messages if message.kind == "readings"])

    async def saving(*arguments):
        conflicts = await save(*arguments)
        if held:
            transport, messages = held[0][0], [message for _, message in held]
            held.clear()
            await send(transport, messages)
            await transport.flush()
        return conflicts

    KafkaTransport.send, StateStore.save = holding, saving


def acknowledge_before_loading():
    apply, process, in_hand = batch.Agent._apply, batch.Agent._process, []

    async def processing(worker, stream, records):
        in_hand[:] = records
        await process(worker, stream, records)

    async def applying(worker, *arguments):
        for record in in_hand:
            record.handle.ack()
        await worker.transport.app.consumer.force_commit()
        await apply(worker, *arguments)

    batch.Agent._apply, batch.Agent._process = applying, processing


def overlook_redelivery():
    meter_run._is_applied = lambda origin, applied: False


def seek_slowly():
    """No mistake of ours: it widens the moment in a rebalance in which Faust drops what has been fetched."""
    seek = Consumer.perform_seek

    async def slowly(consumer):
        await asyncio.sleep(0.8)
        await seek(consumer)

    Consumer.perform_seek = slowly


MISTAKES = {
    each.__name__: each
    for each in (write_before_publishing, acknowledge_before_loading, overlook_redelivery, seek_slowly)
}
