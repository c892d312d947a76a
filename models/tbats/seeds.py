"""The seed: the states at the start of the window, which are found by regression.

The one-step errors are linear in the seed x₀. They are e = ẽ − X x₀, where ẽ are the errors from a seed of zero. This
file makes the design matrix X, which has a row for each step, and `likelihood` solves for x₀. F, g, w and D are as in
`gains`.
"""

import math

import numpy as np

from models.arrays import Floats, Stored
from models.jit.kernel import borrowing, kernel, vector_kernel
from models.tbats.state import MAX_ORDER

# The entries of a seed, and the columns of X: l, b and b̄, then each harmonic's s, then each s*.
LEVEL, SLOPE, LONG_SLOPE, FIRST_SEASONAL = range(4)


def seed_size(harmonics: int) -> int:
    return FIRST_SEASONAL + 2 * harmonics


@borrowing
@kernel
def set_seed(stored: Stored, seed: Floats) -> None:
    """Put the states at the start of the window. The ARMA errors start from zero."""
    state = stored[0]
    state.level = seed[LEVEL]
    state.slope = seed[SLOPE]
    state.long_slope = seed[LONG_SLOPE]
    for j in range(state.harmonics):
        state.season[j] = seed[FIRST_SEASONAL + j]
        state.season_star[j] = seed[FIRST_SEASONAL + state.harmonics + j]
    for i in range(MAX_ORDER):
        state.past_d[i] = 0.0
        state.past_e[i] = 0.0


def seed_design(stored: Stored, z: Floats) -> Floats:
    """X, for the record's coefficients and the gaps in `z`. The rows of missing readings are zero."""
    rows = np.empty((len(z), seed_size(stored["harmonics"].item()) + 1))
    _fill_design(stored, z, rows)
    return rows[:, :-1]


@kernel
def _fill_design(stored: Stored, z: Floats, rows: Floats) -> None:
    """Fill `rows` with X. One more column holds the impulse response: the effect of the first reading on each error."""
    state = stored[0]
    _fill_effects_on_d(stored, rows)

    # The ARMA filter turns effects on d into effects on e.
    for t in range(len(z) - 1, 0, -1):
        for i in range(min(state.p, t)):
            _subtract_row(rows, t, state.ar[i], t - 1 - i)
    for t in range(len(z)):
        for i in range(min(state.q, t)):
            _subtract_row(rows, t, state.ma[i], t - 1 - i)

    # A missing reading acts as one that equals its prediction. That depends on the seed too, and reaches every later
    # error through the impulse response.
    impulse_response = np.empty(len(z))
    for t in range(len(z)):
        impulse_response[t] = rows[t, -1]
    missing = np.empty(len(z), np.int64)
    missing_count = 0
    for t in range(len(z)):
        for i in range(missing_count):
            _subtract_row(rows, t, impulse_response[t - missing[i]], missing[i])
        if not math.isfinite(z[t]):
            missing[missing_count] = t
            missing_count += 1
    for i in range(missing_count):
        for column in range(rows.shape[1]):
            rows[missing[i], column] = 0.0


@borrowing
@vector_kernel
def _fill_effects_on_d(stored: Stored, rows: Floats) -> None:
    """Row t is wᵀDᵗ, the seed's effect on the prediction of step t, and then the first reading's effect on d_t.

    Each row is the one before it times D = F − g wᵀ, which is written out.
    """
    state = stored[0]
    harmonics = state.harmonics
    first_star = FIRST_SEASONAL + harmonics
    # The first row is wᵀ.
    level = 1.0
    slope = state.phi
    long_slope = 0.0
    impulse = 1.0
    for j in range(harmonics):
        rows[0, FIRST_SEASONAL + j] = 1.0
        rows[0, first_star + j] = 0.0
    for t in range(len(rows)):
        rows[t, LEVEL] = level
        rows[t, SLOPE] = slope
        rows[t, LONG_SLOPE] = long_slope
        rows[t, -1] = impulse
        if t + 1 == len(rows):
            break
        s, s_star = rows[t, FIRST_SEASONAL:], rows[t, first_star:]
        next_s, next_s_star = rows[t + 1, FIRST_SEASONAL:], rows[t + 1, first_star:]
        # Minus the row times g.
        impulse = -level * state.alpha - slope * state.beta
        for j in range(harmonics):
            impulse -= s[j] * state.gamma1[j] + s_star[j] * state.gamma2[j]
        # The row times F, plus that times wᵀ.
        for j in range(harmonics):
            next_s[j] = s[j] * state.cos[j] - s_star[j] * state.sin[j] + impulse
        for j in range(harmonics):
            next_s_star[j] = s[j] * state.sin[j] + s_star[j] * state.cos[j]
        long_slope += (1 - state.phi) * slope
        slope = state.phi * (level + slope + impulse)
        level += impulse


@borrowing
@vector_kernel
def _subtract_row(rows: Floats, t: int, weight: float, earlier: int) -> None:
    """rows[t] −= weight × rows[earlier]."""
    row, other = rows[t], rows[earlier]
    for column in range(len(row)):
        row[column] -= weight * other[column]
