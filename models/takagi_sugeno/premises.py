"""The rules' weights, and their training by gradient descent.

    ω_i = c_i Π_h exp(−½ ((z_ih − a_ih) / b_ih)²)        θ_i = ω_i / Σ ω

A rule's parameters are one row: the centres a, the widths b, and log c.
"""

import math

import numpy as np

from models.arrays import Floats
from models.jit.kernel import borrowing, kernel

# Widths are in standard deviations of the premise.
STARTING_WIDTH = 2.0
LEAST_WIDTH = 0.3
LEAST_DEVIATION = 1e-3
STEPS = 16
PUBLISHED_STEPS = 200
# For errors in units of the best rule's root mean square.
BEND = 10.0
# The pull of the parameters toward their starting values, against the cost summed over the days.
RESTRAINT = 0.5
RATE = 30.0
TINY = 1e-12


@borrowing
@kernel
def weigh(premises: Floats, z: Floats, weights: Floats) -> bool:
    """Fill `weights` with θ, which is 0 for a rule out of use or without input. False if that is every rule."""
    count, top = z.shape[1], -np.inf
    for rule in range(len(weights)):
        log = -np.inf
        if premises[rule, count] > 0 and math.isfinite(z[rule, 0]):
            log = premises[rule, 2 * count]
            for h in range(count):
                distance = (z[rule, h] - premises[rule, h]) / premises[rule, count + h]
                log -= 0.5 * distance * distance
        weights[rule], top = log, max(top, log)
    # Relative to the largest, since far from the centres every ω underflows.
    total = 0.0
    for rule in range(len(weights)):
        weights[rule] = math.exp(weights[rule] - top) if weights[rule] > -np.inf else 0.0
        total += weights[rule]
    for rule in range(len(weights) if total else 0):
        weights[rule] /= total
    return total > 0


@borrowing
@kernel
def cost(premises: Floats, z: Floats, products: Floats, bend: float, weights: Floats, gradient: Floats) -> float:
    """J = Σ s / (1 + √(1 + bend s)) over the days. Fills their `weights`, and adds J's derivatives to `gradient`.

    s = ‖y − ŷ‖² = θᵀ products θ, where `products[day, i, j]` is the inner product of the errors of rules i and j.
    Without a bend J is the paper's ½ Σ s. With one, a large error counts by its norm.
    """
    total, rules, count = 0.0, z.shape[1], z.shape[2]
    for day in range(len(z)):
        theta, square = weights[day], 0.0
        weigh(premises, z[day], theta)
        for i in range(rules):
            for j in range(rules):
                square += theta[i] * products[day, i, j] * theta[j]
        root = math.sqrt(1 + bend * square)
        total += square / (1 + root)
        for i in range(rules):
            if theta[i] > 0:
                by_log_weight = -theta[i] * square
                for j in range(rules):
                    by_log_weight += theta[i] * products[day, i, j] * theta[j]
                by_log_weight /= root
                gradient[i, 2 * count] += by_log_weight
                for h in range(count):
                    sharpness = 1 / premises[i, count + h]
                    distance = (z[day, i, h] - premises[i, h]) * sharpness
                    gradient[i, h] += by_log_weight * distance * sharpness
                    gradient[i, count + h] += by_log_weight * distance * distance * sharpness
    return total


def train(z: Floats, errors: Floats, recency: Floats, published: bool) -> tuple[Floats, Floats]:
    """The premises and each day's weights, from `z[day, rule, premise]` and `errors[day, rule, hour]`.

    Where a rule has no forecast, `z` is NaN and the error 0.
    """
    count, known = z.shape[2], np.isfinite(z[:, :, 0])
    days = np.maximum(known.sum(0), 1)[:, None]
    mean = np.where(known[:, :, None], z, 0).sum(0) / days
    deviation = np.sqrt((np.where(known[:, :, None], z - mean, 0) ** 2).sum(0) / days) + LEAST_DEVIATION
    products = errors @ errors.transpose(0, 2, 1) * recency[:, None, None] / recency.mean()
    squares = np.einsum("dii->i", products) / (recency @ known / recency.mean() + TINY) + TINY
    in_use = known.any(0)
    start = np.zeros((z.shape[1], 2 * count + 1))
    start[in_use, count:-1] = STARTING_WIDTH
    if not published:
        start[:, -1] = -2 * np.log(squares)
        # A few days say little of where a rule is at home.
        start[:, count:-1] *= np.sqrt(1 + 100 / days)
    products /= squares[in_use].min(initial=1 / TINY)
    premises, weights = _descend(start, np.ascontiguousarray((z - mean) / deviation), products, published)
    premises[:, :count] = mean + deviation * premises[:, :count]
    premises[:, count:-1] *= deviation
    return premises, weights


def _descend(start: Floats, z: Floats, products: Floats, published: bool) -> tuple[Floats, Floats]:
    """The rate grows after a step that lowers the cost. A step that does not is taken back, and the rate cut."""
    restraint, bend = (0.0, 0.0) if published else (RESTRAINT, BEND)
    lowest = np.full(start.shape, -np.inf)
    lowest[:, z.shape[2] : -1] = np.minimum(start[:, z.shape[2] : -1], LEAST_WIDTH)
    best = trial = start
    least, rate, slope, best_weights = np.inf, RATE / len(z), np.zeros(start.shape), np.zeros(z.shape[:2])
    for _ in range(PUBLISHED_STEPS if published else STEPS):
        moved, weights = trial - start, np.empty(z.shape[:2])
        gradient = restraint * moved
        value = 0.5 * float(np.vdot(gradient, moved)) + cost(trial, z, products, bend, weights, gradient)
        if published:
            gradient[:, -1] = 0
        if value < least:
            best, best_weights, least, slope, rate = trial, weights, value, gradient, rate * 1.5
        else:
            rate /= 3
        trial = np.maximum(best - rate * slope, lowest)
    return best, best_weights
