"""Forecast the coming periods, and measure the whole method by walking forward through the latest ones."""

from dataclasses import dataclass

import numpy as np

from models.arrays import Floats
from models.gmdh.forms import History
from models.gmdh.network import FitError
from models.gmdh.studies import FEWEST_CHECKS, Design, Fit, Studies, Trial

SCORED_PERIODS = 9


@dataclass(frozen=True)
class Walk:
    """Forecasts one period ahead. The baseline is last year's period times the latest year-on-year growth."""

    periods: range
    actual: Floats
    forecast: Floats
    baseline: Floats


@dataclass(frozen=True)
class Outlook:
    design: Design
    trials: list[Trial]
    fit: Fit
    walk: Walk


def mape(forecast: Floats, actual: Floats) -> float:
    return float(100 * np.mean(np.abs(forecast / actual - 1)))


def outlook(history: History, *, scored: int = SCORED_PERIODS, published: bool = False) -> Outlook:
    """Forecast demand by the group method of data handling, and measure the method on the last `scored` periods.

    The forecast is the output of a network of quadratics. Each layer has a node for every pair u, v of its inputs:

        z = w₀ + w₁ u + w₂ v + w₃ u² + w₄ v² + w₅ u v

    The nodes whose check error is within δ of the best are the next layer's inputs, until a layer gains nothing. As
    `published`, the network forecasts demand from the last demand and the drivers. By default it works on surprises:
    each series' step, less its usual step at that time of year.

    Every period that has drivers and no demand is forecast; if there is none, the next. Demand must be positive.
    Raises `FitError` if the history cannot support a forecast.

    Lee and Hong (2003), "Development of Power Demand Forecasting Algorithm Using GMDH".

    Six years of quarters in which demand is ten times production, and the next quarter's production:

    >>> production = 100 + np.arange(25) + 3 * np.sin(np.arange(25) ** 2)
    >>> result = outlook(History(demand=10 * production[:24], drivers=production[:, None], season=4))
    >>> round(result.fit.forecasts[0]), round(10 * production.item(24)), result.fit.drivers_used()
    (1216, 1213, [0])
    """
    studies, known = Studies(history, published=published), len(history.demand)
    if known < (needed := studies.first_origin + FEWEST_CHECKS):
        raise FitError(f"too little history: {known} periods have demand and {needed} are needed; add earlier ones")
    design, trials = studies.choose(known)
    fit = studies.fit(design, known, max(1, len(history.drivers) - known))
    walk = walk_forward(studies, range(max(studies.first_origin, known - scored), known))
    if not (np.isfinite([*fit.forecasts, *walk.forecast]).all() and min(fit.forecasts) > 0):
        cure = "use the default form" if published else "check the table for misprints"
        raise FitError(f"the polynomial diverges outside the range it was fitted on; {cure}")
    return Outlook(design, trials, fit, walk)


def walk_forward(studies: Studies, periods: range) -> Walk:
    """The studies and the fit are repeated for each period, on earlier ones alone. Its drivers are known."""
    demand, season, at = studies.history.demand, studies.history.season, np.array(periods)
    forecast = np.array([studies.fit(studies.choose(origin)[0], origin).forecasts[0] for origin in periods])
    return Walk(periods, demand[at], forecast, demand[at - season] * (demand[at - 1] / demand[at - 1 - season]))
