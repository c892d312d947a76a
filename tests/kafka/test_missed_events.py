"""Many readers resuming their event streams at once."""

import contextlib

from stream_app.config.service import ServiceSettings
from stream_app.messages.events import MISSED_SLICE_BYTES
from stream_app.worker.kafka import subscriber
from stream_app.worker.kafka.topics import ensure_topics
from tests.kafka.cluster import PARTITIONS
from tests.web.serving import in_loop, until


@in_loop
async def test_readers_share_one_consumer_and_those_that_stop_hold_up_nobody(cluster, monkeypatch):
    service = ServiceSettings(kafka=cluster.kafka, prefix=cluster.prefix, partitions=PARTITIONS)
    ensure_topics(service)
    opened, consumer = [], subscriber.Consumer
    monkeypatch.setattr(subscriber, "Consumer", lambda config: opened.append(config) or consumer(config))
    sent = [(b"%d" % number).ljust(40_000) for number in range(45)]
    sent[20] = sent[20].ljust(4 * MISSED_SLICE_BYTES)
    events, live = subscriber.EventConsumer(service), []
    async with events.follow(lambda kind, meter, message: live.append(message)), contextlib.AsyncExitStack() as stack:
        start = events.cursor()
        for partition in range(PARTITIONS):
            cluster.send(partition, *sent[partition::PARTITIONS], topic="alerts", key=b"m")
        await until(lambda: len(live) == len(sent))
        stop = events.cursor()
        cluster.send(0, b"later", topic="alerts", key=b"m")
        readers = [await stack.enter_async_context(contextlib.aclosing(events.between(start, stop))) for _ in range(6)]
        slices = [[await anext(reader)] for reader in readers]
        # Two go on by turns, while the others have stopped.
        while any(more := [await anext(reader, []) for reader in readers[:2]]):
            slices[0].append(more[0])
            slices[1].append(more[1])
        rest = [each async for each in events.between(slices[2][0][-1].cursor, stop)]
    await events.close()
    for own in (slices[0], slices[1], slices[2] + rest):
        assert sorted(event.message for each in own for event in each) == sorted(sent)
        assert all(sum(len(event.message) for event in each[:-1]) < MISSED_SLICE_BYTES for each in own)
    assert len(opened) == 2
