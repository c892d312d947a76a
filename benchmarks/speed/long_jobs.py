"""How long a live meter waits while the worker is busy with others' long histories, and what sending again costs."""

import contextlib
import dataclasses
import datetime as dt
import subprocess
import time
from collections.abc import Callable, Iterator
from itertools import count
from pathlib import Path

import msgspec
import numpy as np
import pandas as pd
from confluent_kafka import Consumer, TopicPartition

from benchmarks.speed.rig import Deployment, Servers
from benchmarks.speed.rows import Row
from stream_app.config.meter import MeterSettings
from stream_app.messages.readings import Reading
from stream_app.meter.meter import Meter
from stream_app.meter.step import step
from tests.running import COMMAND

START = dt.datetime(2015, 1, 1, tzinfo=dt.UTC)
YEAR_HOURS, RELEARNING_METERS, SAMPLES = 8766, 4, 36_000
PAUSE_SECONDS, TARGET_SECONDS = 0.1, 2.0


@dataclasses.dataclass
class LiveMeter:
    """Sends a reading, and waits for its forecast."""

    site: Deployment
    consumer: Consumer
    hours: Iterator[int] = dataclasses.field(default_factory=count)
    longest: float = 0.0

    def longest_wait(self, is_over: Callable[[], bool]) -> str:
        waits, began = [], time.perf_counter()
        while not waits or not is_over():
            sent = time.perf_counter()
            self.site.send([Reading("live", START + dt.timedelta(hours=(hour := next(self.hours))), 100 + hour % 24)])
            while (message := self.consumer.poll(60)) and message.key() != b"live":
                pass
            waits.append(time.perf_counter() - sent)
            time.sleep(PAUSE_SECONDS)
        self.longest = max(waits)
        return f"{self.longest:.2f} s at most, over {time.perf_counter() - began:.0f} s"


def measure(suite: Path, servers: Servers) -> Iterator[Row]:
    loads = pd.read_csv(max((suite / "data").glob("*.csv"), key=lambda file: file.stat().st_size)).load.to_numpy(float)

    def history(meter: str, years: int) -> bytes:
        values = np.resize(loads, years * YEAR_HOURS).tolist()
        rows = [Reading(meter, START + dt.timedelta(hours=i), load, history=True) for i, load in enumerate(values)]
        return msgspec.json.encode(rows)

    with (
        Deployment(servers) as site,
        site.worker() as worker,
        contextlib.closing(Consumer(site.client_config | {"group.id": "timer"})) as consumer,
    ):
        consumer.assign([TopicPartition(site.topics.next_day, number, 0) for number in range(site.partitions)])
        live, target = LiveMeter(site, consumer), f"{TARGET_SECONDS:g} s"
        live.longest_wait(lambda: True)

        def after(*bodies: bytes) -> Callable[[], bool]:
            if any(worker.post(body)[0] != 202 for body in bodies):
                raise RuntimeError("the history was not taken")
            sent = site.messages_in(site.topics.readings)
            return lambda: site.stored_messages() >= sent and site.redis.zcard(f"{site.prefix}:meters") > len(bodies)

        waited = live.longest_wait(after(history("ten-years", 10)))
        yield Row("A live meter beside ten years of history", waited, target, live.longest <= TARGET_SECONDS)

        names = [f"two-years-{number}" for number in range(RELEARNING_METERS)]
        waited = live.longest_wait(after(*(history(name, 2) for name in names)))
        work = f"A live meter beside {RELEARNING_METERS} histories of two years"
        yield Row(work, waited, target, live.longest <= TARGET_SECONDS)
        where = "--kafka", servers.kafka, "--redis", servers.redis, "--prefix", site.prefix
        with subprocess.Popen([*COMMAND, "meters", "relearn", *names, *where], stdout=subprocess.PIPE) as command:
            waited = live.longest_wait(lambda: command.poll() is not None)
            if not command.communicate()[0].startswith(b"Relearned"):
                raise RuntimeError("the meters did not relearn")
        yield Row("A live meter while those relearn", waited, target, live.longest <= TARGET_SECONDS)
    yield _sending_again()


def _sending_again() -> Row:
    meter, noise, seconds = Meter("m", MeterSettings(interval="1s")), np.random.default_rng(0).normal(0, 1, SAMPLES), []
    for level in (100, 100, 110):
        arrivals = [
            (Reading("m", START + dt.timedelta(seconds=i), level + it), 2e9) for i, it in enumerate(noise.tolist())
        ]
        began = time.perf_counter()
        list(step(meter, arrivals))
        seconds.append(time.perf_counter() - began)
    measured = "{:.1f} s at first, {:.1f} s again, {:.1f} s corrected".format(*seconds)
    return Row(f"{SAMPLES:,} one-second samples", measured, "twice the first", max(seconds) <= 2 * seconds[0])
