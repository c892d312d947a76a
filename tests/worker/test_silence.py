"""Silent meters in the embedded service. The tests start each check themselves, so none waits on the clock."""

import asyncio
import time

import pytest

from stream_app.worker.agent import silence
from stream_app.worker.store.checkpoint import Fence, StoreBehindError
from stream_app.worker.store.states import StateStore
from tests.worker.series import overdue, series

DUE = "loadstream:due:0"


@pytest.fixture(autouse=True)
def no_checks_unasked(monkeypatch):
    monkeypatch.setattr(silence, "CHECK_SECONDS", 3600)


def stale(harness):
    return [each["meter"] for each in harness.in_order if each.get("status") == "stale" and "forecast" in each]


def test_a_silent_meter_gets_its_stale_forecasts_once_across_restarts_and_history_never(play):
    async def first(harness):
        await harness.submit([overdue("m", 3), *series("replayed", range(3))])

    async def second(harness):
        await harness.worker.session.silence.check()
        assert (stale(harness), harness.alerts()) == (["m"] * 3, [("m", "silent-meter")])
        assert await harness.latest("m") == harness.in_order[-1]
        [(meter, due)] = harness.store.zrange(DUE, 0, -1, withscores=True)
        assert (meter, due > time.time()) == (b"m", True)
        # As a crash between the state's write and the due time's would leave it.
        harness.store.zadd(DUE, {"m": 0, "deleted": 0})
        await harness.worker.session.silence.check()
        assert len(stale(harness)) == 3
        assert harness.store.zrange(DUE, 0, -1, withscores=True) == [(meter, due)]

    play(first)
    play(second)


def test_after_a_restart_feeds_get_time_to_resend(play, monkeypatch):
    play(lambda harness: harness.submit([overdue("m", 1)]))
    monkeypatch.setattr(silence, "CHECK_SECONDS", 0.001)

    async def scenario(harness):
        for _ in range(20):
            await harness.submit(series("other", [0]))
        assert not stale(harness)

    play(scenario, resend_seconds=3600)


def test_no_stale_forecast_is_published_from_a_store_that_was_lost_in_mid_round(play, monkeypatch):
    async def lost(fence):
        raise StoreBehindError

    async def scenario(harness):
        await harness.submit([overdue("m", 2)])
        with monkeypatch.context() as patch:
            patch.setattr(Fence, "check_ownership", lost)
            with pytest.raises(StoreBehindError):
                await harness.worker.session.silence.check()
        assert not stale(harness)
        await harness.worker.session.silence.check()
        assert stale(harness) == ["m"] * 2

    play(scenario)


def test_readings_that_are_waiting_go_first(play):
    async def scenario(harness):
        await harness.submit([overdue("m", 2)])
        waiting = asyncio.create_task(harness.submit([overdue("m", 1), overdue("m", 0)]))
        await harness.worker.session.silence.check()
        await waiting
        assert (stale(harness), harness.alerts()) == ([], [])

    play(scenario)


def test_a_reading_gets_in_between_rounds_and_its_forecast_has_the_last_word(play, monkeypatch):
    monkeypatch.setattr(silence, "ROUND_METERS", 1)

    async def scenario(harness):
        await harness.submit([overdue(f"m{number:02}", 1) for number in range(40)])
        checking = asyncio.create_task(harness.worker.session.silence.check())
        while not stale(harness):
            await asyncio.wait([checking], timeout=0.001)
            assert stale(harness) or not checking.done()
        await harness.submit([overdue("m00", 0), overdue("m39", 0)])
        await checking
        assert stale(harness) == [f"m{number:02}" for number in range(39)]
        assert not {"m00", "m39"} & {each["meter"] for each in harness.heard.values() if each.get("status") == "stale"}

    play(scenario)


def test_a_real_forecast_that_another_worker_made_meanwhile_is_published_again(play, monkeypatch):
    async def scenario(harness):
        key, save = "loadstream:meter:m", StateStore.save
        await harness.submit([overdue("m", 1)])
        ours, due = harness.store.dump(key), harness.store.zscore(DUE, "m")
        await harness.submit([overdue("m", 0)])
        theirs, real = harness.store.dump(key), await harness.latest("m")
        harness.store.restore(key, 0, ours, replace=True)
        harness.store.zadd(DUE, {"m": due})

        async def conflicting(store, *arguments):
            harness.store.restore(key, 0, theirs, replace=True)
            return await save(store, *arguments)

        monkeypatch.setattr(StateStore, "save", conflicting)
        await harness.worker.session.silence.check()
        assert stale(harness) == ["m"]
        assert harness.heard[real["id"]] == real

    play(scenario)


def test_a_damaged_meter_is_reported_once_and_does_not_hold_up_the_others(play):
    async def scenario(harness):
        await harness.submit([overdue("sick", 2), overdue("well", 1)])
        harness.store.hset("loadstream:meter:sick", "notes", b"rotten")
        await harness.worker.session.silence.check()
        assert harness.alerts() == [("sick", "meter-failure"), ("well", "silent-meter")]
        assert harness.store.zrange(DUE, 0, -1) == [b"well"]

    play(scenario, cache_mb=0)
