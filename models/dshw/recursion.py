"""The smoothing equations, for any two nested periods.

A smoother is a `CORE` record and two arrays of seasonal indices, `short` and `long`. Step t of the series uses
`short[t % len(short)]` and `long[t % len(long)]`, so the seasons cannot lose their phase.
"""

import math
from typing import NamedTuple

import numpy as np

from models.arrays import Floats, State, Stored
from models.jit.kernel import borrowing, kernel

CORE = np.dtype(
    [
        ("ready", "?"),
        ("multiplicative", "?"),
        # The gains of level, trend, short season and long season.
        ("alpha", "f8"),
        ("beta", "f8"),
        ("gamma", "f8"),
        ("delta", "f8"),
        # The AR(1) coefficient of the errors.
        ("phi", "f8"),
        ("damping", "f8"),
        ("level", "f8"),
        ("trend", "f8"),
        # The last one-step error, before the AR(1) correction.
        ("error", "f8"),
    ],
    align=True,
)
# A value more than this factor away from its prediction would wreck multiplicative indices.
WIDEST_RATIO = 10.0


class Gains(NamedTuple):
    """The parameters of `CORE` as plain values, which a loop can keep in registers."""

    multiplicative: bool
    alpha: float
    beta: float
    gamma: float
    delta: float
    phi: float
    damping: float


@kernel
def combine(multiplicative: bool, base: float, short: float, long: float) -> float:
    return base * short * long if multiplicative else base + short + long


@kernel
def smooth(
    gains: Gains, level: float, trend: float, error: float, short: float, long: float, value: float
) -> tuple[float, float, float, float, float]:
    """Take in one value, which may be missing. Return the level, trend, error and its two indices, as revised."""
    trend *= gains.damping
    base = level + trend
    if not math.isfinite(value):
        return base, trend, gains.phi * error, short, long
    error = value - combine(gains.multiplicative, base, short, long)
    # The equations in error-correction form: what the new level leaves unexplained goes to the seasons.
    if gains.multiplicative:
        adjusted = value / (short * long)
        level = base + gains.alpha * (adjusted - base)
        rest = adjusted / level - 1
        short, long = short * (1 + gains.gamma * rest), long * (1 + gains.delta * rest)
    else:
        level = base + gains.alpha * error
        rest = (1 - gains.alpha) * error
        short, long = short + gains.gamma * rest, long + gains.delta * rest
    return level, trend + gains.beta * (level - base), error, short, long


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
def observe(core: State, short: Floats, long: Floats, step: int, value: float) -> None:
    """Take in the value of one step. One that the multiplicative form cannot take turns the smoother additive."""
    if not core.ready:
        return
    i, j = step % len(short), step % len(long)
    if core.multiplicative:
        expected = (core.level + core.damping * core.trend) * short[i] * long[j]
        if expected <= 0 or value < expected / WIDEST_RATIO or value > expected * WIDEST_RATIO:
            _make_additive(core, short, long)
    gains = Gains(core.multiplicative, core.alpha, core.beta, core.gamma, core.delta, core.phi, core.damping)
    core.level, core.trend, core.error, short[i], long[j] = smooth(
        gains, core.level, core.trend, core.error, short[i], long[j], value
    )


@borrowing
@kernel
def project(core: State, short: Floats, long: Floats, step: int, out: Floats) -> None:
    """Fill `out` with the forecasts from `step` on, or with NaN before the first fit."""
    i, j = step % len(short), step % len(long)
    base, trend, error = core.level if core.ready else np.nan, core.trend, core.error
    multiplicative, damping, phi = core.multiplicative, core.damping, core.phi
    for k in range(len(out)):
        trend *= damping
        base += trend
        error *= phi
        out[k] = combine(multiplicative, base, short[i], long[j]) + error
        i = i + 1 if i + 1 < len(short) else 0
        j = j + 1 if j + 1 < len(long) else 0


@borrowing
@kernel
def take(cores: Stored, short: Floats, long: Floats, step: int, value: float) -> None:
    observe(cores[0], short, long, step, value)


@borrowing
@kernel
def run(cores: Stored, short: Floats, long: Floats, first_step: int, values: Floats) -> None:
    for t in range(len(values)):
        observe(cores[0], short, long, first_step + t, values[t])


@borrowing
@kernel
def forecast(cores: Stored, short: Floats, long: Floats, step: int, out: Floats) -> None:
    project(cores[0], short, long, step, out)
