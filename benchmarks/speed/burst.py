"""The top of the hour: every meter of a mature fleet reports at once."""

import contextlib
import datetime as dt
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks.speed.fleet import configuration, originals, repeats, store_copies
from benchmarks.speed.rig import Deployment, Servers, peak_megabytes, wait_until
from benchmarks.speed.rows import Row
from stream_app.messages.readings import Reading
from stream_app.worker.store.connection import RedisKeys
from stream_app.worker.store.states import OVERHEAD_BYTES

# By profile: the meters, the least share of the bare agent's rate, and the most kilobytes in Redis.
TARGETS = {"full": (10_000, 0.10, 500), "light": (100_000, 0.35, 16)}
# The most kilobytes that a mature `full` meter's reading may fetch from Redis, and write to it, on average. A refit
# takes more, and so does the hour in which the reference line does its daily work.
FETCHED_KILOBYTES, WRITTEN_KILOBYTES = 150, 50
BARE_MESSAGES = 100_000
# A shared machine's speed changes from minute to minute, so the median counts.
TRIALS = 3
# Further meters that report first, untimed, so that the workers have joined their group and loaded their kernels.
EARLY_METERS = 300


class Burst(NamedTuple):
    rate: float
    worker_megabytes: float
    state_bytes: int
    # For each reading, in the readings topic and in the two forecast topics.
    input_bytes: float
    output_bytes: float
    # For each reading, all that Redis sent and all that it received.
    fetched_bytes: float
    written_bytes: float


class Trial(NamedTuple):
    burst: Burst
    # The mean of the rates just before and just after.
    bare_rate: float

    @property
    def share(self) -> float:
        return self.burst.rate / self.bare_rate


def bare_rate(servers: Servers) -> float:
    stamp = dt.datetime.now(dt.UTC)
    with Deployment(servers) as site:
        site.send(Reading(f"meter-{number}", stamp, 41.2, 3.5) for number in range(BARE_MESSAGES))
        module, arguments = "benchmarks.speed.bare_agent", (servers.kafka, site.topics.readings, str(BARE_MESSAGES))
        return float(subprocess.check_output([sys.executable, "-m", module, *arguments], timeout=300))


def burst(suite: Path, servers: Servers, profile: str, meters: int, workers: int = 1, cache_mb: int = 0) -> Burst:
    """Timed from the first reading's sending until every forecast is acknowledged and every state is written.

    With `cache_mb`, the worker has met the fleet before, as it has from its third hour on.
    """
    models, flags = originals(suite, profile), ("--cache-mb", str(cache_mb)) if cache_mb else ()
    with Deployment(servers, configuration(models)) as site, contextlib.ExitStack() as stack:
        readings = store_copies(site.redis, site.prefix, models, EARLY_METERS + meters)
        services = [stack.enter_context(site.worker(*flags)) for _ in range(workers)]
        site.await_sweeps()
        for _ in range(2 if cache_mb else 0):
            _deliver(site, repeats(models, readings))
        _deliver(site, readings[:EARLY_METERS])
        before = site.redis.info("stats")
        began = time.perf_counter()
        _deliver(site, readings[EARLY_METERS:])
        rate, topics = meters / (time.perf_counter() - began), (site.topics.next_hour, site.topics.next_day)
        after = site.redis.info("stats")
        if {site.messages_in(topic) for topic in topics} != {len(readings)}:
            raise RuntimeError("the workers did not publish both forecasts once for each reading")
        return Burst(
            rate,
            max(map(peak_megabytes, services)),
            max(_state_bytes(site, it.meter) for it in readings[-100:]),
            site.bytes_in(site.topics.readings) / len(readings),
            sum(map(site.bytes_in, topics)) / len(readings),
            (after["total_net_output_bytes"] - before["total_net_output_bytes"]) / meters,
            (after["total_net_input_bytes"] - before["total_net_input_bytes"]) / meters,
        )


def _state_bytes(site: Deployment, meter: str) -> int:
    keys = RedisKeys(site.prefix)
    return sum(site.redis.memory_usage(key, samples=0) or 0 for key in (keys.meter(meter), keys.arrays(meter)))


def _deliver(site: Deployment, readings: list[Reading]) -> None:
    total = site.stored_messages() + len(readings)
    site.send(readings)
    wait_until(lambda: site.stored_messages() == total)


def _trials(suite: Path, servers: Servers, profile: str, meters: int) -> Iterator[Trial]:
    after = bare_rate(servers)
    for _ in range(TRIALS):
        before, measured, after = after, burst(suite, servers, profile, meters), bare_rate(servers)
        yield Trial(measured, statistics.mean([before, after]))


def measure(suite: Path, servers: Servers) -> Iterator[Row]:
    for profile, (meters, share, kilobytes) in TARGETS.items():
        originals(suite, profile)
        trials = sorted(_trials(suite, servers, profile, meters), key=lambda each: each.share)
        median = trials[len(trials) // 2]
        whole, spread = median.burst, f"{trials[0].share:.3f} to {trials[-1].share:.3f}"
        measured = f"{median.share:.3f} ({spread}) of a bare agent's {median.bare_rate:,.0f}/s: {_cost(whole)}"
        yield Row(f"Burst, {meters:,} {profile} meters", measured, f"{share:.2f}", median.share >= share)
        yield Row("  a tenth of them", _cost(burst(suite, servers, profile, meters // 10)))
        yield Row("  two workers", _cost(burst(suite, servers, profile, meters, workers=2)))
        cache_mb = meters * (1000 * kilobytes + OVERHEAD_BYTES) // 10**6
        cached = burst(suite, servers, profile, meters, cache_mb=cache_mb)
        yield Row(f"  all in a cache of {cache_mb:,} MB", _cost(cached))
        yield Row("  added to topics", f"{whole.input_bytes:.0f} B a reading, {whole.output_bytes:,.0f} B of forecasts")
        size = whole.state_bytes / 1000
        yield Row(f"State in Redis, {profile}", f"{size:.1f} kB", f"{kilobytes} kB", size <= kilobytes)
        if profile == "full":
            yield _traffic("  fetched for a reading", whole.fetched_bytes, FETCHED_KILOBYTES)
            yield _traffic("  written for a reading", whole.written_bytes, WRITTEN_KILOBYTES)


def _traffic(work: str, count: float, kilobytes: int) -> Row:
    return Row(work, f"{count / 1000:.1f} kB", f"{kilobytes} kB", count <= 1000 * kilobytes)


def _cost(burst: Burst) -> str:
    return f"{burst.rate:,.0f} readings/s, {burst.worker_megabytes:,.0f} MB a worker"
