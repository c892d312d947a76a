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
from tests.meter.feeding import feed, new_meter, sampled
from tests.models import skies
from tests.models.driving import city

# The timed hours are whole weeks, so that they have their share of refits.
LEARNED_HOURS, TIMED_HOURS, TRIALS = 1500, 672, 5
MOST_SHARE = 0.2
QUARTERS = {"resolution": "15m", "interval": "15m"}


def measure(_: Path) -> Iterator[Row]:
    cases = {
        "none of the settings": {},
        "`days = 14`": {"days": 14},
        "four further `quantiles` and a `capacity`": {"quantiles": "0.01,0.25,0.75,0.99", "capacity": 1e9},
        '`resolution = "15m"`': QUARTERS,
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
    hour, interval = best["none of the settings"]["hour"], best['`resolution = "15m"`']["interval"]
    shares = interval / hour
    yield Row("A reading that closes only a quarter-hour", _shown(interval))
    yield Row(
        "Its share of the first row", f"{shares[0]:.2f} ({shares[1]:.2f})", f"{MOST_SHARE}", shares[0] <= MOST_SHARE
    )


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
    """By what a reading closes: the mean time to step and write the messages, and that with opening and gathering."""
    meter, stored, times = learned.copy(), learned.parts(), defaultdict(list)

    def fetch(names: Sequence[str]) -> dict[str, bytes]:
        return {name: stored[name] for name in names}

    for reading in readings:
        closed_until, parts = meter.position.closed_until, fetch(HOURLY_PARTS)
        opening = time.perf_counter()
        meter = Meter.restore("m", meter.settings, parts, meter, fetch)
        stepping = time.perf_counter()
        for output in take(meter, reading, reading.timestamp.timestamp() + 3600, NO_WEATHER):
            for result in output:
                if isinstance(result, Product):
                    published("m", result)
        stepped = time.perf_counter()
        dump = meter.dump()
        kind = "interval" if meter.position.closed_until == closed_until else "hour"
        times[kind].append((stepped - stepping, time.perf_counter() - opening))
        stored.update({name: bytes(part) for name, part in dump.parts.items()})
    return {kind: np.mean(each, axis=0) for kind, each in times.items()}
