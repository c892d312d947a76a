"""A rule's THEN part, the linear predictor y = A x + B, and its convex fits. A row of `x` and `y` is a day.

`fit_minimax` is the paper's fit. `fit_curve` and `fit_peak` are the default ones.
"""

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
# The minimax fit's penalty, in the same units as `PENALTIES`.
MINIMAX_PENALTY = 1.0
# It stops after so many steps, or once its cost is within this share of the least possible.
MINIMAX_STEPS = 300
MINIMAX_GAP = 1e-3
# Keeps a divisor from being zero.
TINY = 1e-12


class Consequent(NamedTuple):
    """A fitted A and B."""

    matrix: Floats
    intercept: Floats
    # Each day's y − A x − B. For the default fits, A and B are here those of the fit without that day.
    errors: Floats


def fit_curve(x: Floats, y: Floats, recency: Floats) -> Consequent:
    """A ridge fit that shrinks A toward a multiple of the identity."""
    weights = _day_weights(y - x, recency)
    centre = weights @ x / len(x)
    x, y = x - centre, y - centre

    # The multiple is the best single slope from 0 to 1, drawn toward 1.
    spread = float(np.vdot(x.T * weights, x.T)) + TINY
    slope = min(max(float(np.vdot(x.T * weights, y.T)) / spread, 0.0), 1.0)
    slope += (1 - slope) * REPEAT_DAYS / (len(x) - 1 + REPEAT_DAYS)

    penalties = PENALTIES if len(x) >= CHOOSING_DAYS else PENALTIES[-1:]
    remainder = ridge(x, y - slope * x, weights, penalties * (spread / x.size + TINY))
    matrix = remainder.matrix + slope * np.eye(len(centre))
    return Consequent(matrix, remainder.intercept + centre - matrix @ centre, remainder.errors)


def fit_peak(x: Floats, y: Floats, recency: Floats) -> Consequent:
    """A ridge fit for one input and one output."""
    weights = _day_weights(y, recency)
    centre = weights @ x / len(x)
    x = x - centre
    spread = weights @ (x * x) * (1 + REPEAT_DAYS / len(x)) + TINY
    slope = (weights @ (x * y)) / spread
    intercept = weights @ y / (len(x) + OFFSET_DAYS)
    leverage = weights[:, None] * (1 / (len(x) + OFFSET_DAYS) + x * x / spread)
    left_out_errors = (y - intercept - slope * x) / (1 - leverage)
    return Consequent(slope[None], intercept - slope * centre, left_out_errors)


def fit_minimax(x: Floats, y: Floats) -> Consequent:
    """Minimise α² + λ ‖A‖² subject to ‖y − A x − B‖ ≤ α on every day, a second-order cone programme.

    Its dual is the weighted ridge fit of greatest cost, over weights that sum to 1. Lawson's iteration climbs to that
    by moving weight to the days with the largest errors, and the gap between the two costs says when to stop.
    """
    penalty = MINIMAX_PENALTY * float(x.var(axis=0).mean()) / len(x) + TINY
    diagonal = penalty * np.eye(x.shape[1])
    weights = np.full(len(x), 1 / len(x))
    for _ in range(MINIMAX_STEPS):
        x_mean, y_mean = weights @ x, weights @ y
        inputs, outputs = x - x_mean, y - y_mean
        weighted = inputs.T * weights
        matrix = np.linalg.solve(weighted @ inputs + diagonal, weighted @ outputs).T
        errors = outputs - inputs @ matrix.T
        squares = np.einsum("dh,dh->d", errors, errors) + TINY
        if weights @ squares >= (1 - MINIMAX_GAP) * squares.max():
            break
        weights = weights * np.sqrt(squares)
        weights /= weights.sum()
    return Consequent(matrix, y_mean - matrix @ x_mean, errors)


def ridge(x: Floats, y: Floats, weights: Floats, penalties: Floats) -> Consequent:
    """Minimise Σ w ‖y − A x − B‖² + λ ‖A‖² + `OFFSET_DAYS` ‖B‖², for `x` of weighted mean zero.

    Each day's error is that of the fit without that day, and λ is the penalty for which these are least.
    """
    total_weight = weights.sum() + OFFSET_DAYS
    intercept = weights @ y / total_weight

    # Along the principal axes of x, a penalty only rescales each axis. So one decomposition serves all penalties.
    weighted = x.T * weights
    variances, axes = np.linalg.eigh(weighted @ x)
    scores = x @ axes
    covariances = axes.T @ (weighted @ y)
    shrinkage = 1 / (np.maximum(variances, 0) + penalties[:, None])

    # By penalty and day. Leaving a day out divides its error by 1 − leverage.
    errors = y - intercept - scores @ (shrinkage[:, :, None] * covariances)
    leverage = weights * (1 / total_weight + shrinkage @ (scores * scores).T)
    left_out_squares = np.einsum("pdh,pdh->pd", errors, errors) / (1 - leverage) ** 2
    best = np.argmin(left_out_squares @ weights)

    matrix = ((axes * shrinkage[best]) @ covariances).T
    return Consequent(matrix, intercept, errors[best] / (1 - leverage[best, :, None]))


def robust_weights(errors: Floats) -> Floats:
    """Huber's weights for the days, under which an error norm above the median counts linearly, not by its square."""
    norms = np.sqrt(np.einsum("dh,dh->d", errors, errors)) + TINY
    middle = len(norms) // 2
    median = np.partition(norms, middle)[middle]
    weights: Floats = np.minimum(median / norms, 1.0)
    return weights


def _day_weights(changes: Floats, recency: Floats) -> Floats:
    """Weights of mean 1, lower for old days and for those whose change is far from the usual one."""
    weights: Floats = recency * robust_weights(changes - recency @ changes / recency.sum())
    weights /= weights.mean()
    return weights
