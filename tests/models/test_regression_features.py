"""The regressions' tables of features, against values worked out by hand and loads of known make-up."""

import datetime as dt
import math
from typing import NamedTuple

import numpy as np
import pytest

from models.jit.fingerprint import fingerprint
from models.regression import LightRegression, Regression, expected_load, later_hours, light, next_hour
from models.regression.features import PER_10_CELSIUS, PER_ONE, Feature, FeatureTable, Group
from models.regression.formulas import above
from models.regression.frame import FRAME_HOURS, PAST, Decomposition, Frame, WeatherInputs
from models.timeline import HOURS_PER_DAY, HOURS_PER_WEEK, NO_HOLIDAYS, NO_SUMMER_TIME
from tests.models.driving import MONDAY, city, drive


def day_number(year, month, day):
    return (dt.date(year, month, day) - dt.date(1970, 1, 1)).days


def first_stage_features(model, hour, temperature, temperature_before, holidays=NO_HOLIDAYS):
    """`x` for an hour before which the temperature was steady."""
    temperatures = np.full(FRAME_HOURS, temperature_before, float)
    temperatures[PAST] = temperature
    frame = Frame(hour - PAST, np.zeros(FRAME_HOURS), WeatherInputs(temperatures), holidays, NO_SUMMER_TIME)
    parts = Decomposition(*np.zeros((3, FRAME_HOURS)), np.zeros((3, FRAME_HOURS)))
    x, occasion_x = np.full((2, len(expected_load.FEATURES)), np.nan, np.float32)
    expected_load.smooth_temperature(temperatures, parts.temperature_means)
    expected_load.expect(model.state["equations"][0], frame, parts, PAST, PAST + 1, x, occasion_x[:6])
    return x


def test_the_features_of_a_hot_bridge_day_are_those_worked_out_by_hand():
    # Friday 5 July 2024, after a holiday. It is 30 °C after days at 21 °C.
    day, holidays = day_number(2024, 7, 5), NO_HOLIDAYS.copy()
    holidays[day - 1] = 1
    x = first_stage_features(Regression(), day * HOURS_PER_DAY + 15, 30, 21, holidays)
    angle = 2 * math.pi * day / 365.25
    not_zero = {
        "level": 1,
        "Friday": 1,
        "summer time": -0.5,
        "bridge day": 1,
        "after a holiday": 1,
        "annual cosine": math.cos(angle),
        "annual sine": math.sin(angle),
        "half-year cosine": math.cos(2 * angle),
        "half-year sine": math.sin(2 * angle),
        "four-month cosine": math.cos(3 * angle),
        "four-month sine": math.sin(3 * angle),
        "cooling degrees above 18 °C": 12,
        "cooling degrees above 26 °C": 4,
        # The means have gone a third, a 14th and a 60th of the 9 °C.
        "cooling degrees above 17 °C, 3 h mean": 7,
        "cooling degrees above 22 °C, 3 h mean": 2,
        "cooling degrees above 15 °C, 14 h mean": 6 + 9 / 14,
        "cooling degrees above 20 °C, 14 h mean": 1 + 9 / 14,
        "cooling degrees above 18 °C, 60 h mean": 3 + 9 / 60,
        "annual cosine × degrees from 15 °C, 3 h mean": 9 * math.cos(angle),
        "annual sine × degrees from 15 °C, 3 h mean": 9 * math.sin(angle),
    }
    values = expected_load.FEATURES.values(x)
    assert {name: value for name, value in values.items() if value} == pytest.approx(not_zero, abs=1e-5)
    # Stored coefficients were learned with this feature at this position, as 0.05 for each 10 °C.
    assert x[24] == pytest.approx(0.06)


def test_without_weather_the_temperature_features_are_zero_and_the_others_as_they_were():
    hour = day_number(2024, 1, 6) * HOURS_PER_DAY
    blind, informed = (first_stage_features(Regression(), hour, celsius, celsius) for celsius in (np.nan, -5))
    is_temperature = np.array([feature.group == Group.TEMPERATURE for feature in expected_load.FEATURES])
    np.testing.assert_array_equal(blind, np.where(is_temperature, 0, informed))


def test_the_features_of_recent_loads_are_those_of_the_series_that_was_read():
    loads, temperatures = city(6 * HOURS_PER_WEEK), np.full(7 * HOURS_PER_WEEK, 20.0)
    temperatures[len(loads)] = 23
    model = Regression()
    drive(model, loads, temperatures, fit_at=[72])
    # Index -1 is an hour before the next.
    z, state = np.log(loads), model.state["equations"][0]
    steps = np.diff(z)
    pooled = next_hour.POOLED_FEATURES.values(state["pooled_inputs"])
    for hours_ago in (1, 2, 3, 23, 24, 25, 48, 168, 169):
        assert pooled[f"step {hours_ago} h ago"] == pytest.approx(steps[-hours_ago], abs=1e-6)
    assert pooled["step, mean of 7 days"] == pytest.approx(steps[-168::24].mean(), abs=1e-6)
    assert pooled["step, mean of 4 weeks"] == pytest.approx(steps[-672::168].mean(), abs=1e-6)
    assert pooled["last load over its 24 h mean"] == pytest.approx(z[-1] - z[-24:].mean(), abs=1e-6)

    hourly = next_hour.HOURLY_FEATURES.values(state["hourly_inputs"])
    assert hourly["step 24 h ago"] == pytest.approx(steps[-24], abs=1e-6)
    assert hourly["after a day off"] == pytest.approx(1)
    assert hourly["rise in cooling degrees above 18 °C, from 1 to 0 h ago"] == pytest.approx(3)
    assert hourly["rise in cooling degrees above 18 °C, from 2 to 1 h ago"] == 0

    # What is left in the workspace is of lead 48, whose latest known hour at the same time of day is the last.
    later = later_hours.FEATURES.values(model.workspace["later_hours_x"][0])
    difference = later["mean of 7 days over expected"] - later["last load over expected"]
    assert difference == pytest.approx(z[-145::24].mean() - z[-1], abs=1e-6)


def changeable_weather(weeks):
    days = np.random.default_rng(0).uniform(10, 32, 7 * weeks + 3)
    return np.interp(np.arange(len(days) * HOURS_PER_DAY) / HOURS_PER_DAY, np.arange(len(days)), days)


@pytest.mark.parametrize("per_degree", [0.0, 0.02])
def test_a_load_built_from_cooling_degrees_is_put_down_to_temperature(per_degree):
    temperatures, loads = changeable_weather(30), city(30 * HOURS_PER_WEEK, noise=0.001)
    loads *= np.exp(per_degree * np.maximum(temperatures[: len(loads)] - 18, 0))
    model = Regression()
    drive(model, loads, temperatures, fit_at=[72])
    hour = MONDAY + len(loads) + 15
    equation = model.state["equations"][0]["structure_by_hour"][15]
    hot, mild = (
        expected_load.FEATURES.contributions(equation, first_stage_features(model, hour, celsius, celsius))
        for celsius in (26, 16)
    )
    assert hot[Group.TEMPERATURE] - mild[Group.TEMPERATURE] == pytest.approx(8 * per_degree, abs=0.015)
    assert hot[Group.TEMPERATURE] == pytest.approx(8 * per_degree, abs=0.03)
    assert hot[Group.HOLIDAY] == hot[Group.RECENT] == 0


def test_the_light_regression_puts_a_hot_day_after_a_mild_one_down_to_temperature():
    temperatures, loads = changeable_weather(20), city(20 * HOURS_PER_WEEK, noise=0.001)
    temperatures[len(loads) - 48 : len(loads)], temperatures[len(loads) :] = 17, 28
    loads *= np.exp(0.02 * np.maximum(temperatures[: len(loads)] - 18, 0))
    model = LightRegression()
    timeline, _ = drive(model, loads, temperatures, fit_at=[72])
    model.forecast(timeline, np.empty(24))
    x, equation = model.workspace["x"][0], model.state["equations"][0, light.LEADS.tolist().index(24)]
    assert light.FEATURES.values(x)["rise in cooling degrees above 18 °C"] == pytest.approx(10)
    assert light.FEATURES.contributions(equation, x)[Group.TEMPERATURE] == pytest.approx(0.2, abs=0.05)


class WindyTerms(NamedTuple):
    air: float
    wind: float


def cooling(celsius=18.0, prior=0.05):
    return Feature("cooling", Group.TEMPERATURE, prior, PER_10_CELSIUS, lambda air: above(air, celsius))


def test_a_new_row_is_all_that_a_new_feature_takes():
    added = FeatureTable(Feature("wind chill", Group.TEMPERATURE, 0.5, PER_ONE, lambda wind, air: wind / air))
    table = FeatureTable(cooling()) + added
    x = np.full(len(table), -1, np.float32)
    table.writer(WindyTerms, only=added)(WindyTerms(air=20.0, wind=5.0), x)
    assert x.tolist() == [-1, 0.125]
    assert table.position("wind chill") == 1


def test_a_change_to_a_row_is_not_served_from_the_kernel_cache():
    rows = cooling(), cooling(), cooling(celsius=19.0), cooling(prior=0.06)
    first, again, *changed = (fingerprint(FeatureTable(row).writer(WindyTerms)) for row in rows)
    assert first == again
    assert first not in changed


def test_a_faulty_table_says_which_row_is_at_fault():
    with pytest.raises(ValueError, match="two features are named 'cooling'"):
        FeatureTable(cooling()) + FeatureTable(cooling(celsius=26.0))
    with pytest.raises(ValueError, match="the prior of 'cooling' must be positive"):
        FeatureTable(cooling(prior=0))
    with pytest.raises(ValueError, match="'sunny' needs 'sun', which is not a field of WindyTerms"):
        FeatureTable(Feature("sunny", Group.USUAL, 1, PER_ONE, lambda sun: sun)).writer(WindyTerms)
