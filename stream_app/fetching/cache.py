"""Fetched days on disk. The cache only saves calls: if it is damaged or cannot be written, they are made again."""

import asyncio
import contextlib
import fcntl
import os
import sys
import tempfile
import time
from collections.abc import AsyncIterator
from pathlib import Path
from typing import TypeVar

import msgspec
import numpy as np
from xxhash import xxh3_64_digest, xxh3_64_hexdigest

from models.periods import HOURS_PER_DAY
from stream_app.config.locations import Cell
from stream_app.fetching.limits import Usage
from stream_app.fetching.open_meteo import LEAD_DAYS, Days, Endpoint, Server, day_of
from stream_app.fetching.past import FINAL_AFTER_DAYS, is_whole
from stream_app.meter.clock import SECONDS_PER_DAY

Content = TypeVar("Content")

# How long a day is good for if it was not over when it was fetched, and if it was but may yet change.
FORECAST_SECONDS, RECENT_SECONDS = 30 * 60, SECONDS_PER_DAY
# A run that has been stopped may hold the lock for ever.
LOCK_WAIT_SECONDS, LOCK_POLL_SECONDS = 120, 0.05
CHECKSUM_BYTES = 8
MOST_UNWRITTEN_FILES = 64

# Files that could not be written, so that one run's meters still share their calls.
_unwritten: dict[Path, bytes] = {}


class _CachedDay(msgspec.Struct, array_like=True):
    # None if it is final.
    expires_at: float | None
    values: bytes


def cache_folder() -> Path:
    """`LOADSTREAM_WEATHER_CACHE`, or else a folder in the user's cache."""
    if chosen := os.environ.get("LOADSTREAM_WEATHER_CACHE"):
        return Path(chosen)
    usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or usual).expanduser() / "loadstream" / "weather"
    except RuntimeError:
        # The user has no home, so nothing is written.
        return Path(os.devnull)


class Cache:
    """What has been fetched from one server: a file for each endpoint and cell, and one with the count of calls."""

    def __init__(self, server: Server) -> None:
        self._folder = cache_folder() / xxh3_64_hexdigest(server.name.encode())
        self._usage = self._folder / ("paid-usage" if server.key else "usage")

    @contextlib.asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        """Wait for other runs, so that the server gets one request at a time and none twice."""
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(OSError):
                self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
                lock = stack.enter_context((self._folder / "lock").open("a"))
                for _ in range(round(LOCK_WAIT_SECONDS / LOCK_POLL_SECONDS)):
                    with contextlib.suppress(BlockingIOError):
                        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                        break
                    await asyncio.sleep(LOCK_POLL_SECONDS)
            yield

    def days(self, endpoint: Endpoint, cell: Cell, leads: tuple[int, ...] = LEAD_DAYS) -> Days:
        """The days that have not expired."""
        cached = self._unexpired(self._path(endpoint, cell, leads))
        return {day: np.frombuffer(each.values).reshape(HOURS_PER_DAY, -1) for day, each in cached.items()}

    def add_days(self, endpoint: Endpoint, cell: Cell, days: Days, leads: tuple[int, ...] = LEAD_DAYS) -> None:
        now, path = time.time(), self._path(endpoint, cell, leads)
        new = {day: _CachedDay(_expiry(endpoint, days, day, now), values.tobytes()) for day, values in days.items()}
        _write(path, self._unexpired(path) | new)

    def usage(self) -> Usage:
        return _read(self._usage, Usage) or Usage()

    def save_usage(self, usage: Usage) -> None:
        _write(self._usage, usage)

    def _unexpired(self, path: Path) -> dict[int, _CachedDay]:
        cached, now = _read(path, dict[int, _CachedDay]) or {}, time.time()
        return {day: each for day, each in cached.items() if each.expires_at is None or now < each.expires_at}

    def _path(self, endpoint: Endpoint, cell: Cell, leads: tuple[int, ...]) -> Path:
        """The name changes with the variables, so a later release never takes these columns for its own."""
        columns = xxh3_64_hexdigest(",".join(endpoint.variables(leads)).encode())[:6]
        return self._folder / f"{endpoint.name.lower()}_{cell}_{columns}"


def _expiry(endpoint: Endpoint, days: Days, day: int, now: float) -> float | None:
    age = day_of(now) - day
    if age >= FINAL_AFTER_DAYS and endpoint is not Endpoint.FORECAST and is_whole(days, day):
        return None
    return now + (RECENT_SECONDS if age > 1 else FORECAST_SECONDS)


def _read(path: Path, kind: type[Content]) -> Content | None:
    with contextlib.suppress(OSError, msgspec.DecodeError):
        stored = _unwritten.get(path) or path.read_bytes()
        if xxh3_64_digest(stored[CHECKSUM_BYTES:]) == stored[:CHECKSUM_BYTES]:
            return msgspec.msgpack.decode(stored[CHECKSUM_BYTES:], type=kind)
    return None


def _write(path: Path, content: object) -> None:
    """A reader finds the old file or the new one, never a part of either."""
    encoded = msgspec.msgpack.encode(content)
    stored = xxh3_64_digest(encoded) + encoded
    _unwritten.pop(path, None)
    try:
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            (Path(folder) / path.name).write_bytes(stored)
            (Path(folder) / path.name).replace(path)
    except OSError:
        _unwritten[path] = stored
        if len(_unwritten) > MOST_UNWRITTEN_FILES:
            del _unwritten[next(iter(_unwritten))]
