"""A refit: for each day class the consequents and then the premises, and last how today's surprises carry on."""

import numpy as np

from models.arrays import Floats, State
from models.takagi_sugeno.consequents import TINY, Consequent, fit_curve, fit_minimax, fit_peak, robust_weights
from models.takagi_sugeno.inputs import NO_CLASS, TrainingDays
from models.takagi_sugeno.premises import train_premises
from models.takagi_sugeno.state import CLASSES, CURVE_RULE_COUNT, GAIN_STEP, MEAN, PEAK_RULE_COUNT
from models.timeline import HOURS_PER_DAY

# A day's weight falls by a factor of e for so many days of age.
MEMORY_DAYS = 365.0
# The days that each rule needs. The first two are all that a young meter has, and the others can wait.
LEAST_DAYS = (1, 1, 4, 4, 4, 4)
# Days' worth of belief that errors fade from hour to hour at a steady rate, and the most that lasts an hour.
FADING_DAYS = 40.0
MOST_CORRELATION = 0.98
HOURS_APART = np.abs(np.arange(HOURS_PER_DAY)[:, None] - np.arange(HOURS_PER_DAY))
LARGEST_BYTE = 127


def learn(state: State, days: TrainingDays) -> None:
    """Replace all the rules in `state` by ones fitted on these days."""
    count = len(days.classes)
    recency = np.ones(count) if state["published"] else np.exp((np.arange(count) - count) / MEMORY_DAYS)
    is_whole = days.classes != NO_CLASS
    state["usual"] = np.average(days.curves[is_whole], axis=0, weights=recency[is_whole])
    # The rules of a class that has no day stay out of use.
    state["curve_premises"] = state["peak_premises"] = 0
    errors = []
    for class_index in range(len(CLASSES)):
        rows = np.flatnonzero(days.classes == class_index)
        if rows.size:
            of_class = TrainingDays._make(field[rows] for field in days)
            errors.append(_learn_curve(state, class_index, of_class, recency[rows]))
            _learn_peak(state, class_index, of_class, recency[rows])
    gains = surprise_gains(np.concatenate(errors))
    state["gains"] = np.clip(np.rint(gains / GAIN_STEP), -LARGEST_BYTE, LARGEST_BYTE)


def _learn_curve(state: State, class_index: int, days: TrainingDays, recency: Floats) -> Floats:
    """Fit one class's rules of the curve. Returns the errors of their mix, on the days that it forecasts."""
    z = days.curve_premises
    errors = np.zeros((len(z), CURVE_RULE_COUNT, HOURS_PER_DAY))
    for rule in range(CURVE_RULE_COUNT):
        rows = np.flatnonzero(np.isfinite(z[:, rule, MEAN]))
        if len(rows) < LEAST_DAYS[rule]:
            z[:, rule] = np.nan
            continue
        x, y = days.curve_inputs[rows, rule], days.curves[rows]
        fit = fit_minimax(x, y) if state["published"] else fit_curve(x, y, recency[rows])
        errors[rows, rule] = fit.errors
        matrix, step, intercept = quantise(fit, x.mean(axis=0))
        state["matrices"][class_index, :, rule * HOURS_PER_DAY : (rule + 1) * HOURS_PER_DAY] = matrix
        state["steps"][class_index, rule] = step
        state["intercepts"][class_index, rule] = intercept
    premises, weights = train_premises(z, errors, recency, state["published"])
    state["curve_premises"][class_index] = premises
    mixed_errors: Floats = np.einsum("dr,drh->dh", weights, errors)[weights.any(axis=1)]
    return mixed_errors


def _learn_peak(state: State, class_index: int, days: TrainingDays, recency: Floats) -> None:
    """Fit one class's rules of the peak."""
    z, bases, inputs = days.peak_inputs.transpose(1, 0, 2)
    targets = days.curves.max(axis=1)[:, None] - bases
    errors = np.zeros((len(z), PEAK_RULE_COUNT, 1))
    for rule in range(PEAK_RULE_COUNT):
        rows = np.flatnonzero(np.isfinite(z[:, rule]))
        if len(rows) < LEAST_DAYS[rule]:
            z[:, rule] = np.nan
            continue
        x, y = inputs[rows, rule, None], targets[rows, rule, None]
        fit = fit_minimax(x, y) if state["published"] else fit_peak(x, y, recency[rows])
        errors[rows, rule] = fit.errors
        state["peak_lines"][class_index, rule] = fit.matrix.item(), fit.intercept.item()
    premises, _ = train_premises(z[:, :, None], errors, recency, state["published"])
    state["peak_premises"][class_index] = premises


def quantise(fit: Consequent, centre: Floats) -> tuple[Floats, float, Floats]:
    """A as whole numbers that fit a byte, their step, and the B that leaves the forecast from `centre` as it was.

    Rounding the running sums of a row makes neighbouring hours, whose loads are alike, cancel each other's rounding.
    That can add 1 to an entry.
    """
    step = float(np.abs(fit.matrix).max()) / (LARGEST_BYTE - 1) + TINY
    codes = np.rint(fit.matrix.cumsum(axis=1) / step)
    codes[:, 1:] -= codes[:, :-1].copy()
    return codes, step, fit.intercept + (fit.matrix - step * codes) @ centre


def surprise_gains(errors: Floats) -> Floats:
    """Row h is what a surprise of 1 at hour h adds to the later hours, from the Cholesky factor of the covariance.

    The covariance of the days' `errors` is shrunk toward that of a first-order autoregression.
    """
    covariance = np.zeros((HOURS_PER_DAY, HOURS_PER_DAY))
    if len(errors):
        errors = errors * robust_weights(errors)[:, None]
        covariance = errors.T @ errors
    variance = np.trace(covariance) + TINY
    next_hour_correlation = np.trace(covariance, 1) / variance * HOURS_PER_DAY / (HOURS_PER_DAY - 1)
    fading = min(max(next_hour_correlation, 0.0), MOST_CORRELATION)
    observed = len(errors) * covariance * HOURS_PER_DAY / variance
    prior = FADING_DAYS * fading**HOURS_APART
    factor = np.linalg.cholesky(observed + prior)
    gains: Floats = (factor / factor.diagonal()).T
    return gains
