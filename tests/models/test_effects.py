"""Sun, wind and a user's own inputs, against loads whose generation is known."""

import datetime as dt

import numpy as np
import pytest

from models.effects import Place
from models.effects.sun import CLEAR_SKY, EASTWARD, EQUATORWARD, sky
from models.ensemble.ensemble import Ensemble
from models.input_series import Known
from models.regression import LightRegression
from models.spec import ForecastSpec
from models.timeline import Timeline
from tests.models import skies
from tests.models.driving import MONDAY, city
from tests.models.skies import cover, day_ahead, error, play

DAY = 24
HOURS, SCORED_FROM = 70 * DAY, 45 * DAY
DEMAND = city(HOURS)
SUN, WIND = skies.irradiance(HOURS + 60), skies.wind(HOURS + 60)
SOLAR, WIND_FARM = -0.1 * SUN, -60 * skies.turbine(WIND)


def coming(ensemble, part):
    effects = ensemble.drivers.effects
    return effects.parts(ensemble.timeline)[1:, effects.part_names.index(part)]


def utc(hour):
    return 3600 * hour


@pytest.fixture(scope="module")
def without_generation():
    return error(play(DEMAND, {})[1], DEMAND, SCORED_FROM)


def test_panels_and_turbines_are_told_apart_and_forecast(without_generation):
    loads = DEMAND + (SOLAR + WIND_FARM)[:HOURS]
    ensemble, rows = play(loads, {"irradiance": SUN, "wind": WIND})
    assert ensemble.inputs_in_use() == {"irradiance", "wind"}
    assert coming(ensemble, "solar") == pytest.approx(SOLAR[HOURS:][:48], abs=8)
    assert coming(ensemble, "wind") == pytest.approx(WIND_FARM[HOURS:][:48], abs=10)
    assert error(rows, loads, SCORED_FROM) < min(
        2 * without_generation, error(play(loads, {})[1], loads, SCORED_FROM) / 4
    )


@pytest.mark.parametrize(
    ("values", "effect"),
    [
        (50 * np.exp(0.5 * skies.wandering(HOURS + 60, 4, 0.8)), lambda price: -25.0 * (price > 70)),
        (np.repeat(np.random.default_rng(5).integers(1, 4, HOURS // 8 + 9), 8), lambda shifts: 15.0 * shifts),
        (1e12 + 1e9 * skies.wandering(HOURS + 60, 6), lambda large: 1e-8 * (large - 1e12)),
    ],
    ids=["a threshold", "shifts", "any scale"],
)
def test_an_input_of_the_users_own_is_learned(values, effect):
    loads = DEMAND + effect(values)[:HOURS]
    with_it, without = (play(loads, inputs)[1] for inputs in ({"own": values.astype(float)}, {}))
    assert error(with_it, loads, SCORED_FROM) < 0.65 * error(without, loads, SCORED_FROM)


def test_one_wild_value_of_an_own_input_does_no_lasting_harm():
    price = 50 + 10 * skies.wandering(HOURS + 60, 4)
    loads, with_glitch = DEMAND - price[:HOURS], np.where(np.arange(len(price)) == 30 * DAY + 5, 1e12, price)
    clean, glitched = (play(loads, {"price": each})[1] for each in (price, with_glitch))
    assert error(glitched, loads, SCORED_FROM) < 1.15 * error(clean, loads, SCORED_FROM)


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("seed", range(6))
def test_no_mix_of_odd_loads_and_inputs_gives_a_forecast_that_is_no_number(seed):
    draws, hours = np.random.default_rng(seed), 25 * DAY

    def odd(values, extremes):
        values = values[:hours].copy()
        for start in draws.integers(0, hours, 6):
            values[start : start + draws.choice([1, 30, 200])] = draws.choice([np.nan, *extremes])
        return values

    own = odd(WIND, [0, 1e15, -1e15, 1e-30])
    inputs = {"irradiance": odd(SUN, [-50, 1600]), "wind": odd(WIND, [0, 150]), "own": own, "twin": own}
    loads = np.r_[1.0, odd(DEMAND + SOLAR[:HOURS], [0, 1e15, -1e15, 1e-20])[1:]]
    ensemble = Ensemble(Timeline(MONDAY, spec=ForecastSpec(inputs=tuple(inputs))), [LightRegression()])
    for hour, load in enumerate(loads):
        ensemble.advance(load, inputs={name: Known(each[hour], each[hour + 1 :][:48]) for name, each in inputs.items()})
        assert np.isfinite(ensemble.rows).all()


def test_inputs_that_do_not_help_leave_every_forecast_as_it_was():
    idle = {"irradiance": SUN, "wind": WIND, "humidity": 70 + 10 * skies.wandering(HOURS, 7), "zero": np.zeros(HOURS)}
    ensemble, rows = play(DEMAND, idle)
    assert not ensemble.inputs_in_use()
    np.testing.assert_array_equal(rows, play(DEMAND, {})[1])


def test_an_input_without_a_forecast_does_no_harm():
    loads = DEMAND + (SOLAR + WIND_FARM)[:HOURS]
    observed_only = play(loads, {"irradiance": SUN, "wind": WIND}, lambda *_: None)[1]
    assert error(observed_only, loads, SCORED_FROM) < 1.02 * error(play(loads, {})[1], loads, SCORED_FROM)


@pytest.mark.parametrize(("before", "after"), [(0, 1), (0.5, 1), (1, 0)], ids=["new", "doubled", "gone"])
def test_capacity_is_followed_within_weeks(before, after):
    hours = 150 * DAY
    sun = skies.irradiance(hours + 60)
    loads = city(hours) - 0.1 * sun[:hours] * np.where(np.arange(hours) < hours - 35 * DAY, before, after)
    ensemble, _ = play(loads, {"irradiance": sun})
    assert coming(ensemble, "solar").sum() / (-0.1 * sun[hours:][:48].sum()) == pytest.approx(after, abs=0.17)


def test_irradiance_that_starts_late_is_not_counted_twice():
    """The models have learned the net load, which has the usual generation in it."""
    loads, late = DEMAND + SOLAR[:HOURS], np.where(np.arange(len(SUN)) < 40 * DAY, np.nan, SUN)
    ensemble, rows = play(loads, {"irradiance": late})
    issued, actual = day_ahead(rows, loads, 40 * DAY)
    assert ensemble.inputs_in_use() == {"irradiance"}
    assert abs((issued[:, 0] - actual)[12::DAY].mean()) < 6
    assert error(rows, loads, 40 * DAY) < 0.8 * error(play(loads, {})[1], loads, 40 * DAY)


def test_a_change_of_unit_takes_the_generation_along():
    loads = (DEMAND + 0.3 * SOLAR[:HOURS]) * np.where(np.arange(HOURS) < HOURS - 4 * DAY, 1, 1000)
    ensemble, _ = play(loads, {"irradiance": SUN})
    assert coming(ensemble, "solar").sum() == pytest.approx(300 * SOLAR[HOURS:][:48].sum(), rel=0.2)


def test_intervals_widen_with_the_generation_at_stake():
    """Clouds at the farm differ from those at the station, and wind is alike at all times of day."""
    loads = DEMAND + (WIND_FARM * (1 + 0.3 * skies.wandering(len(WIND), 8, 0.7)))[:HOURS]
    rows = play(loads, {"wind": WIND})[1]
    issued, inside = day_ahead(rows, loads, 30 * DAY)[0], cover(rows, loads, 30 * DAY)
    widths, speeds = issued[:, 4] - issued[:, 1], WIND[30 * DAY : HOURS]
    assert widths[speeds > 11].mean() > 2 * widths[speeds < 5].mean()
    assert 0.8 < inside[speeds > 11].mean() < 0.98
    assert 0.8 < inside[speeds < 5].mean() < 0.99


def test_a_place_and_the_mornings_warmth_stand_in_for_irradiance():
    place, hours = Place(0.0, 0.0, utc), np.arange(HOURS + 60)
    clear = np.repeat(np.random.default_rng(9).uniform(0.2, 1, len(hours) // DAY + 1), DAY)[: len(hours)]
    sun = sky(place, MONDAY, MONDAY + len(hours))[CLEAR_SKY] * clear
    air = 16 + 0.008 * np.roll(sun, 2) + 3 * skies.wandering(len(hours), 10, 0.98)
    loads = DEMAND - 0.1 * sun[:HOURS]
    ensemble, rows = play(loads, {"temperature": air}, place=place)
    assert error(rows, loads, SCORED_FROM) < 0.8 * error(play(loads, {"temperature": air})[1], loads, SCORED_FROM)
    assert np.corrcoef(coming(ensemble, "solar"), -sun[HOURS:][:48])[0, 1] > 0.9


def test_a_cloudy_morning_is_carried_into_the_next_hours_in_step_with_the_sun():
    place = Place(0.0, 0.0, utc)
    clear = np.repeat(np.random.default_rng(9).uniform(0.2, 1, HOURS // DAY), DAY)
    loads = DEMAND - 0.1 * sky(place, MONDAY, MONDAY + HOURS)[CLEAR_SKY] * clear
    errors = [
        np.abs(play(loads, {}, place=each)[1][:-3, 2, 0] - loads[3:])[SCORED_FROM:].mean() for each in (place, None)
    ]
    assert errors[0] < 0.85 * errors[1]


@pytest.mark.parametrize(
    ("latitude", "longitude", "offset", "date", "daylight"),
    [
        # The hours in which the almanac has the sun rise and set, on the local clock.
        (51.5, -0.13, 1, "2026-06-21", (4, 21)),
        (51.5, -0.13, 0, "2026-12-21", (8, 15)),
        (-33.87, 151.21, 11, "2026-01-15", (6, 20)),
        (40.42, -3.70, 1, "2026-02-11", (8, 18)),
        (78.2, 15.6, 1, "2026-12-21", None),
    ],
)
def test_the_sun_rises_and_sets_when_it_should(latitude, longitude, offset, date, daylight):
    midnight = DAY * (dt.date.fromisoformat(date) - dt.date(1970, 1, 1)).days
    rows = sky(Place(latitude, longitude, lambda hour: 3600 * (hour - offset)), midnight, midnight + DAY)
    lit = np.flatnonzero(rows[CLEAR_SKY] > 1e-3)
    if daylight is None:
        assert not len(lit)
        return
    assert daylight[0] <= lit[0] <= daylight[0] + 1
    assert daylight[1] - 1 <= lit[-1] <= daylight[1]
    assert rows[EASTWARD, lit[1]] > 0 > rows[EASTWARD, lit[-2]]
    assert rows[EQUATORWARD, rows[CLEAR_SKY].argmax()] > 0
