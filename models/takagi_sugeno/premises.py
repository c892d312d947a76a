"""A rule's IF part: the Gaussian memberships that give it its weight θ, and their training by gradient descent.

    ω_i = c_i Π_h exp(−½ ((z_ih − a_ih) / b_ih)²)        θ_i = ω_i / Σ ω

`premises` has a row for each rule i: a centre a for each premise variable h, then a width b for each, and last log c.
"""

import math

import numpy as np

from models.arrays import Floats
from models.jit.kernel import borrowing, kernel
from models.takagi_sugeno.consequents import TINY

# Widths are in standard deviations of the premise variable.
STARTING_WIDTH = 2.0
LEAST_WIDTH = 0.3
LEAST_DEVIATION = 1e-3
# A few days say little of where a rule is at home. With so many, its widths start √2 times as large.
WIDENING_DAYS = 100
# Steps of the descent.
STEPS = 16
PUBLISHED_STEPS = 200
# The `bend` of `cost`, for errors in units of the best rule's root mean square.
BEND = 10.0
# The pull of the parameters toward their starting values, against the cost summed over the days.
RESTRAINT = 0.5
# The first step's rate, for a cost averaged over the days, and how it changes after a good step and a bad one.
STARTING_RATE = 30.0
RATE_GROWTH = 1.5
RATE_CUT = 3


@borrowing
@kernel
def rule_weights(premises: Floats, z: Floats, weights: Floats) -> bool:
    """Fill `weights` with θ, which is 0 for a rule out of use or without input. False if that is every rule."""
    variables = z.shape[1]
    largest_log = -np.inf
    for rule in range(len(weights)):
        log_omega = -np.inf
        if premises[rule, variables] > 0 and math.isfinite(z[rule, 0]):
            log_omega = premises[rule, 2 * variables]
            for h in range(variables):
                centre, width = premises[rule, h], premises[rule, variables + h]
                distance = (z[rule, h] - centre) / width
                log_omega -= 0.5 * distance * distance
        weights[rule] = log_omega
        largest_log = max(largest_log, log_omega)

    # Relative to the largest, since far from the centres every ω underflows.
    total = 0.0
    for rule in range(len(weights)):
        weights[rule] = math.exp(weights[rule] - largest_log) if weights[rule] > -np.inf else 0.0
        total += weights[rule]
    if total:
        for rule in range(len(weights)):
            weights[rule] /= total
    return total > 0


def train_premises(z: Floats, errors: Floats, recency: Floats, published: bool) -> tuple[Floats, Floats]:
    """The premises under which the mix of rules errs least, and the weights θ that they give on each day.

    It takes `z[day, rule, variable]` and each rule's own `errors[day, rule, hour]`. Where a rule has no forecast, `z`
    is NaN and the error 0.
    """
    _, rules, variables = z.shape
    centres, widths, log_confidence = slice(variables), slice(variables, -1), -1
    has_input = np.isfinite(z[:, :, 0])
    is_in_use = has_input.any(axis=0)

    # The descent works on premise variables of mean 0 and deviation 1.
    day_counts = np.maximum(has_input.sum(axis=0), 1)[:, None]
    mean = np.where(has_input[:, :, None], z, 0).sum(axis=0) / day_counts
    variance = (np.where(has_input[:, :, None], z - mean, 0) ** 2).sum(axis=0) / day_counts
    deviation = np.sqrt(variance) + LEAST_DEVIATION
    standard_z = np.ascontiguousarray((z - mean) / deviation)

    # It takes the errors as inner products, in units of the best rule's mean square.
    products = errors @ errors.transpose(0, 2, 1) * recency[:, None, None] / recency.mean()
    mean_squares = np.einsum("dii->i", products) / (recency @ has_input / recency.mean() + TINY) + TINY
    products /= mean_squares[is_in_use].min(initial=1 / TINY)

    start = np.zeros((rules, 2 * variables + 1))
    start[is_in_use, widths] = STARTING_WIDTH
    if not published:
        start[:, log_confidence] = -2 * np.log(mean_squares)
        start[:, widths] *= np.sqrt(1 + WIDENING_DAYS / day_counts)

    premises, weights = _descend(start, standard_z, products, published)
    premises[:, centres] = mean + deviation * premises[:, centres]
    premises[:, widths] *= deviation
    return premises, weights


def _descend(start: Floats, z: Floats, products: Floats, published: bool) -> tuple[Floats, Floats]:
    """Gradient descent on `cost`. Returns the best premises that it met, and their weights on each day.

    The rate grows after a step that lowers the cost. A step that does not is taken back, and the rate cut.
    """
    days, rules, variables = z.shape
    restraint = 0.0 if published else RESTRAINT
    bend = 0.0 if published else BEND
    widths, log_confidence = slice(variables, -1), -1
    lower_bounds = np.full(start.shape, -np.inf)
    lower_bounds[:, widths] = np.minimum(start[:, widths], LEAST_WIDTH)

    best = trial = start
    best_cost = np.inf
    best_gradient = np.zeros(start.shape)
    best_weights = np.zeros((days, rules))
    rate = STARTING_RATE / days
    for _ in range(PUBLISHED_STEPS if published else STEPS):
        moved = trial - start
        gradient = restraint * moved
        penalty = 0.5 * float(np.vdot(gradient, moved))
        weights = np.empty((days, rules))
        trial_cost = penalty + cost(trial, z, products, bend, weights, gradient)
        if published:
            # The paper has c = 1.
            gradient[:, log_confidence] = 0
        if trial_cost < best_cost:
            best, best_cost = trial, trial_cost
            best_gradient, best_weights = gradient, weights
            rate *= RATE_GROWTH
        else:
            rate /= RATE_CUT
        trial = np.maximum(best - rate * best_gradient, lower_bounds)
    return best, best_weights


@borrowing
@kernel
def cost(premises: Floats, z: Floats, products: Floats, bend: float, weights: Floats, gradient: Floats) -> float:
    """J = Σ s / (1 + √(1 + bend s)) over the days. Fills their `weights`, and adds J's derivatives to `gradient`.

    s = ‖y − ŷ‖² = θᵀ products θ, where `products[day, i, j]` is the inner product of the errors of rules i and j.
    Without a bend J is the paper's ½ Σ s. With one, a large error counts by its norm.
    """
    days, rules, variables = z.shape
    total = 0.0
    for day in range(days):
        theta = weights[day]
        rule_weights(premises, z[day], theta)
        square = 0.0
        for i in range(rules):
            for j in range(rules):
                square += theta[i] * products[day, i, j] * theta[j]
        root = math.sqrt(1 + bend * square)
        total += square / (1 + root)

        for i in range(rules):
            if theta[i] > 0:
                # ∂J / ∂ log ω_i, and from it by the chain rule the derivatives by log c, a and b.
                by_log_omega = -theta[i] * square
                for j in range(rules):
                    by_log_omega += theta[i] * products[day, i, j] * theta[j]
                by_log_omega /= root
                gradient[i, 2 * variables] += by_log_omega
                for h in range(variables):
                    inverse_width = 1 / premises[i, variables + h]
                    distance = (z[day, i, h] - premises[i, h]) * inverse_width
                    gradient[i, h] += by_log_omega * distance * inverse_width
                    gradient[i, variables + h] += by_log_omega * distance * distance * inverse_width
    return total
