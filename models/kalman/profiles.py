"""The usual curve of each day type, by generalised least squares."""

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats
from models.jit.kernel import kernel
from models.kalman.state import DAY_TYPES
from models.numerics.triangular import solve_factored
from models.timeline import HOURS_PER_DAY

CELLS = DAY_TYPES * HOURS_PER_DAY
# The errors are taken to be AR(1) with this coefficient, so that a hot or cold spell does not bend the curves.
PERSISTENCE = 0.95
# Temperature also enters through running means with these time constants, in hours.
LAG_HOURS = (1.0, 6.0, 24.0)
# Day types that resemble each other, and the weight in days that pulls them together.
KIN = (((1, 2, 3), 4.0), ((0, 1, 2, 3, 4), 0.5), ((5, 6), 0.1), (tuple(range(DAY_TYPES)), 0.02))
# Holds the effects of temperature at zero where it has hardly varied, in °C².
INPUT_RIDGE = 3.0


def _penalty() -> Floats:
    """The quadratic form that pulls related day types together, and fills in hours that were never read."""
    between_days = np.zeros((DAY_TYPES, DAY_TYPES))
    for days, weight in KIN:
        between_days[np.ix_(days, days)] += weight * (np.eye(len(days)) - 1 / len(days))
    whiten = np.eye(HOURS_PER_DAY) - PERSISTENCE * np.eye(HOURS_PER_DAY, k=-1)
    whiten[0, 0] = np.sqrt(1 - PERSISTENCE**2)
    return np.asarray(np.kron(between_days + 1e-6 * np.eye(DAY_TYPES), whiten.T @ whiten), np.float64)


PENALTY = _penalty()


@kernel
def _normal_equations(loads: Floats, cells: NDArray[np.int64], inputs: Floats, gram: Floats, moment: Floats) -> None:
    """Add up the whitened rows: an indicator of the hour's cell, then the running means of the inputs."""
    width = len(moment) - CELLS
    means, means_then = np.zeros(width), np.zeros(width)
    columns, row = np.empty(width + 2, np.int64), np.empty(width + 2)
    then, carried = 0, 0.0
    for t in range(len(loads)):
        for k in range(width):
            means[k] += (inputs[t, k // len(LAG_HOURS)] - means[k]) / LAG_HOURS[k % len(LAG_HOURS)]
        carried *= PERSISTENCE
        if not np.isfinite(loads[t]):
            continue
        for k in range(width):
            columns[k], row[k] = CELLS + k, means[k] - carried * means_then[k]
            means_then[k] = means[k]
        columns[width], row[width] = cells[t], 1.0
        columns[width + 1], row[width + 1] = cells[then], -carried
        target = loads[t] - carried * loads[then] if carried else loads[t]
        weight = (1 - PERSISTENCE**2) / (1 - carried * carried)
        for i in range(width + 2):
            moment[columns[i]] += weight * row[i] * target
            for j in range(width + 2):
                gram[columns[i], columns[j]] += weight * row[i] * row[j]
        then, carried = t, 1.0


def day_profiles(loads: Floats, cells: NDArray[np.int64], inputs: Floats) -> tuple[Floats, float]:
    """Return the load at normal temperature by day type and hour, and about how many degrees of freedom that took.

    `cells` is 24 × day type + hour of day.
    """
    size = CELLS + len(LAG_HOURS) * inputs.shape[1]
    gram, moment, mean = np.zeros((size, size)), np.zeros(size), np.nanmean(loads)
    _normal_equations(loads - mean, cells, inputs, gram, moment)
    evidence = gram.diagonal()[:CELLS].copy()
    gram[:CELLS, :CELLS] += PENALTY
    gram[CELLS:, CELLS:] += INPUT_RIDGE * np.eye(size - CELLS)
    freedom = float((evidence / gram.diagonal()[:CELLS]).sum())
    solve_factored(np.linalg.cholesky(gram), moment)
    return mean + moment[:CELLS].reshape(DAY_TYPES, HOURS_PER_DAY), freedom
