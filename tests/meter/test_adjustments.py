"""Adjustments: what they do to the forecasts, and what the models learn under them."""

import datetime as dt
import json

import numpy as np
import pytest

from stream_app.errors import InvalidInputError
from stream_app.messages.adjustments import new_adjustment
from stream_app.messages.outgoing import Alert, NextDay, NextHour, NextInterval
from stream_app.meter import commands
from stream_app.meter.explanation import explain, what_if
from stream_app.meter.inspection import recent_hours
from stream_app.meter.products import published
from stream_app.meter.silence import publish_stale
from stream_app.meter.weather import NO_WEATHER
from tests.meter.feeding import START, feed, hourly, kinds, new_meter, only, reopened, sampled, stored_loads

WEEK = 168


def at(hour):
    return (START + dt.timedelta(hours=hour)).isoformat()


def works(hours):
    time = np.arange(hours)
    shift = (time % 24 >= 7) & (time % 24 < 19) & (time // 24 % 7 < 5)
    return 400 + 750 * shift + np.random.default_rng(1).normal(0, 15, hours)


def told(meter, outputs):
    """By kind, the last message of a command."""
    products = [each for output in outputs for each in output if not isinstance(each, Alert)]
    return {kind: json.loads(text) for product in products for kind, text in published(meter.id, product)}


def adjust(meter, first, until=None, **change):
    times = {"from": at(first), "to": None if until is None else at(until)}
    return told(meter, commands.adjust(meter, new_adjustment(times | change)))


def take_back(meter):
    return told(meter, commands.take_back(meter, meter.adjustments[-1].id))


def stored_meter(hours=58, **settings):
    """Opened from its state, as a worker has it."""
    feed(meter := new_meter(model="naive", **settings), hourly(works(hours)))
    return reopened(meter)


def latest(meter):
    return told(meter, [[meter.latest]])


@pytest.mark.parametrize(
    ("change", "expected"),
    [({"add": 400}, lambda x: x + 400), ({"scale": 0.5}, lambda x: x / 2), ({"set": 238}, lambda _: 238)],
)
def test_the_forecast_is_issued_again_with_the_change_and_its_baseline(change, expected):
    meter = stored_meter()
    before = latest(meter)
    after = adjust(meter, 84, 90, **change)
    assert after["next-hour"] == before["next-hour"]
    assert after["next-day"]["id"] == before["next-day"]["id"]
    for hour, (old, new) in enumerate(zip(before["next-day"]["hours"], after["next-day"]["hours"], strict=True), 58):
        if not 84 <= hour < 90:
            assert new == old
            continue
        assert new["baseline"] == old["forecast"]
        for column in ("forecast", "mean", "p05", "p95"):
            assert new[column] == pytest.approx(expected(old[column]), abs=0.02)
    tomorrow, hours = after["next-day"]["tomorrow"], after["next-day"]["hours"][14:]
    assert tomorrow["energy"] == pytest.approx(sum(row["mean"] for row in hours))
    assert tomorrow["peak"] == max(row["forecast"] for row in hours)
    assert take_back(reopened(meter)) == before


def test_later_ones_apply_on_top_and_part_of_an_hour_counts_for_that_part():
    meter = stored_meter()
    adjust(meter, 58, 61, set=100)
    adjust(meter, 59, add=10)
    hours = adjust(meter, 60, 61.5, scale=2)["next-day"]["hours"]
    half_doubled, last = 1.5 * (hours[3]["baseline"] + 10), hours[-1]["baseline"] + 10
    assert [row["forecast"] for row in (*hours[:4], hours[-1])] == pytest.approx(
        [100, 110, 220, half_doubled, last], 1e-4
    )


def test_only_the_hour_that_is_meant_of_the_two_that_autumn_repeats_is_adjusted():
    meter = new_meter(model="naive", timezone="America/New_York")
    feed(meter, hourly([100] * 40, start="2026-10-30T00:00Z"))
    period = {"from": "2026-11-01T01:00-04:00", "to": "2026-11-01T01:00-05:00", "set": 0}
    day = told(meter, commands.adjust(meter, new_adjustment(period)))["next-day"]
    assert [row["timestamp"] for row in day["hours"] if "baseline" in row] == ["2026-11-01T05:00:00Z"]
    assert day["tomorrow"]["energy"] == 2400


def test_every_product_has_it_and_intervals_still_average_to_their_hour():
    meter = new_meter(model="naive", resolution="15m", interval="15m", days=4, capacity=2000)
    feed(meter, sampled(works(58).repeat(4) + np.tile([-30, -10, 10, 30], 58), 15))
    meter = reopened(meter)
    adjust(meter, 130, 131, set=3000)
    messages = adjust(meter, 58.5, 59, set=0)
    hour, intervals = messages["next-hour"], messages["next-day"]["intervals"][:4]
    assert [row["forecast"] for row in intervals[2:]] == [0, 0]
    assert hour["forecast"] == pytest.approx(np.mean([row["forecast"] for row in intervals]), abs=0.01)
    assert ["baseline" in row for row in messages["next-interval"]["intervals"][:5]] == [0, 0, 1, 1, 0]
    assert messages["extended"]["hours"][130 - 58]["over_capacity"] == 1
    assert [day["peak"] == 3000 for day in messages["extended"]["days"]] == [False, False, True, False]
    later = feed(meter, sampled([1100, 1100, 0, 0], 15, first=58 * 60))
    assert "stale" not in {message.status for message in only(NextInterval, later)}


def test_forecasts_by_the_clock_explanations_and_what_ifs_have_it_too():
    meter = stored_meter()
    adjust(meter, 58, 70, add=50)
    explanation = explain(meter, meter.latest, NO_WEATHER)
    first = explanation.hours[0]
    assert (first["adjustment"], explanation.hours[-1]["adjustment"]) == (pytest.approx(50, abs=0.01), 0)
    assert sum(first[part] for part in explanation.parts) == pytest.approx(first["forecast"])
    assert what_if(meter, meter.latest, NO_WEATHER, 3).changes == meter.latest.changes != ()
    [stale] = only(NextHour, publish_stale(meter, START.timestamp() + 59.5 * 3600, NO_WEATHER))
    assert (stale.status, stale.forecast) == ("stale", pytest.approx(stale.baseline + 50, abs=0.01))


@pytest.mark.parametrize("change", [{"add": 400}, {"scale": 1.6}])
@pytest.mark.parametrize("is_declared_afterwards", [False, True])
def test_the_models_learn_the_load_with_it_taken_out(change, is_declared_afterwards):
    loads, first = works(2 * WEEK), WEEK + 80
    changed = np.where(np.arange(len(loads)) < first, loads, loads * change.get("scale", 1) + change.get("add", 0))
    plain, meter = new_meter(profile="light"), new_meter(profile="light")
    feed(plain, hourly(loads))
    feed(meter, hourly(changed)[: -10 if is_declared_afterwards else first])
    adjust(meter, first, **change)
    meter = reopened(meter)
    assert not kinds(feed(meter, hourly(changed)[-10 if is_declared_afterwards else first :]))
    baseline = [row["baseline"] for row in latest(meter)["next-day"]["hours"]]
    assert baseline == pytest.approx([row["forecast"] for row in latest(plain)["next-day"]["hours"]], rel=0.005)
    np.testing.assert_array_equal(stored_loads(meter), changed.astype(np.float32))


@pytest.mark.parametrize("profile", ["light", "full"])
def test_a_week_after_a_declared_shutdown_forecasts_are_as_good_as_without_one(profile):
    loads, first = works(5 * WEEK), 3 * WEEK + 24 + 12
    shut = np.where((np.arange(len(loads)) >= first) & (np.arange(len(loads)) < first + 6), 238, loads)
    feed(start := new_meter(profile=profile, screening=False), hourly(loads)[: first - 30])

    def error_a_week_later(read, *, is_declared):
        meter = reopened(start)
        if is_declared:
            adjust(meter, first, first + 6, set=238)
        days = only(NextDay, feed(meter, hourly(read)[first - 30 : first + WEEK - 26]))
        assert {day.status for day in days} == {"ok"}
        return np.abs([row.forecast for row in days[-1].hours[26:32]] - loads[first + WEEK : first + WEEK + 6]).mean()

    without = error_a_week_later(loads, is_declared=False)
    assert error_a_week_later(shut, is_declared=True) < 1.15 * without
    assert error_a_week_later(shut, is_declared=False) > 2 * without


def test_taking_back_a_past_one_gives_its_hours_to_the_models_again():
    plain, meter = stored_meter(80), stored_meter(40)
    adjust(meter, 40, 64, set=0)
    feed(meter, hourly(works(80))[40:])
    assert [hour.load is not None for hour in recent_hours(meter)] == [True] * 80
    assert recent_hours(meter)[50].next_hour == 0
    assert latest(meter) != latest(plain)
    assert take_back(meter) == latest(plain)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"from": at(0)}, "exactly one"),
        ({"from": at(0), "add": 1, "set": 2}, "exactly one"),
        ({"add": 1}, "from"),
        ({"from": "noon", "add": 1}, "from"),
        ({"from": at(2), "to": at(2), "add": 1}, "end after"),
        ({"from": at(0), "to": "2024-02-01", "add": 1}, "offset"),
        ({"from": at(0), "scale": -1}, "scale"),
        ({"from": at(0), "add": float("nan")}, "number"),
        ({"from": at(0), "add": 1, "until": at(3)}, "until"),
        ({"from": at(0), "add": 1, "note": "x" * 501}, "note"),
        ({"from": "2001-01-01", "to": "2001-01-02", "add": 1}, "before the history"),
    ],
)
def test_a_bad_one_names_its_fault(fields, cause):
    with pytest.raises(InvalidInputError, match=cause):
        commands.check_adjustment(stored_meter(2), new_adjustment(fields))
