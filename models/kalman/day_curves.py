"""The first step of identification: each day type's curve at normal temperature, by generalised least squares.

    load(t) = curve[day type, hour of day] + Σ effects × running means of u(t) + AR(1) error

The curves are a table with a cell for each day type and hour, numbered 24 × day type + hour of day. The effects of
temperature are estimated only to keep them out of the curves.
"""

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats
from models.jit.kernel import kernel
from models.kalman.state import DAY_TYPES
from models.numerics.triangular import solve_factored
from models.periods import HOURS_PER_DAY

CELLS = DAY_TYPES * HOURS_PER_DAY
# The AR(1) coefficient that the errors are taken to have, so that a hot or cold spell does not bend the curves.
ERROR_CORRELATION = 0.95
# The time constants of the running means of u. The first is u itself.
TIME_CONSTANT_HOURS = (1.0, 6.0, 24.0)
# Day types that resemble each other, and the weight in days that pulls their curves together.
SIMILAR_DAYS = (
    ((1, 2, 3), 4.0),  # Tuesday to Thursday
    ((0, 1, 2, 3, 4), 0.5),  # Monday to Friday
    ((5, 6), 0.1),  # The weekend
    (tuple(range(DAY_TYPES)), 0.02),
)
# The weight in days that pulls every curve toward the mean load, which fills in hours that were never read.
CURVE_RIDGE = 1e-6
# Holds the effects of temperature at zero where it has hardly varied, in °C².
INPUT_RIDGE = 3.0


def _curve_penalty() -> Floats:
    """The quadratic form in the cells that pulls similar day types together."""
    between_days = np.zeros((DAY_TYPES, DAY_TYPES))
    for days, weight in SIMILAR_DAYS:
        deviation_from_mean = np.eye(len(days)) - 1 / len(days)
        between_days[np.ix_(days, days)] += weight * deviation_from_mean
    between_days += CURVE_RIDGE * np.eye(DAY_TYPES)
    # Differences between curves are weighed as the errors of a day's loads are.
    whiten = np.eye(HOURS_PER_DAY) - ERROR_CORRELATION * np.eye(HOURS_PER_DAY, k=-1)
    whiten[0, 0] = np.sqrt(1 - ERROR_CORRELATION**2)
    return np.asarray(np.kron(between_days, whiten.T @ whiten), np.float64)


CURVE_PENALTY = _curve_penalty()


def fit_day_curves(loads: Floats, cells: NDArray[np.int64], u: Floats) -> tuple[Floats, float]:
    """Return the curves, a row for each day type, and about how many degrees of freedom they took.

    `loads`, `cells` and `u` have an entry for each hour. A missing load is NaN.
    """
    effect_count = len(TIME_CONSTANT_HOURS) * u.shape[1]
    gram = np.zeros((CELLS + effect_count, CELLS + effect_count))
    moment = np.zeros(CELLS + effect_count)
    mean = np.nanmean(loads)
    _add_normal_equations(loads - mean, cells, u, gram, moment)

    weight_of_data = gram.diagonal()[:CELLS].copy()
    gram[:CELLS, :CELLS] += CURVE_PENALTY
    gram[CELLS:, CELLS:] += INPUT_RIDGE * np.eye(effect_count)
    # A cell counts as far as its own readings decide it, and not the penalty.
    degrees_of_freedom = float((weight_of_data / gram.diagonal()[:CELLS]).sum())

    solution = moment.copy()
    solve_factored(np.linalg.cholesky(gram), solution)
    return mean + solution[:CELLS].reshape(DAY_TYPES, HOURS_PER_DAY), degrees_of_freedom


@kernel
def _add_normal_equations(loads: Floats, cells: NDArray[np.int64], u: Floats, gram: Floats, moment: Floats) -> None:
    """Add XᵀX to `gram` and Xᵀy to `moment`, after the Prais-Winsten transform, which makes AR(1) errors white.

    That takes from each reading's row the row of the reading before it, times the correlation of their errors. A row
    is then zero but for the running means and two cells, so it is kept as `values` and their `columns`.
    """
    effect_count = len(moment) - CELLS
    means = np.zeros(effect_count)
    previous_means = np.zeros(effect_count)
    columns = np.empty(effect_count + 2, np.int64)
    values = np.empty(effect_count + 2)
    previous = 0
    # Of this hour's error with that of the `previous` reading. It is zero until there has been one.
    correlation = 0.0
    for t in range(len(loads)):
        for k in range(effect_count):
            degrees = u[t, k // len(TIME_CONSTANT_HOURS)]
            means[k] += (degrees - means[k]) / TIME_CONSTANT_HOURS[k % len(TIME_CONSTANT_HOURS)]
        correlation *= ERROR_CORRELATION
        if not np.isfinite(loads[t]):
            continue

        for k in range(effect_count):
            columns[k] = CELLS + k
            values[k] = means[k] - correlation * previous_means[k]
            previous_means[k] = means[k]
        columns[effect_count] = cells[t]
        values[effect_count] = 1.0
        columns[effect_count + 1] = cells[previous]
        values[effect_count + 1] = -correlation
        target = loads[t] - correlation * loads[previous] if correlation else loads[t]

        # A reading after a gap has more of its error left, and weighs less.
        weight = (1 - ERROR_CORRELATION**2) / (1 - correlation * correlation)
        for i in range(effect_count + 2):
            moment[columns[i]] += weight * values[i] * target
            for j in range(effect_count + 2):
                gram[columns[i], columns[j]] += weight * values[i] * values[j]
        previous = t
        correlation = 1.0
