"""Answer a Prometheus scrape."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable

import msgspec
import prometheus_client
from prometheus_client import CollectorRegistry, Gauge

from stream_app.errors import LoadstreamError
from stream_app.worker.monitoring import instruments
from stream_app.worker.monitoring.health import Health
from stream_app.worker.store.census import Census
from stream_app.worker.store.meters import Store

ANSWER_SECONDS = 3
# A scrape does not make every worker hold a row for each meter of a fleet larger than this.
MOST_COUNTED_METERS = 100_000


class Monitor:
    """`lag` gives None while the worker is not consuming."""

    def __init__(self, store: Store, census: Census, health: Health, lag: Callable[[], Awaitable[int | None]]) -> None:
        self._store, self._census, self._health, self._lag = store, census, health, lag
        prometheus_client.disable_created_metrics()  # type: ignore[no-untyped-call]
        instruments.time_refits()

    def note_rejected(self, what: str, count: int) -> None:
        """Count what HTTP turned away before the agent saw it."""
        instruments.REJECTIONS.labels(what).inc(count)

    async def scrape(self) -> bytes:
        """Gauges that Kafka or the store does not answer for in time are left out."""
        now = CollectorRegistry()
        await asyncio.gather(_if_prompt(self._gauge_lag(now)), _if_prompt(self._gauge_fleet(now)))
        _gauge(now, "stalled_seconds", "Time since the worker last progressed.").set(self._health.stalled_seconds())
        _gauge(now, "rebuilding", "1 while states are rebuilt from the topics.").set(bool(self._health.rebuilding))
        return prometheus_client.generate_latest(instruments.REGISTRY) + prometheus_client.generate_latest(now)

    async def _gauge_lag(self, now: CollectorRegistry) -> None:
        if (lag := await self._lag()) is not None:
            _gauge(now, "lag_messages", "Messages of readings that this worker has yet to finish.").set(lag)

    async def _gauge_fleet(self, now: CollectorRegistry) -> None:
        size = await self._store.meter_count()
        _gauge(now, "meters", "Meters in the whole fleet.").set(size)
        if size <= MOST_COUNTED_METERS:
            counts = (await self._census.roll()).counts
            gauge = _gauge(now, "meters_by_status", "The whole fleet's meters. Silent ones are stale.", "status")
            for status, count in msgspec.structs.asdict(counts).items():
                gauge.labels(status).set(count)


def _gauge(registry: CollectorRegistry, name: str, meaning: str, *labels: str) -> Gauge:
    return Gauge(name, meaning, labels, "loadstream", registry=registry)


async def _if_prompt(job: Awaitable[None]) -> None:
    with contextlib.suppress(TimeoutError, LoadstreamError):
        await asyncio.wait_for(job, ANSWER_SECONDS)
