"""What this process counts and times for Prometheus. No label names a meter. docs/monitoring.md lists them."""

import collections
import functools
import math
import time
from collections.abc import Callable, Iterable, Iterator
from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily
from prometheus_client.registry import Collector

from models.base import Model
from models.registry import MODELS
from models.timeline import Timeline
from stream_app.messages.events import EventKind
from stream_app.messages.outgoing import Alert
from stream_app.meter.forecast import Forecast
from stream_app.meter.meter import Meter
from stream_app.worker.records import Journal

Fit = Callable[[Model, Timeline], None]

REGISTRY = CollectorRegistry()
ProcessCollector(registry=REGISTRY)

_SECONDS = (0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 10, 30, 120, 600, 3600)


def _counter(name: str, meaning: str, *labels: str) -> Counter:
    return Counter(name, meaning, labels, "loadstream", registry=REGISTRY)


def _histogram(name: str, meaning: str, *labels: str) -> Histogram:
    return Histogram(name, meaning, labels, "loadstream", registry=REGISTRY, buckets=_SECONDS)


READINGS = _counter("readings", "Readings that were given to their meters.")
PUBLISHED = _counter("published", "Forecasts and alerts that were published.", "kind")
FORWARDS = _counter("forwards", "Messages that were passed on to a meter's key partition.")
REJECTIONS = _counter("rejections", "Messages, readings and weather issues that were not used.", "input")
ALERTS = _counter("alerts", "Alerts that were published.", "kind")
BATCH_SECONDS = _histogram("batch_seconds", "Time to decode, step, publish and store a batch.")
DELAY_SECONDS = _histogram("delay_seconds", "Time from the receipt of a batch's oldest message until it is stored.")
REFIT_SECONDS = _histogram("refit_seconds", "Time to refit one model of one meter.", "model")
WEATHER_REQUESTS = _counter("weather_requests", "Requests for weather, by how they ended.", "outcome")
WEATHER_OVERDUE = Gauge(
    "weather_overdue_seconds", "How late the latest weather forecast is, at worst.", (), "loadstream", registry=REGISTRY
)
SNAPSHOTS = _counter("snapshots", "Snapshots of meters' states that were written to Kafka.")
SNAPSHOT_AGE = Gauge(
    "snapshot_age_seconds", "Age of the oldest sweep of this worker's partitions.", (), "loadstream", registry=REGISTRY
)
SNAPSHOTS_FAILING = Gauge(
    "snapshots_failing", "1 while no snapshots can be taken.", (), "loadstream", registry=REGISTRY
)
FOLLOWER_FAILING = Gauge(
    "follower_failing",
    "1 while the groups, the archive or the webhook fail.",
    ("follower",),
    "loadstream",
    registry=REGISTRY,
)
_SCORES = {
    "scored_hours": "Hours that were read after a next-hour forecast was published.",
    "covered_hours": "Scored hours whose load lay from p05 to p95.",
    "absolute_error": "Sum of the scored hours' absolute errors.",
    "absolute_load": "Sum of the scored hours' absolute loads.",
}
# `_SCORES` by unit and status. Only the stepping thread adds to them, so they do without a counter's lock.
_scores: dict[tuple[str, str], tuple[float, float, float, float]] = {}


class _Accuracy(Collector):
    def collect(self) -> Iterator[CounterMetricFamily]:
        scores = _scores.copy()
        for column, (name, meaning) in enumerate(_SCORES.items()):
            family = CounterMetricFamily(f"loadstream_{name}", meaning, labels=("unit", "status"))
            for labels, sums in scores.items():
                family.add_metric(labels, sums[column])
            yield family


REGISTRY.register(_Accuracy())

# `rate` misses the first step of a series that does not start at zero.
for _kind in get_args(EventKind):
    PUBLISHED.labels(_kind)
for _kind in ("readings", "weather"):
    REJECTIONS.labels(_kind)
for _kind in ("ok", "failed", "refused", "limited"):
    WEATHER_REQUESTS.labels(_kind)
for _kind in ("silent-meter", "meter-failure", "model-failure", "history-lost", "over-capacity", "overload"):
    ALERTS.labels(_kind)


def count_published(kinds: Iterable[str], alerts: Iterable[Alert]) -> None:
    """Count records of these kinds as produced, and the alerts among them by their own kinds."""
    counts = collections.Counter(kinds)
    FORWARDS.inc(counts.pop("readings", 0))
    REJECTIONS.labels("readings").inc(counts.pop("rejected", 0))
    for kind in counts.keys() - get_args(Journal):
        PUBLISHED.labels(kind).inc(counts[kind])
    for alert in alerts:
        ALERTS.labels(alert.kind).inc()


def count_batch(seconds: float, oldest_received: float) -> None:
    """Time a batch that has just been saved."""
    BATCH_SECONDS.observe(seconds)
    DELAY_SECONDS.observe(max(time.time() - oldest_received, 0))


def score(meter: Meter, before: Forecast | None) -> None:
    """Compare the hour that has just closed with the forecast that was the latest until then, if that was for it."""
    load, end = meter.position.load, meter.position.closed_until
    if before and math.isfinite(load) and meter.clock.hour_end(before.issued_at) == end:
        forecast, low, high = before.next_hour()
        labels, is_covered = (before.unit or "", before.status), low <= load <= high
        hours, covered, errors, loads = _scores.get(labels, (0, 0, 0, 0))
        _scores[labels] = hours + 1, covered + is_covered, errors + abs(load - forecast), loads + abs(load)


@functools.cache
def time_refits() -> None:
    """Models may not read a clock, so `fit` is wrapped. Doing it on the classes adds nothing to opening a meter."""
    fits = {kind: kind.fit for kind in MODELS.values() if kind.fit is not Model.fit}
    for kind, fit in fits.items():
        kind.fit = _timed(kind.name, fit)  # type: ignore[method-assign, assignment]


def _timed(name: str, fit: Fit) -> Fit:
    seconds = REFIT_SECONDS.labels(name)

    @functools.wraps(fit)
    def timed(model: Model, timeline: Timeline) -> None:
        began = time.perf_counter()
        try:
            fit(model, timeline)
        finally:
            seconds.observe(time.perf_counter() - began)

    return timed
