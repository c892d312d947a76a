"""A client that has lost the brokers is told apart from brokers that are away, and is replaced."""

import asyncio
import socket

import pytest
from confluent_kafka.admin import AdminClient

from stream_app.config.service import ServiceSettings
from stream_app.config.settings import Settings
from stream_app.worker.kafka import transport
from stream_app.worker.kafka.topics import ensure_topics, has_lost_brokers
from stream_app.worker.service import open_worker


@pytest.fixture
def nowhere():
    """An address at which nothing listens."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{reserved.getsockname()[1]}"


def client_of(address):
    return AdminClient({"bootstrap.servers": address, "log_level": 0})


def test_a_client_is_not_lost_if_it_is_answered_or_if_none_is(cluster, nowhere):
    service = ServiceSettings(kafka=cluster.kafka, prefix=cluster.prefix, partitions=1)
    ensure_topics(service)
    assert not has_lost_brokers(client_of(cluster.kafka), service, 10)
    assert not has_lost_brokers(client_of(nowhere), ServiceSettings(kafka=nowhere), 0.2)


def test_a_worker_whose_client_is_lost_connects_afresh_long_before_it_counts_as_stalled(
    cluster, nowhere, monkeypatch, caplog
):
    service = ServiceSettings(kafka=cluster.kafka, redis=cluster.redis_url, prefix=cluster.prefix, partitions=1)
    monkeypatch.setattr(transport, "ANSWER_SECONDS", 1)

    async def lose_the_brokers():
        async with open_worker(Settings(service)) as worker, asyncio.timeout(service.stall_seconds / 3):
            await worker.ready.wait()
            lost = worker.session
            lost._transport._admin = client_of(nowhere)
            while worker.session is lost:  # noqa: ASYNC110
                await asyncio.sleep(0.05)
            await worker.ready.wait()

    asyncio.run(lose_the_brokers())
    assert "the worker's client has not found it again" in caplog.text
