"""When snapshots are due. It is kept in Redis, so that a partition's next owner goes on where the last one was.

A *sweep* takes a snapshot of every meter of a partition. One is due when the period has passed, and sooner once
replaying the readings since the last would take much longer than another sweep. A single meter gets a snapshot in
between when it has had a command, or much to learn.

| Key | Holds |
|---|---|
| `PREFIX:snapshots`, field `work:PARTITION` | The work that replaying the partition would take, since its last sweep |
| `PREFIX:snapshots`, fields `done:PARTITION` and `begun:PARTITION` | The last finished `Sweep`, and the one under way |
| `PREFIX:snapshots:PARTITION` | The single meters that want a snapshot, by the time at which to take it |
| `PREFIX:snapshots:PARTITION:erased` | The erased meters whose heads wait for a sweep, by the offset of their erasure |
"""

import contextlib
import math
import time
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import msgspec
from redis.asyncio import Redis

from stream_app.worker.store.connection import RedisCommand
from stream_app.worker.store.failures import as_store_errors
from stream_app.worker.store.waiting_lists import unlist
from stream_app.worker.store.writing import StateUpdate

# Work is reckoned in hours learned. This much for each meter is worth a sweep: more than three ordinary days'.
WORK_OF_SNAPSHOT = 100
# The least that a new meter adds, or one that has had a command. Once a quarter of them are such, all are swept.
WORK_OF_NEWS = 4 * WORK_OF_SNAPSHOT
# A backfill, or a run of commands, is taken to be over after this long.
QUIET_SECONDS = 2
# While the work keeps growing, it brings no sweep sooner than this after the last.
BUSY_SECONDS = 3600
# How long a single meter's snapshot waits for more of its backfill. One is also taken this long after a record whose
# Kafka timestamp was not believed, since a replay may believe it an hour later.
WAIT_SECONDS = 600


class Sweep(msgspec.Struct, frozen=True):
    """One pass over a partition's meters, in the order of their ids."""

    # The ids of the readings and snapshots topics, and the partition's generation. It counts only while they last.
    topics: str
    began_at: float
    # Each of its snapshots has had the readings below this offset.
    offset: int
    # The offsets from which the weather topic held all the weather that was in use then.
    weather_offsets: list[int]
    last_meter: str = ""
    meters: int = 0
    # The offset in the snapshots topic after its last record.
    written_until: int = 0


class PartitionStatus(NamedTuple):
    """Where a partition's snapshots stand."""

    work: float
    done: Sweep | None
    begun: Sweep | None
    has_wanted: bool
    # The offset of the first erasure that waits for a sweep.
    first_erasure: float


class SnapshotSchedule:
    """The keys above. Losing them only brings a sweep forward."""

    def __init__(self, redis: Redis, prefix: str) -> None:
        self._redis: Any = redis
        self._key = f"{prefix}:snapshots"

    def commands_for(self, updates: Mapping[str, StateUpdate]) -> list[RedisCommand]:
        """To run in the transaction that saves these updates."""
        commands: list[RedisCommand] = []
        work: dict[int, float] = defaultdict(float)
        now = time.time()
        for meter, update in updates.items():
            if not update.change:
                continue
            partition, is_news = update.due.partition, update.is_commanded or update.change.is_whole
            work[partition] += max(update.work, WORK_OF_NEWS if is_news else 0)
            if update.is_commanded:
                commands.append(("ZADD", self._wanted(partition), now + QUIET_SECONDS, meter))
            elif update.work >= WORK_OF_SNAPSHOT:
                commands.append(("ZADD", self._wanted(partition), now + WAIT_SECONDS, meter))
            elif update.is_misdated:
                commands.append(("ZADD", self._wanted(partition), "NX", now + WAIT_SECONDS, meter))
        return commands + [("HINCRBYFLOAT", self._key, f"work:{number}", more) for number, more in work.items() if more]

    async def statuses(self, partitions: Collection[int]) -> dict[int, PartitionStatus]:
        """In one round trip."""
        pipeline = self._redis.pipeline(transaction=False)
        for number in partitions:
            pipeline.hmget(self._key, [f"work:{number}", f"done:{number}", f"begun:{number}"])
            pipeline.zrangebyscore(self._wanted(number), "-inf", time.time(), 0, 1)
            pipeline.zrange(self._erased(number), 0, 0, withscores=True)
        with as_store_errors():
            answers = await pipeline.execute()
        statuses = {}
        for place, number in enumerate(partitions):
            (work, done, begun), wanted, erased = answers[3 * place : 3 * place + 3]
            first_erasure = erased[0][1] if erased else math.inf
            statuses[number] = PartitionStatus(
                float(work or 0), _sweep(done), _sweep(begun), bool(wanted), first_erasure
            )
        return statuses

    async def begin(self, partition: int, sweep: Sweep, *, covers_work: bool) -> None:
        """If the sweep's offset is beyond all the work so far, that is counted afresh."""
        work = {f"work:{partition}": b"0"} if covers_work else {}
        await self._set({f"begun:{partition}": msgspec.json.encode(sweep), **work})

    async def note_progress(self, partition: int, sweep: Sweep) -> None:
        await self._set({f"begun:{partition}": msgspec.json.encode(sweep)})

    async def finish(self, partition: int, sweep: Sweep) -> None:
        await self._set({f"done:{partition}": msgspec.json.encode(sweep), f"begun:{partition}": b""})

    async def ask_for_sweep(self, partition: int) -> None:
        """Forget the last sweep and any that is under way, so that a new one is due at once."""
        with as_store_errors():
            await self._redis.hdel(self._key, f"done:{partition}", f"begun:{partition}")

    async def wanted(self, partition: int, until: float, most: int) -> dict[str, float]:
        """The single meters that are listed for up to this time, each with its time."""
        with as_store_errors():
            listed = await self._redis.zrangebyscore(self._wanted(partition), "-inf", until, 0, most, withscores=True)
        return {meter.decode(): at for meter, at in listed}

    async def listed(self, partition: int, meters: list[str]) -> dict[str, float]:
        """As `wanted`, for any of these meters."""
        with as_store_errors():
            times = await self._redis.zmscore(self._wanted(partition), meters) if meters else []
        return {meter: at for meter, at in zip(meters, times, strict=True) if at is not None}

    async def unlist(self, partition: int, listed: Mapping[str, float]) -> None:
        """Take meters off the list, given the times that `wanted` or `listed` gave."""
        await unlist(self._redis, self._wanted(partition), listed.items())

    async def note_erasures(self, partition: int, offsets: Mapping[str, int]) -> None:
        """These meters have tombstones. Their heads are to be deleted once a sweep has passed their offsets."""
        if offsets:
            with as_store_errors():
                await self._redis.zadd(self._erased(partition), offsets)

    async def erasures_below(self, partition: int, offset: int) -> dict[str, float]:
        with as_store_errors():
            listed = await self._redis.zrangebyscore(self._erased(partition), "-inf", f"({offset}", withscores=True)
        return {meter.decode(): at for meter, at in listed}

    async def forget_erasures(self, partition: int, offsets: Mapping[str, float]) -> None:
        await unlist(self._redis, self._erased(partition), offsets.items())

    async def _set(self, fields: Mapping[str, bytes]) -> None:
        with as_store_errors():
            await self._redis.hset(self._key, mapping=fields)

    def _wanted(self, partition: int) -> str:
        return f"{self._key}:{partition}"

    def _erased(self, partition: int) -> str:
        return f"{self._key}:{partition}:erased"


def _sweep(stored: bytes | None) -> Sweep | None:
    with contextlib.suppress(msgspec.DecodeError):
        return msgspec.json.decode(stored or b"", type=Sweep)
    return None


def is_sweep_due(done: Sweep, work: float, now: float, period: float, phase: float, *, is_quiet: bool) -> bool:
    """Whether a partition that has had a sweep is due another. Its `phase`, from 0 to 1, staggers it in the period."""
    if math.floor(now / period - phase) != math.floor(done.began_at / period - phase):
        return True
    is_worth_it = work >= WORK_OF_SNAPSHOT * max(done.meters, 1)
    return is_worth_it and (is_quiet or now - done.began_at > BUSY_SECONDS)
