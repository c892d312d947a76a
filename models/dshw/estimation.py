"""The seed states and the smoothing parameters, estimated from a window of values.

The seed is a decomposition into means. The parameters minimise the errors of the forecasts that the smoother would
have issued through the window.
"""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats, Stored, new_state
from models.dshw.recursion import CORE, SmoothingParameters, smooth, with_seasons
from models.jit.kernel import kernel, vector_kernel
from models.numerics.bfgs import minimise

# The fields of `CORE` that are estimated. An array of parameters has this order.
PARAMETERS = ("alpha", "beta", "gamma", "delta", "phi")
# Where a first fit starts, and what is used until there are values to score.
TYPICAL_PARAMETERS = (0.05, 0.0, 0.15, 0.15, 0.8)
MAX_PARAMETERS = (1.0, 0.5, 1.0, 1.0, 0.995)

# The search is over the square roots of the parameters, which spreads out the small values that matter.
MIN_ROOTS = np.full(len(PARAMETERS), 0.003)
MAX_ROOTS = np.sqrt(MAX_PARAMETERS)
# The gradient in a root vanishes at zero, so a parameter that started there could never leave.
MIN_STARTING_ROOT = 0.05
FIRST_STEP = 0.2
DIFFERENCE_STEP = 1e-4
MAX_EVALUATIONS = 40
# A relative change in the errors too small to matter.
TOLERANCE = 2e-5
# The total error is kept within these, in mean values. A perfect fit then has a finite loss, and so has a diverging
# recursion, which the search can back away from.
MIN_TOTAL_ERROR = 1e-9
MAX_TOTAL_ERROR = 1e30

# The seed of a long index rests on few values, so it is pulled toward no effect as by this many more.
LONG_INDEX_PRIOR = 0.25
# Gaps bias the mean of a cycle, so a second round of the decomposition takes it net of the seasons.
SEED_ROUNDS = 2


@dataclass(frozen=True)
class SmoothingMethod:
    """Which form of the smoothing equations to fit, and which of their errors to minimise."""

    # "auto" takes the form that fits better. Values near or below zero always make it additive.
    form: Literal["auto", "additive", "multiplicative"] = "auto"
    # Whether forecasts are corrected by an AR(1) model of the errors. Otherwise φ is zero.
    autoregressive: bool = True
    # ρ, by which each step multiplies the trend.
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
    def published(cls, form: Literal["additive", "multiplicative"] = "additive") -> "SmoothingMethod":
        """Shin and Yoon's additive equations, or Taylor's multiplicative ones with his AR(1) correction."""
        return cls(form, autoregressive=form == "multiplicative", damping=1.0, horizons=(1,), loss="squared")


class Seed(NamedTuple):
    """A smoother's state before the first value of a window."""

    core: Stored
    short: Floats
    long: Floats


def seed(values: Floats, first_step: int, periods: tuple[int, int], multiplicative: bool, damping: float) -> Seed:
    """Split the values into a level for each long cycle and the two seasons. The first value must be present.

    The seed has those seasons, the first cycle's level, and no trend. The multiplicative form splits the logarithms.
    """
    short_period, long_period = periods
    present = np.flatnonzero(np.isfinite(values))
    known = np.log(values[present]) if multiplicative else values[present]
    cycle = present // long_period
    in_short = (first_step + present) % short_period
    in_long = (first_step + present) % long_period

    seasonal = np.zeros(len(present))
    for _ in range(SEED_ROUNDS):
        levels = _group_means(cycle, known - seasonal, cycle[-1] + 1)
        deviations = known - levels[cycle]
        short = _group_means(in_short, deviations, short_period)
        long = _group_means(in_long, deviations - short[in_short], long_period, LONG_INDEX_PRIOR)
        seasonal = short[in_short] + long[in_long]

    core = new_state(CORE)
    core["ready"] = True
    core["multiplicative"] = multiplicative
    core["damping"] = damping
    core["level"] = math.exp(levels[0]) if multiplicative else levels[0]
    return Seed(core, np.exp(short), np.exp(long)) if multiplicative else Seed(core, short, long)


def _group_means(groups: NDArray[np.intp], values: Floats, group_count: int, prior: float = 1e-12) -> Floats:
    """The mean of each group, pulled toward zero as by `prior` more values. That of an empty group is zero."""
    return np.bincount(groups, values, group_count) / (np.bincount(groups, minlength=group_count) + prior)


def is_estimated(periods: tuple[int, int], method: SmoothingMethod) -> NDArray[np.bool_]:
    """Which of `PARAMETERS` are estimated. The others are zero: γ with a single season, and φ without AR(1) errors."""
    return np.array([True, True, periods[0] > 1, True, method.autoregressive])


class SmoothingLoss:
    """The loss of one form on a window, as a function of the parameters.

    The first `seed_steps` values give the seed. The loss is the mean, over the method's horizons, of the log of the
    total error of the forecasts issued after them.
    """

    def __init__(
        self,
        values: Floats,
        first_step: int,
        seed_steps: int,
        periods: tuple[int, int],
        multiplicative: bool,
        method: SmoothingMethod,
    ) -> None:
        self.multiplicative = multiplicative
        self._values = values / (np.nanmean(np.abs(values)) or 1.0)
        self._first_step = first_step
        self._seed_steps = seed_steps
        self._seed = seed(self._values[:seed_steps], first_step, periods, multiplicative, method.damping)
        self._horizons = np.array(method.horizons, np.int64)
        self._squared = method.loss == "squared"
        self._estimated = np.flatnonzero(is_estimated(periods, method))

    def __call__(self, parameters: Floats) -> float:
        loss, _ = self._evaluate(np.sqrt(parameters), varied=np.empty(0, np.int64))
        return loss

    def minimise(self, parameters: Floats) -> Floats:
        """Search from `parameters`, and return better ones."""
        roots = np.sqrt(parameters)
        estimated = self._estimated

        def loss_and_gradient(point: Floats) -> tuple[float, Floats]:
            roots[estimated] = point
            return self._evaluate(roots, estimated)

        start = np.maximum(roots[estimated], MIN_STARTING_ROOT)
        bounds = MIN_ROOTS[estimated], MAX_ROOTS[estimated]
        roots[estimated] = minimise(loss_and_gradient, start, bounds, FIRST_STEP, TOLERANCE, MAX_EVALUATIONS)
        return roots**2

    def _evaluate(self, roots: Floats, varied: NDArray[np.int64]) -> tuple[float, Floats]:
        core, short, long = self._seed
        window = self._values, self._first_step, self._seed_steps
        return _loss_and_gradient(core, short, long, roots, varied, *window, self._horizons, self._squared)


@kernel
def _loss_and_gradient(
    core: Stored,
    short: Floats,
    long: Floats,
    roots: Floats,
    varied: NDArray[np.int64],
    values: Floats,
    first_step: int,
    seed_steps: int,
    horizons: NDArray[np.int64],
    squared: bool,
) -> tuple[float, Floats]:
    """The loss, and its forward differences in the `varied` roots.

    The `Seed` comes as its fields, which are quicker to hand over.
    """
    start = Seed(core, short, long)
    loss = _loss(start, roots, values, first_step, seed_steps, horizons, squared)
    gradient = np.empty(len(varied))
    for k in range(len(varied)):
        nudged = roots.copy()
        nudged[varied[k]] += DIFFERENCE_STEP
        nudged_loss = _loss(start, nudged, values, first_step, seed_steps, horizons, squared)
        gradient[k] = (nudged_loss - loss) / DIFFERENCE_STEP
    return loss, gradient


@kernel
def _loss(
    start: Seed,
    roots: Floats,
    values: Floats,
    first_step: int,
    seed_steps: int,
    horizons: NDArray[np.int64],
    squared: bool,
) -> float:
    """Smooth the values once, keeping every state on the way, and then score the forecasts at each horizon."""
    core = start.core[0]
    parameters = SmoothingParameters(
        multiplicative=core.multiplicative,
        alpha=roots[0] ** 2,
        beta=roots[1] ** 2,
        gamma=roots[2] ** 2,
        delta=roots[3] ** 2,
        phi=roots[4] ** 2,
        damping=core.damping,
    )
    count = len(values)
    short_period, long_period = len(start.short), len(start.long)

    # Entry t of each array is what holds before step t. Step t writes its revised indices a period ahead.
    levels, trends, errors = np.empty(count), np.empty(count), np.empty(count)
    short = np.empty(count + short_period)
    long = np.empty(count + long_period)
    for t in range(short_period):
        short[t] = start.short[(first_step + t) % short_period]
    for t in range(long_period):
        long[t] = start.long[(first_step + t) % long_period]
    level, trend, error = core.level, 0.0, 0.0
    for t in range(count):
        levels[t], trends[t], errors[t] = level, trend, error
        level, trend, error, short[t + short_period], long[t + long_period] = smooth(
            parameters, level, trend, error, short[t], long[t], values[t]
        )

    states = levels[seed_steps:], trends[seed_steps:], errors[seed_steps:]
    loss = 0.0
    for horizon in horizons:
        # A forecast uses the latest indices for its target, which are less than a period ahead of its issue.
        indices = short[seed_steps + (horizon - 1) % short_period :], long[seed_steps + (horizon - 1) % long_period :]
        targets = values[seed_steps + horizon - 1 :]
        total = _total_error(parameters, horizon, states, indices, targets, squared)
        loss += math.log(total + MIN_TOTAL_ERROR if total < MAX_TOTAL_ERROR else MAX_TOTAL_ERROR)
    return loss / len(horizons)


@vector_kernel
def _total_error(
    parameters: SmoothingParameters,
    horizon: int,
    states: tuple[Floats, Floats, Floats],
    indices: tuple[Floats, Floats],
    targets: Floats,
    squared: bool,
) -> float:
    """Add up the absolute or squared errors at one horizon. Entry t of every array belongs to the same forecast."""
    levels, trends, errors = states
    short, long = indices
    # ρ + … + ρʰ, and φʰ.
    trend_weight = 0.0
    error_weight = 1.0
    for _ in range(horizon):
        trend_weight = parameters.damping * (1 + trend_weight)
        error_weight = parameters.phi * error_weight
    total = 0.0
    for t in range(len(targets)):
        level = levels[t] + trend_weight * trends[t]
        forecast = with_seasons(parameters.multiplicative, level, short[t], long[t]) + error_weight * errors[t]
        miss = 0.0 if math.isnan(targets[t]) else abs(targets[t] - forecast)
        total += miss * miss if squared else miss
    return total
