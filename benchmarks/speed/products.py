"""What the further products cost, on a made-up `full` meter in this process."""

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from benchmarks.speed.rows import Row
from stream_app.messages.readings import Reading
from stream_app.meter.meter import Meter
from stream_app.meter.products import Product, published
from stream_app.meter.step import take
from stream_app.meter.storage import HOURLY_PARTS
from stream_app.meter.weather import NO_WEATHER
from stream_app.worker.agent.stepping import GROUP_METERS
from stream_app.worker.service import tune_memory
from tests.meter.feeding import feed, new_meter, sampled
from tests.models import skies
from tests.models.driving import city

# The timed hours are whole weeks, so that they have their share of refits.
LEARNED_HOURS, TIMED_HOURS, TRIALS = 1500, 672, 2
MOST_SHARE = 0.2
WITH_NONE, WITH_QUARTERS = "none of the settings", '`resolution = "15m"`'
QUARTERS = {"resolution": "15m", "interval": "15m"}


def measure(_: Path) -> Iterator[Row]:
    tune_memory()
    cases = {
        WITH_NONE: {},
        "`days = 14`": {"days": 14},
        "four further `quantiles` and a `capacity`": {"quantiles": "0.01,0.25,0.75,0.99", "capacity": 1e9},
        WITH_QUARTERS: QUARTERS,
    }
    learned = {name: _learned(settings) for name, settings in cases.items()}
    # The cases take turns, so that a change in the machine's speed meets them all.
    trials = [{name: _seconds(*each) for name, each in learned.items()} for _trial in range(TRIALS)]
    best = {
        name: {kind: np.min([each[name][kind] for each in trials], axis=0) for kind in trials[0][name]}
        for name in cases
    }
    for name, (meter, _readings) in learned.items():
        size = sum(map(len, meter.parts().values()))
        yield Row(f"A reading that closes an hour, with {name}", f"{_shown(best[name]['hour'])}; {size / 1000:.0f} kB")
    interval = best[WITH_QUARTERS]["interval"]
    yield Row("A reading that closes only a quarter-hour", _shown(interval))
    for name in (WITH_QUARTERS, WITH_NONE):
        step, whole = interval / best[name]["hour"]
        yield Row(f"  its share of an hour with {name}", f"{step:.2f}", f"{MOST_SHARE}", step <= MOST_SHARE)
        yield Row("  the same, with their states", f"{whole:.2f}", f"{MOST_SHARE}", whole <= MOST_SHARE)


def _shown(seconds: Any) -> str:
    return f"{1e6 * seconds[0]:.0f} µs ({1e6 * seconds[1]:.0f})"


def _learned(settings: dict[str, Any]) -> tuple[Meter, list[Reading]]:
    """A meter, and the readings that come next."""
    meter, hours = new_meter(**settings), LEARNED_HOURS + TIMED_HOURS
    parts = meter.sampling.parts
    noise = np.random.default_rng(0).normal(1, 0.003, hours * parts)
    readings = sampled(np.interp(np.arange(hours * parts) / parts, np.arange(hours), city(hours)) * noise, 60 // parts)
    for reading, air in zip(readings, skies.temperature(hours).repeat(parts).tolist(), strict=True):
        reading.temperature = air
    history = [msgspec.structs.replace(each, history=True) for each in readings[: (LEARNED_HOURS - 1) * parts]]
    feed(meter, history + readings[len(history) : LEARNED_HOURS * parts])
    return meter, readings[LEARNED_HOURS * parts :]


def _seconds(learned: Meter, readings: list[Reading]) -> dict[str, Any]:
    """By what a reading closes: the mean time to step and write the messages, and that with opening and gathering.

    As in a worker, a group of meters goes through each stage together. They are copies of one.
    """
    meters, stored, times = [learned.copy() for _ in range(GROUP_METERS)], learned.parts(), defaultdict(list)

    def fetch(names: Sequence[str]) -> dict[str, bytes]:
        return {name: stored[name] for name in names}

    for reading in readings:
        closed_until, parts = meters[0].position.closed_until, fetch(HOURLY_PARTS)
        opening = time.perf_counter()
        meters = [Meter.restore("m", spare.settings, parts, spare, fetch) for spare in meters]
        stepping = time.perf_counter()
        stages = [take(meter, reading, reading.timestamp.timestamp() + 3600, NO_WEATHER) for meter in meters]
        results = [result for outputs in zip(*stages, strict=True) for output in outputs for result in output]
        for result in results:
            if isinstance(result, Product):
                published("m", result)
        stepped = time.perf_counter()
        dumps = [meter.dump() for meter in meters]
        kind = "interval" if meters[0].position.closed_until == closed_until else "hour"
        times[kind].append((stepped - stepping, time.perf_counter() - opening))
        stored.update({name: bytes(part) for name, part in dumps[0].parts.items()})
    return {kind: np.mean(each, axis=0) / GROUP_METERS for kind, each in times.items()}
