"""The forecast of the coming periods, its error on the latest ones, and its polynomial written out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from models.arrays import Floats
from models.gmdh.forms import DemandHistory
from models.gmdh.network import FitError, Scaling
from models.gmdh.studies import FEWEST_CHECKS, Design, DesignFit, Studies, Trial

# As many as the paper scores.
SCORED_PERIODS = 9


@dataclass(frozen=True)
class WalkForward:
    """Forecasts one period ahead. The baseline is last year's period times the latest year-on-year growth."""

    periods: range
    actual: Floats
    forecast: Floats
    baseline: Floats


@dataclass(frozen=True)
class GmdhOutlook:
    """The design that the studies chose, all that they tried, its fit with the forecasts, and the method's errors."""

    design: Design
    trials: list[Trial]
    fit: DesignFit
    walk: WalkForward


def mape(forecast: Floats, actual: Floats) -> float:
    """The mean absolute error, in percent."""
    return float(100 * np.mean(np.abs(forecast / actual - 1)))


def outlook(history: DemandHistory, *, scored: int = SCORED_PERIODS, published: bool = False) -> GmdhOutlook:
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
    >>> result = outlook(DemandHistory(demand=10 * production[:24], drivers=production[:, None], season=4))
    >>> round(result.fit.forecasts[0]), round(10 * production.item(24)), result.fit.drivers_used()
    (1216, 1213, [0])
    """
    studies = Studies(history, published=published)
    known = len(history.demand)
    needed = studies.first_origin + FEWEST_CHECKS
    if known < needed:
        raise FitError(f"too little history: {known} periods have demand and {needed} are needed; add earlier ones")
    design, trials = studies.choose(known)
    fit = studies.fit(design, known, horizon=max(1, len(history.drivers) - known))
    walk = walk_forward(studies, range(max(studies.first_origin, known - scored), known))
    if not (np.isfinite([*fit.forecasts, *walk.forecast]).all() and min(fit.forecasts) > 0):
        cure = "use the default form" if published else "check the table for misprints"
        raise FitError(f"the polynomial diverges outside the range it was fitted on; {cure}")
    return GmdhOutlook(design, trials, fit, walk)


def walk_forward(studies: Studies, periods: range) -> WalkForward:
    """The studies and the fit are repeated for each period, on earlier ones alone. Its drivers are known."""
    forecasts = []
    for origin in periods:
        design, _ = studies.choose(origin)
        forecasts.append(studies.fit(design, origin).forecasts[0])
    demand, season = studies.history.demand, studies.history.season
    t = np.array(periods)
    baseline = demand[t - season] * (demand[t - 1] / demand[t - 1 - season])
    return WalkForward(periods, demand[t], np.array(forecasts), baseline)


def equations(fit: DesignFit, target: str, drivers: Sequence[str], digits: int = 4) -> list[str]:
    """A fitted network as equations that can be worked through by hand, or by a program.

    They give the scaled inputs x, the nodes z by layer and rank, and the output, each in terms of those before it.
    `target` and `drivers` are the names to use, and numbers have so many significant `digits`.
    """
    network = fit.network
    needed_inputs, *needed_nodes = network.needed()
    lines = []

    # The names of what the next layer reads, by its place in the layer before.
    names = {column: f"x{number}" for number, column in enumerate(needed_inputs, 1)}
    for column, name in names.items():
        driver, formula = fit.inputs[column]
        scaling = Scaling(*(part[column] for part in network.inputs))
        value = _clipped(formula.format(target if driver is None else drivers[driver]), scaling, digits)
        if scaling.centre:
            value = f"({value} {_signed(-float(scaling.centre), digits)})"
        lines.append(f"{name} = {value} / {scaling.unit:.{digits}g}")

    for depth, (layer, nodes) in enumerate(zip(network.layers, needed_nodes, strict=True), 1):
        for node in nodes:
            u, v = (names[source] for source in layer.pairs[node])
            constant, *weights = layer.weights[node]
            terms = zip(weights, (u, v, f"{u}^2", f"{v}^2", f"{u}*{v}"), strict=True)
            rest = " ".join(f"{_signed(weight, digits)}*{term}" for weight, term in terms)
            lines.append(f"z{depth}_{node + 1} = {constant:.{digits}g} {rest}")
        names = {node: f"z{depth}_{node + 1}" for node in nodes}

    value = f"{network.target.unit:.{digits}g} * {names[0]}"
    if network.target.centre:
        value += f" {_signed(float(network.target.centre), digits)}"
    return [*lines, f"{fit.output.format(target)} = {_clipped(value, network.target, digits)}"]


def _signed(number: float, digits: int) -> str:
    return f"{'-' if number < 0 else '+'} {abs(number):.{digits}g}"


def _clipped(value: str, scaling: Scaling, digits: int) -> str:
    if np.isinf(scaling.high):
        return value
    return f"clip({value}, {scaling.low:.{digits}g}, {scaling.high:.{digits}g})"
