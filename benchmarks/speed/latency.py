"""One reading to its forecast, on a service with nothing else to do."""

import contextlib
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from confluent_kafka import Consumer, TopicPartition

from benchmarks.speed.fleet import configuration, originals, store_copies
from benchmarks.speed.rig import Deployment, Servers
from benchmarks.speed.rows import Row

READINGS, UNTIMED = 1000, 100
PAUSE_SECONDS = 0.03
TARGET_MILLISECONDS = 100


def measure(suite: Path, servers: Servers) -> Iterator[Row]:
    """Each reading is of another mature `full` meter, which has to be fetched, and some of which are due a refit."""
    models, delays = originals(suite, "full"), []
    with Deployment(servers, configuration(models)) as site:
        readings = store_copies(site.redis, site.prefix, models, UNTIMED + READINGS)
        with site.worker(), contextlib.closing(Consumer(site.client_config | {"group.id": "timer"})) as consumer:
            site.await_sweeps()
            consumer.assign([TopicPartition(site.topics.next_day, number, 0) for number in range(site.partitions)])
            for reading in readings:
                began = time.perf_counter()
                site.send([reading])
                message = consumer.poll(60)
                delays.append(1000 * (time.perf_counter() - began))
                if message is None or message.key() != reading.meter.encode():
                    raise RuntimeError(f"the forecast of {reading.meter} did not come")
                time.sleep(PAUSE_SECONDS)
    middle, slow, slowest = np.percentile(delays[UNTIMED:], [50, 99, 100])
    measured = f"p99 {slow:.0f} ms (median {middle:.0f}, longest {slowest:.0f})"
    yield Row("One reading to its forecast", measured, f"{TARGET_MILLISECONDS} ms", slow <= TARGET_MILLISECONDS)
