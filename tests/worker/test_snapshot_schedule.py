"""When snapshots are due."""

import asyncio
import math
import time
from itertools import pairwise

import pytest
from redis.asyncio import Redis

from stream_app.config.service import ServiceSettings
from stream_app.worker.store import codec
from stream_app.worker.store.loading import StoredState
from stream_app.worker.store.snapshot_schedule import SnapshotSchedule, Sweep, is_sweep_due
from stream_app.worker.store.writing import DueTime, StateUpdate

HOUR, PERIOD = 3600, ServiceSettings().snapshot_seconds


def sweep_hours(phase, work_of_hour, hours, is_quiet=True):
    """When a partition of 100 meters is swept."""
    done, work, swept = Sweep("", 1, 0, [], meters=100), 0, []
    for hour in range(1, hours):
        work += 100 * work_of_hour
        if is_sweep_due(done, work, hour * HOUR + 1, PERIOD, phase, is_quiet=is_quiet):
            done, work = Sweep("", hour * HOUR + 1, 0, [], meters=100), 0
            swept.append(hour)
    return swept


def test_the_partitions_of_an_hourly_fleet_are_swept_every_three_days_each_at_its_own_time():
    sweeps = [sweep_hours(number / 12, 1.05, 1000) for number in range(12)]
    assert {later - earlier for hours in sweeps for earlier, later in pairwise(hours)} == {72}
    assert sorted(hours[0] for hours in sweeps) == list(range(6, 73, 6))


def test_a_feed_of_many_samples_is_swept_sooner_even_if_it_never_pauses():
    # Every 10 seconds: 1 + 360 * 0.05 hours' worth an hour.
    assert sweep_hours(0, 19, 20, is_quiet=False) == [6, 12, 18]


def test_a_backfill_is_swept_once_it_pauses():
    done = Sweep("", 0, 0, [], meters=100)
    assert [is_sweep_due(done, 10**6, 60, PERIOD, 0, is_quiet=is_quiet) for is_quiet in (False, True)] == [False, True]


@pytest.mark.parametrize(("days", "hours"), [(None, 72), (30, 72), (4, 48)])
def test_the_period_is_at_most_half_of_the_retention(days, hours):
    assert ServiceSettings(retention_days=days).snapshot_seconds == hours * HOUR


def test_a_single_meter_wants_a_snapshot_after_a_command_much_work_or_a_timestamp_from_the_future(redis_url, prefix):
    stored = codec.changes(codec.Head(), {"notes": b"1"}, {})
    change = codec.changes(stored.head, {"notes": b"2"}, {}, stored.written)
    causes = {"hour": {}, "reset": {"is_commanded": True}, "backfill": {"work": 500}, "ahead": {"is_misdated": True}}
    updates = {it: StateUpdate(StoredState(it, {}, None), change, DueTime(0, None), **causes[it]) for it in causes}

    async def scenario():
        async with Redis.from_url(redis_url) as redis:
            schedule = SnapshotSchedule(redis, prefix)

            async def save(*meters):
                for command in schedule.commands_for({meter: updates[meter] for meter in meters}):
                    await redis.execute_command(*command)

            await save(*updates)
            assert (await schedule.wanted(0, time.time() + 60, 10)).keys() == {"reset"}
            # Well before a replay would believe the timestamp.
            listed = await schedule.wanted(0, time.time() + HOUR / 2, 10)
            assert listed.keys() == {"reset", "backfill", "ahead"}
            await save("reset")
            await schedule.unlist(0, listed)
            assert (await schedule.wanted(0, math.inf, 10)).keys() == {"reset"}

    asyncio.run(scenario())
