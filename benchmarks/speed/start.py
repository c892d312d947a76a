"""`loadstream --help`, and restarts of `loadstream run` on the state of a mature meter."""

import datetime as dt
import os
import shutil
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import models
import stream_app
from benchmarks.speed.rig import Deployment, Servers
from benchmarks.speed.rows import Row
from benchmarks.speed.series import YEAR_HOURS, Series, with_temperatures
from tests.running import COMMAND, Service, embedded, eventually

HELP_SECONDS = 0.5
RESTART_SECONDS = 5
RESTARTS = 3
HISTORY_HOURS = YEAR_HOURS + 1000
METER = "mature"


def measure(suite: Path, servers: Servers) -> Iterator[Row]:
    seconds = statistics.median(_help_seconds() for _ in range(5))
    yield Row("`loadstream --help`", f"{seconds:.2f} s", f"{HELP_SECONDS} s", seconds <= HELP_SECONDS)
    series, folder = next(with_temperatures(suite, years=2)), servers.directory
    with Deployment(servers) as site:
        services = {
            "embedded": partial(embedded, folder / "data"),
            "from a read-only install": partial(embedded, folder / "other-data", **_read_only(folder / "install")),
            "on Kafka": site.worker,
        }
        for how, start in services.items():
            ready, forecast = _restarts(partial(start, *series.flags), series, folder)
            measured = f"ready in {ready:.1f} s, first forecast in {forecast:.1f} s"
            yield Row(f"A restart, {how}", measured, f"{RESTART_SECONDS} s", ready <= RESTART_SECONDS)


def _help_seconds() -> float:
    started = time.perf_counter()
    subprocess.run([*COMMAND, "--help"], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - started


def _restarts(start: Callable[[], Service], series: Series, folder: Path) -> tuple[float, float]:
    """The median seconds from the start of the process until it is ready, and until it has answered a reading."""
    rows, times = series.rows.assign(meter=METER), []
    rows[:HISTORY_HOURS].to_csv(path := folder / "history.csv", index=False)
    with start() as service:
        subprocess.run([*COMMAND, "replay", path, "--history", "--url", service.url], check=True, capture_output=True)
        _await_forecast(service, rows.timestamp.iloc[HISTORY_HOURS - 1])
    for reading in rows[HISTORY_HOURS : HISTORY_HOURS + RESTARTS].to_dict("records"):
        started = time.perf_counter()
        with start() as service:
            ready = time.perf_counter() - started
            service.post(reading)
            _await_forecast(service, reading["timestamp"])
            times.append((ready, time.perf_counter() - started))
    ready, forecast = map(statistics.median, zip(*times, strict=True))
    return ready, forecast


def _await_forecast(service: Service, last_read: str) -> None:
    def is_issued() -> bool:
        latest = service.latest(METER)
        return bool(latest) and dt.datetime.fromisoformat(latest["issued_at"]) > dt.datetime.fromisoformat(last_read)

    eventually(is_issued, "the forecast")


def _read_only(folder: Path) -> dict:
    """How to run a copy of the packages with their compiled kernels, at another path and with no home."""
    for package in (models, stream_app):
        shutil.copytree(package.__path__[0], folder / package.__name__, copy_function=shutil.copyfile)
    environment = {name: value for name, value in os.environ.items() if name not in ("XDG_CACHE_HOME", "PYTHONPATH")}
    environment["HOME"] = str(folder / "home")
    subprocess.run([COMMAND[0], "-m", "compileall", "-q", str(folder)], check=True)
    subprocess.run([*COMMAND, "warmup"], check=True, env=environment, cwd=folder)
    for path in (folder, *folder.rglob("*")):
        path.chmod(0o555 if path.is_dir() else 0o444)
    # Root writes whatever the mode, unless it gives up that capability.
    bound = ("setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override") if os.geteuid() == 0 else ()
    return {"command": (*bound, *COMMAND), "env": environment, "cwd": folder}
