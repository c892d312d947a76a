"""What a worker tells about itself: its gauges to Prometheus, and its settings to the other workers."""

import asyncio
import contextlib
import logging
import os
import socket
import time
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

import msgspec
import prometheus_client
from prometheus_client import CollectorRegistry, Gauge
from redis.asyncio import Redis
from redis.exceptions import RedisError
from xxhash import xxh3_64_hexdigest

from stream_app.config.settings import Settings
from stream_app.errors import LoadstreamError
from stream_app.worker import metrics
from stream_app.worker.health import Health
from stream_app.worker.store.fleet import FleetCache
from stream_app.worker.store.server_check import check_writable
from stream_app.worker.store.states import StateStore

log = logging.getLogger(__name__)

ANSWER_SECONDS = 3
# A scrape does not make every worker hold a row for each meter of a fleet larger than this.
MOST_COUNTED_METERS = 100_000

HEARTBEAT_SECONDS = 5
GONE_SECONDS = 30
LEAVE_SECONDS = 1
# Beside every meter setting, these change what becomes of a reading.
SHARED = ("meter_tag", "load_field", "temperature_field", "quality_field", "good_quality", "weather_days", "max_meters")


class WorkerMonitor:
    """Answers Prometheus's scrapes. `lag` gives None while the worker is not consuming."""

    def __init__(
        self, store: StateStore, fleet: FleetCache, health: Health, lag: Callable[[], Awaitable[int | None]]
    ) -> None:
        self._store, self._fleet, self._health, self._lag = store, fleet, health, lag
        prometheus_client.disable_created_metrics()  # type: ignore[no-untyped-call]
        metrics.time_refits()

    def note_rejected(self, what: str, count: int) -> None:
        """Count what HTTP turned away before the agent saw it."""
        metrics.REJECTIONS.labels(what).inc(count)

    async def scrape(self) -> bytes:
        """Gauges that Kafka or the store does not answer for in time are left out."""
        gauges = CollectorRegistry()
        jobs = self._gauge_lag(gauges), self._gauge_fleet(gauges), self._gauge_store(gauges)
        await asyncio.gather(*map(_if_prompt, jobs))
        _gauge(gauges, "stalled_seconds", "Time since the worker last progressed.").set(self._health.stalled_seconds())
        _gauge(gauges, "rebuilding", "1 while states are rebuilt from the topics.").set(bool(self._health.rebuilding))
        return prometheus_client.generate_latest(metrics.REGISTRY) + prometheus_client.generate_latest(gauges)

    async def _gauge_lag(self, gauges: CollectorRegistry) -> None:
        if (lag := await self._lag()) is not None:
            _gauge(gauges, "lag_messages", "Messages of readings that this worker has yet to finish.").set(lag)

    async def _gauge_store(self, gauges: CollectorRegistry) -> None:
        gauge = _gauge(gauges, "store_writable", "1 if the store takes writes, and 0 if it is away or refuses them.")
        await check_writable(self._store.redis, self._store.keys.index)
        gauge.set(1)

    async def _gauge_fleet(self, gauges: CollectorRegistry) -> None:
        size = await self._store.meter_count()
        _gauge(gauges, "meters", "Meters in the whole fleet.").set(size)
        if size <= MOST_COUNTED_METERS:
            counts = (await self._fleet.table()).counts
            gauge = _gauge(gauges, "meters_by_status", "The whole fleet's meters. Silent ones are stale.", "status")
            for status, count in msgspec.structs.asdict(counts).items():
                gauge.labels(status).set(count)


def _gauge(registry: CollectorRegistry, name: str, meaning: str, *labels: str) -> Gauge:
    return Gauge(name, meaning, labels, "loadstream", registry=registry)


async def _if_prompt(job: Awaitable[None]) -> None:
    with contextlib.suppress(TimeoutError, LoadstreamError):
        await asyncio.wait_for(job, ANSWER_SECONDS)


class _Heartbeat(NamedTuple):
    at: float
    digests: dict[str, str]


def digests_of(settings: Settings) -> dict[str, str]:
    """A checksum of each setting on which workers have to agree."""
    values = msgspec.structs.asdict(settings.meter) | {name: getattr(settings.service, name) for name in SHARED}
    values["meters"] = list(settings.overrides.items())
    values["groups"] = {name: group.members for name, group in settings.groups.items()}
    values |= {"archive": settings.service.has_archive, "alert_webhook": bool(settings.service.alert_webhook)}
    return {name: xxh3_64_hexdigest(msgspec.json.encode(value, order="sorted")) for name, value in values.items()}


async def compare_settings(redis: Redis, settings: Settings) -> None:
    """Share the settings through Redis for ever, and warn of each worker that has others.

    Disagreeing stops no worker, since it is how a change is rolled out.
    """
    key = f"{settings.service.prefix}:workers"
    name = f"{socket.gethostname()}/{os.getpid()}"
    ours = digests_of(settings)
    warned: set[bytes] = set()
    try:
        while True:
            with contextlib.suppress(RedisError, msgspec.DecodeError):
                await redis.hset(key, name, msgspec.json.encode(_Heartbeat(time.time(), ours)))
                heartbeats: Any = await redis.hgetall(key)
                warned &= set(heartbeats)
                for other, encoded in heartbeats.items():
                    at, theirs = msgspec.json.decode(encoded, type=_Heartbeat)
                    differing = sorted(
                        setting for setting in ours if theirs.get(setting, ours[setting]) != ours[setting]
                    )
                    if at < time.time() - GONE_SECONDS:
                        await redis.hdel(key, other)
                    elif differing and other not in warned:
                        warned.add(other)
                        cure = "give all workers the same settings, or forecasts will depend on who makes them"
                        log.warning("worker %s disagrees on %s; %s", other.decode(), ", ".join(differing), cure)
            await asyncio.sleep(HEARTBEAT_SECONDS)
    finally:
        with contextlib.suppress(RedisError, TimeoutError):
            async with asyncio.timeout(LEAVE_SECONDS):
                await redis.hdel(key, name)
