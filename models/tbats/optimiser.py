"""Maximises the likelihood by Levenberg-Marquardt within bounds.

The likelihood falls with the sum of the squared one-step errors, so this is nonlinear least squares. The seed is
regressed anew at every trial and takes no part in the search, which is known as variable projection.
"""

import numpy as np

from models.arrays import Floats
from models.numerics.triangular import solve_lower
from models.tbats.likelihood import Estimate, Likelihood
from models.tbats.state import ALPHA, AR, BETA, GAMMA1

DIFFERENCE_STEP = 1e-7
# A gain in −2 log likelihood too small to matter to AIC.
TOLERANCE = 0.2
# An iteration tries at most this many steps, each more damped than the last.
MAX_ATTEMPTS = 6
# The damping starts small, falls after a step that succeeds, and rises after one that fails.
FIRST_DAMPING = 1e-3
DAMPING_FALL = 5
DAMPING_RISE = 8
MIN_DAMPING_AFTER_FAILURE = 0.01
# The damping of a parameter is in proportion to its curvature, plus this share of the squared errors.
MIN_RELATIVE_CURVATURE = 1e-3
# After a step that leaves the forecastable region, shared gains may move this share as far.
RETREAT = 1 / 8
# A level this slow, under fixed seasons, is stable whatever the gaps.
SAFE_ALPHA = 0.01


def maximise(likelihood: Likelihood, start: Floats, iterations: int) -> Estimate:
    """Improve on the parameters `start` for at most so many iterations. The result is always forecastable."""
    best = _first_estimate(likelihood, start)
    damping = FIRST_DAMPING
    for _ in range(iterations):
        previous_cost = best.cost
        best, damping = _iterate(likelihood, best, damping)
        if previous_cost - best.cost < TOLERANCE:
            break
    return best


def _first_estimate(likelihood: Likelihood, start: Floats) -> Estimate:
    """The estimate at `start`, or at safe parameters if that has no likelihood."""
    parameters = np.clip(start, likelihood.lower, likelihood.upper)
    estimate = likelihood.estimate(parameters)
    if estimate is None:
        parameters[ALPHA] = SAFE_ALPHA
        parameters[BETA] = 0.0
        # The seasonal gains and the ARMA coefficients.
        parameters[GAMMA1:] = 0.0
        estimate = likelihood.estimate(parameters)
    if estimate is None:
        raise FloatingPointError("TBATS has no finite likelihood on these loads")
    return estimate


def _iterate(likelihood: Likelihood, current: Estimate, damping: float) -> tuple[Estimate, float]:
    """A better estimate, or the same if none is found, and the damping to go on with."""
    curvature, gradient = _normal_equations(likelihood, current)
    free = np.array(likelihood.free)
    lower, upper = likelihood.lower[free], likelihood.upper[free]
    min_step = lower - current.parameters[free]
    max_step = upper - current.parameters[free]
    squares = current.errors @ current.errors
    ridge = np.diag(np.abs(curvature.diagonal()) + MIN_RELATIVE_CURVATURE * squares + 1e-12)

    for _ in range(MAX_ATTEMPTS):
        step = _gauss_newton_step(curvature + damping * ridge, gradient, min_step, max_step)
        trial = current.parameters.copy()
        trial[free] = np.clip(trial[free] + step, lower, upper)
        estimate = likelihood.estimate(trial)
        if estimate is None:
            # Shared gains have left the forecastable region: rein them in, and let the other parameters move.
            is_gain = (free >= GAMMA1) & (free < AR)
            limit = RETREAT * np.abs(trial - current.parameters)[free][is_gain]
            min_step[is_gain] = -limit
            max_step[is_gain] = limit
        elif estimate.cost < current.cost:
            return estimate, damping / DAMPING_FALL
        elif estimate.cost < current.cost + TOLERANCE / 4:
            # The likelihood is flat here, so a shorter step would gain nothing that matters.
            break
        damping = max(damping * DAMPING_RISE, MIN_DAMPING_AFTER_FAILURE)
    return current, damping


def _normal_equations(likelihood: Likelihood, current: Estimate) -> tuple[Floats, Floats]:
    """The curvature and gradient of the squared errors in the free parameters, allowing for the seed to follow them."""
    weight = likelihood.seed_weight(current.parameters)
    jacobian = np.empty((len(likelihood.free), len(current.errors)))
    for row, index in enumerate(likelihood.free):
        nudged = current.parameters.copy()
        nudged[index] += DIFFERENCE_STEP
        errors = likelihood.errors(nudged, current.seed) * (likelihood.seed_weight(nudged) / weight)
        jacobian[row] = (errors - current.errors) / DIFFERENCE_STEP
    # The part of each parameter's effect that another seed would undo adds no curvature.
    undone_by_seed = jacobian @ current.design
    for effects in undone_by_seed:
        solve_lower(current.cholesky, effects)
    curvature = jacobian @ jacobian.T - undone_by_seed @ undone_by_seed.T
    return curvature, jacobian @ current.errors


def _gauss_newton_step(curvature: Floats, gradient: Floats, min_step: Floats, max_step: Floats) -> Floats:
    """The step within its bounds. A parameter that would cross one stops there, and the rest are solved for again."""
    step = np.zeros(len(gradient))
    pushes_on_bound = ((min_step >= 0) & (gradient > 0)) | ((max_step <= 0) & (gradient < 0))
    is_moving = ~pushes_on_bound
    while is_moving.any():
        step[is_moving] = 0.0
        remaining_gradient = (gradient + curvature @ step)[is_moving]
        step[is_moving] = -np.linalg.solve(curvature[is_moving][:, is_moving], remaining_gradient)
        has_crossed = (step < min_step) | (step > max_step)
        if not has_crossed.any():
            break
        step = np.clip(step, min_step, max_step)
        is_moving &= ~has_crossed
    return step
