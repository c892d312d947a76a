import numpy as np
import pytest

from models.numerics.tracking import correct, factors, predict, track, width


def covariance(equation, inputs):
    _, diagonal, upper, _ = factors(equation, inputs)
    unit = np.eye(inputs)
    unit.T[np.tril_indices(inputs, -1)] = upper
    return unit * diagonal @ unit.T


def tracked(inputs, targets, memory=1e6, robust_past=1.5, drift=0.0):
    equation = np.zeros(width(inputs.shape[1]), np.float32)
    for row, target in zip(inputs.astype(np.float32), targets.tolist(), strict=True):
        track(equation, row, target, memory, robust_past, drift)
    return equation


def test_the_factored_update_gives_ridge_regression_and_its_covariance():
    rng = np.random.default_rng(0)
    inputs, targets = rng.normal(size=(40, 6)).astype(np.float32), rng.normal(size=40)
    equation = np.zeros(width(6), np.float32)
    factors(equation, 6)[1][:] = 1
    for row, target in zip(inputs, targets, strict=True):
        correct(equation, row, target - predict(equation, row), 2.5)
    expected = np.linalg.inv(inputs.T @ inputs / 2.5 + np.eye(6))
    np.testing.assert_allclose(covariance(equation, 6), expected, atol=1e-6)
    np.testing.assert_allclose(equation[:6], expected @ inputs.T @ targets / 2.5, atol=1e-5)


def test_gross_errors_hardly_move_the_coefficients():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(2000, 3))
    targets = inputs @ [0.5, -0.2, 0.1] + rng.normal(0, 0.05, 2000) + 100 * (rng.random(2000) < 0.02)
    np.testing.assert_allclose(tracked(inputs, targets)[:3], [0.5, -0.2, 0.1], atol=0.01)


@pytest.mark.parametrize(("memory", "expected"), [(100.0, -0.3), (1e6, 0.3)])
def test_the_memory_decides_whether_a_change_is_followed(memory, expected):
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(5000, 1))
    targets = np.where(np.arange(5000) < 4300, 0.3, -0.3) * inputs[:, 0] + rng.normal(0, 0.05, 5000)
    assert tracked(inputs, targets, memory)[0] == pytest.approx(expected, abs=0.05)


def test_twenty_years_of_collinear_and_idle_inputs_leave_the_covariance_positive_and_bounded():
    rng, hours = np.random.default_rng(0), 20 * 8766
    common = rng.normal(size=hours)
    inputs = np.column_stack([np.ones(hours), common, common, common + rng.normal(0, 1e-5, hours), np.zeros(hours)])
    equation = tracked(inputs, 0.2 + 0.6 * common + rng.normal(0, 0.01, hours), memory=500.0, drift=0.007)
    eigenvalues = np.linalg.eigvalsh(covariance(equation, 5))
    assert 0 < eigenvalues.min() < eigenvalues.max() < 10
    assert predict(equation, np.array([1, 1, 1, 1, 0], np.float32)) == pytest.approx(0.8, abs=0.02)
