"""Combine the models' forecasts with weights learned online, separately for each lead time.

The rule is ML-Poly on the gradient of the absolute loss (Gaillard, Stoltz and van Erven, "A second-order bound with
excess losses"), with old regrets discounted, and each model given the benefit of one standard deviation:

    r_m = sign(blend − load) (blend − forecast_m)
    weight_m ∝ max(Σ r_m + √Σ r_m², 0) / Σ r_m²
"""

import math

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats, Stored
from models.jit.kernel import kernel
from models.leads import BELOW, LEAD_COUNT, LEADS, PENDING, SHARE_ABOVE, pending_slot

# Errors at long leads run on from hour to hour, so it takes more hours to tell the models apart.
REGRET_MEMORY = 1 - 1 / np.minimum(2000 * LEADS, 20_000)
ERROR_HOURS = 336

MEMBER = np.dtype(
    [
        ("pending", "f4", (PENDING,)),
        ("regret", "f4", (LEAD_COUNT,)),
        ("squares", "f4", (LEAD_COUNT,)),
        ("error", "f4", (LEAD_COUNT,)),
        ("scored", "u2", (LEAD_COUNT,)),
    ],
    align=True,
)


@kernel
def _weigh(members: Stored, lead: int, forecasts: Floats, weights: Floats) -> None:
    """Fill `weights[lead]` for the members whose forecast is finite."""
    total, ready = 0.0, 0
    for m in range(len(members)):
        member, is_ready = members[m], math.isfinite(forecasts[m])
        credit = member.regret[lead] + math.sqrt(member.squares[lead])
        weights[lead, m] = credit / member.squares[lead] if is_ready and credit > 0 else 0.0
        total += weights[lead, m]
        ready += is_ready
    for m in range(len(members)):
        weights[lead, m] = weights[lead, m] / total if total > 0 else math.isfinite(forecasts[m]) / max(ready, 1)


@kernel
def _learn(members: Stored, hour: int, load: float, issued: Floats, weights: Floats) -> None:
    """`issued` and `weights` are room to work in."""
    for lead in range(LEAD_COUNT):
        slot = pending_slot(lead, hour)
        for m in range(len(members)):
            issued[m] = members[m].pending[slot]
        _weigh(members, lead, issued, weights)
        blended = 0.0
        for m in range(len(members)):
            blended += weights[lead, m] * issued[m] if weights[lead, m] > 0 else 0.0
        side = int(blended > load) - int(blended < load)
        for m in range(len(members)):
            if math.isfinite(issued[m]):
                member = members[m]
                excess = side * (blended - issued[m])
                member.regret[lead] = REGRET_MEMORY[lead] * member.regret[lead] + excess
                member.squares[lead] = REGRET_MEMORY[lead] * member.squares[lead] + excess * excess
                member.scored[lead] = min(member.scored[lead] + 1, ERROR_HOURS)
                member.error[lead] += (abs(load - issued[m]) - member.error[lead]) / member.scored[lead]


@kernel
def advance_blend(members: Stored, hour: int, load: float, forecasts: Floats, weights: Floats, out: Floats) -> None:
    """`Blend.advance` for kernels. Rows of `forecasts` beyond the members' are ignored."""
    issued = np.empty(len(members))
    if math.isfinite(load):
        _learn(members, hour - 1, load, issued, weights)
    for m in range(len(members)):
        issued[m] = forecasts[m, 0]
    for lead in range(LEAD_COUNT):
        _weigh(members, lead, issued, weights)
        slot = pending_slot(lead, hour - 1)
        for m in range(len(members)):
            members[m].pending[slot] = forecasts[m, LEADS[lead] - 1]
    out[:] = 0.0
    for m in range(len(members)):
        if math.isfinite(forecasts[m, 0]):
            for k in range(len(out)):
                below, above = weights[BELOW[k], m], weights[BELOW[k] + 1, m]
                out[k] += (below + SHARE_ABOVE[k] * (above - below)) * forecasts[m, k]


class Blend:
    """The weights of `size` models. A model that is not ready gives a row of NaN, and sits out."""

    def __init__(self, size: int) -> None:
        self.state: Stored = np.zeros(size, MEMBER)
        self.forget_pending()
        # By lead and model, as used for the latest forecast.
        self.weights: Floats = np.zeros((LEAD_COUNT, size))

    def advance(self, hour: int, load: float, forecasts: Floats, out: Floats) -> None:
        """Learn from the load of `hour - 1`, and blend the models' forecasts from `hour` on into `out`."""
        advance_blend(self.state, hour, load, forecasts, self.weights, out)

    def weights_for(self, ready: NDArray[np.bool_]) -> Floats:
        """The weights by lead and model, if the models that are `ready` take part."""
        weights = np.zeros_like(self.weights)
        for lead in range(LEAD_COUNT):
            _weigh(self.state, lead, np.where(ready, 0.0, np.nan), weights)
        return weights

    def rescale(self, factor: float) -> None:
        """Carry what has been learned over to a load that is `factor` times as large."""
        self.state["regret"] *= factor
        self.state["squares"] *= factor**2
        self.state["error"] *= factor
        self.forget_pending()

    def forget_pending(self) -> None:
        self.state["pending"] = np.nan
