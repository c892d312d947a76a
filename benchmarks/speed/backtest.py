"""`loadstream backtest` from start to exit, with compiled kernels cached."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from benchmarks.speed.rows import Row
from benchmarks.speed.series import YEAR_HOURS, with_temperatures
from tests.running import COMMAND

MOST_SECONDS = 30
METERS_PER_CORE = 2
# Reading the file and printing the scores take one core.
LEAST_UTILISATION = 0.8


def measure(suite: Path) -> Iterator[Row]:
    rows, flags = next(with_temperatures(suite, years=4))
    for weather in ("past", "actual"):
        wall, cpu = _backtest(rows, *flags, "--weather", weather)
        work = f"`backtest` of four years, default blend, `--weather {weather}`"
        yield Row(work, f"{wall:.1f} s ({cpu:.1f} s of CPU)", f"{MOST_SECONDS} s", wall <= MOST_SECONDS)
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    meters = [rows[: 2 * YEAR_HOURS].assign(meter=f"copy-{number}") for number in range(METERS_PER_CORE * cores)]
    wall, cpu = _backtest(pd.concat(meters), *flags)
    busy = cpu / wall / cores
    work = f"`backtest` of {len(meters)} meters of two years"
    yield Row(work, f"{wall:.1f} s, {cores} cores {busy:.0%} busy", "every core", busy >= LEAST_UTILISATION)


def _backtest(rows: pd.DataFrame, *flags: str) -> tuple[float, float]:
    """Seconds by the clock, and of CPU in the command and its processes."""
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(readings := Path(folder, "readings.csv"), index=False)
        arguments = [*COMMAND, "backtest", str(readings), "--out", str(Path(folder, "forecasts.csv")), *flags]
        started, used = time.perf_counter(), _cpu_seconds()
        done = subprocess.run(arguments, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"the backtest failed: {done.stderr}")
        return time.perf_counter() - started, _cpu_seconds() - used


def _cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
