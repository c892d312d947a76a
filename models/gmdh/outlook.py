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
    """Forecast every period that has drivers and no demand; if there is none, the next. Demand must be positive."""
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
