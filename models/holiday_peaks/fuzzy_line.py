"""Fuzzy linear regression, Y = A₀ ⊕ (A₁ ⊗ X), on symmetric triangular numbers under the weakest t-norm.

    minimise Σ s_i,  s_i = max(α₀, |a₁| γ_i, α₁ |x_i|),  subject to  |y_i − a₀ − a₁ x_i| ≤ s_i / 2,  α₀, α₁ ≥ 0

A point is covered if any one of its three terms covers it. So there is a linear programme for each sign of a₁ and each
choice of a term for every point, and the best of them is the answer.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats

ANY_SLOPE = (-math.inf, math.inf)
# Of the maximum that gives a spread s_i.
TERMS = 3
# The unknowns of one programme. The spreads s_i follow them.
A0, A1, ALPHA0, ALPHA1, SHORTFALL, SPREADS = range(6)
# The programmes are solved side by side in one call, where an infeasible one would spoil the rest. So each may fall
# short of covering its points, at this price, and is discarded if it does.
SHORTFALL_PRICE = 1e6
TOLERANCE = 1e-7


class FuzzyLine(NamedTuple):
    """The centres and spreads of A₀ and A₁."""

    a0: float
    a1: float
    alpha0: float
    alpha1: float

    def centre(self, x: float) -> float:
        return self.a0 + self.a1 * x

    def spread(self, x: float, gamma: float) -> float:
        return max(self.alpha0, abs(self.a1) * gamma, self.alpha1 * abs(x))


def fit_line(x: Floats, gamma: Floats, y: Floats, slopes: tuple[float, float] = ANY_SLOPE) -> FuzzyLine | None:
    """The least fuzzy line through a few points with a₁ within `slopes`, or None if there is none.

    >>> line = fit_line(np.array([0.9, 0.95, 1.0]), np.zeros(3), np.array([0.8, 0.85, 0.9]))
    >>> round(line.a0, 6), round(line.a1, 6)
    (-0.1, 1.0)
    """
    # Each sign of a₁ that is allowed, with its bounds.
    low, high = slopes
    signs, slope_bounds = [], []
    if high >= max(low, 0.0):
        signs.append(1)
        slope_bounds.append((max(low, 0.0), high))
    if low < 0 and low <= high:
        signs.append(-1)
        slope_bounds.append((low, min(high, 0.0)))
    if not signs or not np.isfinite([x, gamma, y]).all():
        return None

    # A programme for each sign, and each choice of the term that covers each point.
    choices = np.array(list(itertools.product(range(TERMS), repeat=len(x))))
    constraints = np.concatenate([_constraints(x, sign * gamma, choices) for sign in signs])
    limits = np.concatenate([y, -y, np.zeros(TERMS * len(x))])
    solutions = _solve_all(constraints, limits, np.repeat(slope_bounds, len(choices), axis=0))

    feasible = solutions[solutions[:, SHORTFALL] <= TOLERANCE]
    if not len(feasible):
        return None
    best = feasible[feasible[:, SPREADS:].sum(axis=1).argmin()]
    return FuzzyLine(*best[[A0, A1, ALPHA0, ALPHA1]].tolist())


def _constraints(x: Floats, signed_gamma: Floats, choices: NDArray[np.int64]) -> Floats:
    """By choice of terms, the matrix whose rows times the unknowns must be at most y, −y and 0.

    The chosen terms cover each point from below and above, and no term exceeds its s_i.
    """
    points = len(x)
    unknowns = SPREADS + points
    centre = np.zeros((points, unknowns))
    centre[:, A0] = 1.0
    centre[:, A1] = x
    terms = np.zeros((TERMS, points, unknowns))
    terms[0, :, ALPHA0] = 1.0
    terms[1, :, A1] = signed_gamma
    terms[2, :, ALPHA1] = np.abs(x)

    half_width = terms[choices, range(points)] / 2
    half_width[:, :, SHORTFALL] = 1.0
    spreads = np.eye(points, unknowns, SPREADS)
    excess = np.tile((terms - spreads).reshape(TERMS * points, unknowns), (len(choices), 1, 1))
    return np.concatenate([centre - half_width, -centre - half_width, excess], axis=1)


def _solve_all(constraints: Floats, limits: Floats, slope_bounds: Floats) -> Floats:
    """Minimise Σ s_i in each programme, as blocks of one. Returns a row of unknowns for each, or no rows on failure."""
    # SciPy is slow to import, and most processes never get here.
    from scipy.optimize import milp
    from scipy.sparse import csc_array

    programmes, height, width = constraints.shape
    cost = np.zeros(width)
    cost[SHORTFALL] = SHORTFALL_PRICE
    cost[SPREADS:] = 1.0
    lower = np.zeros((programmes, width))
    upper = np.full((programmes, width), math.inf)
    lower[:, A0] = -math.inf
    lower[:, A1], upper[:, A1] = slope_bounds.T

    block, row, column = constraints.nonzero()
    places = (block * height + row).astype(np.int32), (block * width + column).astype(np.int32)
    matrix = csc_array((constraints[block, row, column], places), shape=(programmes * height, programmes * width))
    # With no whole unknowns this is the solver behind `linprog`, without its slow checks and reports.
    result = milp(
        np.tile(cost, programmes),
        bounds=(lower.ravel(), upper.ravel()),
        constraints=(matrix, -math.inf, np.tile(limits, programmes)),
    )
    solutions: Floats = result.x.reshape(programmes, width) if result.success else np.empty((0, width))
    return solutions
