"""Minimisation over a few parameters within bounds."""

from collections.abc import Callable

import numpy as np

from models.arrays import Floats
from models.jit.kernel import kernel


@kernel
def _newton(curvature: Floats, slope: Floats, is_loose: Floats, move: Floats, out: Floats) -> None:
    """Newton's move for the loose parameters, with the others held at `move`, by Gauss-Jordan elimination."""
    count = len(move)
    rows = np.empty((count, count + 1))
    for i in range(count):
        for j in range(count):
            rows[i, j] = curvature[i, j] if is_loose[i] else 1.0 * (i == j)
        rows[i, count] = -slope[i] if is_loose[i] else move[i]
    for pivot in range(count):
        for i in range(count):
            share = rows[i, pivot] / rows[pivot, pivot] if i != pivot else 0.0
            for j in range(count + 1):
                rows[i, j] -= share * rows[pivot, j]
    for i in range(count):
        out[i] = rows[i, count] / rows[i, i]


@kernel
def _release(curvature: Floats, slope: Floats, down: Floats, up: Floats, is_loose: Floats, move: Floats) -> bool:
    """Loosen a parameter that is held at a bound and would leave it. False if there is none."""
    for i in range(len(move)):
        pull = -slope[i]
        for j in range(len(move)):
            pull -= curvature[i, j] * move[j]
        if not is_loose[i] and ((pull > 0 and move[i] < up[i]) or (pull < 0 and move[i] > down[i])):
            is_loose[i] = True
            return True
    return False


@kernel
def bounded_move(curvature: Floats, slope: Floats, down: Floats, up: Floats) -> Floats:
    """The move from `down` to `up` that minimises the quadratic, by the active set method."""
    count = len(slope)
    move, aim, is_loose = np.empty(count), np.empty(count), np.empty(count)
    for i in range(count):
        move[i], is_loose[i] = 0.0, down[i] < 0 < up[i]
    # Rounding could otherwise hold and release one parameter for ever.
    for _ in range(4 * count):
        _newton(curvature, slope, is_loose, move, aim)
        share, blocked = 1.0, -1
        for i in range(count):
            inside = min(max(aim[i], down[i]), up[i])
            if is_loose[i] and inside != aim[i] and (inside - move[i]) / (aim[i] - move[i]) < share:
                share, blocked = (inside - move[i]) / (aim[i] - move[i]), i
        for i in range(count):
            move[i] += is_loose[i] * share * (aim[i] - move[i])
        if blocked >= 0:
            move[blocked], is_loose[blocked] = min(max(aim[blocked], down[blocked]), up[blocked]), False
        elif not _release(curvature, slope, down, up, is_loose, move):
            break
    return move


@kernel
def _learn_curvature(curvature: Floats, move: Floats, before: Floats, after: Floats) -> None:
    """The BFGS update from the slopes before and after a move, damped as by Powell to stay positive definite."""
    count = len(move)
    expected, found, expected_bend, bend = np.empty(count), np.empty(count), 0.0, 0.0
    for i in range(count):
        expected[i], found[i] = 0.0, after[i] - before[i]
        for j in range(count):
            expected[i] += curvature[i, j] * move[j]
        expected_bend, bend = expected_bend + expected[i] * move[i], bend + found[i] * move[i]
    if not (expected_bend > 0 and abs(bend) < np.inf):
        return
    trust = 1.0 if bend >= 0.2 * expected_bend else 0.8 * expected_bend / (expected_bend - bend)
    for i in range(count):
        found[i] = trust * found[i] + (1 - trust) * expected[i]
    bend = trust * bend + (1 - trust) * expected_bend
    for i in range(count):
        for j in range(count):
            curvature[i, j] += found[i] * found[j] / bend - expected[i] * expected[j] / expected_bend


def minimise(
    objective: Callable[[Floats], tuple[float, Floats]],
    start: Floats,
    bounds: tuple[Floats, Floats],
    reach: float,
    tolerance: float,
    evaluations: int,
) -> Floats:
    """BFGS in a trust region. `objective` gives a value and its slope, and `reach` is the longest first move.

    It stops once two moves in a row have changed the value by less than `tolerance`.

    >>> bowl = lambda x: ((x - [1, 3]) @ (x - [1, 3]), 2 * (x - [1, 3]))
    >>> minimise(bowl, np.zeros(2), (np.zeros(2), np.full(2, 2.0)), 1.0, 1e-9, 20).round(3)
    array([1., 2.])
    """
    lower, upper = bounds
    point, curvature, idle = start.clip(lower, upper), np.eye(len(start)), 0
    value, slope = objective(point)
    for _ in range(evaluations - 1):
        move = bounded_move(curvature, slope, np.maximum(lower - point, -reach), np.minimum(upper - point, reach))
        if not (length := max(map(abs, move.tolist()))) > 0:
            break
        trial = point + move
        trial_value, trial_slope = objective(trial)
        _learn_curvature(curvature, move, slope, trial_slope)
        idle = idle + 1 if abs(trial_value - value) < tolerance else 0
        if trial_value < value:
            point, value, slope, reach = trial, trial_value, trial_slope, max(reach, 2 * length)
        else:
            reach = length / 2
        if idle == 2:
            break
    return point.clip(lower, upper)
