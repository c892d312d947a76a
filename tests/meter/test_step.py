import datetime as dt
import json

import msgspec
import numpy as np
import pytest

from stream_app.messages.outgoing import NextDay, NextHour
from stream_app.messages.readings import Rejection
from stream_app.meter.forecast import LATEST_PART, latest_forecasts
from stream_app.meter.meter import Meter
from stream_app.meter.rolling import stale_forecasts
from tests.meter.feeding import feed, hourly, new_meter, only
from tests.models.driving import city


def test_the_first_reading_gives_both_messages_as_the_contract_shows_them():
    meter = new_meter(timezone="Asia/Seoul", holidays="KR", unit="MW")
    hour, day = json.loads(msgspec.json.encode(feed(meter, hourly([41.2], "2026-02-16T09:00+09:00"))))
    common = {"schema": 1, "meter": "m", "issued_at": "2026-02-16T01:00:00Z", "status": "warming", "unit": "MW"}
    common["warnings"] = []
    assert hour == {**common, "id": "m/next-hour/2026-02-16T01:00:00Z", **day["hours"][0]}
    assert list(day["hours"][0]) == ["timestamp", "forecast", "p05", "p10", "p90", "p95", "mean"]
    assert (hour["timestamp"], hour["forecast"]) == ("2026-02-16T01:00:00Z", 41.2)
    assert day.items() >= {**common, "id": "m/next-day/2026-02-16T01:00:00Z"}.items()
    assert day["hours"][-1]["timestamp"] == "2026-02-17T14:00:00Z"
    assert 41.2 < day["tomorrow"].pop("peak") < day["hours"][-1]["p90"]
    assert day["tomorrow"] == {
        "date": "2026-02-17",
        "holiday": "Korean New Year",
        "peak_at": "2026-02-16T15:00:00Z",
        "energy": 988.8,
    }


@pytest.mark.parametrize(
    ("timezone", "start", "hours_tomorrow"),
    [
        ("Europe/Berlin", "2024-03-30T09:00+01:00", 23),
        ("Europe/Berlin", "2024-10-26T09:00+02:00", 25),
        ("Asia/Kolkata", "2024-06-01T09:00+05:30", 24),
        ("America/Santiago", "2024-09-07T09:00-04:00", 23),
        ("America/Havana", "2024-11-02T09:00-04:00", 25),
    ],
)
def test_every_hour_gets_one_issue_that_runs_to_the_end_of_the_next_local_day(timezone, start, hours_tomorrow):
    meter, readings = new_meter(timezone=timezone), hourly(np.full(60, 2.0), start)
    days = only(NextDay, feed(meter, readings))
    assert [day.issued_at for day in days] == [reading.timestamp + dt.timedelta(hours=1) for reading in readings]
    assert days[0].tomorrow.energy == 2 * hours_tomorrow
    for day in days:
        stamps = [row.timestamp for row in day.hours]
        assert stamps == [day.issued_at + dt.timedelta(hours=k) for k in range(len(stamps))]
        after = (stamps[-1] + dt.timedelta(hours=1)).astimezone(meter.clock.zone)
        assert (after.date() - day.issued_at.astimezone(meter.clock.zone).date()).days == 2
        assert stamps[-1].astimezone(meter.clock.zone).date() == day.tomorrow.date


def test_a_clock_that_moves_by_half_an_hour_keeps_to_whole_local_hours():
    clock = new_meter(timezone="Australia/Lord_Howe").clock
    for moment in ("2024-04-06T12:00+11:00", "2024-10-05T12:00+10:30"):
        starts = clock.span(int(dt.datetime.fromisoformat(moment).timestamp())).starts
        assert {dt.datetime.fromtimestamp(start, clock.zone).minute for start in starts} == {0}
        assert [clock.hour_start(start - 1) for start in starts[1:]] == starts[:-1]


def test_status_goes_from_warming_to_ok():
    statuses = [message.status for message in only(NextHour, feed(new_meter(), hourly(city(400))))]
    assert statuses == ["warming"] * 335 + ["ok"] * 65


@pytest.mark.parametrize("profile", ["full", "light"])
def test_storing_the_state_after_every_reading_changes_nothing(profile):
    settings = {"timezone": "Europe/Berlin", "profile": profile}
    readings = hourly(city(500), "2024-10-08T00:00Z", temperatures=city(500, seed=1) / 9)
    del readings[200:230]
    whole, meter, messages = new_meter(**settings), new_meter(**settings), []
    for reading in readings:
        messages += feed(meter, [reading])
        meter = Meter.restore("m", meter.settings, meter.parts())
    assert messages == feed(whole, readings)
    assert meter.parts() == whole.parts()
    assert latest_forecasts("m", meter.parts()[LATEST_PART]) == tuple(messages[-2:])


def test_readings_sent_again_change_nothing():
    meter, readings = new_meter(timezone="Europe/Berlin"), hourly(city(100), "2024-10-25T00:00Z")
    feed(meter, readings)
    before = meter.parts()
    assert feed(meter, readings[::-1]) == []
    assert meter.parts() == before


def test_history_is_learned_from_and_not_published():
    readings = hourly(city(200))
    quiet = [msgspec.structs.replace(reading, history=True) for reading in readings[:-1]]
    assert feed(new_meter(), [*quiet, readings[-1]]) == feed(new_meter(), readings)[-2:]


def test_a_late_reading_corrects_the_history():
    meter, readings = new_meter(model="naive"), hourly(city(200))
    feed(meter, readings[:32] + readings[33:-1])
    assert feed(meter, [readings[32]]) == []
    assert feed(meter, readings[-1:])[0].forecast == pytest.approx(readings[32].load, rel=1e-5)


def test_stale_forecasts_move_on_hour_by_hour_and_leave_the_meter_alone():
    meter = new_meter()
    feed(meter, hourly(city(400)))
    before, end = meter.parts(), meter.position.closed_until
    forecasts = [forecast for _, forecast in stale_forecasts(meter, end + 3 * 3600 + 5)]
    assert [(forecast.issued_at - end, forecast.status) for forecast in forecasts] == [
        (3600, "stale"),
        (7200, "stale"),
        (10800, "stale"),
    ]
    assert meter.parts() == before


def test_a_gap_of_decades_is_skipped_and_the_meter_warms_up_again(monkeypatch):
    meter, hours = new_meter(), []
    feed(meter, hourly(city(400), "1990-01-01T00:00Z"))
    advance = meter.ensemble.advance
    monkeypatch.setattr(meter.ensemble, "advance", lambda *hour, **more: hours.append(1) or advance(*hour, **more))
    message = only(NextHour, feed(meter, hourly([100.0], "2024-01-01T00:00Z")))[0]
    assert (message.status, message.issued_at.year) == ("warming", 2024)
    assert 50 < message.forecast < 150
    assert len(hours) <= 2 * 168


@pytest.mark.parametrize(("stamp", "cause"), [("0001-01-02T00:00Z", "1972"), ("2001-01-01T00:00Z", "older than")])
def test_a_reading_that_cannot_be_placed_is_refused_with_the_cause(stamp, cause):
    meter = new_meter()
    feed(meter, hourly([1.0]))
    before = meter.parts()
    (rejection,) = feed(meter, hourly([7.5], stamp))
    assert isinstance(rejection, Rejection)
    assert cause in rejection.reason
    assert json.loads(rejection.payload)["load"] == 7.5
    assert meter.parts() == before
