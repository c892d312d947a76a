import numpy as np
import pytest

from models.timeline import HORIZON, Timeline, Verdict
from tests.models.driving import MONDAY, normals


def seasons(hours):
    return 12 - 10 * np.cos(2 * np.pi * hours / 8766) + 4 * np.sin(2 * np.pi * (hours - 9) / 24)


def observed(temperatures):
    timeline = Timeline(MONDAY)
    for temperature in temperatures:
        timeline.append(1.0, temperature)
    return timeline


def test_holds_the_latest_hours_in_order():
    timeline = Timeline(MONDAY + 3, capacity=5)
    for load in range(8):
        timeline.append(load)
    assert timeline.loads(100).tolist() == [3, 4, 5, 6, 7]
    timeline.skip(2)
    np.testing.assert_array_equal(timeline.loads(5), [5, 6, 7, np.nan, np.nan])


def test_corrects_only_hours_that_it_holds():
    timeline = Timeline(MONDAY, capacity=5)
    timeline.append(1.0)
    timeline.correct(MONDAY - 2, 9.0)
    for hour in (MONDAY - 5, MONDAY + 1):
        with pytest.raises(IndexError):
            timeline.correct(hour, 8.0)
    np.testing.assert_array_equal(timeline.loads(5), [9, np.nan, 1])


def test_learns_the_normal_temperatures_of_the_year_and_the_day():
    hours = np.arange(2 * 8766)
    timeline = observed(seasons(hours) + np.random.default_rng(0).normal(0, 1, len(hours)))
    ahead = np.arange(len(hours), len(hours) + 8766)
    assert np.abs(normals(timeline, 8766) - seasons(ahead)).mean() < 0.4


def test_without_a_forecast_a_warm_spell_fades_to_normal():
    hours = np.arange(9000)
    timeline = observed(seasons(hours) + np.where(hours >= 8950, 8, 0))
    departure = timeline.expected_temperature - seasons(np.arange(9000, 9000 + HORIZON))
    assert 7 < departure[0] < 8.5
    assert 2 < departure[-1] < 6


def test_a_partial_forecast_is_used_and_continued_without_a_jump():
    timeline = observed(seasons(np.arange(9000)))
    forecast = np.where(np.arange(HORIZON) < 12, seasons(np.arange(9001, 9001 + HORIZON)) - 9, np.nan)
    timeline.append(1.0, seasons(9000), forecast)
    np.testing.assert_array_equal(timeline.expected_temperature[:12], forecast[:12])
    assert np.abs(np.diff(timeline.expected_temperature)).max() < 2


def test_a_meter_without_weather_expects_none():
    assert np.isnan(observed([np.nan] * 3).expected_temperature).all()


def test_the_ring_for_kernels_shows_the_past_at_the_level_after_a_shift():
    timeline = Timeline(1000, capacity=50)
    for load in range(70):
        timeline.append(load)
    timeline.shift(1065, 2.0)
    ring = timeline.load_ring(7)
    assert [ring[hour % len(ring)] for hour in range(1063, 1070)] == [126, 128, 65, 66, 67, 68, 69]
    assert timeline.load_ring(5) is timeline.recent_loads


def test_any_number_of_level_shifts_leaves_the_loads_as_they_were_read():
    timeline = Timeline(MONDAY)
    for hour in range(1200):
        timeline.append(2.0 ** (hour // 100))
        if hour and hour % 100 == 0:
            timeline.shift(MONDAY + hour, 2.0)
    assert timeline.loads_as_read.between(MONDAY, MONDAY + 1200).tolist() == [2.0 ** (k // 100) for k in range(1200)]
    assert set(timeline.loads(1200)) == {2.0**11}


def test_old_loads_that_were_asked_for_before_follow_a_correction_a_verdict_and_a_shift():
    timeline = observed([np.nan] * 1200)
    changes = [
        (lambda: None, [1, 1]),
        (lambda: timeline.correct(MONDAY, 3.0), [3, 1]),
        (lambda: timeline.correct(MONDAY + 1, 1.0, Verdict.FLATLINE), [3, np.nan]),
        (lambda: timeline.shift(MONDAY + 1100, 2.0), [6, np.nan]),
    ]
    for change, expected in changes:
        change()
        np.testing.assert_array_equal(timeline.loads_between(MONDAY, MONDAY + 2), expected)
