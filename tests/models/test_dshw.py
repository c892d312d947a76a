import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from models.dshw import DSHW, Smoother, SmoothingMethod
from models.dshw.estimation import SmoothingLoss, seed
from models.timeline import HOURS_PER_WEEK
from tests.models.driving import city, drive


def set_state(smoother, parameters, level, trend, short, long, multiplicative=False, damping=1.0):
    core = smoother.core
    core["ready"], core["multiplicative"], core["damping"] = True, multiplicative, damping
    core["level"], core["trend"] = level, trend
    smoother.parameters, smoother.short[:], smoother.long[:] = parameters, short, long
    return smoother


def simulate(alpha, gamma, delta, phi, multiplicative, steps):
    """The papers' equations, without trend, driven by AR(1) errors. The periods are 6 and 24."""
    rng = np.random.default_rng(0)
    join, part = (np.multiply, np.divide) if multiplicative else (np.add, np.subtract)
    short, long = 0.3 * np.sin(np.arange(6)), 0.2 * np.cos(np.arange(24) / 4)
    short, long = (list(1 + season if multiplicative else 1000 * season) for season in (short, long))
    level, error, values = 1000.0, 0.0, []
    for t in range(steps):
        error = phi * error + rng.normal(0, 3)
        y = join(join(level, short[t]), long[t]) + error
        level = alpha * part(part(y, short[t]), long[t]) + (1 - alpha) * level
        short.append(gamma * part(part(y, level), long[t]) + (1 - gamma) * short[t])
        long.append(delta * part(part(y, level), short[t]) + (1 - delta) * long[t])
        values.append(y)
    return np.array(values)


def test_multiplicative_recursion_agrees_with_r():
    r = json.loads((Path(__file__).parent / "reference" / "dshw.json").read_text())
    model = DSHW()
    # The series starts on a Monday, 96 hours into the week as the timeline counts it.
    weekly = np.roll(r["weekly"], 96)
    set_state(Smoother(model.state), r["parameters"], r["level"], r["trend"], r["daily"], weekly, multiplicative=True)
    _, forecasts = drive(model, r["load"])
    assert_allclose(forecasts[:-1, 0], r["fitted"][1:], rtol=1e-9)
    assert_allclose(forecasts[-1], r["forecast"], rtol=1e-9)


def test_additive_worked_example():
    smoother = set_state(Smoother.new(2, 4), [0.5, 0.25, 0.5, 0.25, 0.5], 10, 1, [2, -2], [1, 0, -1, 0])
    # 14 is predicted and 18 read. L = 0.5 (18 − 2 − 1) + 0.5 × 11 = 13, and G = 0.25 × 3 + 0.75 × 1 = 1.5.
    # S = 0.5 (18 − 13 − 1) + 0.5 × 2 = 3, and D = 0.25 (18 − 13 − 2) + 0.75 × 1 = 1.5.
    smoother.filter(np.array([18.0]), 0)
    expected = [14.5 - 2 + 0 + 2, 16 + 3 - 1 + 1, 17.5 - 2 + 0 + 0.5, 19 + 3 + 1.5 + 0.25]
    assert_allclose(smoother.forecast(1, 4), expected)


@pytest.mark.parametrize("form", ["additive", "multiplicative"])
def test_fit_recovers_the_form_and_parameters_of_a_simulation(form):
    """The seed's error biases the estimates, less so the longer the series is."""
    values = simulate(0.1, 0.2, 0.3, 0.6, form == "multiplicative", 64_000)
    smoother = Smoother.new(6, 24)
    smoother.fit(values, 0, SmoothingMethod(form, horizons=(1,), loss="squared"))
    assert smoother.core["multiplicative"][0] == (form == "multiplicative")
    assert_allclose(smoother.parameters, [0.1, 0, 0.2, 0.3, 0.6], atol=0.02)


@pytest.mark.parametrize("multiplicative", [False, True])
def test_the_form_follows_whether_the_swing_grows_with_the_level(multiplicative):
    t = np.arange(8 * HOURS_PER_WEEK)
    level, swing = 100 + t / 5, np.sin(2 * np.pi * t / 24)
    smoother = Smoother.new(24, HOURS_PER_WEEK)
    smoother.fit(level + swing * (0.3 * level if multiplicative else 30), 0, SmoothingMethod())
    assert smoother.core["multiplicative"][0] == multiplicative


@pytest.mark.parametrize("multiplicative", [False, True])
def test_the_fit_scores_the_forecasts_that_would_have_been_issued(multiplicative):
    values, parameters = city(400), np.array([0.2, 0.1, 0.3, 0.2, 0.9])
    values[[200, 201, 300]] = np.nan
    values /= np.nanmean(values)
    smoother = Smoother.new(24, HOURS_PER_WEEK)
    smoother.core[:], smoother.short[:], smoother.long[:] = seed(
        values[:HOURS_PER_WEEK], 5, (24, HOURS_PER_WEEK), multiplicative, 0.9
    )
    smoother.parameters = parameters
    smoother.filter(values[:HOURS_PER_WEEK], 5)
    forecasts = []
    for t in range(HOURS_PER_WEEK, len(values) - 29):
        forecasts.append(smoother.forecast(5 + t, 30)[-1])
        smoother.filter(values[t : t + 1], 5 + t)
    objective = SmoothingLoss(
        values, 5, HOURS_PER_WEEK, (24, HOURS_PER_WEEK), multiplicative, SmoothingMethod(horizons=(30,))
    )
    assert objective(parameters) == pytest.approx(np.log(np.nansum(np.abs(values[HOURS_PER_WEEK + 29 :] - forecasts))))


@pytest.mark.parametrize(("periods", "days", "yearly"), [((7, 364), 1092, 20), ((1, 7), 60, 0)])
def test_a_daily_series_with_other_periods(periods, days, yearly):
    t = np.arange(1000, 1000 + days + 14)
    truth = 100 - 15 * (t % 7 >= 5) + yearly * np.cos(2 * np.pi * t / 364)
    smoother = Smoother.new(*periods)
    assert smoother.fit(
        truth[:days] + np.random.default_rng(0).normal(0, 0.3, days), 1000, SmoothingMethod(horizons=(1,))
    )
    assert_allclose(smoother.forecast(1000 + days, 14), truth[days:], atol=1.5)


def test_missing_hours_follow_the_forecast():
    loads = np.r_[city(4 * HOURS_PER_WEEK), [np.nan] * 20]
    _, forecasts = drive(DSHW(), loads, fit_at={4 * HOURS_PER_WEEK})
    assert_allclose(forecasts[-1, :28], forecasts[-21, 20:])


@pytest.mark.parametrize("odd", [0.0, -50.0, 1e-3, 1e4])
def test_a_load_that_ratios_cannot_take_turns_the_form_additive(odd):
    loads = city(6 * HOURS_PER_WEEK)
    loads[4 * HOURS_PER_WEEK + 5] = odd
    model = DSHW(method=SmoothingMethod("multiplicative"))
    timeline, _ = drive(model, loads[: 4 * HOURS_PER_WEEK], fit_at={4 * HOURS_PER_WEEK})
    assert model.state["core"]["multiplicative"][0]
    _, forecasts = drive(model, loads[4 * HOURS_PER_WEEK :], timeline=timeline)
    assert not model.state["core"]["multiplicative"][0]
    assert np.abs(forecasts - 100).max() < 40 + abs(odd - 100)
    assert np.median(np.abs(forecasts[-25:-1, 0] - loads[-24:])) < 2 + abs(odd) / 1000


def test_forecasts_start_at_two_days_and_learn_the_week():
    loads = city(6 * HOURS_PER_WEEK)
    _, forecasts = drive(DSHW(), loads, fit_at={24, 48, HOURS_PER_WEEK, 4 * HOURS_PER_WEEK})
    assert np.isnan(forecasts[:47]).all()
    assert np.isfinite(forecasts[47:]).all()
    assert np.abs(forecasts[-HOURS_PER_WEEK - 24 : -24, 23] - loads[-HOURS_PER_WEEK:]).mean() < 2


@pytest.mark.parametrize("scale", [1e-5, 1e7])
def test_the_unit_does_not_matter(scale):
    plain, scaled = (drive(DSHW(), city(700) * k, fit_at={672})[1][-1] / k for k in (1, scale))
    assert_allclose(scaled, plain, rtol=2e-3)


@pytest.mark.parametrize("load", [0.0, -3.0, 7.0])
def test_a_constant_is_forecast_as_itself_across_gaps(load):
    loads = np.full(1000, load)
    loads[60:500] = loads[600::2] = np.nan
    _, forecasts = drive(DSHW(), loads, fit_at={48, 400, 501, 1000})
    assert_allclose(forecasts[47:], load, atol=1e-9)


def test_the_published_form_has_no_correction_and_no_damping():
    model = DSHW(method=SmoothingMethod.published())
    drive(model, city(672), fit_at={672})
    core = model.state["core"][0]
    assert (core["multiplicative"], core["phi"], core["damping"]) == (False, 0, 1)


def test_the_state_fits_a_small_meter():
    assert DSHW.layout.itemsize < 2000


@pytest.mark.parametrize("option", [{"form": "log"}, {"loss": "huber"}, {"horizons": (0,)}, {"damping": 1.1}])
def test_bad_options_are_refused(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        SmoothingMethod(**option)


def test_periods_must_be_nested():
    with pytest.raises(ValueError, match="multiple"):
        Smoother.new(7, 365)


def test_taking_values_one_by_one_is_filtering_them():
    loads, singly, at_once = (
        city(4 * HOURS_PER_WEEK),
        Smoother.new(24, HOURS_PER_WEEK),
        Smoother.new(24, HOURS_PER_WEEK),
    )
    for smoother in (singly, at_once):
        smoother.fit(loads[: 3 * HOURS_PER_WEEK], 0, SmoothingMethod())
    at_once.filter(loads[3 * HOURS_PER_WEEK :], 3 * HOURS_PER_WEEK)
    for step in range(3 * HOURS_PER_WEEK, len(loads)):
        singly.take(loads[step], step)
    np.testing.assert_allclose(singly.forecast(len(loads), 36), at_once.forecast(len(loads), 36))
