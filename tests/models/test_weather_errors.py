"""Weather forecasts that are biased, noisy or missing."""

import numpy as np
import pytest

from models.ensemble.weather_errors import WeatherErrors
from models.input_series import Known
from tests.models import skies
from tests.models.driving import MONDAY, city
from tests.models.skies import cover, error, play

DAY, HOURS = 24, 60 * 24
AIR, SUN, WIND = skies.temperature(HOURS + 60), skies.irradiance(HOURS + 60), skies.wind(HOURS + 60)
NOISE, LEADS = skies.wandering(HOURS + 60, 11, 0.9), np.arange(1, 49)


def last_forecast(name, values, sent):
    feed = WeatherErrors(name)
    for hour in range(HOURS):
        known = feed.advance(MONDAY + hour, Known(values[hour], sent(hour, values[hour + 1 : hour + 49])))
    return known.ahead, feed.errors


@pytest.mark.parametrize(
    ("name", "values", "sent", "within"),
    [
        ("temperature", AIR, lambda hour, ahead: ahead + 1 + LEADS / 24, 0.25),
        ("temperature", AIR, lambda hour, ahead: ahead + 2 * np.cos(2 * np.pi * (hour + LEADS) / DAY), 0.2),
        ("irradiance", SUN, lambda hour, ahead: 1.25 * ahead, 25),
        ("wind", WIND, lambda hour, ahead: 0.7 * ahead, 0.7),
    ],
    ids=["by lead", "by time of day", "too sunny", "at another height"],
)
def test_a_feeds_bias_is_taken_out(name, values, sent, within):
    assert last_forecast(name, values, sent)[0] == pytest.approx(values[HOURS:][:48], abs=within)


def test_a_perfect_forecast_and_an_own_input_are_left_exactly_as_they_are():
    forecast, errors = last_forecast("temperature", AIR, lambda hour, ahead: ahead)
    assert forecast.tolist() == AIR[HOURS:][:48].tolist()
    assert not errors.any()
    assert last_forecast("price", AIR, lambda hour, ahead: ahead + 5)[0].tolist() == (AIR[HOURS:][:48] + 5).tolist()


def test_the_error_is_learned_by_lead():
    draws = np.random.default_rng(0)
    _, errors = last_forecast("temperature", AIR, lambda hour, ahead: ahead + draws.normal(0, 0.2 + LEADS / 48))
    assert errors[[0, 23, 47]] == pytest.approx(np.sqrt(2 / np.pi) * (0.2 + LEADS[[0, 23, 47]] / 48), rel=0.2)


def test_a_biased_feed_forecasts_the_load_as_well_as_a_true_one():
    loads = city(HOURS) - 60 * skies.turbine(WIND[:HOURS])
    true, biased = (play(loads, {"wind": WIND}, lambda _, __, ahead, by=by: ahead + by)[1] for by in (0, 2))
    assert error(biased, loads, 40 * DAY) < 1.1 * error(true, loads, 40 * DAY)


@pytest.mark.parametrize(("name", "values", "effect"), [("temperature", AIR, -4.0), ("wind", WIND, -4.0)])
@pytest.mark.parametrize("is_lost", [False, True], ids=["real forecasts", "no forecasts"])
def test_intervals_hold_from_the_first_day_that_the_weather_is_not_known(name, values, effect, is_lost):
    """Until then, what was observed stands in for the forecast. Intervals for that alone would cover under half."""
    loads, first = 50 + city(HOURS) + effect * values[:HOURS], HOURS - 7 * DAY

    def sent(_, hour, ahead):
        return None if is_lost else np.maximum(ahead + 1.6 * NOISE[hour + 1 : hour + 49], values.min())

    rows = play(loads, {name: values}, sent, model="regression", stand_in_until=first - DAY)[1]
    assert cover(rows, loads, first).mean() > 0.8
