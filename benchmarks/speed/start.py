"""`loadstream --help`, and restarts of `loadstream run` on the state of a mature meter."""

import contextlib
import datetime as dt
import json
import os
import re
import shutil
import statistics
import subprocess
import tempfile
import time
import urllib.error
import urllib.request
import uuid
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from confluent_kafka.admin import AdminClient
from redis import Redis

import models
import stream_app
from benchmarks.speed.rows import Row
from benchmarks.speed.series import COMMAND, YEAR_HOURS, Series, with_temperatures

HELP_SECONDS = 0.5
RESTART_SECONDS = 5
RESTARTS = 3
HISTORY_HOURS = YEAR_HOURS + 1000
POLL_SECONDS = 0.02
PATIENCE_SECONDS = 300
METER = "mature"

Found = TypeVar("Found")
_direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Install(NamedTuple):
    """How to run the command."""

    command: Sequence[str] = COMMAND
    environment: dict[str, str] | None = None
    folder: Path | None = None


def measure(suite: Path, kafka: str, redis: str) -> Iterator[Row]:
    subprocess.run([*COMMAND, "warmup"], check=True)
    seconds = statistics.median(_help_seconds() for _ in range(5))
    yield Row("`loadstream --help`", f"{seconds:.2f} s", f"{HELP_SECONDS} s", seconds <= HELP_SECONDS)
    series = next(with_temperatures(suite, years=2))
    coming = iter(series.rows[HISTORY_HOURS:].assign(meter=METER).to_dict("records"))
    with tempfile.TemporaryDirectory() as folder:
        embedded = ("--data-dir", str(Path(folder, "data")), *series.flags)
        _learn(series, embedded, Path(folder))
        yield _restarts("embedded", Install(), embedded, coming)
        yield _restarts("from a read-only install with no home", _read_only(Path(folder, "install")), embedded, coming)
        with _own_prefix(kafka, redis) as prefix:
            on_kafka = ("--kafka", kafka, "--redis", redis, "--prefix", prefix, *series.flags)
            _learn(series, on_kafka, Path(folder))
            coming = iter(series.rows[HISTORY_HOURS:].assign(meter=METER).to_dict("records"))
            yield _restarts("on Kafka", Install(), on_kafka, coming)


def _help_seconds() -> float:
    started = time.perf_counter()
    subprocess.run([*COMMAND, "--help"], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - started


def _learn(series: Series, flags: Sequence[str], folder: Path) -> None:
    history = series.rows[:HISTORY_HOURS].assign(meter=METER)
    history.to_csv(path := folder / "history.csv", index=False)
    with _ready_service(Install(), flags) as url:
        subprocess.run([*COMMAND, "replay", str(path), "--history", "--url", url], check=True, capture_output=True)
        _await_forecast(url, history.timestamp.iloc[-1])


def _restarts(how: str, install: Install, flags: Sequence[str], coming: Iterator[Any]) -> Row:
    """Both times run from the start of the process. The reading is posted as soon as the service is ready."""
    times = []
    for _ in range(RESTARTS):
        reading, started = next(coming), time.perf_counter()
        with _ready_service(install, flags) as url:
            ready = time.perf_counter() - started
            _request(f"{url}/readings", reading)
            _await_forecast(url, reading["timestamp"])
            times.append((ready, time.perf_counter() - started))
    ready, forecast = map(statistics.median, zip(*times, strict=True))
    measured = f"ready in {ready:.1f} s, first forecast in {forecast:.1f} s"
    return Row(f"A restart, {how}", measured, f"{RESTART_SECONDS} s", forecast <= RESTART_SECONDS)


@contextlib.contextmanager
def _ready_service(install: Install, flags: Sequence[str]) -> Iterator[str]:
    with tempfile.NamedTemporaryFile() as file:
        arguments, log = [*install.command, "run", "--port", "0", *flags], Path(file.name)
        process = subprocess.Popen(arguments, stderr=file, env=install.environment, cwd=install.folder)

        def address() -> re.Match[str] | None:
            if process.poll() is not None:
                raise RuntimeError(f"the service ended: {log.read_text()}")
            return re.search(r"Listening on (\S+)\n", log.read_text())

        try:
            url = _eventually(address)[1]
            _eventually(lambda: _request(f"{url}/readyz"))
            yield url
        finally:
            process.terminate()
            process.wait()


def _await_forecast(url: str, last_read: str) -> None:
    def is_issued() -> bool:
        latest = _request(f"{url}/meters/{METER}/next-hour")
        return bool(latest) and dt.datetime.fromisoformat(latest["issued_at"]) > dt.datetime.fromisoformat(last_read)

    _eventually(is_issued)


def _request(url: str, body: object = None) -> Any:
    """The answer, or None unless the status is a success."""
    data = None if body is None else json.dumps(body).encode()
    request = urllib.request.Request(url, data, {"Content-Type": "application/json"})
    with contextlib.suppress(urllib.error.HTTPError), _direct.open(request, timeout=PATIENCE_SECONDS) as response:
        return json.load(response)
    return None


def _eventually(probe: Callable[[], Found | None]) -> Found:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (found := probe()):
        if time.monotonic() > deadline:
            raise TimeoutError("the service did not get there")
        time.sleep(POLL_SECONDS)
    return found


def _read_only(folder: Path) -> Install:
    """A copy of the packages with their compiled kernels, at another path and with new file times."""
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
    return Install((*bound, *COMMAND), environment, folder)


@contextlib.contextmanager
def _own_prefix(kafka: str, redis: str) -> Iterator[str]:
    prefix = f"speed-{uuid.uuid4().hex[:12]}"
    try:
        yield prefix
    finally:
        admin = AdminClient({"bootstrap.servers": kafka})
        if topics := [name for name in admin.list_topics(timeout=30).topics if name.startswith(f"{prefix}.")]:
            for deletion in admin.delete_topics(topics).values():
                deletion.result()
        with Redis.from_url(redis) as client:
            for key in client.scan_iter(f"*{prefix}*", count=1000):
                client.delete(key)
