"""The smoothing equations of `DSHW`, for any two nested periods.

A smoother's state is a `CORE` record and two arrays of seasonal indices: `short`, which is S in the equations, and
`long`, which is D. Step t of the series uses `short[t % len(short)]` and `long[t % len(long)]`, so the seasons cannot
lose their phase.
"""

import math
from typing import NamedTuple

import numpy as np

from models.arrays import Floats, State, Stored
from models.jit.kernel import borrowing, kernel

# All of a smoother's state but its seasonal indices.
CORE = np.dtype(
    [
        # Whether there has been a fit.
        ("ready", "?"),
        ("multiplicative", "?"),
        # The smoothing parameters of the level, the trend, the short season and the long season.
        ("alpha", "f8"),
        ("beta", "f8"),
        ("gamma", "f8"),
        ("delta", "f8"),
        # The AR(1) coefficient of the errors.
        ("phi", "f8"),
        # ρ, by which each step multiplies the trend.
        ("damping", "f8"),
        ("level", "f8"),
        ("trend", "f8"),
        # The last one-step error, before the AR(1) correction.
        ("error", "f8"),
    ],
    align=True,
)
# A value more than this factor away from its prediction would wreck multiplicative indices.
MAX_RATIO = 10.0


class SmoothingParameters(NamedTuple):
    """The parameters in `CORE` as plain values, which a loop can keep in registers."""

    multiplicative: bool
    alpha: float
    beta: float
    gamma: float
    delta: float
    phi: float
    damping: float


@kernel
def with_seasons(multiplicative: bool, level: float, short: float, long: float) -> float:
    """A level with its two seasonal indices applied."""
    return level * short * long if multiplicative else level + short + long


@kernel
def smooth(
    parameters: SmoothingParameters, level: float, trend: float, error: float, short: float, long: float, value: float
) -> tuple[float, float, float, float, float]:
    """One step of the equations. Return the level, the trend, the error and the step's two indices, as revised.

    They are in error-correction form: each state moves by its parameter's share of what is still unexplained.
    A missing value moves the states along their own forecast.
    """
    trend *= parameters.damping
    predicted_level = level + trend
    if not math.isfinite(value):
        return predicted_level, trend, parameters.phi * error, short, long

    error = value - with_seasons(parameters.multiplicative, predicted_level, short, long)
    if parameters.multiplicative:
        deseasonalised = value / (short * long)
        level = predicted_level + parameters.alpha * (deseasonalised - predicted_level)
        unexplained = deseasonalised / level - 1
        short *= 1 + parameters.gamma * unexplained
        long *= 1 + parameters.delta * unexplained
    else:
        level = predicted_level + parameters.alpha * error
        unexplained = (1 - parameters.alpha) * error
        short += parameters.gamma * unexplained
        long += parameters.delta * unexplained
    trend += parameters.beta * (level - predicted_level)
    return level, trend, error, short, long


@borrowing
@kernel
def observe(core: State, short: Floats, long: Floats, step: int, value: float) -> None:
    """Take in the value of one step. One that the multiplicative form cannot take turns the smoother additive."""
    if not core.ready:
        return
    in_short = step % len(short)
    in_long = step % len(long)
    if core.multiplicative:
        predicted = (core.level + core.damping * core.trend) * short[in_short] * long[in_long]
        if predicted <= 0 or value < predicted / MAX_RATIO or value > predicted * MAX_RATIO:
            _make_additive(core, short, long)
    parameters = SmoothingParameters(
        core.multiplicative, core.alpha, core.beta, core.gamma, core.delta, core.phi, core.damping
    )
    core.level, core.trend, core.error, short[in_short], long[in_long] = smooth(
        parameters, core.level, core.trend, core.error, short[in_short], long[in_long], value
    )


@kernel
def _make_additive(core: State, short: Floats, long: Floats) -> None:
    """Change form, keeping the seasonal curve at the present level."""
    for j in range(len(long)):
        long[j] = core.level * short[j % len(short)] * (long[j] - 1)
    for i in range(len(short)):
        short[i] = core.level * (short[i] - 1)
    core.multiplicative = False


@borrowing
@kernel
def project(core: State, short: Floats, long: Floats, step: int, out: Floats) -> None:
    """Fill `out` with the forecasts from `step` on, or with NaN before the first fit."""
    in_short = step % len(short)
    in_long = step % len(long)
    level = core.level if core.ready else np.nan
    trend, error = core.trend, core.error
    multiplicative, damping, phi = core.multiplicative, core.damping, core.phi
    for lead in range(len(out)):
        trend *= damping
        level += trend
        error *= phi
        out[lead] = with_seasons(multiplicative, level, short[in_short], long[in_long]) + error
        in_short = in_short + 1 if in_short + 1 < len(short) else 0
        in_long = in_long + 1 if in_long + 1 < len(long) else 0


# For calls from Python, which hands the `CORE` record over as an array of one.


@borrowing
@kernel
def observe_one(stored: Stored, short: Floats, long: Floats, step: int, value: float) -> None:
    observe(stored[0], short, long, step, value)


@borrowing
@kernel
def observe_all(stored: Stored, short: Floats, long: Floats, first_step: int, values: Floats) -> None:
    for t in range(len(values)):
        observe(stored[0], short, long, first_step + t, values[t])


@borrowing
@kernel
def forecast(stored: Stored, short: Floats, long: Floats, step: int, out: Floats) -> None:
    project(stored[0], short, long, step, out)
