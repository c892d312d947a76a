"""A mature fleet, made by copying a few real meters' states under new ids."""

import datetime as dt
import functools
import itertools
import time
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np
import pandas as pd
import redis

from models.registry import PROFILES
from models.timeline import HOURS_PER_WEEK
from stream_app.config.meter import MeterSettings
from stream_app.config.settings import Settings
from stream_app.files.reader import read_readings
from stream_app.messages.readings import Reading
from stream_app.meter.clock import SECONDS_PER_HOUR
from stream_app.meter.meter import Meter
from stream_app.meter.step import step
from stream_app.worker.store import codec
from stream_app.worker.store.connection import RedisKeys
from stream_app.worker.store.writing import needs_arrays_key

ORIGINALS = 3
# Past the early refits, and with all the history that the profile keeps.
LEAST_HOURS = 12 * HOURS_PER_WEEK
# Or else a run that crosses an hour would leave the meters silent, and their stale forecasts would come in between.
LONG_GRACE = 'grace = "3h"\n'


class Original(NamedTuple):
    """A meter that has learned a real series up to `last_learned`, which `reading` and any `later` ones follow.

    The series is moved by whole weeks, so that it goes up to the hour that ended last.
    """

    meter: Meter
    reading: Reading
    last_learned: Reading
    later: list[Reading]


@functools.cache
def originals(suite: Path, profile: str, age_hours: int | None = None, later_hours: int = 0) -> list[Original]:
    """Of the suite's series with temperatures, which make the largest states, the first that are long enough.

    Without an age, they have all the history that the profile keeps.
    """
    hours, found = max(PROFILES[profile].history_hours + HOURS_PER_WEEK, LEAST_HOURS), []
    for case in pd.read_csv(suite / "cases.csv").itertuples():
        settings = MeterSettings(timezone=case.timezone, holidays=case.holidays, profile=profile)
        table = read_readings([suite / "data" / f"{case.case}.csv"], Settings(meter=settings))
        readings = [reading for reading in table.only(table.meters[0]) if reading.temperature is not None]
        if len(readings) > hours + 2 * HOURS_PER_WEEK:
            found.append(
                _learn(Meter(case.case, settings), readings[: hours + 2 * HOURS_PER_WEEK], age_hours, later_hours)
            )
        if len(found) == ORIGINALS:
            return found
    raise SystemExit(f"{suite} has fewer than {ORIGINALS} series with {hours:,} hours of loads and temperatures")


def _learn(meter: Meter, readings: list[Reading], age_hours: int | None, later_hours: int) -> Original:
    last_hour = meter.clock.hour_start(int(time.time()) - SECONDS_PER_HOUR)
    ages = np.array([last_hour - reading.timestamp.timestamp() for reading in readings])
    last = np.flatnonzero(ages % (HOURS_PER_WEEK * SECONDS_PER_HOUR) == 0)[-1]
    shift = dt.timedelta(seconds=ages[last])
    moved = [Reading(meter.id, it.timestamp + shift, it.load, it.temperature) for it in readings[: last + 1]]
    learned, coming = moved[-(age_hours or 0) : -1 - later_hours], moved[-1 - later_hours :]
    deque(step(meter, [(reading, reading.timestamp.timestamp() + SECONDS_PER_HOUR) for reading in learned]), maxlen=0)
    # Or else a copy that is written before its reading comes would be taken for silent.
    meter.position.is_live = False
    return Original(meter, coming[0], learned[-1], coming[1:])


def configuration(originals: list[Original]) -> str:
    """The settings file that gives each copy its original's profile, zone and holidays, and a long grace."""
    return LONG_GRACE + "".join(
        f'[meters."{meter.id}-*"]\n'
        + "".join(f'{name} = "{getattr(meter.settings, name)}"\n' for name in ("profile", "timezone", "holidays"))
        for meter, *_ in originals
    )


def store_copies(client: redis.Redis, prefix: str, originals: list[Original], count: int) -> list[Reading]:
    """Write the states as a worker would have left them, and return each copy's next reading."""
    keys, readings, pipeline = RedisKeys(prefix), [], client.pipeline(transaction=False)
    for reading, meter in _copies(originals, count):
        fields = codec.changes(codec.Head(), meter.parts(), {}, needed_next=meter.dump().needed_next).written
        if needs_arrays_key(fields[codec.ARRAYS]):
            pipeline.set(keys.arrays(reading.meter), fields.pop(codec.ARRAYS))
        pipeline.hset(keys.meter(reading.meter), mapping=fields)
        pipeline.zadd(keys.index, {reading.meter: 0})
        readings.append(reading)
        if len(pipeline) >= 200:
            pipeline.execute()
    pipeline.execute()
    return readings


def repeats(originals: list[Original], readings: list[Reading]) -> list[Reading]:
    """Each copy's last reading once more. It teaches nothing, but has the state fetched and its head written."""
    pairs = zip(itertools.cycle(originals), readings)
    return [msgspec.structs.replace(original.last_learned, meter=reading.meter) for original, reading in pairs]


def _copies(originals: list[Original], count: int) -> Iterator[tuple[Reading, Meter]]:
    """Refits are spread over the copies as they are over a fleet, so any one hour has its usual share of them.

    A copy is its original with another schedule, and so holds only until the next is asked for.
    """
    generator = np.random.default_rng(0)
    for number in range(count):
        meter, reading, *_ = originals[number % len(originals)]
        ensemble, stagger = meter.ensemble, int(generator.integers(2**32))
        for model in ensemble.models:
            if model.refit_hours:
                ensemble.schedule.models[model.name].fit_at = ensemble.timeline.hour + 1 + stagger % model.refit_hours
        load = round(reading.load * generator.normal(1, 0.003), 3)
        yield msgspec.structs.replace(reading, meter=f"{meter.id}-{number}", load=load), meter
