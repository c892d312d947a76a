"""Combine the models' forecasts with weights learned online, separately for each lead time.

The rule is ML-Poly on the gradient of the absolute loss (Gaillard, Stoltz and van Erven, "A second-order bound with
excess losses"), with old regrets discounted, and each model given the benefit of one standard deviation:

    r_m = sign(blend − load) (blend − forecast_m)
    weight_m ∝ max(Σ r_m + √Σ r_m², 0) / Σ r_m²
"""

import math

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats, Singles, Stored
from models.jit.kernel import borrowing, kernel
from models.leads import leads_to, pending_slot
from models.spec import DEFAULT_SPEC, ForecastSpec

# Errors at long leads run on from hour to hour, so it takes more hours to tell the models apart there.
MEMORY_HOURS_PER_LEAD, LONGEST_MEMORY_HOURS = 2000, 20_000
# A model's running mean absolute error is over about this many hours.
ERROR_HOURS = 336

# How one model has done at one lead: Σ r, Σ r², its mean absolute error, and the hours that this is over.
SCORE = np.dtype([("regret", "f4"), ("squares", "f4"), ("error", "f4"), ("scored", "u2")])


class Blend:
    """The weights of `size` models. A model sits out where its forecast is NaN: past its reach, or until it is ready.

    >>> blend, out = Blend(2), np.empty(48)
    >>> forecasts = np.array([[10.0] * 48, [20.0] * 6 + [np.nan] * 42])
    >>> blend.advance(hour=1000, load=12.0, forecasts=forecasts, out=out)
    >>> out[[0, 5, 6]].tolist()
    [15.0, 15.0, 10.0]
    """

    def __init__(self, size: int, spec: ForecastSpec = DEFAULT_SPEC) -> None:
        self.leads = leads_to(spec.horizon_hours)
        # By lead and model.
        self.scores: Stored = np.zeros((len(self.leads.hours), size), SCORE)
        # By slot and model.
        self.pending: Singles = np.full((self.leads.slot_count, size), np.nan, np.float32)
        # By lead and model, as used for the latest forecast.
        self.weights: Floats = np.zeros(self.scores.shape)

    def advance(self, hour: int, load: float, forecasts: Floats, out: Floats) -> None:
        """Learn from the load of `hour - 1`, and blend the models' forecasts from `hour` on into `out`.

        A row of `forecasts` beyond the blend's own models is the fallback: it stands wherever all of them sit out.
        """
        _advance(
            self.scores, self.pending, self.leads.table, self.leads.steps, hour, load, forecasts, self.weights, out
        )

    def mixed(self, forecasts: Floats) -> Floats:
        """What `advance` would give for these forecasts, without learning."""
        takes_part = np.isfinite(forecasts[: self.scores.shape[1], np.array(self.leads.hours) - 1]).T
        out = np.empty(forecasts.shape[1])
        _mix(self.weights_for(takes_part), self.leads.steps, forecasts, out)
        return out

    def weights_for(self, takes_part: NDArray[np.bool_]) -> Floats:
        """The weights by lead and model, given which models take part at each lead."""
        weights = np.zeros_like(self.weights)
        for lead in range(len(weights)):
            weights[lead] = np.where(takes_part[lead], 0.0, np.nan)
            _weigh(self.scores[lead], weights[lead])
        return weights

    def rescale(self, factor: float) -> None:
        """Carry what has been learned over to a load that is `factor` times as large."""
        self.scores["regret"] *= factor
        self.scores["squares"] *= factor**2
        self.scores["error"] *= factor
        self.forget_pending()

    def forget_pending(self) -> None:
        self.pending[:] = np.nan


@borrowing
@kernel
def _advance(
    scores: Stored,
    pending: Singles,
    leads: Stored,
    steps: Stored,
    hour: int,
    load: float,
    forecasts: Floats,
    weights: Floats,
    out: Floats,
) -> None:
    for lead in range(len(leads)):
        hours_ahead, waiting = leads[lead].hours, pending[pending_slot(leads, lead, hour - 1)]
        if math.isfinite(load):
            memory = 1 - 1 / min(MEMORY_HOURS_PER_LEAD * hours_ahead, LONGEST_MEMORY_HOURS)
            _learn(scores[lead], waiting, load, memory, weights[lead])
        for m in range(len(waiting)):
            waiting[m] = weights[lead, m] = forecasts[m, hours_ahead - 1]
        _weigh(scores[lead], weights[lead])
    _mix(weights, steps, forecasts, out)


@borrowing
@kernel
def _weigh(scores: Stored, values: Floats) -> None:
    """Replace each model's forecast at one lead by its weight there."""
    total, ready = 0.0, 0
    for m in range(len(values)):
        if math.isfinite(values[m]):
            credit = scores[m].regret + math.sqrt(scores[m].squares)
            values[m] = credit / scores[m].squares if credit > 0 else 0.0
            total, ready = total + values[m], ready + 1
    for m in range(len(values)):
        if not math.isfinite(values[m]):
            values[m] = 0.0
        else:
            values[m] = values[m] / total if total > 0 else 1 / ready


@borrowing
@kernel
def _learn(scores: Stored, issued: Singles, load: float, memory: float, weights: Floats) -> None:
    """Score what the models `issued` at one lead against the load. `weights` is overwritten."""
    for m in range(len(issued)):
        weights[m] = issued[m]
    _weigh(scores, weights)
    blended = 0.0
    for m in range(len(issued)):
        blended += weights[m] * issued[m] if weights[m] > 0 else 0.0
    side = int(blended > load) - int(blended < load)
    for m in range(len(issued)):
        if math.isfinite(issued[m]):
            score, regret = scores[m], side * (blended - issued[m])
            score.regret = memory * score.regret + regret
            score.squares = memory * score.squares + regret * regret
            score.scored = min(score.scored + 1, ERROR_HOURS)
            score.error += (abs(load - issued[m]) - score.error) / score.scored


@borrowing
@kernel
def _mix(weights: Floats, steps: Stored, forecasts: Floats, out: Floats) -> None:
    """Each hour's weighted mean of the models that reach it, with weights interpolated between the leads."""
    for k in range(len(out)):
        below, share_above = steps[k].below, steps[k].share_above
        weighted, total = 0.0, 0.0
        for m in range(weights.shape[1]):
            if math.isfinite(forecasts[m, k]):
                weight = weights[below, m] + share_above * (weights[below + 1, m] - weights[below, m])
                weighted, total = weighted + weight * forecasts[m, k], total + weight
        out[k] = weighted / total if total > 0 else _unweighted(forecasts, weights.shape[1], k)


@borrowing
@kernel
def _unweighted(forecasts: Floats, size: int, k: int) -> float:
    """For an hour at which no model has a weight: the mean of those that reach it, or else the fallback."""
    total, count = 0.0, 0
    for m in range(size):
        if math.isfinite(forecasts[m, k]):
            total, count = total + forecasts[m, k], count + 1
    return total / count if count else float(forecasts[-1, k])
