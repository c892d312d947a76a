"""The recursion, the gains and the seed regression, each against an independent calculation."""

import json
from pathlib import Path

import numpy as np
import pytest

from models.arrays import new_state
from models.tbats import LAYOUT, observe, project
from models.tbats.gains import discount_matrix
from models.tbats.likelihood import Likelihood
from models.tbats.recursion import transform_all, untransform
from models.tbats.state import ALPHA, AR, BETA, GAMMA1, MA, PARAMETER_COUNT, PHI, POWER, TBATSStructure, own_harmonics
from models.tbats.window import Window
from tests.models.driving import city

REFERENCE = json.loads((Path(__file__).parent / "reference" / "tbats.json").read_text())


def state_of(case):
    stored = new_state(LAYOUT)
    state, counts = stored[0], case["counts"]
    angles = np.concatenate([TBATSStructure(tuple(case["periods"]), tuple(counts)).angles(i) for i in range(2)])
    s1, star1, s2, star2 = np.split(case["seasons"], np.cumsum(np.repeat(counts, 2))[:-1])
    arrays = {"cos": np.cos(angles), "sin": np.sin(angles), "season": [*s1, *s2], "season_star": [*star1, *star2]}
    arrays |= {name: np.repeat(case[name], counts) for name in ("gamma1", "gamma2")}
    for name, values in (arrays | {"ar": case["ar"], "ma": case["ma"]}).items():
        state[name][: len(values)] = values
    for name in ("power", "alpha", "beta", "phi", "level", "slope"):
        state[name] = sum(case[name])
    state["harmonics"], state["box_cox"], state["fitted"] = len(angles), bool(case["power"]), True
    state["scale"], state["floor"], state["ceiling"] = 1, 1, 1000
    return stored


@pytest.mark.parametrize("name", REFERENCE)
def test_errors_and_forecasts_agree_with_r(name):
    case = REFERENCE[name]
    stored, errors, forecasts = state_of(case), [], np.empty(24)
    transform_all(stored, np.empty(0))
    for load in case["loads"]:
        observe(stored, float(load))
        errors.append(stored["past_e"][0, 0])
    project(stored, forecasts)
    np.testing.assert_allclose(errors, case["errors"], atol=1e-9)
    np.testing.assert_allclose(forecasts, case["forecasts"], rtol=1e-9)


@pytest.mark.parametrize("power", [0.0, 1e-7, 0.5, 1.0])
def test_transform_is_invertible_through_zero_and_beyond_the_window(power):
    stored = Window(city(100), 100).scaled_state(box_cox=True)
    stored["power"] = power
    loads = np.array([-500, 0, 1e-9, 90, 110, 1e6])
    back = [untransform(stored[0], z) for z in transform_all(stored, loads)]
    np.testing.assert_allclose(back, loads, atol=1e-8)


def test_weekly_harmonics_do_not_repeat_daily_ones():
    assert own_harmonics((24, 168), 1, 13) == (1, 2, 3, 4, 5, 6, 8, 9, 10, 11, 12, 13, 15)
    assert own_harmonics((24, 168), 0, 99) == tuple(range(1, 13))


def rich_model(loads):
    structure = TBATSStructure((24, 168), (12, 20), box_cox=True, trend=True, p=2, q=2)
    parameters = np.zeros(PARAMETER_COUNT)
    parameters[[POWER, ALPHA, BETA, PHI, GAMMA1, GAMMA1 + 1]] = 0.3, 0.4, 0.05, 0.9, 0.02, 0.003
    parameters[[AR, AR + 1, MA, MA + 1]] = 0.8, -0.4, 0.9, 0.9
    return Likelihood(Window(loads, len(loads)), structure), parameters


def test_gains_put_every_eigenvalue_where_it_was_asked_for():
    likelihood, parameters = rich_model(city(400))
    stored = likelihood.final_state(likelihood.estimate(parameters))
    level_and_trend = np.array([[1, 0.9], [0, 0.9]]) - np.outer([0.4, 0.05], [1, 0.9])
    # The 12th daily harmonic has no s*: that state is never driven or seen, and keeps its eigenvalue of −1.
    expected = [*np.abs(np.linalg.eigvals(level_and_trend)), *[0.98] * 23, *[0.997] * 40, 1]
    np.testing.assert_allclose(np.sort(np.abs(np.linalg.eigvals(discount_matrix(stored)))), np.sort(expected))


def test_arma_errors_are_stationary_and_invertible():
    likelihood = Likelihood(Window(city(100), 100), TBATSStructure((24,), (2,), p=5, q=5))
    parameters = np.full(PARAMETER_COUNT, 0.01)
    for partials in np.random.default_rng(0).uniform(-0.95, 0.95, (30, 10)):
        parameters[AR:] = partials
        likelihood.errors(parameters, np.zeros(7))
        state = likelihood.stored[0]
        assert np.abs([*np.roots([1, *-state["ar"]]), *np.roots([1, *state["ma"]])]).max() < 1


def test_seed_regressors_are_exact_across_gaps():
    loads = city(500)
    loads[[3, 4, 77, 499]] = loads[200:260] = np.nan
    likelihood, parameters = rich_model(loads)
    estimate = likelihood.estimate(parameters)
    unseeded = likelihood.errors(parameters, 0 * estimate.seed)
    effects = [unseeded - likelihood.errors(parameters, unit) for unit in np.eye(len(estimate.seed))]
    np.testing.assert_allclose(estimate.design, np.transpose(effects), atol=1e-8)
    np.testing.assert_allclose(estimate.errors, likelihood.errors(parameters, estimate.seed), atol=1e-10)
