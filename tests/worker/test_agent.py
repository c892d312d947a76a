"""The agent in this process, on the real embedded store, with faults put into the step function."""

import asyncio
import json
import threading

import msgspec
import pytest

from stream_app.errors import LoadstreamError
from stream_app.messages.weather import WeatherIssue
from stream_app.meter.step import step
from stream_app.worker import service, stepping
from stream_app.worker.agent import ROUND_METERS
from stream_app.worker.store import Store
from tests.worker.series import latest_of, reading, series, stepped
from tests.worker.weather import issue

POISON = 666.0


def test_a_reading_that_raises_is_undone_and_refused_and_hurts_nothing_else(play, monkeypatch):
    def poisoned(meter, arrivals, weather):
        for arrival in arrivals:
            outputs = list(step(meter, [arrival], weather))
            if arrival[0].load == POISON:
                raise ZeroDivisionError("after changing the state")
            yield from outputs

    monkeypatch.setattr(stepping, "step", poisoned)
    sound = series("sick", [*range(30), *range(32, 60)])
    bad = [reading("sick", 30, POISON), reading("sick", 31, POISON)]

    async def scenario(harness):
        await harness.submit(sound[:20])
        refusals = await harness.submit(sound[20:30] + bad + series("well", range(60)) + sound[30:])
        assert [json.loads(each.payload) for each in refusals] == bad
        assert "ZeroDivisionError" in refusals[0].reason
        assert harness.alerts() == [("sick", "meter-failure")]
        forecasts = {name: message for name, message in harness.heard.items() if "kind" not in message}
        assert forecasts == stepped(sound) | stepped(series("well", range(60)))
        assert await harness.latest("sick") == latest_of(sound)

    play(scenario)


def test_a_damaged_state_is_reported_and_kept_until_it_is_deleted(play):
    async def scenario(harness):
        key = "loadstream:meter:sick"
        await harness.submit([reading("sick", 0)])
        harness.store.hset(key, "position:0", b"rotten")
        damaged = harness.store.hgetall(key)
        [refusal] = await harness.submit([reading("sick", 1), reading("well", 1)])
        assert "damaged" in refusal.reason
        assert harness.alerts() == [("sick", "meter-failure")]
        assert harness.store.hgetall(key) == damaged
        assert await harness.latest("well") == latest_of([reading("well", 1)])
        harness.store.delete(key)
        assert not await harness.submit([reading("sick", 2)])

    play(scenario, cache_mb=0)


def test_a_meter_written_by_somebody_else_meanwhile_is_stepped_again_from_their_state(play, monkeypatch):
    async def scenario(harness):
        key, save = "loadstream:meter:m", Store.save
        await harness.submit(series("m", range(30)))
        theirs = harness.store.dump(key)
        harness.store.delete(key)

        async def overtaken(store, states):
            monkeypatch.setattr(Store, "save", save)
            harness.store.restore(key, 0, theirs)
            return await save(store, states)

        monkeypatch.setattr(Store, "save", overtaken)
        await harness.submit([reading("m", 30)])
        expected = latest_of(series("m", range(31)))
        assert await harness.latest("m") == harness.heard[expected["id"]] == expected

    play(scenario)


def test_a_message_with_more_meters_than_a_round_holds_reaches_them_all(play):
    readings = [reading(f"m{number}", 0, number + 1) for number in range(2 * ROUND_METERS + 1)]

    async def scenario(harness):
        await harness.submit(readings)
        assert len(harness.store.keys("loadstream:meter:*")) == len(readings)
        assert len(harness.heard) == 2 * len(readings)

    play(scenario)


def test_a_step_that_blocks_leaves_the_loop_free_and_in_the_end_fails_the_health_check(play, monkeypatch):
    entered, release = threading.Event(), threading.Event()

    def blocking(meter, arrivals, weather):
        entered.set()
        release.wait()
        return step(meter, arrivals, weather)

    monkeypatch.setattr(stepping, "step", blocking)

    async def scenario(harness):
        submitting = asyncio.create_task(harness.submit([reading("m", 0)]))
        try:
            await asyncio.to_thread(entered.wait)
            await harness.worker.check_readiness()
            assert not submitting.done()
            monkeypatch.setattr(service, "STALL_SECONDS", 0)
            with pytest.raises(LoadstreamError, match="no progress"):
                await harness.worker.check_health()
        finally:
            release.set()
        await submitting
        await harness.worker.check_health()

    play(scenario)


def test_weather_that_cannot_be_read_stops_the_worker_instead_of_rejecting_the_reading(play):
    async def scenario(harness):
        await harness.worker.submit_weather([msgspec.convert(issue("m", 0, 5, [1]), WeatherIssue)])
        [day] = harness.store.keys("loadstream:weather:*:m")
        harness.store.set(day, "not a hash")
        with pytest.raises(LoadstreamError, match="send them again"):
            await harness.submit([reading("m", 0)])
        assert not harness.alerts()

    play(scenario)


def test_readings_that_cannot_be_stored_are_not_confirmed_and_stop_the_worker(play):
    async def scenario(harness):
        harness.store.config_set("maxmemory", 1)
        with pytest.raises(LoadstreamError, match="send them again"):
            await harness.submit([reading("m", 0)])
        with pytest.raises(LoadstreamError, match=r"^the state store failed \(.{0,80}maxmemory"):
            await harness.worker.wait_for_failure()

    play(scenario)
