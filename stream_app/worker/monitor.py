"""Take note of what a worker does, and answer a scrape."""

import asyncio
import contextlib
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Mapping

import msgspec
import prometheus_client
from prometheus_client import CollectorRegistry, Gauge

from stream_app.errors import LoadstreamError
from stream_app.messages.outgoing import Alert
from stream_app.worker import instruments
from stream_app.worker.alert_log import keep_alerts
from stream_app.worker.cache import State
from stream_app.worker.census import Census
from stream_app.worker.health import Pulse
from stream_app.worker.records import Outgoing, Record
from stream_app.worker.routing import Turn
from stream_app.worker.store import Store

ANSWER_SECONDS = 3
# A scrape does not make every worker hold a row for each meter of a fleet larger than this.
MOST_COUNTED_METERS = 100_000

_alert = msgspec.json.Decoder(Alert)


async def note_published(store: Store, messages: list[Outgoing]) -> None:
    """Call this before the states are written, so that a crash cannot lose an alert from the lists."""
    kinds = Counter(message.kind for message in messages)
    instruments.FORWARDS.inc(kinds.pop("readings", 0))
    instruments.REJECTIONS.labels("readings").inc(kinds.pop("rejected", 0))
    for kind, count in kinds.items():
        instruments.PUBLISHED.labels(kind).inc(count)
    if kinds["alert"]:
        alerts = [_alert.decode(message.value) for message in messages if message.kind == "alert"]
        for alert in alerts:
            instruments.ALERTS.labels(alert.kind).inc()
        await keep_alerts(store, alerts)


def note_stored(turns: Iterable[Turn], states: Mapping[str, State], overtaken: set[str]) -> None:
    """Count the readings of the turns that changed a state, except in a rebuild."""
    done = (turn for turn in turns if states[turn.meter].change and not turn.quiet and turn.meter not in overtaken)
    instruments.READINGS.inc(sum(len(it) for turn in done for _, it in turn.deliveries if isinstance(it, list)))


def note_batch(batch: list[Record], seconds: float) -> None:
    instruments.BATCH_SECONDS.observe(seconds)
    instruments.DELAY_SECONDS.observe(max(time.time() - min(record.received for record in batch), 0))


class Monitor:
    """`lag` gives None while the worker is not consuming."""

    def __init__(self, store: Store, census: Census, pulse: Pulse, lag: Callable[[], Awaitable[int | None]]) -> None:
        self._store, self._census, self._pulse, self._lag = store, census, pulse, lag
        prometheus_client.disable_created_metrics()  # type: ignore[no-untyped-call]
        instruments.time_refits()

    def note_refused(self, what: str, count: int) -> None:
        """Count what HTTP turned away before the agent saw it."""
        instruments.REJECTIONS.labels(what).inc(count)

    async def scrape(self) -> bytes:
        """Gauges that Kafka or the store does not answer for in time are left out."""
        now = CollectorRegistry()
        await asyncio.gather(_if_prompt(self._gauge_lag(now)), _if_prompt(self._gauge_fleet(now)))
        _gauge(now, "stalled_seconds", "Time since the worker last progressed.").set(self._pulse.stalled_seconds())
        _gauge(now, "rebuilding", "1 while states are rebuilt from the topics.").set(bool(self._pulse.rebuilding))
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
