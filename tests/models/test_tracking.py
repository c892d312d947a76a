import numpy as np
import pytest

from models.numerics.tracking import (
    PackedEquation,
    correct,
    covariance_size,
    packed_fields,
    parts_of,
    predict,
    track,
    track_apart,
    track_packed,
    width,
)


def covariance(equation, features):
    _, diagonal, upper, _ = parts_of(equation, features)
    unit = np.eye(features)
    unit.T[np.tril_indices(features, -1)] = upper
    return unit * diagonal @ unit.T


def tracked(features, targets, memory=1e6, robust_past=1.5, drift=0.0):
    equation = np.zeros(width(features.shape[1]), np.float32)
    for row, target in zip(features.astype(np.float32), targets.tolist(), strict=True):
        track(equation, row, target, memory, robust_past, drift)
    return equation


def test_the_factored_update_gives_ridge_regression_and_its_covariance():
    rng = np.random.default_rng(0)
    features, targets = rng.normal(size=(40, 6)).astype(np.float32), rng.normal(size=40)
    equation = np.zeros(width(6), np.float32)
    parts_of(equation, 6).diagonal[:] = 1
    for row, target in zip(features, targets, strict=True):
        correct(equation, row, target - predict(equation, row), 2.5)
    expected = np.linalg.inv(features.T @ features / 2.5 + np.eye(6))
    np.testing.assert_allclose(covariance(equation, 6), expected, atol=1e-6)
    np.testing.assert_allclose(equation[:6], expected @ features.T @ targets / 2.5, atol=1e-5)


def test_gross_errors_hardly_move_the_coefficients():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(2000, 3))
    targets = features @ [0.5, -0.2, 0.1] + rng.normal(0, 0.05, 2000) + 100 * (rng.random(2000) < 0.02)
    np.testing.assert_allclose(tracked(features, targets)[:3], [0.5, -0.2, 0.1], atol=0.01)


@pytest.mark.parametrize(("memory", "expected"), [(100.0, -0.3), (1e6, 0.3)])
def test_the_memory_decides_whether_a_change_is_followed(memory, expected):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(5000, 1))
    targets = np.where(np.arange(5000) < 4300, 0.3, -0.3) * features[:, 0] + rng.normal(0, 0.05, 5000)
    assert tracked(features, targets, memory)[0] == pytest.approx(expected, abs=0.05)


def test_twenty_years_of_collinear_and_idle_features_leave_the_covariance_positive_and_bounded():
    rng, hours = np.random.default_rng(0), 20 * 8766
    common = rng.normal(size=hours)
    features = np.column_stack([np.ones(hours), common, common, common + rng.normal(0, 1e-5, hours), np.zeros(hours)])
    equation = tracked(features, 0.2 + 0.6 * common + rng.normal(0, 0.01, hours), memory=500.0, drift=0.007)
    eigenvalues = np.linalg.eigvalsh(covariance(equation, 5))
    assert 0 < eigenvalues.min() < eigenvalues.max() < 10
    assert predict(equation, np.array([1, 1, 1, 1, 0], np.float32)) == pytest.approx(0.8, abs=0.02)


def test_a_packed_equation_follows_a_whole_one_for_thirty_years():
    rng, count = np.random.default_rng(0), 12
    record, whole = np.zeros(1, packed_fields("own", count))[0], np.zeros(width(count), np.float32)
    coefficients = np.zeros(count, np.float32)
    packed = PackedEquation(coefficients, record["own_high"], record["own_low"])
    truth = rng.normal(size=count)
    alike = (rng.normal(size=(30 * 365, 1)) + 0.1 * rng.normal(size=(30 * 365, count))).astype(np.float32)
    for features in alike:
        truth += rng.normal(0, 0.001, count)
        target = features @ truth + rng.normal(0, 0.05)
        track(whole, features, target, 2000.0, 1.5, 0.007)
        track_packed(packed, features, target, 2000.0, 1.5, 0.007)
    np.testing.assert_allclose(coefficients, whole[:count], atol=2e-3)


def test_an_equation_in_two_pieces_learns_as_a_whole_one():
    rng = np.random.default_rng(0)
    features, targets = rng.normal(size=(50, 4)).astype(np.float32), rng.normal(size=50)
    pieces = np.zeros(4, np.float32), np.zeros(covariance_size(4), np.float32)
    for row, target in zip(features, targets.tolist(), strict=True):
        track_apart(*pieces, row, target, 1e6, 1.5)
    np.testing.assert_allclose(np.concatenate(pieces), tracked(features, targets), atol=1e-5)
