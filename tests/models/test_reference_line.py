"""The reference line, on series whose answers are known."""

import datetime as dt

import numpy as np
import pytest

from models.arrays import new_state
from models.ensemble.ensemble import EARLY_FITS, Ensemble
from models.reference_line import DailyLine, ReferenceLine, shapes
from models.reference_line.line import WINDOW_DAYS, convert_series, one_step_errors, steadiest_hour
from models.reference_line.lunar import is_lunar, replaced_positions, with_days_replaced
from models.timeline import HOURS_PER_DAY, HOURS_PER_WEEK, NO_HOLIDAYS, Timeline
from stream_app.config.meter import MeterSettings
from stream_app.meter.calendar import calendar_of
from stream_app.meter.clock import SECONDS_PER_HOUR
from stream_app.meter.meter import Meter
from stream_app.meter.storage import HOURLY_PARTS
from tests.models.driving import MONDAY, city, drive

FIRST_DAY = MONDAY // HOURS_PER_DAY
WEEKLY = np.array([100.0, 104, 104, 104, 102, 90, 80])
PROFILE = 1 + 0.4 * np.sin(np.pi * np.arange(HOURS_PER_DAY) / HOURS_PER_DAY)


def day_of(date):
    return (dt.date.fromisoformat(date) - dt.date(1970, 1, 1)).days


def rows(days):
    return np.outer(np.resize(WEEKLY, days), PROFILE)


def noisy(days, steady_hour):
    noise = np.random.default_rng(0).normal(0, 20, (days, HOURS_PER_DAY))
    noise[:, steady_hour] = 0
    return rows(days) + noise


def festival(*days):
    holidays = NO_HOLIDAYS.copy()
    holidays[FIRST_DAY + np.array(days)] = 1
    return holidays


def append(timeline, loads):
    for load in np.ravel(loads):
        timeline.append(load)
    return timeline


@pytest.mark.parametrize(
    ("region", "date", "moves"),
    [
        ("KR", "2016-02-08", True),
        ("KR", "2016-09-15", True),
        ("KR", "2016-08-15", False),
        ("KR", "2016-08-16", False),
        ("DE", "2024-04-01", True),
        ("TR", "2023-06-28", True),
        ("US", "2019-11-28", False),
    ],
)
def test_recognises_moving_holidays_in_any_calendar(region, date, moves):
    assert is_lunar(calendar_of(region).codes, day_of(date)) == moves


def test_replaces_a_festival_and_the_day_after_by_the_weeks_around():
    positions = replaced_positions(festival(8, 9, 20), FIRST_DAY, FIRST_DAY + 22)
    assert positions == [8, 9, 10, 20]
    series = np.arange(22.0) ** 2
    np.testing.assert_array_equal(
        with_days_replaced(series, positions)[[7, 8, 9, 10, 11, 20]], [49, 113, 130, 149, 121, np.nan]
    )


def test_one_step_errors_match_brute_force():
    days = noisy(30, 5)
    days[[3, 17], [2, 9]] = np.nan
    expected = [np.nanmean([(days[d, h] - days[d - 1, h]) ** 2 for d in range(1, 30)]) for h in range(HOURS_PER_DAY)]
    np.testing.assert_allclose(one_step_errors(days), expected)


def test_the_steadiest_hour_must_be_read_often_and_win_clearly():
    days = np.outer(np.resize([0.0, 1.0], 40), np.full(HOURS_PER_DAY, 10.0))
    days[:, 3] *= 0.5
    days[:, 4] *= 0.52
    days[:, 7] = [1, 1, 1] + [np.nan] * 37
    assert [steadiest_hour(days, present) for present in (None, 4, 12, 7)] == [3, 4, 3, 3]


@pytest.mark.parametrize(("scale", "offset"), [(np.resize([2, 2, 2, 2, 2, 3, 3], 28), 0), (1, -500)])
def test_one_hour_is_carried_over_to_another(scale, offset):
    old = np.arange(28.0) + 50
    new = old * scale + offset
    np.testing.assert_allclose(convert_series(old, np.where(np.arange(28) < 14, np.nan, new)), new)


def test_the_line_learns_the_annual_season():
    t = np.arange(WINDOW_DAYS + 91)
    loads = (
        np.resize(WEEKLY, len(t)) + 20 * np.sin(2 * np.pi * t / 364) + np.random.default_rng(0).normal(0, 0.2, len(t))
    )
    line = DailyLine.new()
    assert line.fit(loads[:WINDOW_DAYS], FIRST_DAY, NO_HOLIDAYS)
    # The season rises by 20 over these days.
    assert np.abs(line.forecast(91) - loads[WINDOW_DAYS:]).mean(axis=1).max() < 1.5


def test_growth_leaves_no_step_after_a_refit():
    t = np.arange(WINDOW_DAYS + 3)
    loads = np.resize(WEEKLY, len(t)) + 10 * t / 364 + np.random.default_rng(0).normal(0, 0.2, len(t))
    line = DailyLine.new()
    line.fit(loads[:WINDOW_DAYS], FIRST_DAY, NO_HOLIDAYS)
    # Annual indices cut at the present would be off by a year's growth, 10.
    assert np.abs(line.forecast(3) - loads[WINDOW_DAYS:]).max() < 2


def test_a_festival_does_not_drag_the_line_down():
    line, holidays = DailyLine.new(), festival(30, 31, 70, 71)
    loads = np.resize(WEEKLY, 73)
    loads[[30, 31, 32, 70, 71, 72]] = 40
    line.fit(loads[:70], FIRST_DAY + 70, holidays)
    for day in range(70, 73):
        line.take(FIRST_DAY + day, loads[day], holidays)
    np.testing.assert_allclose(line.forecast(7), [np.roll(WEEKLY, -3)] * 2, rtol=1e-3)


def test_shapes_follow_the_season_and_the_day_type():
    days, holidays = rows(735), festival(700)
    # Evenings are high from 40 days before this date until two months after it, in both years.
    season = (np.arange(735) - 735 + 40) % 365 < 100
    days[season, 19] *= 1.5
    days[700] *= 0.6
    stored = new_state(shapes.LAYOUT)
    shapes.estimate(stored, days, FIRST_DAY, 0, holidays)
    assert stored["shape"][0, 2, 19] / PROFILE[19] == pytest.approx(1.5, abs=0.06)
    np.testing.assert_allclose(stored["shape"][0, :7, 12], PROFILE[12], rtol=0.01)
    assert stored["shape"][0, shapes.LUNAR, 12] / PROFILE[12] == pytest.approx(0.6, abs=0.04)


def test_forecasts_a_level_times_a_shape_within_two_weeks():
    loads = rows(30).ravel()
    _, forecasts = drive(ReferenceLine(), loads[:-48], fit_at=EARLY_FITS)
    assert np.isnan(forecasts[:HOURS_PER_WEEK]).all()
    assert np.isfinite(forecasts[2 * HOURS_PER_WEEK :]).all()
    np.testing.assert_allclose(forecasts[-1], loads[-48:], rtol=0.005)


def test_keeps_more_days_than_the_timeline_through_a_shift_and_a_change_of_hour():
    model, days = ReferenceLine(), rows(70)
    timeline, _ = drive(
        model, noisy(42, 3).ravel(), timeline=Timeline(MONDAY, 3 * HOURS_PER_WEEK), fit_at=(3 * HOURS_PER_WEEK,)
    )
    assert model.hour == 3
    drive(model, days[42:49].ravel(), timeline=timeline)
    timeline.shift(timeline.hour, 2.0)
    drive(model, 2 * days[49:56].ravel(), timeline=timeline, fit_at=(1,))
    np.testing.assert_allclose(model.line.window(FIRST_DAY + 56)[-56:], 2 * days[:56, model.hour], rtol=1e-6)
    model.fixed_hour = 12
    drive(model, 2 * days[56:].ravel(), timeline=timeline, fit_at=(2 * HOURS_PER_WEEK,))
    np.testing.assert_allclose(model.line.window(FIRST_DAY + 70)[-70:], 2 * days[:, 12], rtol=1e-6)


def test_a_stray_zero_at_the_reference_hour_is_left_out():
    loads = city(6 * HOURS_PER_WEEK + 6 + 48)
    stray = loads[:-48].copy()
    stray[-1] = 0
    _, forecasts = drive(ReferenceLine(hour=5), stray, fit_at=(4 * HOURS_PER_WEEK,))
    assert np.abs(forecasts[-1] - loads[-48:]).mean() < 4


def test_forecasts_hours_that_are_never_read():
    days = rows(28)
    days[:, 10] = np.nan
    timeline, model, out = append(Timeline(MONDAY), days), ReferenceLine(), np.empty(HOURS_PER_DAY)
    model.fit(timeline)
    model.forecast(timeline, out)
    np.testing.assert_allclose(out, rows(1)[0], rtol=0.01)


def test_goes_on_forecasting_when_its_hour_is_no_longer_read():
    loads = city(12 * HOURS_PER_WEEK).reshape(-1, HOURS_PER_DAY)
    loads[21:, 5] = np.nan
    ensemble = Ensemble(Timeline(MONDAY, 3 * HOURS_PER_WEEK), [ReferenceLine(refit_hours=HOURS_PER_WEEK, hour=5)])
    assert not any(ensemble.advance(load) for load in loads.ravel().tolist())
    assert np.isfinite(ensemble.forecasts[0]).all()


@pytest.mark.parametrize("skipped", [3, 20, HOURS_PER_WEEK])
def test_skipped_hours_come_to_the_same_as_missing_ones(skipped):
    loads = rows(50).ravel()
    before, after = loads[: 5 * HOURS_PER_WEEK + 4], loads[5 * HOURS_PER_WEEK + 4 + skipped :][:3]
    model = ReferenceLine(hour=5)
    timeline, _ = drive(model, before, fit_at=(4 * HOURS_PER_WEEK,))
    timeline.skip(skipped)
    outdated = np.empty(HOURS_PER_DAY)
    model.forecast(timeline, outdated)
    assert np.isnan(outdated).all()

    _, forecasts = drive(model, after, timeline=timeline)
    with_gap = np.concatenate([before, np.full(skipped, np.nan), after])
    _, expected = drive(ReferenceLine(hour=5), with_gap, fit_at=(4 * HOURS_PER_WEEK,))
    np.testing.assert_allclose(forecasts, expected[-len(after) :], rtol=1e-4)


def test_a_meter_opened_from_its_hourly_parts_forecasts_as_a_whole_one_and_fetches_the_line_once_a_day():
    settings = MeterSettings(model=ReferenceLine.name, models={ReferenceLine.name: {"hour": 5}})
    loads, start = city(10 * HOURS_PER_WEEK), 7 * HOURS_PER_WEEK
    missing = start + 12
    loads[missing] = np.nan
    whole, other = Meter("m", settings), Meter("other", settings)
    for hour in range(start):
        whole.close_hour((MONDAY + hour) * SECONDS_PER_HOUR, loads[hour], np.nan)
        other.close_hour((MONDAY + hour - 100) * SECONDS_PER_HOUR, 7.0, np.nan)
    store, others_parts = whole.parts(), other.parts()
    announced, fetched, hours_with_line = whole.dump().needed_next, [], []

    def fetch(names):
        fetched.extend(names)
        return {name: store[name] for name in names}

    for hour in range(start, len(loads)):
        whole = Meter.restore("m", settings, whole.parts(), spare=whole)
        # What is not fetched then holds another meter's leftovers.
        spare = Meter.restore("other", settings, others_parts, spare=other)
        paged = Meter.restore("m", settings, {name: store[name] for name in HOURLY_PARTS}, spare, fetch)
        is_refit = paged.ensemble.schedule.models[ReferenceLine.name].fit_at <= MONDAY + hour + 1
        fetched.clear()
        for meter in (whole, paged):
            assert meter.close_hour((MONDAY + hour) * SECONDS_PER_HOUR, loads[hour], np.nan) == []
        assert np.isfinite(paged.ensemble.forecasts[0]).all()
        np.testing.assert_array_equal(paged.ensemble.forecasts, whole.ensemble.forecasts)
        if not is_refit:
            assert set(fetched) <= set(announced)
            hours_with_line += [hour] * fetched.count("reference-line.line:0")
        dump = paged.dump()
        store = {name: store[name] for name in dump.unfetched} | {
            name: bytes(part) for name, part in dump.parts.items()
        }
        announced = dump.needed_next

    assert store == whole.parts()
    assert hours_with_line == sorted([*range(start + 5, len(loads), HOURS_PER_DAY), missing + 1])


@pytest.mark.parametrize("options", [{"hour": 24}, {"refit_hours": 0}, {"persistence": 1.5}])
def test_refuses_senseless_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ReferenceLine(**options)
