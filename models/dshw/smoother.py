"""Fitting, filtering and forecasting a plain array with two nested periods."""

import numpy as np

from models.arrays import Floats, Stored, new_state
from models.dshw import recursion
from models.dshw.estimation import DEFAULTS, PARAMETERS, Method, Objective, free_parameters, seed

# The multiplicative form needs every value to be above this share of the mean.
LEAST_SHARE = 0.1
# Parameters are estimated once this many values follow those that seed the state.
FEWEST_SCORED = 48


def smoother_layout(short: int, long: int) -> np.dtype[np.void]:
    """The state of a smoother. For a single season, `short` is 1."""
    if not 1 <= short < long or long % short:
        raise ValueError(f"the period {long} must be a multiple of the shorter period {short}")
    return np.dtype([("core", recursion.CORE), ("short", "f8", (short,)), ("long", "f8", (long,))], align=True)


class Smoother:
    """A view of a state of `smoother_layout`, which may be a field of a larger record.

    Steps are numbered by the caller, from any fixed origin. Missing values are NaN.

    >>> weeks = np.tile([5.0, 5, 5, 5, 5, 3, 2], 20)
    >>> smoother = Smoother.new(1, 7)
    >>> smoother.fit(weeks, first_step=0, method=Method(horizons=(1,)))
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
        recursion.take(self.core, self.short, self.long, step, float(value))

    def filter(self, values: Floats, first_step: int) -> None:
        """Take in the values that follow the last one taken."""
        recursion.run(self.core, self.short, self.long, first_step, np.ascontiguousarray(values, np.float64))

    def forecast(self, step: int, steps: int) -> Floats:
        """The forecasts from `step`, the first that has not been taken in. They are NaN before the first fit."""
        out = np.empty(steps)
        recursion.forecast(self.core, self.short, self.long, step, out)
        return out

    def fit(self, values: Floats, first_step: int, method: Method) -> bool:
        """Estimate the parameters, starting from the present ones, and rebuild the state up to the last value.

        With less than one and a half cycles of the shortest season, change nothing and return False.
        """
        short, long = self.periods
        present = np.flatnonzero(np.isfinite(values))
        if len(present) < 1.5 * (short if short > 1 else long):
            return False
        values, first_step = np.array(values[present[0] :], np.float64), first_step + int(present[0])
        values[np.isinf(values)] = np.nan

        forms = [False]
        if method.form != "additive" and np.nanmin(values) > LEAST_SHARE * abs(np.nanmean(values)):
            forms = [True] if method.form == "multiplicative" else [True, False]
        multiplicative = forms[0]
        parameters = self.parameters if self.core["ready"][0] else np.array(DEFAULTS)
        parameters *= free_parameters(self.periods, method)
        # Scoring the values that made the seed would reward seasons that never adapt.
        skip = 2 * long if len(values) >= 4 * long else long
        if np.isfinite(values[skip + max(method.horizons) - 1 :]).sum() >= FEWEST_SCORED:
            objectives = [Objective(values, first_step, skip, self.periods, form, method) for form in forms]
            objective = min(objectives, key=lambda candidate: candidate(parameters))
            multiplicative, parameters = objective.multiplicative, objective.minimise(parameters)

        self.core[:], self.short[:], self.long[:] = seed(
            values, first_step, self.periods, multiplicative, method.damping
        )
        self.parameters = parameters
        self.filter(values, first_step)
        return True
