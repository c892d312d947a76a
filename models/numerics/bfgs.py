"""Minimisation over a few parameters within bounds, by BFGS in a trust region.

Each iteration minimises a quadratic model of the function, gradientᵀ step + ½ stepᵀ hessian step, over the steps that
keep within both the bounds and the trust region, which is a box. The gradient at the new point then improves the
estimate of the Hessian.
"""

from collections.abc import Callable

import numpy as np

from models.arrays import Floats
from models.jit.kernel import kernel

# The search stops after this many steps in a row that changed next to nothing.
MAX_IDLE_STEPS = 2
# Rounding could make the active set method hold and release one parameter for ever.
MAX_ROUNDS_PER_PARAMETER = 4
# Powell's damping: an update leaves at least this share of the curvature along the step.
MIN_CURVATURE_SHARE = 0.2


def minimise(
    objective: Callable[[Floats], tuple[float, Floats]],
    start: Floats,
    bounds: tuple[Floats, Floats],
    radius: float,
    tolerance: float,
    max_evaluations: int,
) -> Floats:
    """The best point found. `objective` gives a value and its gradient, and `radius` is the longest first step.

    It stops once two steps in a row have changed the value by less than `tolerance`.

    >>> bowl = lambda x: ((x - [1, 3]) @ (x - [1, 3]), 2 * (x - [1, 3]))
    >>> minimise(bowl, np.zeros(2), (np.zeros(2), np.full(2, 2.0)), 1.0, 1e-9, 20).round(3)
    array([1., 2.])
    """
    lower, upper = bounds
    point = start.clip(lower, upper)
    value, gradient = objective(point)
    hessian = np.eye(len(start))
    idle_steps = 0
    for _ in range(max_evaluations - 1):
        step = bounded_step(hessian, gradient, np.maximum(lower - point, -radius), np.minimum(upper - point, radius))
        length = max(map(abs, step.tolist()))
        # This also stops at NaN.
        if not length > 0:
            break
        trial = point + step
        trial_value, trial_gradient = objective(trial)
        _update_hessian(hessian, step, gradient, trial_gradient)
        idle_steps = idle_steps + 1 if abs(trial_value - value) < tolerance else 0
        if trial_value < value:
            point, value, gradient = trial, trial_value, trial_gradient
            radius = max(radius, 2 * length)
        else:
            radius = length / 2
        if idle_steps == MAX_IDLE_STEPS:
            break
    return point.clip(lower, upper)


@kernel
def bounded_step(hessian: Floats, gradient: Floats, lower: Floats, upper: Floats) -> Floats:
    """The step between `lower` and `upper` that minimises the quadratic model, by the active set method.

    Each parameter is either free, or held at a bound.
    """
    count = len(gradient)
    step = np.empty(count)
    target = np.empty(count)
    is_free = np.empty(count)
    for i in range(count):
        step[i] = 0.0
        is_free[i] = lower[i] < 0 < upper[i]
    for _ in range(MAX_ROUNDS_PER_PARAMETER * count):
        _newton_step(hessian, gradient, is_free, step, target)
        # Go toward the target until the first parameter meets a bound.
        share_of_way = 1.0
        blocked = -1
        for i in range(count):
            clipped = min(max(target[i], lower[i]), upper[i])
            if is_free[i] and clipped != target[i]:
                share_to_bound = (clipped - step[i]) / (target[i] - step[i])
                if share_to_bound < share_of_way:
                    share_of_way = share_to_bound
                    blocked = i
        for i in range(count):
            step[i] += is_free[i] * share_of_way * (target[i] - step[i])

        if blocked >= 0:
            step[blocked] = min(max(target[blocked], lower[blocked]), upper[blocked])
            is_free[blocked] = False
        else:
            released = _first_to_release(hessian, gradient, lower, upper, is_free, step)
            if released < 0:
                break
            is_free[released] = True
    return step


@kernel
def _newton_step(hessian: Floats, gradient: Floats, is_free: Floats, step: Floats, out: Floats) -> None:
    """Fill `out` with Newton's step for the free parameters, while the others stay at `step`."""
    count = len(step)
    # The equations, with their right side as the last column.
    rows = np.empty((count, count + 1))
    for i in range(count):
        for j in range(count):
            rows[i, j] = hessian[i, j] if is_free[i] else 1.0 * (i == j)
        rows[i, count] = -gradient[i] if is_free[i] else step[i]
    # Gauss-Jordan elimination.
    for pivot in range(count):
        for i in range(count):
            multiple = rows[i, pivot] / rows[pivot, pivot] if i != pivot else 0.0
            for j in range(count + 1):
                rows[i, j] -= multiple * rows[pivot, j]
    for i in range(count):
        out[i] = rows[i, count] / rows[i, i]


@kernel
def _first_to_release(
    hessian: Floats, gradient: Floats, lower: Floats, upper: Floats, is_free: Floats, step: Floats
) -> int:
    """The first parameter that is held at a bound and would do better away from it, or −1 if there is none."""
    for i in range(len(step)):
        downhill = -gradient[i]
        for j in range(len(step)):
            downhill -= hessian[i, j] * step[j]
        would_move = (downhill > 0 and step[i] < upper[i]) or (downhill < 0 and step[i] > lower[i])
        if would_move and not is_free[i]:
            return i
    return -1


@kernel
def _update_hessian(hessian: Floats, step: Floats, gradient_before: Floats, gradient_after: Floats) -> None:
    """H ← H + y yᵀ / (sᵀ y) − H s sᵀ H / (sᵀ H s), for the step s and the change y in the gradient.

    Where sᵀ y is too small, y is first moved toward H s, as by Powell, so that H stays positive definite.
    """
    count = len(step)
    # H s and y, then sᵀ H s and sᵀ y.
    expected_change = np.empty(count)
    change = np.empty(count)
    expected_curvature = 0.0
    curvature = 0.0
    for i in range(count):
        change[i] = gradient_after[i] - gradient_before[i]
        expected_change[i] = 0.0
        for j in range(count):
            expected_change[i] += hessian[i, j] * step[j]
        expected_curvature += expected_change[i] * step[i]
        curvature += change[i] * step[i]
    if not (expected_curvature > 0 and abs(curvature) < np.inf):
        return

    weight = 1.0
    if curvature < MIN_CURVATURE_SHARE * expected_curvature:
        weight = (1 - MIN_CURVATURE_SHARE) * expected_curvature / (expected_curvature - curvature)
    for i in range(count):
        change[i] = weight * change[i] + (1 - weight) * expected_change[i]
    curvature = weight * curvature + (1 - weight) * expected_curvature

    for i in range(count):
        for j in range(count):
            learned = change[i] * change[j] / curvature
            hessian[i, j] += learned - expected_change[i] * expected_change[j] / expected_curvature
