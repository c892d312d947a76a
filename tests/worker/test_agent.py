"""The agent in this process, on the real embedded store, with faults put into the step function."""

import asyncio
import gc
import json
import os
import re
import signal
import threading

import msgspec
import pytest

from stream_app.errors import LoadstreamError
from stream_app.messages.weather import WeatherIssue
from stream_app.meter.meter import Meter
from stream_app.meter.step import take
from stream_app.worker.agent import meter_run
from stream_app.worker.agent.batch import ROUND_METERS, ROUNDS_AT_ONCE
from stream_app.worker.agent.stepping import GROUP_METERS
from stream_app.worker.store import codec
from stream_app.worker.store.states import StateStore
from tests.worker.series import latest_of, reading, series, stepped
from tests.worker.weather import issue

POISON = 666.0
MANY = (ROUNDS_AT_ONCE + 1) * ROUND_METERS["full"] + 1


async def fails(check):
    return not await passes(check)


async def passes(check):
    try:
        await check()
    except LoadstreamError:
        return False
    return True


def test_a_reading_that_raises_is_undone_and_rejected_and_hurts_nothing_else(play, monkeypatch):
    def poisoned(meter, reading, *rest):
        outputs = list(take(meter, reading, *rest))
        if reading.load == POISON:
            raise ZeroDivisionError("after changing the state")
        return outputs

    monkeypatch.setattr(meter_run, "take", poisoned)
    sound = series("sick", [*range(30), *range(32, 60)])
    bad = [reading("sick", 30, POISON), reading("sick", 31, POISON)]

    async def scenario(harness):
        await harness.submit(sound[:20])
        rejections = await harness.submit(sound[20:30] + bad + series("well", range(60)) + sound[30:])
        assert [json.loads(each.payload) for each in rejections] == bad
        assert "ZeroDivisionError" in rejections[0].reason
        assert harness.alerts() == [("sick", "meter-failure")]
        forecasts = {name: message for name, message in harness.heard.items() if "kind" not in message}
        assert forecasts == stepped(sound) | stepped(series("well", range(60)))
        assert await harness.latest("sick") == latest_of(sound)

    play(scenario)


def test_a_damaged_state_is_reported_and_kept_until_it_is_deleted(play):
    async def scenario(harness):
        key = "loadstream:meter:sick"
        await harness.submit([reading("sick", 0)])
        harness.store.hset(key, "notes", b"rotten")
        damaged = harness.store.hgetall(key)
        [rejection] = await harness.submit([reading("sick", 1), reading("well", 1)])
        assert "damaged" in rejection.reason
        assert harness.alerts() == [("sick", "meter-failure")]
        assert harness.store.hgetall(key) == damaged
        assert await harness.latest("well") == latest_of([reading("well", 1)])
        harness.store.delete(key)
        assert not await harness.submit([reading("sick", 2)])

    play(scenario, cache_mb=0)


def test_a_meter_written_by_somebody_else_meanwhile_is_stepped_again_from_their_state(play, monkeypatch):
    async def scenario(harness):
        key, save = "loadstream:meter:m", StateStore.save
        await harness.submit(series("m", range(30)))
        theirs = harness.store.dump(key)
        harness.store.delete(key)

        async def conflicting(store, *arguments):
            monkeypatch.setattr(StateStore, "save", save)
            harness.store.restore(key, 0, theirs)
            return await save(store, *arguments)

        monkeypatch.setattr(StateStore, "save", conflicting)
        await harness.submit([reading("m", 30)])
        expected = latest_of(series("m", range(31)))
        assert await harness.latest("m") == harness.heard[expected["id"]] == expected

    play(scenario)


def test_a_message_with_more_meters_than_a_round_holds_reaches_them_all(play):
    readings = [reading(f"m{number}", 0, number + 1) for number in range(MANY)]

    async def scenario(harness):
        await harness.submit(readings)
        assert len(harness.store.keys("loadstream:meter:*")) == len(readings)
        assert len(harness.heard) == 2 * len(readings)

    play(scenario)


def test_a_step_that_blocks_leaves_the_loop_free_and_in_the_end_fails_the_health_check(play, monkeypatch):
    entered, release = threading.Event(), threading.Event()

    def blocking(*arguments):
        entered.set()
        release.wait()
        return take(*arguments)

    monkeypatch.setattr(meter_run, "take", blocking)

    async def scenario(harness):
        submitting = asyncio.create_task(harness.submit([reading("m", 0)]))
        try:
            await asyncio.to_thread(entered.wait)
            await harness.until(lambda: fails(harness.worker.check_health))
            with pytest.raises(LoadstreamError, match="no progress"):
                await harness.worker.check_health()
        finally:
            release.set()
        await asyncio.gather(submitting, return_exceptions=True)
        await harness.until(lambda: harness.takes([reading("m", 0)]))
        await harness.until(lambda: passes(harness.worker.check_health))

    play(scenario, stall_seconds=1)


def test_weather_that_cannot_be_read_holds_up_the_batch_instead_of_rejecting_the_reading(play):
    async def scenario(harness):
        await harness.worker.submit_weather([msgspec.convert(issue("m", 0, 5, [1]), WeatherIssue)])
        [day] = harness.store.keys("loadstream:weather:*:m")
        harness.store.set(day, "not a hash")
        with pytest.raises(LoadstreamError, match="send them again"):
            await harness.submit([reading("m", 0)])
        assert not harness.alerts()

    play(scenario)


def test_readings_are_not_confirmed_while_the_store_is_full_and_are_taken_again_afterwards(play, caplog):
    async def scenario(harness):
        await harness.submit(series("m", range(3)))
        harness.store.config_set("maxmemory", 1)
        with pytest.raises(LoadstreamError, match="send them again"):
            await harness.submit([reading("m", 3)])
        harness.store.config_set("maxmemory", 0)
        await harness.until(lambda: harness.takes([reading("m", 3)]))
        assert await harness.latest("m") == latest_of(series("m", range(4)))
        assert re.search(r"the state store failed \(.{0,80}maxmemory", caplog.text)

    play(scenario)


def test_a_store_that_is_killed_is_started_again(play):
    async def scenario(harness):
        await harness.submit(series("m", range(3)))
        os.kill(harness.store.info("server")["process_id"], signal.SIGKILL)
        await harness.until(lambda: harness.takes([reading("m", 3)]))
        assert await harness.latest("m") == latest_of(series("m", range(4)))

    play(scenario)


def test_a_state_of_a_newer_format_ends_the_worker(play):
    async def scenario(harness):
        harness.store.hset("loadstream:meter:m", "format", codec.FORMAT + 1)
        assert not await harness.takes([reading("m", 0)])
        with pytest.raises(LoadstreamError, match="upgrade"):
            await harness.worker.wait_for_failure()

    play(scenario)


def test_meters_beyond_the_limit_are_rejected_and_known_ones_go_on(play):
    async def scenario(harness):
        await harness.submit([reading("a", 0)])
        rejections = await harness.submit([reading(meter, 1) for meter in "bcda"])
        assert [json.loads(each.payload)["meter"] for each in rejections] == ["c", "d"]
        assert "--max-meters" in rejections[0].reason
        assert len(harness.store.keys("loadstream:meter:*")) == 2
        assert await harness.latest("a") == latest_of(series("a", range(2)))

    play(scenario, max_meters=2)


def test_rounds_that_overlap_do_not_admit_more_meters_than_the_limit(play):
    async def scenario(harness):
        rejections = await harness.submit([reading(f"m{number}", 0) for number in range(MANY)])
        assert len(harness.store.keys("loadstream:meter:*")) == MANY - len(rejections) == MANY // 3

    play(scenario, max_meters=MANY // 3)


def test_memory_does_not_grow_with_the_meters(play):
    async def scenario(harness):
        await harness.submit([reading(f"m{number}", 0) for number in range(600)])
        gc.collect()
        held = sum(type(each) is Meter and each.id.startswith("m") for each in gc.get_objects())
        assert 0 < held - before <= GROUP_METERS
        await harness.submit([reading("m0", 1)])
        assert await harness.latest("m0") == latest_of(series("m0", range(2)))

    gc.collect()
    before = sum(type(each) is Meter and each.id.startswith("m") for each in gc.get_objects())
    play(scenario, cache_mb=1)
