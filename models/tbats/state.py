"""What a TBATS fit consists of: its structure, its parameters, and the record that holds them with the states."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from models.arrays import Floats, Stored

MAX_PERIODS = 3
MAX_HARMONICS = 72
MAX_ORDER = 5

# The vector that the optimiser moves. GAMMA1 and GAMMA2 start one entry for each period, and AR and MA start the
# partial autocorrelations. `gains` says how these become the coefficients of the equations.
POWER, ALPHA, BETA, PHI, GAMMA1 = range(5)
GAMMA2 = GAMMA1 + MAX_PERIODS
AR = GAMMA2 + MAX_PERIODS
MA = AR + MAX_ORDER
PARAMETERS = MA + MAX_ORDER

LAYOUT = np.dtype(
    [
        # What changes with each reading comes first: the equations' states.
        *((name, "f8", MAX_HARMONICS) for name in ("season", "season_star")),
        *((name, "f8", MAX_ORDER) for name in ("past_d", "past_e")),
        *((name, "f8") for name in ("level", "slope", "long_slope")),
        # The range of the loads since the window began, the step to be read next, and the missing steps before it.
        ("lowest", "f8"),
        ("highest", "f8"),
        ("time", "i8"),
        ("gap", "i8"),
        # The length of the latest unbroken run of readings, and the standard deviation of e in the window.
        ("streak", "i8"),
        ("sigma", "f8"),
        # The equations' coefficients.
        *((name, "f8", MAX_HARMONICS) for name in ("cos", "sin", "gamma1", "gamma2")),
        *((name, "f8", MAX_ORDER) for name in ("ar", "ma")),
        *((name, "f8") for name in ("alpha", "beta", "phi")),
        ("harmonics", "i8"),
        # The transform.
        *((name, "f8") for name in ("power", "centre", "scale", "floor", "ceiling", "z_floor", "z_ceiling")),
        # Where the next fit starts from.
        ("parameters", "f8", PARAMETERS),
        ("periods", "f8", MAX_PERIODS),
        ("counts", "i8", MAX_PERIODS),
        ("p", "i8"),
        ("q", "i8"),
        # The step of the last selection, its number of readings, and its one-step error in the units of the loads.
        ("selected_at", "i8"),
        ("selected_on", "i8"),
        ("selected_error", "f8"),
        ("aic", "f8"),
        *((name, "?") for name in ("box_cox", "trend", "shared_gains", "fitted")),
    ],
    align=True,
)


@dataclass(frozen=True)
class Structure:
    """The choices that AIC makes. `counts` is the number of harmonics of each period, and (p, q) the ARMA order."""

    periods: tuple[float, ...]
    counts: tuple[int, ...]
    box_cox: bool = False
    trend: bool = False
    p: int = 0
    q: int = 0
    shared_gains: bool = False

    @classmethod
    def read(cls, stored: Stored) -> "Structure":
        state = stored[0]
        used = np.count_nonzero(state["periods"])
        choices = (state[name].item() for name in ("box_cox", "trend", "p", "q", "shared_gains"))
        return cls(tuple(state["periods"][:used].tolist()), tuple(state["counts"][:used].tolist()), *choices)

    def write(self, stored: Stored) -> None:
        unused = (0,) * (MAX_PERIODS - len(self.periods))
        stored["periods"], stored["counts"] = self.periods + unused, self.counts + unused
        for name in ("box_cox", "trend", "p", "q", "shared_gains"):
            stored[name] = getattr(self, name)

    def angles(self, season: int) -> Floats:
        """λ_j = 2πj/m for the harmonics of one period."""
        period = self.periods[season]
        return np.array([2 * math.pi * j / period for j in own_harmonics(self.periods, season, self.counts[season])])


@lru_cache(maxsize=1024)
def own_harmonics(periods: tuple[float, ...], season: int, limit: int) -> tuple[int, ...]:
    """The first `limit` harmonics j of a period, less those that repeat a shorter period's: the week's 7th, 14th…"""
    period = periods[season]
    found: list[int] = []
    for j in range(1, int(period / 2) + 1):
        if len(found) == limit:
            break
        if all(abs(math.remainder(j * shorter / period, 1)) > 1e-9 for shorter in periods[:season]):
            found.append(j)
    return tuple(found)
