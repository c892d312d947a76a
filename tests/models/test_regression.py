import datetime as dt

import numpy as np
import pytest

from models.days import from_new_year
from models.ensemble.ensemble import Ensemble
from models.regression import Regression, network
from models.regression.frame import Frame, WeatherInputs
from models.regression.light import LightRegression
from models.regression.scale import LINEAR, fill_gaps, to_load, to_scale
from models.spec import ForecastSpec
from models.timeline import HORIZON, HOURS_PER_DAY, HOURS_PER_WEEK, NO_HOLIDAYS, NO_SUMMER_TIME, Timeline
from tests.models.driving import MONDAY, city, drive

FIRST_DAY = MONDAY // HOURS_PER_DAY


def weather(hours, seed=3):
    days = np.random.default_rng(seed).normal(24, 5, hours // HOURS_PER_DAY + 2)
    return np.interp(np.arange(hours) / HOURS_PER_DAY, np.arange(len(days)), days) + 4 * np.sin(
        np.arange(hours) * np.pi / 12
    )


def errors(forecasts, loads, hours):
    """By step ahead, over the last `hours` issues that are complete."""
    actuals = np.lib.stride_tricks.sliding_window_view(loads[1:], HORIZON)
    return np.abs(forecasts[: len(actuals)] - actuals)[-hours:]


@pytest.mark.parametrize(("model", "gain"), [(Regression, 0.4), (LightRegression, 0.75)])
def test_a_weather_forecast_cuts_the_day_ahead_error_of_a_cooling_load(model, gain):
    heat = weather(10 * HOURS_PER_WEEK)
    loads = city(10 * HOURS_PER_WEEK, noise=0.003) * (1 + 0.025 * np.maximum(heat - 20, 0))
    informed, blind = (
        errors(drive(model(), loads, t, fit_at=[72])[1], loads, 2 * HOURS_PER_WEEK) for t in (heat, None)
    )
    assert informed[:, 23].mean() < gain * blind[:, 23].mean()


def test_weather_that_is_only_observed_is_no_worse_than_none():
    heat = weather(12 * HOURS_PER_WEEK)
    loads = city(12 * HOURS_PER_WEEK, noise=0.003) * (1 + 0.025 * np.maximum(heat - 20, 0))
    scores = []
    for temperatures in (heat, np.full(len(heat), np.nan)):
        ensemble, forecasts = Ensemble(Timeline(MONDAY), [Regression()]), []
        for load, temperature in zip(loads, temperatures, strict=True):
            ensemble.advance(load, temperature)
            forecasts.append(ensemble.rows[:, 0].copy())
        scores.append(errors(np.array(forecasts), loads, 4 * HOURS_PER_WEEK).mean())
    assert scores[0] < scores[1]


def test_no_issue_hour_or_lead_is_far_from_the_best_possible():
    loads = city(14 * HOURS_PER_WEEK)
    _, forecasts = drive(Regression(), loads, fit_at=range(72, len(loads), 72))
    found = errors(forecasts, loads, 6 * HOURS_PER_WEEK)
    # The noise is autoregressive with coefficient 0.8 and shocks of 1.
    best = np.sqrt(2 / np.pi * np.cumsum(0.64 ** np.arange(HORIZON)))
    assert (found.mean(axis=0) / best).max() < 1.25
    assert (found / best).reshape(-1, HOURS_PER_DAY, HORIZON).mean(axis=(0, 2)).max() < 1.3


def test_each_named_holiday_gets_its_own_effect():
    holidays, loads = NO_HOLIDAYS.copy(), city(20 * HOURS_PER_WEEK, noise=0.003)
    for week in range(3, 20, 2):
        is_deep, day = week % 4 == 3, 7 * week + 2
        holidays[FIRST_DAY + day] = 1 + is_deep
        loads[day * HOURS_PER_DAY : (day + 1) * HOURS_PER_DAY] *= 0.7 if is_deep else 1
    _, forecasts = drive(Regression(), loads, fit_at=[72], holidays=holidays)
    for week in (17, 19):
        midnight = (7 * week + 2) * HOURS_PER_DAY
        assert forecasts[midnight - 15, 14:38].mean() == pytest.approx(
            loads[midnight : midnight + HOURS_PER_DAY].mean(), rel=0.04
        )


def test_history_that_arrives_after_live_readings_is_learned_at_the_next_fit():
    loads, model = city(7 * HOURS_PER_WEEK), Regression()
    timeline, _ = drive(model, loads[-120:-60], fit_at=[48], timeline=Timeline(MONDAY + len(loads) - 120))
    for hour, load in enumerate(loads[:-120]):
        timeline.correct(MONDAY + hour, load)
    _, late = drive(model, loads[-60:-48], fit_at=[12], timeline=timeline)
    _, in_order = drive(Regression(), loads[:-48], fit_at=[len(loads) - 48])
    np.testing.assert_array_equal(late[-1], in_order[-1])


@pytest.mark.parametrize("model", [Regression, LightRegression])
def test_a_meter_that_starts_to_export_is_followed_below_zero(model):
    loads = city(10 * HOURS_PER_WEEK)
    loads[3 * HOURS_PER_WEEK :] -= 130 * np.maximum(np.sin(np.arange(7 * HOURS_PER_WEEK) * np.pi / 12), 0)
    _, forecasts = drive(model(), loads, fit_at=range(72, len(loads), HOURS_PER_WEEK))
    assert loads[-HOURS_PER_DAY:].min() < -20
    assert errors(forecasts, loads, HOURS_PER_WEEK)[:, 23].mean() < 4


@pytest.mark.parametrize("offset", [0.0, 0.5, LINEAR])
def test_the_working_scale_keeps_order_and_can_be_undone(offset):
    loads, z = np.linspace(-1, 50, 103), np.empty(103)
    to_scale(loads, 10.0, offset, z)
    assert (np.diff(z) > 0).all()
    np.testing.assert_allclose([to_load(value, 10.0, offset) for value in z], loads, atol=1e-9)


def test_a_gap_is_filled_from_a_week_or_a_day_before_and_else_from_after():
    z = np.arange(400.0)
    z[[5, 30, 200, 399]] = np.nan
    fill_gaps(z)
    assert z[[5, 30, 200, 399]].tolist() == [5 + 168, 30 - 24, 200 - 168, 399 - 168]


def eventful_forecasts(model, horizon=HORIZON, garbage=None):
    """A forecast from each hour of five weeks that have weather, gaps, and a holiday that comes again."""
    loads, heat, holidays = city(5 * HOURS_PER_WEEK), weather(7 * HOURS_PER_WEEK), NO_HOLIDAYS.copy()
    loads[[100, 101, 500]] = loads[300:340] = np.nan
    holidays[FIRST_DAY + np.array([8, 14, 22, 28])] = 1
    timeline = Timeline(MONDAY, holidays=holidays, spec=ForecastSpec(horizon_hours=horizon))
    forecasts = np.empty((len(loads), model.reach_hours))
    for i, load in enumerate(loads):
        timeline.append(load, heat[i], heat[i + 1 : i + 1 + horizon])
        if garbage is not None:
            for field in model.workspace.dtype.names:
                model.workspace[field] = garbage
        (model.fit if i in (47, 600) else model.update)(timeline)
        model.forecast(timeline, forecasts[i])
    assert np.isfinite(forecasts[47:]).all()
    return timeline, forecasts


@pytest.mark.parametrize("model", [Regression, LightRegression])
def test_no_forecast_depends_on_memory_that_its_hour_did_not_fill(model):
    _, after_high = eventful_forecasts(model(), garbage=1000)
    _, after_low = eventful_forecasts(model(), garbage=-1000)
    np.testing.assert_array_equal(after_high, after_low)


@pytest.mark.parametrize("model", [Regression, LightRegression])
def test_a_longer_horizon_leaves_the_hours_within_reach_as_they_were(model):
    _, usual = eventful_forecasts(model())
    _, longer = eventful_forecasts(model(), horizon=HOURS_PER_WEEK, garbage=1000)
    np.testing.assert_array_equal(longer, usual)


@pytest.mark.parametrize("model", [Regression, LightRegression])
def test_a_forecast_of_any_length_is_the_start_of_the_whole_and_nan_beyond_the_reach(model):
    model = model()
    timeline, forecasts = eventful_forecasts(model)
    whole = np.r_[forecasts[-1], np.full(30, np.nan)]
    for hours in range(len(whole)):
        out = np.full(len(whole), -1.0)
        model.forecast(timeline, out[:hours])
        np.testing.assert_array_equal(out[:hours], whole[:hours])
        assert (out[hours:] == -1).all()


def test_days_from_new_year_agree_with_the_calendar():
    for year in range(1972, 2100):
        day = (dt.date(year, 1, 1) - dt.date(1970, 1, 1)).days
        assert [from_new_year(day + offset) for offset in (-10, 0, 3)] == [-10, 0, 3]


def test_the_networks_gradient_matches_finite_differences():
    rng = np.random.default_rng(0)
    weights = rng.normal(0, 0.2, network.WEIGHT_COUNT).astype(np.float32)
    inputs, targets = (
        rng.normal(size=(8, network.FEATURE_COUNT)).astype(np.float32),
        rng.normal(size=8).astype(np.float32),
    )

    def loss(flat):
        first, second, biases, output, bypass = network.layers_of.py_func(flat)
        error = np.abs(
            np.maximum(np.maximum(inputs @ first, 0) @ second + biases, 0) @ output + inputs @ bypass - targets
        )
        smooth = network.SMOOTH_BELOW
        return np.where(error < smooth, error**2 / (2 * smooth) + smooth / 2, error).mean()

    picked = np.r_[0 : network.WEIGHT_COUNT : 23, network.WEIGHT_COUNT - 110 : network.WEIGHT_COUNT]
    nudges = 1e-6 * np.eye(network.WEIGHT_COUNT)[picked]
    expected = [(loss(weights + nudge) - loss(weights - nudge)) / 2e-6 for nudge in nudges]
    np.testing.assert_allclose(network.Gradient(weights)(inputs, targets)[picked], expected, atol=1e-4)


def test_the_network_learns_a_step_that_no_linear_equation_could():
    rng, z = np.random.default_rng(0), np.zeros(8000)
    for t in range(2, len(z)):
        z[t] = z[t - 1] + 0.03 - 1.5 * min(abs(z[t - 1] - z[t - 2]), 0.05) + rng.normal(0, 0.003)
    frame = Frame(MONDAY, z, WeatherInputs(np.full(len(z), np.nan)), NO_HOLIDAYS, NO_SUMMER_TIME)
    state = Regression().state
    network.train(state["training"], state["network"][0], frame, np.arange(700, 7500), 8000)
    held_out, steps = np.arange(7500, 8000), np.diff(z, prepend=0)
    learned = [network.learned_step(state["network"][0], frame, t) for t in held_out.tolist()]
    linear = np.polyval(np.polyfit(steps[held_out - 1], steps[held_out], 1), steps[held_out - 1])
    assert np.abs(learned - steps[held_out]).mean() < 0.7 * np.abs(linear - steps[held_out]).mean()
