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

FREE = (-math.inf, math.inf)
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


def fit_line(x: Floats, gamma: Floats, y: Floats, slopes: tuple[float, float] = FREE) -> FuzzyLine | None:
    """The least fuzzy line through a few points with a₁ within `slopes`, or None if there is none.

    >>> line = fit_line(np.array([0.9, 0.95, 1.0]), np.zeros(3), np.array([0.8, 0.85, 0.9]))
    >>> round(line.a0, 6), round(line.a1, 6)
    (-0.1, 1.0)
    """
    from scipy.optimize import milp
    from scipy.sparse import csc_array

    low, high = slopes
    sides = [(1, max(low, 0.0), high)] if high >= max(low, 0.0) else []
    sides += [(-1, low, min(high, 0.0))] if low < 0 and low <= high else []
    if not sides or not np.isfinite([x, gamma, y]).all():
        return None
    count = len(x)
    choices = np.array(list(itertools.product(range(3), repeat=count)))
    blocks = np.concatenate([_constraints(x, sign * gamma, choices) for sign, _, _ in sides])
    programmes, height, width = blocks.shape
    lower, upper = np.zeros((programmes, width)), np.full((programmes, width), math.inf)
    lower[:, A0] = -math.inf
    lower[:, A1], upper[:, A1] = np.repeat([side[1:] for side in sides], len(choices), axis=0).T
    cost = np.zeros(width)
    cost[SHORTFALL], cost[SPREADS:] = SHORTFALL_PRICE, 1.0
    limits = np.tile(np.concatenate([y, -y, np.zeros(3 * count)]), programmes)
    block, row, column = at = blocks.nonzero()
    places = (block * height + row).astype(np.int32), (block * width + column).astype(np.int32)
    matrix = csc_array((blocks[at], places), shape=(programmes * height, programmes * width))
    # With no whole unknowns this is the solver behind `linprog`, without its slow checks and reports.
    result = milp(
        np.tile(cost, programmes), bounds=(lower.ravel(), upper.ravel()), constraints=(matrix, -math.inf, limits)
    )
    if not result.success:
        return None
    solutions = result.x.reshape(programmes, width)
    feasible = solutions[solutions[:, SHORTFALL] <= TOLERANCE]
    if not len(feasible):
        return None
    return FuzzyLine(*feasible[feasible[:, SPREADS:].sum(axis=1).argmin(), :SHORTFALL].tolist())


def _constraints(x: Floats, signed_gamma: Floats, choices: NDArray[np.int64]) -> Floats:
    """For each choice of terms, the rows that are at most y, −y and 0.

    The chosen terms cover from below and above, and no term exceeds its s_i.
    """
    count = len(x)
    terms = np.zeros((3, count, SPREADS + count))
    terms[0, :, ALPHA0], terms[1, :, A1], terms[2, :, ALPHA1] = 1.0, signed_gamma, np.abs(x)
    centre = np.zeros((count, SPREADS + count))
    centre[:, A0], centre[:, A1] = 1.0, x
    reach = terms[choices, range(count)] / 2
    reach[:, :, SHORTFALL] = 1.0
    excess = np.tile((terms - np.eye(count, SPREADS + count, SPREADS)).reshape(3 * count, -1), (len(choices), 1, 1))
    return np.concatenate([centre - reach, -centre - reach, excess], axis=1)
