import functools

import msgspec
import numpy as np
import pytest

from stream_app.messages.outgoing import Alert, NextDay
from stream_app.meter.meter import Meter
from stream_app.meter.outlook import status_of
from tests.meter.feeding import feed, hourly, new_meter, only, sampled, screened_hours
from tests.models.driving import city

LEARNED, AT = 4 * 168, 14
LOADS = city(LEARNED + 96, noise=0.005)
READINGS = hourly(LOADS)[LEARNED:]
JITTER = np.random.default_rng(0).normal(0, 0.05, 30)


@functools.cache
def mature(profile):
    meter = new_meter(profile=profile)
    assert only(Alert, feed(meter, hourly(LOADS[:LEARNED]))) == []
    return meter.settings, meter.parts()


def run(readings, profile="full"):
    meter = Meter.restore("m", *mature(profile))
    messages = feed(meter, readings)
    return meter, {day.issued_at: day for day in only(NextDay, messages)}, only(Alert, messages)


@functools.cache
def clean(profile):
    return run(READINGS, profile)[1]


def spoiled(loads, **changes):
    faulty = [msgspec.structs.replace(r, load=float(v), **changes) for r, v in zip(READINGS[AT:], loads, strict=False)]
    return [*READINGS[:AT], *faulty, *READINGS[AT + len(loads) :]]


FAULTS = {
    "spike": (spoiled([1000]), ["spike"]),
    "two-hour spike": (spoiled([190, 200]), ["spike"]),
    "negative spike": (spoiled([-100]), ["spike"]),
    "known sentinel": (spoiled([-9999] * 8), ["sentinel"]),
    "unknown sentinel": (spoiled([65_535] * 30), ["spike", "flatline"]),
    "bad quality": (spoiled([50, 60, 70], quality="bad"), ["bad-quality"]),
    "dropout": (spoiled([0] * 12), ["dropout"]),
    "dead with jitter": (spoiled(JITTER), ["dropout"]),
    "flatline": (spoiled([READINGS[AT - 1].load] * 24), ["flatline"]),
    "gap": (READINGS[:AT] + READINGS[AT + 20 :], []),
    "duplicates": ([reading for reading in READINGS for _ in range(2)], []),
    "late": ([*READINGS[:AT], *READINGS[AT + 2 : AT + 5], *READINGS[AT : AT + 2], *READINGS[AT + 5 :]], []),
    "corrected": ([*spoiled([135])[: AT + 1], *READINGS[AT:]], None),
}


@pytest.mark.parametrize("profile", ["full", "light"])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_told_once_and_leaves_every_forecast_within_5_percent_of_the_clean_runs(fault, profile):
    readings, kinds = FAULTS[fault]
    _, days, alerts = run(readings, profile)
    assert kinds is None or [alert.kind for alert in alerts] == kinds
    assert len(days) > 70
    for issued_at, day in days.items():
        ratios = [a.forecast / b.forecast for a, b in zip(day.hours, clean(profile)[issued_at].hours, strict=True)]
        assert np.abs(np.array(ratios) - 1).mean() < 0.05


def test_without_screening_a_dropout_does_harm():
    meter = Meter.restore("m", new_meter(screening=False).settings, mature("full")[1])
    day = only(NextDay, feed(meter, FAULTS["dropout"][0][: AT + 12]))[-1]
    assert day.hours[0].forecast < 0.7 * clean("full")[day.issued_at].hours[0].forecast


@pytest.mark.parametrize("fault", ["spike", "dropout", "flatline"])
def test_faulty_readings_sent_again_stay_out(fault):
    meter, _, _ = run(FAULTS[fault][0], "light")
    before = meter.parts()
    assert feed(meter, FAULTS[fault][0]) == []
    assert meter.parts() == before
    assert np.isnan(meter.timeline.loads(96)[AT])


def test_each_episode_has_its_own_alert_and_a_long_one_makes_forecasts_stale():
    loads = LOADS[LEARNED:].copy()
    loads[[10, 11, 12, 50]] = 0
    _, days, alerts = run(hourly([*LOADS[:LEARNED], *loads])[LEARNED:], "light")
    assert [(alert.kind, alert.timestamp) for alert in alerts] == [("dropout", READINGS[i].timestamp) for i in (10, 50)]
    assert [day.status for day in days.values()][9:14] == ["ok", "stale", "stale", "stale", "ok"]


def test_a_real_change_of_level_is_accepted_within_four_hours_with_the_hours_held_back():
    loads = LOADS[LEARNED + AT :] * 1.6
    meter, days, _ = run(spoiled(loads))
    timeline = meter.timeline
    held = [timeline.loads_as_read[hour] for hour in range(timeline.hour - len(loads), timeline.hour)]
    np.testing.assert_allclose(held, loads, rtol=1e-6)
    assert days[READINGS[AT + 4].timestamp].hours[0].forecast == pytest.approx(loads[4], rel=0.15)


def test_a_meter_that_stays_at_zero_is_believed_after_a_week():
    meter, _, alerts = run(hourly([*LOADS[:LEARNED], *np.zeros(3 * 168)])[LEARNED:], "light")
    assert [alert.kind for alert in alerts if alert.kind != "poor-accuracy"] == ["dropout"]
    assert (status_of(meter), meter.latest.rows()[0, 0] < 5) == ("ok", True)


def solar():
    clouds = np.random.default_rng(0).uniform(0.2, 1, 42).repeat(24)
    return -50 * np.maximum(np.sin((np.arange(42 * 24) - 6) * np.pi / 12), 0).round(6) * clouds


def home(idle):
    loads = (0.1 + np.random.default_rng(0).exponential(0.3, 1008) * city(1008) / 100).round(3)
    loads[600:800] = idle
    return loads


@pytest.mark.parametrize("loads", [solar(), -solar(), home(0.0), home(0.05), np.full(500, 7.0)])
def test_night_at_a_solar_site_an_empty_home_and_a_constant_load_are_not_dead(loads):
    alerts = only(Alert, feed(new_meter(profile="light"), hourly(loads)))
    assert {alert.kind for alert in alerts} <= {"spike"}
    assert len(alerts) <= 2


def test_a_solar_site_that_is_dark_for_days_is_dead():
    loads = solar()
    loads[30 * 24 : 33 * 24] = 0
    assert "flatline" in [alert.kind for alert in only(Alert, feed(new_meter(profile="light"), hourly(loads)))]


def test_a_load_and_a_forecast_above_capacity_are_each_told_once_for_each_spell():
    loads = np.concatenate([np.full(30, 10.0) + np.arange(30) / 100, [25.0] * 2])
    meter = new_meter(model="naive", capacity=20, screening=False)
    overload, alert = only(Alert, feed(meter, hourly(loads)))
    assert (overload.kind, overload.timestamp) == ("overload", hourly(loads)[30].timestamp)
    assert (alert.kind, alert.timestamp) == ("over-capacity", hourly(loads)[31].timestamp)


@pytest.mark.parametrize("wild", [214_748_364.7, 123_456_789.0, 65_535.0])
@pytest.mark.parametrize("is_first", [False, True])
def test_one_wild_sample_each_morning_never_becomes_a_routine(wild, is_first):
    power, hour = np.repeat(city(24 * 40), 12), 0 if is_first else 7
    power[12 * hour :: 12 * 24] = wild
    meter = new_meter(profile="light", interval="5m")
    day = only(NextDay, feed(meter, sampled(power, 5)))[-1]
    assert max(row.forecast for row in day.hours) < 150


def test_a_zero_on_the_first_day_does_not_end_the_screening_of_later_ones():
    loads, zeros = city(600), [100, 170, 333, 500]
    loads[[5, *zeros]] = 0
    meter = new_meter()
    feed(meter, hourly(loads))
    assert screened_hours(meter) == zeros


def test_a_stuck_value_with_noise_in_its_sixth_digit_is_a_flatline():
    stuck = READINGS[AT - 1].load + np.random.default_rng(0).integers(-3, 4, 12) / 1000
    meter, _, alerts = run(spoiled(stuck))
    assert [alert.kind for alert in alerts] == ["flatline"]
    assert screened_hours(meter) == list(range(LEARNED + AT, LEARNED + AT + 12))
