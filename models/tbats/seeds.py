"""Seed states by regression: the errors are linear in the seed x₀, e = ẽ − X x₀, where ẽ comes from a seed of zero."""

import math

import numpy as np

from models.arrays import Floats, Stored
from models.jit.kernel import borrowing, kernel, vector_kernel
from models.tbats.state import MAX_ORDER

# The columns of X: l, b, b̄, then each harmonic's s, then each s*.
LEVEL, SLOPE, LONG_SLOPE, SEASONS = range(4)


@borrowing
@kernel
def plant(stored: Stored, seed: Floats) -> None:
    """Put the states at the start of the window. The ARMA errors start from zero."""
    state = stored[0]
    state.level, state.slope, state.long_slope = seed[LEVEL], seed[SLOPE], seed[LONG_SLOPE]
    for j in range(state.harmonics):
        state.season[j] = seed[SEASONS + j]
        state.season_star[j] = seed[SEASONS + state.harmonics + j]
    for i in range(MAX_ORDER):
        state.past_d[i] = state.past_e[i] = 0.0


@borrowing
@vector_kernel
def _subtract(rows: Floats, t: int, weight: float, earlier: int) -> None:
    row, other = rows[t], rows[earlier]
    for c in range(len(row)):
        row[c] -= weight * other[c]


@borrowing
@vector_kernel
def _seed_effects(stored: Stored, rows: Floats) -> None:
    """Row t is wᵀDᵗ, the seed's effect on d_t. Its last entry is the effect of the first reading on d_t."""
    state = stored[0]
    k = state.harmonics
    level, slope, long_slope, impulse = 1.0, state.phi, 0.0, 1.0
    for j in range(k):
        rows[0, SEASONS + j], rows[0, SEASONS + k + j] = 1.0, 0.0
    for t in range(len(rows)):
        rows[t, LEVEL], rows[t, SLOPE], rows[t, LONG_SLOPE], rows[t, -1] = level, slope, long_slope, impulse
        if t + 1 == len(rows):
            break
        s, star = rows[t, SEASONS:], rows[t, SEASONS + k :]
        next_s, next_star = rows[t + 1, SEASONS:], rows[t + 1, SEASONS + k :]
        impulse = -level * state.alpha - slope * state.beta
        for j in range(k):
            impulse -= s[j] * state.gamma1[j] + star[j] * state.gamma2[j]
        for j in range(k):
            next_s[j] = s[j] * state.cos[j] - star[j] * state.sin[j] + impulse
        for j in range(k):
            next_star[j] = s[j] * state.sin[j] + star[j] * state.cos[j]
        long_slope += (1 - state.phi) * slope
        slope = state.phi * (level + slope + impulse)
        level += impulse


@kernel
def regressors(stored: Stored, z: Floats, rows: Floats) -> None:
    """Fill `rows` with X, and a last column of working space. The rows of missing readings are zero."""
    state = stored[0]
    _seed_effects(stored, rows)
    # From effects on d to effects on e.
    for t in range(len(z) - 1, 0, -1):
        for i in range(min(state.p, t)):
            _subtract(rows, t, state.ar[i], t - 1 - i)
    for t in range(len(z)):
        for i in range(min(state.q, t)):
            _subtract(rows, t, state.ma[i], t - 1 - i)
    # A missing reading acts as one that equals its prediction, and that depends on the seed too.
    impulse = np.empty(len(z))
    for t in range(len(z)):
        impulse[t] = rows[t, -1]
    gaps = np.empty(len(z), np.int64)
    count = 0
    for t in range(len(z)):
        for i in range(count):
            _subtract(rows, t, impulse[t - gaps[i]], gaps[i])
        if not math.isfinite(z[t]):
            gaps[count] = t
            count += 1
    for i in range(count):
        for c in range(rows.shape[1]):
            rows[gaps[i], c] = 0.0
