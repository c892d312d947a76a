"""Seed states and smoothing parameters from a window of values."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import fmin_l_bfgs_b

from models.dshw.recursion import CORE, combine, smooth
from models.kernel import Floats, Stored, kernel, new_state

PARAMETERS = ("alpha", "beta", "gamma", "delta", "phi")
# Where a cold fit starts, and what is used until there are values to score.
DEFAULTS = (0.05, 0.0, 0.15, 0.15, 0.8)
BOUNDS = ((0.0, 1.0), (0.0, 0.5), (0.0, 1.0), (0.0, 1.0), (0.0, 0.995))
# The search is over the square roots of the gains, which spreads out the small values that matter.
ROOT_BOUNDS = tuple((0.003, math.sqrt(high)) for _, high in BOUNDS)
DIFFERENCE_STEP = 1e-4
MOST_EVALUATIONS = 40


@dataclass(frozen=True)
class Method:
    """What to fit, and to which errors."""

    # "auto" takes the form that fits better. Values near or below zero always make it additive.
    form: Literal["auto", "additive", "multiplicative"] = "auto"
    autoregressive: bool = True
    # Each step multiplies the trend by this.
    damping: float = 0.9
    # The fit minimises the geometric mean of the errors this many steps ahead.
    horizons: tuple[int, ...] = (1, 24)
    loss: Literal["absolute", "squared"] = "absolute"

    def __post_init__(self) -> None:
        if self.form not in ("auto", "additive", "multiplicative"):
            raise ValueError(f"form must be auto, additive or multiplicative, not {self.form!r}")
        if self.loss not in ("absolute", "squared"):
            raise ValueError(f"loss must be absolute or squared, not {self.loss!r}")
        if not self.horizons or min(self.horizons) < 1:
            raise ValueError("horizons must be one or more positive numbers of steps")
        if not 0 <= self.damping <= 1:
            raise ValueError("damping must be from 0 to 1")

    @classmethod
    def published(cls, form: Literal["additive", "multiplicative"] = "additive") -> "Method":
        """Shin and Yoon's additive equations, or Taylor's multiplicative ones with his AR(1) correction."""
        return cls(form, autoregressive=form == "multiplicative", damping=1.0, horizons=(1,), loss="squared")


class Seed(NamedTuple):
    """A smoother before the first value of a window."""

    core: Stored
    short: Floats
    long: Floats


def _means(groups: NDArray[np.intp], values: Floats, size: int, prior: float = 1e-12) -> Floats:
    """The mean of each group, pulled toward zero as by `prior` more values."""
    return np.bincount(groups, values, size) / (np.bincount(groups, minlength=size) + prior)


def seed(values: Floats, first_step: int, periods: tuple[int, int], multiplicative: bool, damping: float) -> Seed:
    """Split values, the first of them present, into a level for each long cycle and the two seasons."""
    at = np.flatnonzero(np.isfinite(values))
    known = np.log(values[at]) if multiplicative else values[at]
    cycle, in_short, in_long = at // periods[1], (first_step + at) % periods[0], (first_step + at) % periods[1]
    seasonal = np.zeros(len(at))
    # Gaps bias the mean of a cycle, so a second round takes it net of the seasons.
    for _ in range(2):
        levels = _means(cycle, known - seasonal, cycle[-1] + 1)
        swing = known - levels[cycle]
        short = _means(in_short, swing, periods[0])
        long = _means(in_long, swing - short[in_short], periods[1], prior=0.25)
        seasonal = short[in_short] + long[in_long]
    core = new_state(CORE)
    core["ready"], core["multiplicative"], core["damping"] = True, multiplicative, damping
    core["level"] = math.exp(levels[0]) if multiplicative else levels[0]
    return Seed(core, np.exp(short), np.exp(long)) if multiplicative else Seed(core, short, long)


@kernel
def _loss(
    start: Seed, roots: Floats, values: Floats, first_step: int, skip: int, horizons: NDArray[np.int64], squared: bool
) -> float:
    """The mean over horizons of the log of the total error. Forecasts issued in the first `skip` steps do not count."""
    cores, short, long = start.core.copy(), start.short.copy(), start.long.copy()
    core = cores[0]
    core.alpha, core.beta, core.gamma = roots[0] ** 2, roots[1] ** 2, roots[2] ** 2
    core.delta, core.phi = roots[3] ** 2, roots[4] ** 2
    totals, reach, fade = np.empty(len(horizons)), np.empty(len(horizons)), np.empty(len(horizons))
    for h in range(len(horizons)):
        totals[h], reach[h], fade[h] = 1e-9, 0.0, 1.0
        for _ in range(horizons[h]):
            reach[h] = core.damping * (1 + reach[h])
            fade[h] *= core.phi
    i, j = first_step % len(short), first_step % len(long)
    for t in range(len(values)):
        for h in range(len(horizons) if t >= skip else 0):
            ahead = horizons[h] - 1
            if t + ahead < len(values) and math.isfinite(values[t + ahead]):
                i_ahead, j_ahead = i + ahead, j + ahead
                while i_ahead >= len(short):
                    i_ahead -= len(short)
                while j_ahead >= len(long):
                    j_ahead -= len(long)
                predicted = combine(core, core.level + reach[h] * core.trend, short[i_ahead], long[j_ahead])
                error = values[t + ahead] - predicted - fade[h] * core.error
                totals[h] += error * error if squared else abs(error)
        short[i], long[j] = smooth(core, short[i], long[j], values[t])
        i = i + 1 if i + 1 < len(short) else 0
        j = j + 1 if j + 1 < len(long) else 0
    loss = 0.0
    for h in range(len(horizons)):
        # A diverging recursion gets a high but finite loss, which the line search can back away from.
        loss += math.log(totals[h] if totals[h] < 1e30 else 1e30)
    return loss / len(horizons)


class Objective:
    """The loss of one form on a window: seeded on its first `skip` values, and scored on the rest."""

    def __init__(
        self, values: Floats, first_step: int, skip: int, periods: tuple[int, int], multiplicative: bool, method: Method
    ) -> None:
        self.multiplicative = multiplicative
        unitless = values / (np.nanmean(np.abs(values)) or 1.0)
        self._start = seed(unitless[:skip], first_step, periods, multiplicative, method.damping)
        self._data = (unitless, first_step, skip, np.array(method.horizons, np.int64), method.loss == "squared")
        self._free = np.flatnonzero(free_parameters(periods, method))

    def __call__(self, parameters: Floats) -> float:
        return _loss(self._start, np.sqrt(parameters), *self._data)

    def minimise(self, parameters: Floats) -> Floats:
        """Search from `parameters`, and return better ones."""
        roots = np.sqrt(parameters)

        def loss_and_slope(point: Floats) -> tuple[float, Floats]:
            roots[self._free] = point
            loss, slope = _loss(self._start, roots, *self._data), np.empty(len(point))
            for k, index in enumerate(self._free):
                roots[index] += DIFFERENCE_STEP
                slope[k] = (_loss(self._start, roots, *self._data) - loss) / DIFFERENCE_STEP
                roots[index] = point[k]
            return loss, slope

        # The slope in a root vanishes at zero, so a gain that starts there could never leave.
        begin = np.maximum(roots[self._free], 0.05)
        bounds = [ROOT_BOUNDS[index] for index in self._free]
        best = fmin_l_bfgs_b(loss_and_slope, begin, bounds=bounds, factr=2e10, maxfun=MOST_EVALUATIONS)[0]
        roots[self._free] = best
        return roots**2


def free_parameters(periods: tuple[int, int], method: Method) -> NDArray[np.bool_]:
    """Which of `PARAMETERS` are estimated. The others are zero."""
    return np.array([True, True, periods[0] > 1, True, method.autoregressive])
