"""Screening is for telemetry faults only. These loads are odd, and true."""

import datetime as dt

import numpy as np
import pytest

from models.timeline import Verdict
from stream_app.config.meter import SpecialDay
from stream_app.messages.outgoing import NextDay, NextHour
from stream_app.meter.inspection import recent_hours
from tests.meter.feeding import feed, hourly, kinds, new_meter, only, reopened, screened_hours
from tests.models.driving import city


def plant(idle, running, days=56):
    random = np.random.default_rng(1)
    loads = idle * random.normal(1, 0.04, 24 * days)
    for day in range(5, days, 4):
        start = 24 * (day - random.integers(2)) + random.integers(6, 14)
        loads[start : start + 6] = running * random.normal(1, 0.03, 6)
    return loads


@pytest.mark.parametrize(("idle", "running"), [(5, 900), (100, 400)])
@pytest.mark.parametrize("profile", ["full", "light"])
def test_a_level_that_keeps_coming_back_is_load(idle, running, profile):
    loads, meter = plant(idle, running), new_meter(profile=profile)
    feed(meter, (readings := hourly(loads))[:672])
    messages = feed(meter, readings[672:])
    assert not {"spike", "level-shift", "model-failure"} & set(kinds(messages))
    forecasts = np.array([each.forecast for each in only(NextHour, messages)])
    goes_on = (loads[672:-1] > 2 * idle) & (loads[673:] > 2 * idle)
    assert np.median(forecasts[:-1][goes_on]) == pytest.approx(running, rel=0.2)


def test_faults_that_keep_coming_back_at_all_sorts_of_levels_are_not():
    loads, starts = city(1200), range(400, 1200, 53)
    for start, level in zip(starts, [300, 700, 1500, 5000] * 4, strict=False):
        loads[start : start + 2] = level, 1.05 * level
    meter = new_meter(model="naive")
    feed(meter, hourly(loads))
    assert screened_hours(meter) == [hour for start in starts for hour in (start, start + 1)]


@pytest.mark.parametrize(("idle", "hours"), [(0, 3), (0.05, 3), (0.05, 1)])
@pytest.mark.parametrize("profile", ["full", "light"])
def test_a_charger_that_takes_33_kwh_at_no_fixed_hour_gets_that_as_tomorrows_energy(idle, hours, profile):
    random = np.random.default_rng(0)
    loads = idle * random.normal(1, 0.1, 24 * 70)
    for day in range(70):
        start = 24 * day + random.integers(25 - hours)
        loads[start : start + hours] += 33 / hours
    days = only(NextDay, feed(new_meter(profile=profile), hourly(loads)))[-14 * 24 + 9 :: 24]
    assert np.mean([day.tomorrow.energy for day in days]) == pytest.approx(33 + 24 * idle, rel=0.1)
    for day in days:
        assert day.tomorrow.energy == pytest.approx(sum(hour.mean for hour in day.hours[-24:]))


def test_where_errors_only_scatter_the_mean_is_the_forecast():
    day = only(NextDay, feed(new_meter(profile="light"), hourly(city(1500))))[-1]
    assert [hour.mean for hour in day.hours] == pytest.approx([hour.forecast for hour in day.hours], rel=0.01)


def test_a_heat_wave_beyond_all_recent_loads_is_load():
    loads = city(800, noise=0.003)
    hours = np.arange(72)
    loads[700:772] *= 1 + 0.5 * np.minimum(hours / 8, 1) * np.minimum((72 - hours) / 8, 1)
    meter = new_meter()
    feed(meter, hourly(loads))
    assert screened_hours(meter) == []


def test_a_load_near_the_expected_one_is_no_spike_even_just_after_a_fault():
    loads = city(800, noise=0.001) * np.linspace(1, 3, 800)
    loads[700], loads[704] = 0, 1.05 * loads[704]
    meter = new_meter()
    feed(meter, hourly(loads))
    assert screened_hours(meter) == [700]


def test_values_that_repeat_by_chance_are_no_flatline():
    loads = city(1200)
    loads[[706, 801]] = loads[[705, 800]]
    assert kinds(feed(new_meter(profile="light"), hourly(loads))) == []
    assert kinds(feed(new_meter(profile="light"), hourly(city(2000).round()))) == []


@pytest.mark.parametrize("left", [0, 0.2])
@pytest.mark.parametrize("profile", ["full", "light"])
def test_a_declared_shutdown_is_learned_and_leaves_the_ordinary_days_alone(left, profile):
    loads, firsts = city(24 * 50), (21, 42)
    dates = [dt.date(2024, 1, 1) + dt.timedelta(day) for day in firsts]
    declared = tuple(SpecialDay("works holiday", date, date + dt.timedelta(3)) for date in dates)
    for day in firsts:
        loads[24 * day : 24 * (day + 4)] *= left
    meter = new_meter(profile=profile, special_days=declared)
    messages = feed(meter, (readings := hourly(loads))[:800])
    messages += feed(meter := reopened(meter), readings[800 : 24 * 47])
    assert kinds(messages) == []
    assert {day.status for day in only(NextDay, messages)[400:]} == {"ok"}
    for day in range(41, 48):
        at_the_gate = only(NextDay, messages)[24 * (day - 1) + 9]
        assert at_the_gate.tomorrow.energy == pytest.approx(loads[24 * day : 24 * (day + 1)].sum(), abs=0.06 * 2400)
        assert at_the_gate.tomorrow.peak == pytest.approx(loads[24 * day : 24 * (day + 1)].max(), abs=12)
    assert meter.history[int(readings[24 * 45 + 12].timestamp.timestamp())].verdict is Verdict.SHUTDOWN
    assert [hour.load for hour in recent_hours(meter)[-48:]] == pytest.approx(loads[24 * 45 : 24 * 47])
