"""Convex fits of one rule's linear predictor, y = A x + B. A row of `x` and `y` is a day."""

from typing import NamedTuple

import numpy as np

from models.arrays import Floats

# Ridge penalties to choose from, in days' worth of one hour's variance.
PENALTIES = np.array([0.3, 3.0, 30.0, 300.0, 1e5])
# Days' worth of belief that the load repeats its input, and that it does so with no offset.
REPEAT_DAYS = 3.0
OFFSET_DAYS = 0.2
# With fewer days than this, chance would choose the penalty, and the largest is taken.
CHOOSING_DAYS = 10
# The bound's penalty, in the same units as `PENALTIES`.
BOUND_PENALTY = 1.0
BOUND_STEPS = 300
BOUND_GAP = 1e-3
TINY = 1e-12


class Linear(NamedTuple):
    matrix: Floats
    intercept: Floats
    # Each day's y − A x − B.
    errors: Floats


def tempered(errors: Floats) -> Floats:
    """Weights for the days under which an error norm above the median counts linearly, not by its square."""
    norms = np.sqrt(np.einsum("dh,dh->d", errors, errors)) + TINY
    middle = len(norms) // 2
    weights: Floats = np.minimum(np.partition(norms, middle)[middle] / norms, 1.0)
    return weights


def ridge(x: Floats, y: Floats, weights: Floats, penalties: Floats) -> Linear:
    """Minimise Σ w ‖y − A x − B‖² + λ ‖A‖² + `OFFSET_DAYS` ‖B‖², for `x` of weighted mean zero.

    Each day's error is that of the fit without that day, and λ is the penalty for which these are least.
    """
    weighted = x.T * weights
    variances, axes = np.linalg.eigh(weighted @ x)
    scores, reach = x @ axes, axes.T @ (weighted @ y)
    total = weights.sum() + OFFSET_DAYS
    intercept = weights @ y / total
    shrinkage = 1 / (np.maximum(variances, 0) + penalties[:, None])
    leverage = weights * (1 / total + shrinkage @ (scores * scores).T)
    errors = y - intercept - scores @ (shrinkage[:, :, None] * reach)
    best = np.argmin(np.einsum("pdh,pdh->pd", errors, errors) / (1 - leverage) ** 2 @ weights)
    return Linear(((axes * shrinkage[best]) @ reach).T, intercept, errors[best] / (1 - leverage[best, :, None]))


def fit_curve(x: Floats, y: Floats, recency: Floats) -> Linear:
    """A ridge fit that shrinks A toward a multiple of the identity."""
    change = y - x
    weights = recency * tempered(change - recency @ change / recency.sum())
    weights /= weights.mean()
    centre = weights @ x / len(x)
    x, y = x - centre, y - centre
    spread = float(np.vdot(x.T * weights, x.T)) + TINY
    slope = min(max(float(np.vdot(x.T * weights, y.T)) / spread, 0.0), 1.0)
    slope += (1 - slope) * REPEAT_DAYS / (len(x) - 1 + REPEAT_DAYS)
    penalties = PENALTIES if len(x) >= CHOOSING_DAYS else PENALTIES[-1:]
    fit = ridge(x, y - slope * x, weights, penalties * (spread / x.size + TINY))
    matrix = fit.matrix + slope * np.eye(len(centre))
    return Linear(matrix, fit.intercept + centre - matrix @ centre, fit.errors)


def fit_line(x: Floats, y: Floats, recency: Floats) -> Linear:
    """A ridge fit for one input and one output."""
    weights = recency * tempered(y - recency @ y / recency.sum())
    weights /= weights.mean()
    centre = weights @ x / len(x)
    x = x - centre
    spread = weights @ (x * x) * (1 + REPEAT_DAYS / len(x)) + TINY
    slope, intercept = (weights @ (x * y)) / spread, weights @ y / (len(x) + OFFSET_DAYS)
    leverage = weights[:, None] * (1 / (len(x) + OFFSET_DAYS) + x * x / spread)
    return Linear(slope[None], intercept - slope * centre, (y - intercept - slope * x) / (1 - leverage))


def fit_bound(x: Floats, y: Floats) -> Linear:
    """Minimise α² + λ ‖A‖² subject to ‖y − A x − B‖ ≤ α on every day, a second-order cone programme.

    Its dual is the weighted ridge fit of greatest cost, over weights that sum to 1. Lawson's iteration climbs to that
    by moving weight to the days with the largest errors, and the gap between the two costs says when to stop.
    """
    penalty = BOUND_PENALTY * float(x.var(0).mean()) / len(x) + TINY
    weights, diagonal = np.full(len(x), 1 / len(x)), penalty * np.eye(x.shape[1])
    for _ in range(BOUND_STEPS):
        x_mean, y_mean = weights @ x, weights @ y
        inputs, outputs = x - x_mean, y - y_mean
        weighted = inputs.T * weights
        matrix = np.linalg.solve(weighted @ inputs + diagonal, weighted @ outputs).T
        errors = outputs - inputs @ matrix.T
        squares = np.einsum("dh,dh->d", errors, errors) + TINY
        if weights @ squares >= (1 - BOUND_GAP) * squares.max():
            break
        weights = weights * np.sqrt(squares)
        weights /= weights.sum()
    return Linear(matrix, y_mean - matrix @ x_mean, errors)
