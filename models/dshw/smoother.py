"""Fitting, filtering and forecasting a plain array with two nested periods."""

import numpy as np

from models.arrays import Floats, Stored, new_state
from models.dshw import recursion
from models.dshw.estimation import PARAMETERS, TYPICAL_PARAMETERS, SmoothingLoss, SmoothingMethod, is_estimated, seed

# A fit needs the values to fill this many cycles of the shortest season.
MIN_CYCLES = 1.5
# The multiplicative form needs every value to be above this share of the mean.
MIN_SHARE_OF_MEAN = 0.1
# Parameters are estimated once this many values follow those that seed the state.
MIN_SCORED_VALUES = 48


def smoother_layout(short: int, long: int) -> np.dtype[np.void]:
    """The layout of the state of a smoother with these periods. For a single season, `short` is 1."""
    if not 1 <= short < long or long % short:
        raise ValueError(f"the period {long} must be a multiple of the shorter period {short}")
    return np.dtype([("core", recursion.CORE), ("short", "f8", (short,)), ("long", "f8", (long,))], align=True)


class Smoother:
    """Double seasonal Holt-Winters for any series whose long period is a multiple of its short one.

    It works in place on a state of `smoother_layout`, which may be a field of a larger record.
    Steps are numbered by the caller, from any fixed origin. Missing values are NaN.

    >>> weeks = np.tile([5.0, 5, 5, 5, 5, 3, 2], 20)
    >>> smoother = Smoother.new(1, 7)
    >>> smoother.fit(weeks, first_step=0, method=SmoothingMethod(horizons=(1,)))
    True
    >>> smoother.forecast(step=140, steps=7).round(1)
    array([5., 5., 5., 5., 5., 3., 2.])
    """

    def __init__(self, state: Stored) -> None:
        self.core: Stored = state["core"]
        self.short: Floats = state["short"][0]
        self.long: Floats = state["long"][0]
        self.periods = (len(self.short), len(self.long))

    @classmethod
    def new(cls, short: int, long: int) -> "Smoother":
        """A smoother with these periods and a state of its own."""
        return cls(new_state(smoother_layout(short, long)))

    @property
    def parameters(self) -> Floats:
        """α, β, γ, δ and φ."""
        return np.array([self.core[name][0] for name in PARAMETERS])

    @parameters.setter
    def parameters(self, values: Floats) -> None:
        for name, value in zip(PARAMETERS, values, strict=True):
            self.core[name] = value

    def take(self, value: float, step: int) -> None:
        """Take in the value that follows the last one taken."""
        recursion.observe_one(self.core, self.short, self.long, step, float(value))

    def filter(self, values: Floats, first_step: int) -> None:
        """Take in the values that follow the last one taken."""
        values = np.ascontiguousarray(values, np.float64)
        recursion.observe_all(self.core, self.short, self.long, first_step, values)

    def forecast(self, step: int, steps: int) -> Floats:
        """The forecasts from `step`, the first that has not been taken in. They are NaN before the first fit."""
        out = np.empty(steps)
        recursion.forecast(self.core, self.short, self.long, step, out)
        return out

    def fit(self, values: Floats, first_step: int, method: SmoothingMethod) -> bool:
        """Estimate the parameters, starting from the present ones, and rebuild the state up to the last value.

        With less than one and a half cycles of the shortest season, change nothing and return False.
        """
        short_period, long_period = self.periods
        shortest_season = short_period if short_period > 1 else long_period
        present = np.flatnonzero(np.isfinite(values))
        if len(present) < MIN_CYCLES * shortest_season:
            return False
        first_step += int(present[0])
        values = np.array(values[present[0] :], np.float64)
        values[np.isinf(values)] = np.nan

        multiplicative, parameters = self._estimate(values, first_step, method)
        start = seed(values, first_step, self.periods, multiplicative, method.damping)
        self.core[:], self.short[:], self.long[:] = start
        self.parameters = parameters
        self.filter(values, first_step)
        return True

    def _estimate(self, values: Floats, first_step: int, method: SmoothingMethod) -> tuple[bool, Floats]:
        """Whether the form is to be multiplicative, and its parameters."""
        forms = _possible_forms(values, method)
        parameters = self.parameters if self.core["ready"][0] else np.array(TYPICAL_PARAMETERS)
        parameters *= is_estimated(self.periods, method)

        # Scoring the values that made the seed would reward seasons that never adapt. The seed gets two long cycles
        # if that leaves as many to score, and otherwise one.
        long_period = self.periods[1]
        seed_steps = 2 * long_period if len(values) >= 4 * long_period else long_period
        scored = values[seed_steps + max(method.horizons) - 1 :]
        if np.isfinite(scored).sum() < MIN_SCORED_VALUES:
            return forms[0], parameters

        # The forms are compared at the starting parameters, and only the better one is optimised.
        losses = [SmoothingLoss(values, first_step, seed_steps, self.periods, form, method) for form in forms]
        best = min(losses, key=lambda loss: loss(parameters))
        return best.multiplicative, best.minimise(parameters)


def _possible_forms(values: Floats, method: SmoothingMethod) -> list[bool]:
    """For each form that the method and the values allow, whether it is multiplicative. The preferred one is first."""
    if method.form != "additive" and np.nanmin(values) > MIN_SHARE_OF_MEAN * abs(np.nanmean(values)):
        return [True] if method.form == "multiplicative" else [True, False]
    return [False]
