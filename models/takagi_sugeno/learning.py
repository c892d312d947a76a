"""One refit: for each day class the consequents and then the premises, and last how today's surprises carry on."""

import numpy as np

from models.arrays import Floats, State
from models.takagi_sugeno.consequents import TINY, Linear, fit_bound, fit_curve, fit_line, tempered
from models.takagi_sugeno.inputs import Examples
from models.takagi_sugeno.premises import train
from models.takagi_sugeno.state import CLASSES, GAIN_STEP, LAGGED, RULES
from models.timeline import HOURS_PER_DAY

MEMORY_DAYS = 365.0
# The days that each rule needs. The first two are all that a young meter has, and the others can wait.
LEAST_DAYS = (1, 1, 4, 4, 4, 4)
# Days' worth of belief that errors fade from hour to hour at a steady rate.
FADING_DAYS = 40.0
HOURS_APART = np.abs(np.arange(HOURS_PER_DAY)[:, None] - np.arange(HOURS_PER_DAY))


def learn(state: State, days: Examples) -> None:
    recency = np.exp((np.arange(len(days.classes)) - len(days.classes)) / MEMORY_DAYS)
    if state["published"]:
        recency[:] = 1
    state["usual"] = np.average(days.curves[days.classes >= 0], 0, recency[days.classes >= 0])
    state["curve_premises"] = state["peak_premises"] = 0
    errors = []
    for index in range(len(CLASSES)):
        if (rows := np.flatnonzero(days.classes == index)).size:
            of_class = Examples._make(field[rows] for field in days)
            errors.append(_learn_curve(state, index, of_class, recency[rows]))
            _learn_peak(state, index, of_class, recency[rows])
    state["gains"] = np.clip(np.rint(gains(np.concatenate(errors)) / GAIN_STEP), -127, 127)


def _learn_curve(state: State, index: int, days: Examples, recency: Floats) -> Floats:
    """Returns the errors of the combined rules, on the days that they forecast."""
    z, errors = days.curve_premises, np.zeros((len(recency), LAGGED, HOURS_PER_DAY))
    for rule in range(LAGGED):
        rows = np.flatnonzero(np.isfinite(z[:, rule, 0]))
        if len(rows) < LEAST_DAYS[rule]:
            z[:, rule] = np.nan
            continue
        x, y = days.curve_inputs[rows, rule], days.curves[rows]
        fit = fit_bound(x, y) if state["published"] else fit_curve(x, y, recency[rows])
        errors[rows, rule] = fit.errors
        matrix, state["steps"][index, rule], state["intercepts"][index, rule] = packed(fit, x.mean(0))
        state["matrices"][index, :, rule * HOURS_PER_DAY : (rule + 1) * HOURS_PER_DAY] = matrix
    state["curve_premises"][index], weights = train(z, errors, recency, state["published"])
    combined: Floats = np.einsum("dr,drh->dh", weights, errors)[weights.any(1)]
    return combined


def _learn_peak(state: State, index: int, days: Examples, recency: Floats) -> None:
    z, bases, inputs = days.peak_inputs.transpose(1, 0, 2)
    targets, errors = days.curves.max(1)[:, None] - bases, np.zeros((len(z), RULES, 1))
    for rule in range(RULES):
        rows = np.flatnonzero(np.isfinite(z[:, rule]))
        if len(rows) < LEAST_DAYS[rule]:
            z[:, rule] = np.nan
            continue
        x, y = inputs[rows, rule, None], targets[rows, rule, None]
        fit = fit_bound(x, y) if state["published"] else fit_line(x, y, recency[rows])
        errors[rows, rule] = fit.errors
        state["peak_lines"][index, rule] = fit.matrix.item(), fit.intercept.item()
    state["peak_premises"][index], _ = train(z[:, :, None], errors, recency, state["published"])


def packed(fit: Linear, centre: Floats) -> tuple[Floats, float, Floats]:
    """A as whole numbers that fit a byte, their step, and the B that leaves the forecast from `centre` as it was.

    Rounding the running sums of a row makes neighbouring hours, whose loads are alike, cancel each other's rounding.
    """
    step = float(np.abs(fit.matrix).max()) / 126 + TINY
    codes = np.rint(fit.matrix.cumsum(1) / step)
    codes[:, 1:] -= codes[:, :-1].copy()
    return codes, step, fit.intercept + (fit.matrix - step * codes) @ centre


def gains(errors: Floats) -> Floats:
    """Row h is what a surprise of 1 at hour h adds to the later hours, from the Cholesky factor of the covariance."""
    covariance = np.zeros((HOURS_PER_DAY, HOURS_PER_DAY))
    if len(errors):
        errors = errors * tempered(errors)[:, None]
        covariance = errors.T @ errors
    variance = np.trace(covariance) + TINY
    fading = min(max(np.trace(covariance, 1) / variance * HOURS_PER_DAY / (HOURS_PER_DAY - 1), 0.0), 0.98)
    factor = np.linalg.cholesky(len(errors) * covariance * HOURS_PER_DAY / variance + FADING_DAYS * fading**HOURS_APART)
    carried: Floats = (factor / factor.diagonal()).T
    return carried
