"""The Takagi-Sugeno predictor's fits, against finite differences, general solvers and brute force."""

import numpy as np
import pytest
from scipy.optimize import minimize

from models.takagi_sugeno.consequents import MINIMAX_PENALTY, OFFSET_DAYS, Consequent, fit_minimax, ridge
from models.takagi_sugeno.learning import quantise, surprise_gains
from models.takagi_sugeno.premises import cost, train_premises


@pytest.mark.parametrize("bend", [0.0, 10.0])
def test_the_cost_is_that_of_gaussian_rules_and_its_gradient_matches_finite_differences(bend):
    rng = np.random.default_rng(0)
    z, errors, premises = rng.normal(size=(9, 3, 2)), rng.normal(size=(9, 3, 4)), rng.uniform(0.6, 1.5, (3, 5))
    z[2, 1] = np.nan

    def plainly(p):
        firing = np.nan_to_num(np.exp(p[:, 4]) * np.exp(-0.5 * ((z - p[:, :2]) / p[:, 2:4]) ** 2).prod(2))
        squares = (np.einsum("dr,drh->dh", firing / firing.sum(1, keepdims=True), errors) ** 2).sum(1)
        return ((np.sqrt(1 + bend * squares) - 1) / bend if bend else squares / 2).sum()

    gradient = np.zeros((3, 5))
    value = cost(premises, z, errors @ errors.transpose(0, 2, 1), bend, np.empty((9, 3)), gradient)
    nudges = 1e-6 * np.eye(15).reshape(15, 3, 5)
    assert value == pytest.approx(plainly(premises))
    expected = [(plainly(premises + nudge) - plainly(premises - nudge)) / 2e-6 for nudge in nudges]
    np.testing.assert_allclose(gradient.ravel(), expected, atol=1e-6)


@pytest.mark.parametrize("published", [False, True])
def test_descent_finds_where_each_rule_is_right(published):
    premise = np.linspace(10, 30, 200)
    errors = np.stack([premise > 20, premise <= 20], 1)[:, :, None].astype(float)
    _, weights = train_premises(np.repeat(premise[:, None, None], 2, 1), errors, np.ones(200), published)
    assert weights[premise < 15, 0].min() > 0.8
    assert weights[premise > 25, 1].min() > 0.8


def test_the_bound_is_as_low_as_a_general_solver_gets_it():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(25, 2))
    y = x @ [[1.0, 0.3], [-0.5, 2.0]] + 4 + rng.normal(size=(25, 2))
    penalty = MINIMAX_PENALTY * x.var(0).mean() / len(x)

    def squares(matrix, intercept):
        return ((y - x @ matrix.T - intercept) ** 2).sum(1)

    solved = minimize(
        lambda p: p[6] + penalty * p[:4] @ p[:4],
        np.append(np.zeros(6), 100),
        constraints={"type": "ineq", "fun": lambda p: p[6] - squares(p[:4].reshape(2, 2), p[4:6])},
        method="SLSQP",
    )
    fit = fit_minimax(x, y)
    reached = squares(fit.matrix, fit.intercept).max() + penalty * (fit.matrix**2).sum()
    assert reached == pytest.approx(solved.fun, rel=5e-3)


def test_ridge_chooses_its_penalty_as_refitting_without_each_day_would():
    rng = np.random.default_rng(2)
    x, weights, penalties = rng.normal(size=(20, 5)), rng.uniform(0.5, 1.5, 20), np.array([1e-3, 4.0, 1e4])
    x -= weights @ x / weights.sum()
    y, design = x @ rng.normal(0, 0.5, (5, 5)) + rng.normal(1, 1, (20, 5)), np.column_stack([x, np.ones(20)])

    def solve(penalty, w):
        return np.linalg.solve(design.T * w @ design + np.diag([penalty] * 5 + [OFFSET_DAYS]), design.T * w @ y)

    left_out = [[y[d] - design[d] @ solve(p, weights * (np.arange(20) != d)) for d in range(20)] for p in penalties]
    assert np.argmin(np.square(left_out).sum(2) @ weights) == 1
    fit = ridge(x, y, weights, penalties)
    np.testing.assert_allclose(fit.errors, left_out[1], atol=1e-9)
    np.testing.assert_allclose(np.vstack([fit.matrix.T, fit.intercept]), solve(4.0, weights), atol=1e-9)


def test_a_matrix_kept_in_bytes_forecasts_nearly_the_same():
    rng = np.random.default_rng(3)
    fit = Consequent(np.eye(24) + rng.normal(0, 0.2, (24, 24)), rng.normal(size=24), np.empty(0))
    day = 1.2 + 0.1 * np.sin(np.arange(24) / 4)
    codes, step, intercept = quantise(fit, np.ones(24))
    np.testing.assert_allclose(
        step * codes.astype(np.int8) @ day + intercept, fit.matrix @ day + fit.intercept, 0, 2e-3
    )


def test_surprises_carry_over_as_in_the_autoregression_that_made_them():
    shocks = np.random.default_rng(4).normal(size=(4000, 24))
    carried = np.triu(0.7 ** (np.arange(24) - np.arange(24)[:, None]))
    np.testing.assert_allclose(surprise_gains(shocks @ carried), carried, atol=0.1)
