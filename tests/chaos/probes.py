"""What the harness puts into a worker's process: the tally, tripwires between the steps, and deliberate mistakes."""

import contextlib
import os
import signal

import msgspec

from stream_app.meter import step
from stream_app.meter.meter import Meter
from stream_app.worker import agent
from stream_app.worker.batch import stepping
from stream_app.worker.kafka.link import KafkaLink
from stream_app.worker.kafka.replay import Replay
from stream_app.worker.store.meters import Store
from tests.chaos import tally


def keep_tally():
    take, parts, restore = step.take, Meter.borrow_parts, Meter.restore

    def counted(meter, reading, *rest):
        meter.tally = tally.added(getattr(meter, "tally", tally.EMPTY), reading)
        return take(meter, reading, *rest)

    def with_tally(meter):
        return parts(meter) | {tally.PART: msgspec.msgpack.encode(getattr(meter, "tally", tally.EMPTY))}

    def restored(name, settings, stored, *spare):
        meter = restore(name, settings, stored, *spare)
        meter.tally = tally.of(stored)
        return meter

    step.take = stepping.take = counted
    Meter.borrow_parts, Meter.restore = with_tally, restored


def lay_tripwires(directory):
    """The first worker to pass a point whose file exists takes the file, and sends itself the signal named in it."""
    load, advance, send, save = Store.load, agent.advance, KafkaLink.send, Store.save
    acknowledge, read = KafkaLink.acknowledge, Replay.read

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
        yield from advance(*arguments)
        passing("stepped")

    async def sending(link, messages):
        await send(link, messages)
        if messages:
            passing("forwarding" if messages[0].kind == "readings" else "publishing")

    async def saving(store, states, *rest):
        passing("published")
        if (directory / "writing").exists():
            await save(store, dict(list(states.items())[:1]))
            passing("writing")
        overtaken = await save(store, states, *rest)
        passing("written")
        return overtaken

    async def acknowledging(link, stream, batch):
        passing("recorded")
        await acknowledge(link, stream, batch)
        passing("acknowledged")

    async def replaying(replay):
        records = await read(replay)
        if records:
            passing("replaying")
        return records

    Store.load, agent.advance, KafkaLink.send, Store.save = loading, stepping_, sending, saving
    KafkaLink.acknowledge, Replay.read = acknowledging, replaying


def write_before_publishing():
    send, save, held = KafkaLink.send, Store.save, []

    async def holding(link, messages):
        held.extend((link, message) for message in messages if message.kind != "readings")
        await send(link, [message for message in messages if message.kind == "readings"])

    async def saving(*arguments):
        overtaken = await save(*arguments)
        if held:
            link, messages = held[0][0], [message for _, message in held]
            held.clear()
            await send(link, messages)
            await link.flush()
        return overtaken

    KafkaLink.send, Store.save = holding, saving


def acknowledge_before_loading():
    apply, take, in_hand = agent.Agent.apply, agent.Agent._take, []

    async def taking(worker, batch):
        in_hand[:] = batch
        await take(worker, batch)

    async def applying(worker, *arguments):
        for record in in_hand:
            record.handle.ack()
        await worker.link.app.consumer.force_commit()
        await apply(worker, *arguments)

    agent.Agent.apply, agent.Agent._take = applying, taking


def overlook_redelivery():
    stepping._mark = lambda marks, origin: True


MISTAKES = {each.__name__: each for each in (write_before_publishing, acknowledge_before_loading, overlook_redelivery)}
