"""What a TBATS fit consists of: its structure, its parameters, and the record that holds them with the states.

The symbols are those of the equations in `TBATS`. Time is counted in steps of the series.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from models.arrays import Floats, Stored

# What the record has room for: seasonal periods, harmonics of all periods together, and AR or MA coefficients.
MAX_PERIODS = 3
MAX_HARMONICS = 72
MAX_ORDER = 5

# Places in the vector of parameters that the optimiser moves. `gains` says how these become the coefficients of the
# equations. POWER is the Box-Cox parameter ω.
POWER, ALPHA, BETA, PHI = range(4)
# From each of these on, there is an entry for each period.
GAMMA1 = PHI + 1
GAMMA2 = GAMMA1 + MAX_PERIODS
# From each of these on, there are `MAX_ORDER` partial autocorrelations.
AR = GAMMA2 + MAX_PERIODS
MA = AR + MAX_ORDER
PARAMETER_COUNT = MA + MAX_ORDER

LAYOUT = np.dtype(
    [
        # What changes with each reading comes first. The states: s and s*, the last d and e, newest first, l, b and b̄.
        ("season", "f8", MAX_HARMONICS),
        ("season_star", "f8", MAX_HARMONICS),
        ("past_d", "f8", MAX_ORDER),
        ("past_e", "f8", MAX_ORDER),
        ("level", "f8"),
        ("slope", "f8"),
        ("long_slope", "f8"),
        # The range of the loads since the window began.
        ("lowest", "f8"),
        ("highest", "f8"),
        # The step to be read next, how many missing steps precede it, and the length of the latest run of readings.
        ("time", "i8"),
        ("gap", "i8"),
        ("streak", "i8"),
        # The standard deviation of e in the window.
        ("sigma", "f8"),
        # The equations' coefficients, beginning with cos λ and sin λ, and how many harmonics are in use.
        ("cos", "f8", MAX_HARMONICS),
        ("sin", "f8", MAX_HARMONICS),
        ("gamma1", "f8", MAX_HARMONICS),
        ("gamma2", "f8", MAX_HARMONICS),
        ("ar", "f8", MAX_ORDER),
        ("ma", "f8", MAX_ORDER),
        ("alpha", "f8"),
        ("beta", "f8"),
        ("phi", "f8"),
        ("harmonics", "i8"),
        # The transform: Box-Cox of load / scale with this power, or else (load − centre) / scale.
        ("power", "f8"),
        ("centre", "f8"),
        ("scale", "f8"),
        # The loads between which Box-Cox applies, and their transforms.
        ("floor", "f8"),
        ("ceiling", "f8"),
        ("z_floor", "f8"),
        ("z_ceiling", "f8"),
        # Where the next fit starts from: the parameters, and the numbers of the `TBATSStructure`.
        ("parameters", "f8", PARAMETER_COUNT),
        ("periods", "f8", MAX_PERIODS),
        ("counts", "i8", MAX_PERIODS),
        ("p", "i8"),
        ("q", "i8"),
        # The step at which the structure was chosen, on how many readings, and its one-step error then, as a load.
        ("selected_at", "i8"),
        ("selected_on", "i8"),
        ("selected_error", "f8"),
        # Of the last fit.
        ("aic", "f8"),
        # The rest of the structure.
        ("box_cox", "?"),
        ("trend", "?"),
        ("shared_gains", "?"),
        # Whether there has been a fit.
        ("fitted", "?"),
    ],
    align=True,
)


@dataclass(frozen=True)
class TBATSStructure:
    """Which components a TBATS model has. AIC chooses all but the periods and `shared_gains`."""

    periods: tuple[float, ...]
    # The number of harmonics of each period.
    counts: tuple[int, ...]
    box_cox: bool = False
    trend: bool = False
    # The orders of the ARMA errors.
    p: int = 0
    q: int = 0
    shared_gains: bool = False

    @classmethod
    def read(cls, stored: Stored) -> "TBATSStructure":
        """The structure that a record of `LAYOUT` holds."""
        state = stored[0]
        period_count = np.count_nonzero(state["periods"])
        return cls(
            periods=tuple(state["periods"][:period_count].tolist()),
            counts=tuple(state["counts"][:period_count].tolist()),
            box_cox=bool(state["box_cox"]),
            trend=bool(state["trend"]),
            p=int(state["p"]),
            q=int(state["q"]),
            shared_gains=bool(state["shared_gains"]),
        )

    def write(self, stored: Stored) -> None:
        """Put the structure in a record of `LAYOUT`."""
        unused = (0,) * (MAX_PERIODS - len(self.periods))
        stored["periods"] = self.periods + unused
        stored["counts"] = self.counts + unused
        for name in ("box_cox", "trend", "p", "q", "shared_gains"):
            stored[name] = getattr(self, name)

    def angles(self, season: int) -> Floats:
        """λ_j = 2πj/m for the harmonics of the period `periods[season]`."""
        period = self.periods[season]
        return np.array([2 * math.pi * j / period for j in own_harmonics(self.periods, season, self.counts[season])])


@lru_cache(maxsize=1024)
def own_harmonics(periods: tuple[float, ...], season: int, limit: int) -> tuple[int, ...]:
    """The first `limit` harmonics j of `periods[season]` that are not also harmonics of a shorter period.

    The week's 7th harmonic is the day's first:

    >>> own_harmonics((24, 168), season=1, limit=8)
    (1, 2, 3, 4, 5, 6, 8, 9)
    """
    period = periods[season]
    found: list[int] = []
    for j in range(1, int(period / 2) + 1):
        if len(found) == limit:
            break
        cycles_in_shorter = (j * shorter / period for shorter in periods[:season])
        if all(abs(cycles - round(cycles)) > 1e-9 for cycles in cycles_in_shorter):
            found.append(j)
    return tuple(found)
