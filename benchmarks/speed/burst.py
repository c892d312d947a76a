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

from benchmarks.speed.fleet import configuration, originals, store_copies
from benchmarks.speed.rig import Deployment, Servers, peak_megabytes, wait_until
from benchmarks.speed.rows import Row
from stream_app.messages.readings import Reading

# By profile: the meters, the least share of the bare agent's rate, and the most kilobytes in Redis.
TARGETS = {"full": (10_000, 0.10, 500), "light": (100_000, 0.35, 16)}
BARE_MESSAGES = 100_000
# Further meters that report first, untimed, so that the workers have joined their group and loaded their kernels.
EARLY_METERS = 300


class Burst(NamedTuple):
    rate: float
    worker_megabytes: float
    state_bytes: int
    # For each reading, in the readings topic and in the two forecast topics.
    input_bytes: float
    output_bytes: float


def bare_rate(servers: Servers) -> float:
    stamp = dt.datetime.now(dt.UTC)
    with Deployment(servers) as site:
        site.send(Reading(f"meter-{number}", stamp, 41.2, 3.5) for number in range(BARE_MESSAGES))
        module, arguments = "benchmarks.speed.bare_agent", (servers.kafka, site.topics.readings, str(BARE_MESSAGES))
        return float(subprocess.check_output([sys.executable, "-m", module, *arguments], timeout=300))


def burst(suite: Path, servers: Servers, profile: str, meters: int, workers: int = 1) -> Burst:
    """Timed from the first reading's sending until every forecast is acknowledged and every state is written."""
    models = originals(suite, profile)
    with Deployment(servers, configuration(models)) as site, contextlib.ExitStack() as stack:
        readings = store_copies(site.redis, site.prefix, models, EARLY_METERS + meters)
        services = [stack.enter_context(site.worker()) for _ in range(workers)]
        site.send(readings[:EARLY_METERS])
        wait_until(lambda: site.stored_messages() == EARLY_METERS)
        began = time.perf_counter()
        site.send(readings[EARLY_METERS:])
        wait_until(lambda: site.stored_messages() == len(readings))
        rate, topics = meters / (time.perf_counter() - began), (site.topics.next_hour, site.topics.next_day)
        if {site.messages_in(topic) for topic in topics} != {len(readings)}:
            raise RuntimeError("the workers did not publish both forecasts once for each reading")
        return Burst(
            rate,
            max(map(peak_megabytes, services)),
            max(site.redis.memory_usage(f"{site.prefix}:meter:{it.meter}", samples=0) for it in readings[-100:]),
            site.bytes_in(site.topics.readings) / len(readings),
            sum(map(site.bytes_in, topics)) / len(readings),
        )


def measure(suite: Path, servers: Servers) -> Iterator[Row]:
    for profile, (meters, share, kilobytes) in TARGETS.items():
        originals(suite, profile)
        before, whole = bare_rate(servers), burst(suite, servers, profile, meters)
        bare = statistics.mean([before, bare_rate(servers)])
        ratio = f"{whole.rate / bare:.2f} of a bare agent's {bare:,.0f}/s"
        yield Row(
            f"Burst, {meters:,} {profile} meters",
            f"{ratio}: {_cost(whole)}",
            f"{share:.2f}",
            whole.rate >= share * bare,
        )
        yield Row("  a tenth of them", _cost(burst(suite, servers, profile, meters // 10)))
        yield Row("  two workers", _cost(burst(suite, servers, profile, meters, workers=2)))
        yield Row("  added to topics", f"{whole.input_bytes:.0f} B a reading, {whole.output_bytes:,.0f} B of forecasts")
        size = whole.state_bytes / 1000
        yield Row(f"State in Redis, {profile}", f"{size:.1f} kB", f"{kilobytes} kB", size <= kilobytes)


def _cost(burst: Burst) -> str:
    return f"{burst.rate:,.0f} readings/s, {burst.worker_megabytes:,.0f} MB a worker"
