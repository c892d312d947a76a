"""Tell a log that has lost records from one that a former leader serves.

A broker that wakes from a freeze takes itself for the leader of its old partitions until it hears from the controller.
Meanwhile it tells a new client so, and serves it a log that lacks all that has been written since.
"""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from typing import TypeVar

import msgspec
from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient, ClusterMetadata  # type: ignore[attr-defined]

from stream_app.config.service import ServiceSettings
from stream_app.worker.kafka.access import client_config
from stream_app.worker.kafka.direct import CheckTopics, Reader
from stream_app.worker.kafka.threaded_consumer import ANSWER_SECONDS

RETRY_SECONDS = 0.2

Losses = TypeVar("Losses")


async def confirmed_losses(
    service: ServiceSettings, topic: str, check_topics: CheckTopics, find: Callable[[Reader], Awaitable[Losses]]
) -> Losses:
    """What `find` says that a topic has lost. If that is anything, it looks again once the brokers agree."""
    async with Reader(service, topic, check_topics, with_uncommitted=True) as reader:
        if not (losses := await find(reader)):
            return losses
    # With a new client, since one that knew the brokers before they were set back would not believe them.
    agreeing = await _with_agreeing_brokers(service, topic)
    async with Reader(agreeing, topic, check_topics, with_uncommitted=True) as reader:
        return await find(reader)


async def _with_agreeing_brokers(service: ServiceSettings, topic: str) -> ServiceSettings:
    """Wait until all brokers that answer name the same leaders for a topic. Returns settings that name only those."""
    while True:
        views = await _views(service, {address.strip() for address in str(service.kafka).split(",")})
        listed = {f"{broker.host}:{broker.port}" for view in views.values() for broker in view.brokers.values()}
        views |= await _views(service, listed - views.keys())
        if len({_leaders(view, topic) for view in views.values()}) == 1:
            return msgspec.structs.replace(service, kafka=",".join(views))
        await asyncio.sleep(RETRY_SECONDS)


async def _views(service: ServiceSettings, addresses: set[str]) -> dict[str, ClusterMetadata]:
    """What each of these brokers says of the cluster, if it answers."""
    views = await asyncio.gather(*(asyncio.to_thread(_view, service, address) for address in addresses))
    return {address: view for address, view in zip(addresses, views, strict=True) if view}


def _view(service: ServiceSettings, address: str) -> ClusterMetadata | None:
    """A new client's first question goes to the broker that it was given."""
    with contextlib.suppress(KafkaException):
        return AdminClient(client_config(service) | {"bootstrap.servers": address}).list_topics(timeout=ANSWER_SECONDS)
    return None


def _leaders(view: ClusterMetadata, topic: str) -> tuple[tuple[int, int], ...]:
    partitions = view.topics[topic].partitions if topic in view.topics else {}
    return tuple(sorted((number, partition.leader) for number, partition in partitions.items()))
