"""Levenberg-Marquardt within bounds, with the seed states projected out (variable projection)."""

import numpy as np

from models.arrays import Floats
from models.numerics.triangular import solve_lower
from models.tbats.likelihood import Estimate, Likelihood
from models.tbats.state import ALPHA, AR, BETA, GAMMA1

NUDGE = 1e-7
# A gain in −2 log likelihood too small to matter to AIC.
TOLERANCE = 0.2
ATTEMPTS = 6


def maximise(likelihood: Likelihood, start: Floats, iterations: int) -> Estimate:
    """Improve on `start` for at most so many iterations. The result is always forecastable."""
    parameters = np.clip(start, likelihood.lower, likelihood.upper)
    best = likelihood.estimate(parameters)
    if best is None:
        # A slow level under fixed seasons is stable whatever the gaps.
        parameters[[ALPHA, BETA]] = 0.01, 0.0
        parameters[GAMMA1:] = 0.0
        best = likelihood.estimate(parameters)
    if best is None:
        raise FloatingPointError("TBATS has no finite likelihood on these loads")
    damping = 1e-3
    for _ in range(iterations):
        better, damping = _step(likelihood, best, damping)
        gain, best = best.cost - better.cost, better
        if gain < TOLERANCE:
            break
    return best


def _normal_equations(likelihood: Likelihood, at: Estimate) -> tuple[Floats, Floats]:
    """The curvature and gradient of the squared errors in the free parameters, allowing for the seed to follow them."""
    weight = likelihood.seed_weight(at.parameters)
    jacobian = np.empty((len(likelihood.free), len(at.errors)))
    for row, index in enumerate(likelihood.free):
        nudged = at.parameters.copy()
        nudged[index] += NUDGE
        errors = likelihood.errors(nudged, at.seed) * (likelihood.seed_weight(nudged) / weight)
        jacobian[row] = (errors - at.errors) / NUDGE
    absorbed = jacobian @ at.design
    for effects in absorbed:
        solve_lower(at.factor, effects)
    return jacobian @ jacobian.T - absorbed @ absorbed.T, jacobian @ at.errors


def _step(likelihood: Likelihood, at: Estimate, damping: float) -> tuple[Estimate, float]:
    """A better estimate, or the same if none is found, and the damping to go on with."""
    curvature, gradient = _normal_equations(likelihood, at)
    free = np.array(likelihood.free)
    lower, upper = likelihood.lower[free], likelihood.upper[free]
    down, up = lower - at.parameters[free], upper - at.parameters[free]
    ridge = np.diag(np.abs(curvature.diagonal()) + 1e-3 * (at.errors @ at.errors) + 1e-12)
    for _ in range(ATTEMPTS):
        trial = at.parameters.copy()
        trial[free] = np.clip(
            trial[free] + _bounded_move(curvature + damping * ridge, gradient, down, up), lower, upper
        )
        estimate = likelihood.estimate(trial)
        if estimate is None:
            # Shared gains have left the forecastable region: rein them in, and let the other parameters move.
            gains = (free >= GAMMA1) & (free < AR)
            reach = np.abs(trial - at.parameters)[free][gains] / 8
            down[gains], up[gains] = -reach, reach
        elif estimate.cost < at.cost:
            return estimate, damping / 5
        elif estimate.cost < at.cost + TOLERANCE / 4:
            break
        damping = max(damping * 8, 0.01)
    return at, damping


def _bounded_move(curvature: Floats, gradient: Floats, down: Floats, up: Floats) -> Floats:
    """The Gauss-Newton move. A parameter that would cross a bound stops there, and the rest are solved for again."""
    move = np.zeros(len(gradient))
    loose = ~(((down >= 0) & (gradient > 0)) | ((up <= 0) & (gradient < 0)))
    while loose.any():
        move[loose] = 0.0
        move[loose] = -np.linalg.solve(curvature[loose][:, loose], (gradient + curvature @ move)[loose])
        crossed = (move < down) | (move > up)
        if not crossed.any():
            break
        move = np.clip(move, down, up)
        loose &= ~crossed
    return move
