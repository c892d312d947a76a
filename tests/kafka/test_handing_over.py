"""A worker that is stopped, or loses its partitions, with work in hand: as in a rolling update."""

import asyncio

import msgspec
from faust.transport.consumer import Consumer
from faust.types import TP

from stream_app.config.settings import Settings
from stream_app.worker.agent import session
from stream_app.worker.agent.background import Background
from stream_app.worker.agent.batch import Agent
from stream_app.worker.agent.long_jobs import WORK_IN_BATCH
from stream_app.worker.kafka import transport
from stream_app.worker.records import key_partition
from stream_app.worker.service import open_worker
from tests.kafka.cluster import PARTITIONS
from tests.running import PATIENCE_SECONDS, eventually
from tests.worker.series import series

METER = "m"


def test_a_worker_that_is_stopping_as_another_joins_commits_its_batch(cluster, settings, monkeypatch, caplog):
    has_batch, may_commit, commit = asyncio.Event(), asyncio.Event(), Agent.commit_applied

    async def commit_when_allowed(agent):
        has_batch.set()
        await may_commit.wait()
        await commit(agent)

    async def update():
        async with open_worker(settings) as old:
            await old.ready.wait()
            app = old.session._transport.app
            await asyncio.to_thread(cluster.send, key_partition(METER, PARTITIONS), *series(METER, range(1)))
            await has_batch.wait()
            stopping = asyncio.create_task(old.stop())
            async with open_worker(settings) as new:
                await asyncio.to_thread(eventually, lambda: app.rebalancing, "the rebalance")
                # Time for the new worker to be given partitions, if the old one let go of them.
                await asyncio.sleep(1)
                assert not new.session._transport.assignment().partitions
                may_commit.set()
                await stopping
                assert sum(await asyncio.to_thread(cluster.committed)) == 1

    monkeypatch.setattr(Agent, "commit_applied", commit_when_allowed)
    asyncio.run(update())
    assert "without a last commit" not in caplog.text
    assert len(cluster.records("forecasts.next-hour")) == 1


def test_a_stop_does_not_wait_for_a_long_job_and_commits_none_of_it(cluster, settings, monkeypatch):
    has_job = asyncio.Event()

    async def never_finish(*_):
        has_job.set()
        await asyncio.Future()

    async def stop_in_mid_job():
        async with open_worker(settings) as worker:
            history = series(METER, range(10 * WORK_IN_BATCH), history=True)
            await asyncio.to_thread(cluster.send, key_partition(METER, PARTITIONS), history)
            await has_job.wait()
            stopping = asyncio.create_task(worker.stop())
            await asyncio.to_thread(eventually, stopping.done, "the stop")

    monkeypatch.setattr(session, "FINISH_SECONDS", 2 * PATIENCE_SECONDS)
    monkeypatch.setattr(Background, "_take_round", never_finish)
    asyncio.run(stop_in_mid_job())
    assert cluster.committed() == [0] * PARTITIONS


async def send_and_settle(cluster):
    await asyncio.to_thread(cluster.send, key_partition(METER, PARTITIONS), *series(METER, range(3)))
    await asyncio.to_thread(cluster.settle)


def test_no_record_flows_before_the_seek_when_one_rebalance_follows_another(cluster, settings, monkeypatch):
    is_seeking, is_revoked, seek, were_flowing = asyncio.Event(), asyncio.Event(), Consumer.perform_seek, []

    async def seek_until_revoked(consumer):
        were_flowing.append(consumer.app.flow_control.is_active())
        await seek(consumer)
        is_seeking.set()
        await is_revoked.wait()

    async def revoke_slowly(_, app, revoked, **__):
        if revoked:
            is_revoked.set()
            await asyncio.sleep(0.2)

    async def join_one_after_the_other():
        async with open_worker(settings) as first:
            await is_seeking.wait()
            async with open_worker(settings) as second:
                await asyncio.gather(first.ready.wait(), second.ready.wait())
                await send_and_settle(cluster)

    monkeypatch.setattr(Consumer, "perform_seek", seek_until_revoked)
    monkeypatch.setattr(transport.KafkaTransport, "_finish_publishing", revoke_slowly)
    asyncio.run(join_one_after_the_other())
    assert were_flowing[:3] == [False] * 3
    assert len(cluster.records("forecasts.next-hour")) == 3


def test_a_seek_that_outlasts_the_brokers_timeout_is_waited_for(cluster, settings, monkeypatch):
    seek, timeout = Consumer.perform_seek, 3
    settings = Settings(msgspec.structs.replace(settings.service, session_seconds=2), settings.meter)

    async def seek_slowly(consumer):
        await asyncio.sleep(timeout + 0.2)
        await seek(consumer)

    async def start():
        async with open_worker(settings) as worker:
            await asyncio.to_thread(eventually, worker.ready.is_set, "the worker")
            await send_and_settle(cluster)

    monkeypatch.setattr(Consumer, "perform_seek", seek_slowly)
    monkeypatch.setattr(transport, "silence_seconds", lambda _: timeout)
    asyncio.run(start())
    assert len(cluster.records("forecasts.next-hour")) == 3


def test_a_commit_for_a_partition_that_has_been_revoked_is_dropped(cluster, settings):
    async def commit_late():
        async with open_worker(settings) as worker:
            await worker.ready.wait()
            app = worker.session._transport.app
            assert not await app.consumer._commit({TP(cluster.readings, PARTITIONS): 5})
            assert app.crash_reason is None

    asyncio.run(commit_late())
