"""Stations' weather in Redis or Valkey. Its calls block, since a meter asks for weather in the middle of a step."""

import contextlib
import struct
import time
import uuid
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import msgspec
import xxhash
from redis import Redis

from stream_app.config.service import ServiceSettings
from stream_app.messages.weather import WeatherIssue
from stream_app.meter.clock import SECONDS_PER_DAY
from stream_app.meter.station import IssuedValues, Memo, Station, by_day, note_issue
from stream_app.meter.weather import NO_WEATHER, Weather
from stream_app.worker.store.address import redis_options
from stream_app.worker.store.connection import connect_blocking
from stream_app.worker.store.failures import as_store_errors
from stream_app.worker.store.weather_offsets import Receipt, WeatherOffsets, execute

# The smaller one holds the four days that a forecast reads, even of a feed that tells of 15 days every hour.
MEMO_BYTES, APART_MEMO_BYTES = 64 * 2**20, 8 * 2**20
LEASE_SECONDS = 10
PIPELINE_COMMANDS = 1000

_RANK = struct.Struct(">QIQI")
_series = msgspec.msgpack.Decoder(IssuedValues)

# ARGV: the field, its value, and the seconds to keep the day. A value starts with its rank, and the higher rank stays.
_STORE_IF_NEWER = f"""
local stored = redis.call('HGET', KEYS[1], ARGV[1])
for i = 1, stored and {_RANK.size} or 0 do
    local ahead = stored:byte(i) - ARGV[2]:byte(i)
    if ahead > 0 then return end
    if ahead < 0 then break end
end
redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])
redis.call('EXPIRE', KEYS[1], ARGV[3])
"""
# A station's entry is its revision, and then `,NAME=SECOND` for each input's first issue.
# ARGV: the station, its new revision, and the first issues among those just stored. The earlier of two stays.
_REVISE = """
local stored, firsts, entry = redis.call('HGET', KEYS[1], ARGV[1]), {}, ARGV[2]
if stored and not stored:find(',') then stored = ',temperature=0' end
for name, second in ((stored or '') .. ARGV[3]):gmatch(',([^=]+)=(%d+)') do
    if not firsts[name] or tonumber(second) < tonumber(firsts[name]) then firsts[name] = second end
end
for name, second in pairs(firsts) do entry = entry .. ',' .. name .. '=' .. second end
redis.call('HSET', KEYS[1], ARGV[1], entry)
"""
# Release 0.1 stored the revision alone, and knew of these inputs. Every issue had a temperature.
_FIRST_ISSUES_OF_0_1 = {"temperature": 0, "wind": 0, "humidity": 0}
_RELEASE = "if redis.call('GET', KEYS[1]) == ARGV[1] then redis.call('DEL', KEYS[1]) end"


class WeatherMessage(NamedTuple):
    """The issues of one record. Its time and offset rank it among corrections, however often it is written."""

    received: float
    partition: int
    offset: int
    issues: list[WeatherIssue]


class WeatherStore:
    """The stations' weather, which all workers share. Use `open_weather_store` to get one.

    `stations`, and what it returns, are for one thread only. Beside the weather, it is for the `own_inputs` of any
    meter.
    """

    def __init__(self, redis: Redis, prefix: str, keep_days: int, own_inputs: tuple[str, ...]) -> None:
        self._redis, self._keep_days, self.own_inputs = redis, keep_days, own_inputs
        self._prefix, self._stem = prefix, f"{prefix}:weather"
        self._memo = Memo(MEMO_BYTES)
        self._store_issues = redis.register_script(_STORE_IF_NEWER)
        self._revise = redis.register_script(_REVISE)
        self._holder = uuid.uuid4().hex

    def write(self, messages: Iterable[WeatherMessage], receipt: Receipt | None = None) -> None:
        """Store the issues, and then give their stations a new revision, which makes every worker read them afresh."""
        pipeline, revision = self._redis.pipeline(transaction=False), uuid.uuid4().hex
        first_issues: dict[str, dict[str, int]] = {}
        with as_store_errors():
            for message in messages:
                for number, issue in enumerate(message.issues):
                    rank = _RANK.pack(round(message.received * 1000), message.partition, message.offset, number)
                    for day, series in by_day(issue):
                        note_issue(first_issues.setdefault(issue.station, {}), series)
                        # An issue that is sent again, or corrected whole, takes the place of the one before.
                        field = xxhash.xxh3_64_digest(msgspec.msgpack.encode(series[:3]))
                        value = rank + msgspec.msgpack.encode(series)
                        self._store_issues(
                            [self._key(issue.station, day)], [field, value, self._lifetime(day)], pipeline
                        )
                        if len(pipeline) >= PIPELINE_COMMANDS:
                            execute(pipeline, receipt)
            execute(pipeline, receipt)
            for station, firsts in first_issues.items():
                listed = "".join(f",{name}={second}" for name, second in firsts.items())
                self._revise([f"{self._stem}:stations"], [station, revision, listed], pipeline)
                if len(pipeline) >= PIPELINE_COMMANDS:
                    execute(pipeline, receipt)
            execute(pipeline, receipt)

    def stations(self, names: Collection[str], memo: Memo | None = None) -> dict[str, Station]:
        """Those of the named stations that have had any weather, in one command."""
        with as_store_errors():
            revisions: Any = self._redis.hmget(f"{self._stem}:stations", list(names))
        return {
            name: Station(partial(self._read_day, name), memo or self._memo, (name, revision), _first_issues(revision))
            for name, revision in zip(names, revisions, strict=True)
            if revision
        }

    def station_apart(self, name: str) -> Weather:
        """One station with a cache of its own, so that any thread may use it."""
        return self.stations([name], Memo(APART_MEMO_BYTES)).get(name, NO_WEATHER)

    def forget_cached(self) -> None:
        """Read every day afresh. One that was read just as Redis lost it has been cached as empty."""
        self._memo = Memo(MEMO_BYTES)

    def offsets(self, topic_id: str, partitions: int) -> WeatherOffsets:
        """How far a weather topic has been filed here."""
        return WeatherOffsets(self._redis, self._prefix, self._keep_days, topic_id, partitions)

    def take_lease(self) -> bool:
        """Become the one worker that reads the topic, if no other is. Two at once would only repeat work."""
        with as_store_errors():
            return bool(self._redis.set(f"{self._stem}:lease", self._holder, nx=True, ex=LEASE_SECONDS))

    def release_lease(self) -> None:
        """Let another worker read the topic."""
        with as_store_errors():
            self._redis.eval(_RELEASE, 1, f"{self._stem}:lease", self._holder)

    def _key(self, station: str, day: int) -> str:
        return f"{self._stem}:{day}:{station}"

    def _lifetime(self, day: int) -> int:
        return max(0, (day + 1) * SECONDS_PER_DAY - int(time.time())) + self._keep_days * SECONDS_PER_DAY

    def _read_day(self, station: str, day: int) -> list[IssuedValues]:
        with as_store_errors():
            values: Any = self._redis.hvals(self._key(station, day))
        return [_series.decode(value[_RANK.size :]) for value in sorted(values)]


def _first_issues(entry: bytes) -> Mapping[str, int]:
    pairs = (pair.partition("=") for pair in entry.decode().split(",")[1:])
    firsts = {name: int(second) for name, _, second in pairs}
    if firsts.get("temperature") == 0:
        # The station is from release 0.1, so the inputs that it still gets may have older issues too.
        return firsts | {name: 0 for name in _FIRST_ISSUES_OF_0_1 if name in firsts}
    return firsts or _FIRST_ISSUES_OF_0_1


@contextlib.contextmanager
def open_weather_store(url: str, service: ServiceSettings, own_inputs: tuple[str, ...] = ()) -> Iterator[WeatherStore]:
    """Outages are retried for as long as the meters' store retries them."""
    with connect_blocking(url, redis_options(service)) as redis:
        yield WeatherStore(redis, service.prefix, service.weather_days, own_inputs)
