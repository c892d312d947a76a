"""`loadstream replay --history` of a year for a thousand `light` meters, until the worker has learned it all."""

import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.speed.rig import Deployment, Servers, peak_megabytes, wait_until
from benchmarks.speed.rows import Row
from stream_app.meter.clock import SECONDS_PER_HOUR
from stream_app.meter.storage import read_stored
from stream_app.worker.store import codec
from tests.running import COMMAND

METERS, HOURS = 1000, 8760
START = pd.Timestamp("2025-01-01", tz="UTC")
FIRST_HOUR = int(START.timestamp()) // SECONDS_PER_HOUR
TARGET_SECONDS = 600


def write_year(suite: Path, path: Path) -> None:
    """Scaled copies of the meters of the suite's largest group, in time order as a meter data system exports them."""
    tables = (pd.read_csv(file, usecols=["timestamp", "meter", "load"]) for file in (suite / "data").glob("*.csv"))
    table = max(tables, key=lambda each: each.meter.nunique())
    loads = np.stack([np.resize(rows.load, HOURS) for _, rows in table.groupby("meter")], axis=1)
    loads = loads[:, np.arange(METERS) % loads.shape[1]] * np.random.default_rng(0).uniform(0.5, 2, METERS)
    stamps = pd.date_range(START, periods=HOURS, freq="h").strftime("%Y-%m-%dT%H:%M:%SZ")
    with path.open("w") as file:
        file.write("timestamp,meter,load\n")
        for stamp, row in zip(stamps, loads.tolist(), strict=True):
            file.writelines(f"{stamp},home-{number},{load:.3f}\n" for number, load in enumerate(row))


def measure(suite: Path, servers: Servers) -> Iterator[Row]:
    write_year(suite, path := servers.directory / "year.csv")
    with Deployment(servers, 'profile = "light"') as site, site.worker() as worker:
        began = time.perf_counter()
        replay = [*COMMAND, "replay", path, "--history", "--kafka", servers.kafka, "--prefix", site.prefix]
        subprocess.run(replay, check=True, capture_output=True)
        sent = site.messages_in(site.topics.readings)
        wait_until(lambda: site.stored_messages() >= sent)
        seconds, megabytes = time.perf_counter() - began, peak_megabytes(worker)
        for number in range(METERS):
            fields = site.redis.hgetall(f"{site.prefix}:meter:home-{number}")
            notes = read_stored(f"home-{number}", codec.read_parts(codec.read_head(fields), fields)).notes
            # A `light` meter that relearns starts again from the 15 days that it keeps.
            has_its_start = notes.first_hour == FIRST_HOUR or notes.relearning.done_at
            if notes.hour != FIRST_HOUR + HOURS or not has_its_start:
                raise RuntimeError(f"meter home-{number} has not learned the whole year")
    measured = f"{seconds:.0f} s: {METERS * HOURS / seconds:,.0f} readings/s, {megabytes:,.0f} MB a worker"
    yield Row(
        f"A year's history of {METERS:,} light meters", measured, f"{TARGET_SECONDS} s", seconds <= TARGET_SECONDS
    )
