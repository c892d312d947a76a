"""The Takagi-Sugeno predictor on a timeline and in a meter."""

import json
from functools import partial

import numpy as np
import pytest

from models.input_series import Known
from models.pages import FetchError
from models.registry import MODELS
from models.series import RECENT_HOURS
from models.takagi_sugeno import TakagiSugeno
from models.takagi_sugeno.inputs import (
    RECENT_DAYS,
    PastLoads,
    past_for_forecast,
    read_day,
    training_days,
    year_ago_window,
)
from models.timeline import HORIZON, HOURS_PER_DAY, HOURS_PER_WEEK, NO_HOLIDAYS, Timeline
from stream_app.config.meter import MeterSettings
from stream_app.messages.weather import WeatherHour, WeatherIssue
from stream_app.meter.calendar import calendar_of
from stream_app.meter.clock import SECONDS_PER_HOUR, instant
from stream_app.meter.meter import Meter
from stream_app.meter.station import Station
from tests.models.driving import MONDAY, city, drive


def fitted(loads, holidays=NO_HOLIDAYS, **options):
    model, timeline = TakagiSugeno(**options), Timeline(MONDAY, 106 * HOURS_PER_WEEK, holidays)
    for load in loads:
        timeline.append(load)
    model.fit(timeline)
    return model, timeline


def forecast(model, timeline):
    out = np.empty(HORIZON)
    model.forecast(timeline, out)
    return out


@pytest.mark.parametrize("published", [False, True])
def test_each_day_class_gets_its_own_curve_and_peak(published):
    week = city(HOURS_PER_WEEK, noise=0)[:HOURS_PER_DAY] * np.array([0.9, 1, 1, 1, 1, 0.7, 0.5])[:, None]
    model, timeline = fitted(np.tile(week.ravel(), 10), published=published)
    for day, name in enumerate(["monday", *["tuesday-friday"] * 4, "saturday", "sunday"]):
        assert model.details(timeline)["today"]["day_class"] == name
        np.testing.assert_allclose(forecast(model, timeline)[:HOURS_PER_DAY], week[day], rtol=0.02)
        assert model.peak(timeline) == pytest.approx(week[(day + 1) % 7].max(), rel=0.02)
        drive(model, week[day], timeline=timeline)


def test_a_holiday_is_forecast_as_a_sunday_and_not_copied_to_the_next_day():
    holidays = NO_HOLIDAYS.copy()
    holidays[MONDAY // HOURS_PER_DAY + 6 * 7 + 2] = 1
    loads = np.tile(np.repeat([100.0, 100, 100, 100, 100, 70, 50], HOURS_PER_DAY), 7)[
        : 6 * HOURS_PER_WEEK + 2 * HOURS_PER_DAY
    ]
    np.testing.assert_allclose(forecast(*fitted(loads, holidays)), np.repeat([50, 100], HOURS_PER_DAY), rtol=0.03)


def test_a_holiday_that_moves_is_read_from_its_own_day_last_year():
    holidays, days = NO_HOLIDAYS.copy(), np.array([100, 454])
    holidays[MONDAY // HOURS_PER_DAY + days] = 7
    loads = city(454 * HOURS_PER_DAY, noise=0.002)
    loads[100 * HOURS_PER_DAY + 8 : 100 * HOURS_PER_DAY + 16] -= 40
    model, timeline = fitted(loads[:-HOURS_PER_DAY], holidays)
    rows = training_days(
        model.state, drive(model, np.append(loads[-HOURS_PER_DAY:], np.ones(HOURS_PER_DAY)), timeline=timeline)[0]
    )
    assert (
        np.ptp(rows.curve_inputs[-1, 2] - loads[100 * HOURS_PER_DAY : 101 * HOURS_PER_DAY] / model.state["unit"]) < 1e-5
    )


def test_the_year_before_takes_over_where_only_it_tells_the_day():
    year = 100 + np.random.default_rng(0).normal(0, 10, 364 * HOURS_PER_DAY)
    model, timeline = fitted(np.append(year, year[: 20 * HOURS_PER_WEEK]))
    assert model.details(timeline)["today"]["curve_weights"]["year-before"] > 0.8
    assert np.abs(forecast(model, timeline) - year[20 * HOURS_PER_WEEK :][:HORIZON]).mean() < 4


def test_a_high_morning_raises_the_rest_of_today_and_tomorrow():
    levels = np.repeat(np.random.default_rng(1).normal(0, 3, 85).cumsum(), HOURS_PER_DAY)
    loads = (city(85 * HOURS_PER_DAY, noise=0.002) + levels)[: 12 * HOURS_PER_WEEK + 10]
    usual, raised = fitted(loads), fitted(loads + 10 * (np.arange(len(loads)) >= 12 * HOURS_PER_WEEK))
    assert (forecast(*raised) - forecast(*usual))[:38].min() > 5
    assert raised[0].peak(raised[1]) > usual[0].peak(usual[1]) + 5


def test_a_level_shift_is_read_as_if_the_past_had_been_at_the_new_level():
    loads = city(6 * HOURS_PER_WEEK + 5)
    model, timeline = fitted(loads)
    before, at = forecast(model, timeline), 6 * HOURS_PER_WEEK - 30
    for hour in range(at, len(loads)):
        timeline.correct(MONDAY + hour, 3 * loads[hour])
    timeline.shift(MONDAY + at, 3.0)
    np.testing.assert_allclose(forecast(model, timeline), 3 * before, rtol=1e-5)


@pytest.mark.parametrize("published", [False, True])
def test_goes_on_forecasting_when_every_rule_has_lost_its_input(published):
    model, timeline = fitted(city(3 * HOURS_PER_WEEK), published=published)
    timeline.skip(200 * HOURS_PER_WEEK)
    model.fit(timeline)
    assert np.abs(forecast(model, timeline) - 100).max() < 30
    assert 110 < model.peak(timeline) < 130
    assert not any(model.details(timeline)["today"]["curve_weights"].values())


def test_details_are_json_and_rules_without_input_have_no_weight():
    assert TakagiSugeno().details(Timeline(MONDAY)) == {"ready": False}
    model, timeline = fitted(city(4 * HOURS_PER_WEEK))
    tomorrow = json.loads(json.dumps(model.details(timeline), allow_nan=False))["tomorrow"]
    used = {rule: weight for rule, weight in tomorrow["peak_weights"].items() if weight}
    assert set(used) == {"day-before", "week-before"}
    assert sum(tomorrow["curve_weights"].values()) == pytest.approx(1)
    assert sum(weight * tomorrow["peak_by_rule"][rule] for rule, weight in used.items()) == pytest.approx(
        model.peak(timeline)
    )


def test_a_refit_waits_until_enough_of_the_history_is_new():
    loads = city(10 * HOURS_PER_WEEK)
    model, timeline = fitted(loads[: 8 * HOURS_PER_WEEK])
    before = model.state.tobytes()
    drive(model, loads[8 * HOURS_PER_WEEK : 9 * HOURS_PER_WEEK], fit_at=[HOURS_PER_WEEK], timeline=timeline)
    assert model.state.tobytes() == before
    drive(model, loads[9 * HOURS_PER_WEEK :], fit_at=[HOURS_PER_WEEK], timeline=timeline)
    assert model.state.tobytes() != before


def test_refuses_to_forecast_past_the_day_after_tomorrow():
    model, timeline = fitted(city(3 * HOURS_PER_WEEK))
    with pytest.raises(ValueError, match="day after tomorrow"):
        model.forecast(timeline, np.empty(3 * HOURS_PER_DAY + 1))


def append_with_weather(timeline, load):
    hours = timeline.hour + np.arange(1 + HORIZON)
    weather = {
        "temperature": 15 + 9 * np.sin(hours / 70),
        "wind": 5 + np.sin(hours / 50),
        "humidity": 60.0 + hours % 31,
    }
    timeline.append(load, inputs={name: Known(values[0], values[1:]) for name, values in weather.items()})


def withhold_pages(timeline, original, given):
    """Leave the timeline as a worker opens it, with nonsense in its pages. Only those `given` can be fetched."""

    def source(pages, rows, numbers):
        if withheld := [number for number in numbers if (pages, number) not in given]:
            raise LookupError(f"pages {withheld} were not declared")
        return [rows[number].tobytes() for number in numbers]

    def all_pages(of):
        return [of.loads_as_read.pages, of.verdicts.pages, *(series.history.pages for series in of.inputs.values())]

    for pages, whole in zip(all_pages(timeline), all_pages(original), strict=True):
        for number in range(len(pages)):
            pages.replace(number, 99)
        pages.attach(range(len(pages)), partial(source, pages, whole.all()))
    timeline.resume_at(timeline.hour)


@pytest.mark.parametrize("published", [False, True])
def test_an_hour_reads_only_the_recent_weeks_and_the_pages_that_it_declares(published):
    # Over Korea's autumn holidays, which move. Gaps of up to three weeks make the rules search as far as they may.
    days, start = 690, 600 * HOURS_PER_DAY
    loads = city(days * HOURS_PER_DAY).reshape(days, HOURS_PER_DAY)
    for first, stop in ((225, 246), (268, 281), (610, 631), (660, 668)):
        loads[first:stop, 8:] = np.nan
    whole, paged = (Timeline(MONDAY, 106 * HOURS_PER_WEEK, calendar_of("KR").codes) for _ in range(2))
    model, twin, year_before_weights = TakagiSugeno(published), TakagiSugeno(published), []
    for hour, load in enumerate(loads.ravel().tolist()):
        is_checked = hour > start and hour % HOURS_PER_DAY in (11, 22, 23)
        declared = twin.pages_for_next_hour(paged) if is_checked else []
        for each, timeline in ((model, whole), (twin, paged)):
            append_with_weather(timeline, load)
            if is_checked and each is twin:
                withhold_pages(paged, whole, declared)
            (each.fit if hour == start else each.update)(timeline)
        if is_checked:
            np.testing.assert_array_equal(forecast(twin, paged), forecast(model, whole))
            assert twin.details(paged) == model.details(whole)
            assert len(declared) <= 8
            year_before_weights.append(model.details(whole)["today"]["curve_weights"]["year-before"])
    assert np.count_nonzero(year_before_weights) > len(year_before_weights) / 2

    withhold_pages(paged, whole, given=[])
    with pytest.raises(FetchError):
        forecast(twin, paged)


def test_a_day_outside_the_two_windows_is_an_error_and_not_zeros():
    _, timeline = fitted(city(60 * HOURS_PER_WEEK + 23))
    past, today = PastLoads(*past_for_forecast(timeline, 1.0)), timeline.hour // HOURS_PER_DAY
    assert len(past.recent) <= RECENT_HOURS
    first, stop = (hour // HOURS_PER_DAY for hour in year_ago_window(timeline.holidays, today))
    out = np.empty(HOURS_PER_DAY)
    for day in (first, stop - 1, today - RECENT_DAYS):
        read_day(past, day, out)
        np.testing.assert_array_equal(out, timeline.loads_between(day * HOURS_PER_DAY, (day + 1) * HOURS_PER_DAY))
    for day in (first - 1, stop, today - RECENT_DAYS - 1):
        with pytest.raises(IndexError, match="not taken from the timeline"):
            read_day(past, day, out)


@pytest.mark.parametrize("options", [{"published": "no"}, {"refit_hours": 0}, {"renewal": 2}])
def test_refuses_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        TakagiSugeno(**options)


def issue(day, issued_hour, **weather):
    hours = [
        WeatherHour(instant((day * HOURS_PER_DAY + hour) * SECONDS_PER_HOUR), 16.0, **weather)
        for hour in range(HOURS_PER_DAY)
    ]
    return WeatherIssue("s", instant(issued_hour * SECONDS_PER_HOUR), hours)


def test_wind_and_humidity_are_as_known_at_the_issue_time():
    day = MONDAY // HOURS_PER_DAY + 1
    station = Station.of([issue(day, MONDAY + 3, wind=4.0), issue(day, MONDAY + 9, wind=7.0, humidity=60.0)])
    meter, known = Meter("m", MeterSettings(timezone="UTC", model=TakagiSugeno.name)), []
    for hour in range(9):
        meter.close_hour((MONDAY + hour) * SECONDS_PER_HOUR, 100.0, np.nan, station)
        known.append([meter.timeline.input(name).expected[HOURS_PER_DAY] for name in ("wind", "humidity")])
    np.testing.assert_array_equal([known[1], known[7], known[8]], [[np.nan, np.nan], [4, np.nan], [7, 60]])


@pytest.mark.parametrize("quantity", ["temperature", "wind", "humidity"])
def test_the_peak_follows_the_weather_that_drives_it_also_after_a_restore(quantity, monkeypatch):
    monkeypatch.setitem(MODELS, TakagiSugeno.name, TakagiSugeno)
    # Otherwise the effects would take wind and humidity off the load before the model saw it.
    monkeypatch.setattr("models.effects.fitting.ENTRY", np.inf)
    values = 20 + np.append(np.random.default_rng(2).uniform(0, 10, 43), [1.0, 9.0])
    issues = []
    for day, value in enumerate(values.tolist()):
        start, weather = MONDAY + day * HOURS_PER_DAY, {"temperature": 16.0, quantity: value}
        hours = [WeatherHour(instant((start + hour) * SECONDS_PER_HOUR), **weather) for hour in range(HOURS_PER_DAY)]
        issues.append(WeatherIssue("s", instant((start - 2 * HOURS_PER_DAY) * SECONDS_PER_HOUR), hours))
    station, loads = Station.of(issues), (100 + 4 * np.repeat(values, HOURS_PER_DAY)).tolist()
    meter = Meter("m", MeterSettings(timezone="UTC", model=TakagiSugeno.name))
    for hour in range(43 * HOURS_PER_DAY + 15):
        assert meter.close_hour((MONDAY + hour) * SECONDS_PER_HOUR, loads[hour], np.nan, station) == []
    answers = []
    for each in (Meter.restore("m", meter.settings, meter.parts()), meter):
        each.close_hour((MONDAY + hour + 1) * SECONDS_PER_HOUR, loads[hour + 1], np.nan, station)
        answers.append(each.ensemble.models[0].details(each.ensemble.timeline)["tomorrow"])
    assert answers[0] == answers[1]
    assert answers[0]["peak_weights"][quantity] > 0.8
    assert answers[0]["peak"] == pytest.approx(loads[-1], abs=10)
