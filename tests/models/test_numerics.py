"""The models' own solvers, against SciPy's, which importing the models must not load."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_triangular
from scipy.optimize import lsq_linear, rosen, rosen_der

from models.numerics.bfgs import bounded_step, minimise
from models.numerics.triangular import solve_factored, solve_lower


@pytest.mark.parametrize("seed", range(20))
def test_the_bounded_step_is_that_of_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    design, target = rng.normal(size=(12, 8)) + rng.normal(size=(12, 1)), 3 * rng.normal(size=12)
    down, up = -rng.random(8) * (rng.random(8) < 0.7), rng.random(8)
    expected = lsq_linear(design, target, (down, up), method="bvls").x
    assert_allclose(bounded_step(design.T @ design, -design.T @ target, down, up), expected, atol=1e-8)


@pytest.mark.parametrize(("highest", "expected"), [(2.0, [1, 1]), (0.5, [0.5, 0.25])])
def test_minimising_follows_a_curved_valley_to_its_floor_or_a_bound(highest, expected):
    bounds = np.full(2, -2.0), np.full(2, highest)
    found = minimise(lambda x: (rosen(x), rosen_der(x)), np.array([-1.2, 0.4]), bounds, 0.5, 1e-12, 200)
    assert_allclose(found, expected, atol=1e-4)


def test_minimising_what_is_not_a_number_stays_at_the_start():
    found = minimise(lambda x: (np.nan, x * np.nan), np.full(2, 0.5), (np.zeros(2), np.ones(2)), 0.5, 1e-6, 20)
    assert_allclose(found, 0.5)


def test_triangular_solutions_agree_with_scipy():
    rng = np.random.default_rng(0)
    design, right = rng.normal(size=(60, 37)), rng.normal(size=37)
    factor, half, whole = np.linalg.cholesky(design.T @ design), right.copy(), right.copy()
    solve_lower(factor, half)
    solve_factored(factor, whole)
    assert_allclose(half, solve_triangular(factor, right, lower=True))
    assert_allclose(design.T @ design @ whole, right)


def test_importing_the_models_loads_none_of_scipys_solvers():
    # Numba imports the bare package, to check its version.
    code = "import sys, models.ensemble.ensemble, models.registry; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"scipy.linalg", "scipy.optimize", "scipy.sparse"} & set(loaded)
