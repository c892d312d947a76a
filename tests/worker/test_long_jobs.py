"""A long history or a meter that relearns holds up no other, and ends as if it had been waited for.

A meter is made slow by holding it in its step until the test lets it go on, so nothing here depends on timing.
"""

import asyncio
import contextlib
import threading
import time

import pytest

from stream_app.meter import relearning
from stream_app.meter.step import take
from stream_app.worker.agent import background, meter_run
from stream_app.worker.agent.long_jobs import WORK_IN_BATCH
from tests.worker.series import latest_of, reading, series, stepped

LONG = WORK_IN_BATCH + 100


class Gate:
    """Keeps generators yielding nothing until it is opened."""

    def __init__(self):
        self.waiting, self._is_open = set(), threading.Event()

    def hold(self, name):
        while not self._is_open.is_set():
            self.waiting.add(name)
            time.sleep(0.002)
            yield []

    def open(self):
        self._is_open.set()

    async def holds(self, count=1):
        return len(self.waiting) >= count


@pytest.fixture
def gate(monkeypatch):
    """It holds the meter `long` at its hour 50, and every meter that relearns."""
    gate, replay = Gate(), relearning._replay

    def held_take(meter, each, *rest):
        if meter.id == "long" and meter.timeline.length == 50:
            yield from gate.hold(meter.id)
        yield from take(meter, each, *rest)

    def held_replay(meter, *rest):
        yield from gate.hold(meter.id)
        yield from replay(meter, *rest)

    monkeypatch.setattr(meter_run, "take", held_take)
    monkeypatch.setattr(relearning, "_replay", held_replay)
    with contextlib.ExitStack() as stack:
        stack.callback(gate.open)
        yield gate


def backfilled(meter):
    return [*series(meter, range(100, 110)), *series(meter, range(100))]


def of(harness, meter):
    return {name: message for name, message in harness.heard.items() if message["meter"] == meter}


def test_a_live_meter_passes_a_long_history_and_that_meters_own_readings_stay_in_order(play, gate):
    async def scenario(harness):
        first = asyncio.create_task(harness.submit([*series("long", range(LONG)), reading("live", 0)]))
        await harness.until(gate.holds)
        second = asyncio.create_task(harness.submit([reading("long", LONG)]))
        for hour in (1, 2):
            assert await harness.submit([reading("live", hour)]) == []
        assert await harness.latest("live") == latest_of(series("live", range(3)))
        assert (first.done(), second.done()) == (False, False)
        gate.open()
        assert await asyncio.gather(first, second) == [[], []]
        assert [it for it in harness.in_order if it["meter"] == "long"] == [
            *stepped(series("long", range(LONG + 1))).values()
        ]

    play(scenario)


def test_a_live_meter_passes_one_that_relearns(play, gate):
    async def scenario(harness):
        await harness.submit(backfilled("m"))
        assert (await harness.worker.fleet.open("m"))[0].warnings == ("poor-accuracy", "outdated")
        relearns = asyncio.create_task(harness.submit(series("m", [110, 111])))
        await harness.until(gate.holds)
        assert await harness.submit([reading("live", 0)]) == []
        assert not relearns.done()
        gate.open()
        assert await relearns == []
        expected = stepped([*backfilled("m"), *series("m", [110, 111])])
        assert [it for it in harness.in_order if it["meter"] == "m"] == [*expected.values()]
        assert harness.alerts() == [("m", "relearned")]
        assert (await harness.worker.fleet.open("m"))[0].warnings == ("outdated",)

    play(scenario)


def test_a_meter_that_has_to_wait_for_its_turn_is_forecast_meanwhile_with_a_warning(play, gate, monkeypatch):
    monkeypatch.setattr(background, "PATIENCE_SECONDS", 0)
    names = ["a", "b", "c"]

    async def scenario(harness):
        await harness.submit([each for name in names for each in backfilled(name)])
        relearn = asyncio.create_task(harness.submit([reading(name, 110) for name in names]))
        await harness.until(lambda: gate.holds(2))
        [waiting] = set(names) - gate.waiting

        async def has_forecast():
            return (await harness.latest(waiting))["warnings"] == ["poor-accuracy"]

        await harness.until(has_forecast)
        provisional = await harness.latest(waiting)
        assert harness.heard[provisional["id"]] == provisional
        gate.open()
        await relearn
        readings = [*backfilled(waiting), reading(waiting, 110)]
        assert of(harness, waiting) == stepped(readings)
        assert await harness.latest(waiting) == latest_of(readings) == harness.heard[provisional["id"]]

    play(scenario)


def test_a_meter_that_fails_to_relearn_says_so_and_loses_no_reading(play, monkeypatch):
    monkeypatch.setattr(relearning, "_replay", lambda *_: 1 / 0)

    async def scenario(harness):
        assert await harness.submit([*backfilled("m"), *series("m", [110, 111])]) == []
        assert harness.alerts() == [("m", "meter-failure")]
        assert (await harness.latest("m"))["issued_at"] == latest_of([reading("m", 111)])["issued_at"]

    play(scenario)
