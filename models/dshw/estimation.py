"""Seed states and smoothing parameters from a window of values."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats, Stored, new_state
from models.dshw.recursion import CORE, Gains, combine, smooth
from models.jit.kernel import kernel, vector_kernel
from models.numerics.bfgs import minimise

PARAMETERS = ("alpha", "beta", "gamma", "delta", "phi")
# Where a cold fit starts, and what is used until there are values to score.
DEFAULTS = (0.05, 0.0, 0.15, 0.15, 0.8)
BOUNDS = ((0.0, 1.0), (0.0, 0.5), (0.0, 1.0), (0.0, 1.0), (0.0, 0.995))
# The search is over the square roots of the gains, which spreads out the small values that matter.
LEAST_ROOTS, GREATEST_ROOTS = np.full(len(BOUNDS), 0.003), np.sqrt([high for _, high in BOUNDS])
DIFFERENCE_STEP = 1e-4
MOST_EVALUATIONS = 40
# A relative change in the errors too small to matter.
TOLERANCE = 2e-5


@dataclass(frozen=True)
class Method:
    """What to fit, and to which errors."""

    # "auto" takes the form that fits better. Values near or below zero always make it additive.
    form: Literal["auto", "additive", "multiplicative"] = "auto"
    autoregressive: bool = True
    # Each step multiplies the trend by this.
    damping: float = 0.9
    # The fit minimises the geometric mean of the errors this many steps ahead. A whole number of days would hide
    # a level that chases the daily curve, so the longer one is not.
    horizons: tuple[int, ...] = (1, 30)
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


@vector_kernel
def _total_error(
    gains: Gains,
    horizon: int,
    path: tuple[Floats, Floats, Floats],
    indices: tuple[Floats, Floats],
    targets: Floats,
    squared: bool,
) -> float:
    """Add up the errors at one horizon. Entry t of every array belongs to the same forecast."""
    (levels, trends, errors), (short, long) = path, indices
    reach, fade, total = 0.0, 1.0, 0.0
    for _ in range(horizon):
        reach, fade = gains.damping * (1 + reach), gains.phi * fade
    for t in range(len(targets)):
        predicted = combine(gains.multiplicative, levels[t] + reach * trends[t], short[t], long[t]) + fade * errors[t]
        miss = 0.0 if math.isnan(targets[t]) else abs(targets[t] - predicted)
        total += miss * miss if squared else miss
    return total


@kernel
def _loss(
    start: Seed, roots: Floats, values: Floats, first_step: int, skip: int, horizons: NDArray[np.int64], squared: bool
) -> float:
    """The mean over horizons of the log of the total error. Forecasts issued in the first `skip` steps do not count."""
    core, count = start.core[0], len(values)
    alpha, beta, gamma, delta, phi = roots[0] ** 2, roots[1] ** 2, roots[2] ** 2, roots[3] ** 2, roots[4] ** 2
    gains = Gains(core.multiplicative, alpha, beta, gamma, delta, phi, core.damping)
    # The whole path is kept: entry t is what holds before step t, and step t writes its indices a period ahead.
    levels, trends, errors = np.empty(count), np.empty(count), np.empty(count)
    short_period, long_period = len(start.short), len(start.long)
    short, long = np.empty(count + short_period), np.empty(count + long_period)
    for t in range(short_period):
        short[t] = start.short[(first_step + t) % short_period]
    for t in range(long_period):
        long[t] = start.long[(first_step + t) % long_period]
    level, trend, error = core.level, 0.0, 0.0
    for t in range(count):
        levels[t], trends[t], errors[t] = level, trend, error
        level, trend, error, short[t + short_period], long[t + long_period] = smooth(
            gains, level, trend, error, short[t], long[t], values[t]
        )
    loss = 0.0
    for horizon in horizons:
        ahead = skip + horizon - 1
        indices = short[skip + (horizon - 1) % short_period :], long[skip + (horizon - 1) % long_period :]
        total = _total_error(
            gains, horizon, (levels[skip:], trends[skip:], errors[skip:]), indices, values[ahead:], squared
        )
        # A diverging recursion gets a high but finite loss, which the search can back away from.
        loss += math.log(total + 1e-9 if total < 1e30 else 1e30)
    return loss / len(horizons)


@kernel
def _loss_and_slope(
    core: Stored,
    short: Floats,
    long: Floats,
    roots: Floats,
    free: NDArray[np.int64],
    values: Floats,
    first_step: int,
    skip: int,
    horizons: NDArray[np.int64],
    squared: bool,
) -> tuple[float, Floats]:
    """The loss, and its slope in the `free` roots. A `Seed` comes as its fields, which are quicker to hand over."""
    start, slope = Seed(core, short, long), np.empty(len(free))
    loss = _loss(start, roots, values, first_step, skip, horizons, squared)
    for k in range(len(free)):
        nearby = roots.copy()
        nearby[free[k]] += DIFFERENCE_STEP
        slope[k] = (_loss(start, nearby, values, first_step, skip, horizons, squared) - loss) / DIFFERENCE_STEP
    return loss, slope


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
        return self._at(np.sqrt(parameters), self._free[:0])[0]

    def _at(self, roots: Floats, free: NDArray[np.int64]) -> tuple[float, Floats]:
        core, short, long = self._start
        return _loss_and_slope(core, short, long, roots, free, *self._data)

    def minimise(self, parameters: Floats) -> Floats:
        """Search from `parameters`, and return better ones."""
        roots = np.sqrt(parameters)

        def loss_and_slope(point: Floats) -> tuple[float, Floats]:
            roots[self._free] = point
            return self._at(roots, self._free)

        # The slope in a root vanishes at zero, so a gain that starts there could never leave.
        begin = np.maximum(roots[self._free], 0.05)
        bounds = LEAST_ROOTS[self._free], GREATEST_ROOTS[self._free]
        roots[self._free] = minimise(loss_and_slope, begin, bounds, 0.2, TOLERANCE, MOST_EVALUATIONS)
        return roots**2


def free_parameters(periods: tuple[int, int], method: Method) -> NDArray[np.bool_]:
    """Which of `PARAMETERS` are estimated. The others are zero."""
    return np.array([True, True, periods[0] > 1, True, method.autoregressive])
