"""A, B, D and the drift from the residual's periodogram, by Whittle's approximation to the likelihood.

In units of Q, and with L = exp(−iω), the residual less the effect of temperature has the spectrum

    |D(L)|² / |A(L)|²  +  the sum, over the Fourier coefficients, of a random walk's spectrum moved to their frequency

One evaluation of that costs a hundredth of a pass of the filter.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats
from models.jit.kernel import kernel, vector_kernel
from models.kalman.state import HARMONIC, INPUTS, ORDER
from models.numerics.descent import minimise
from models.numerics.partials import from_partials
from models.timeline import HOURS_PER_DAY, HOURS_PER_WEEK

# The drift of the Fourier coefficients is a mixture of three patterns: level, broad shape and fine shape.
_K = np.maximum(HARMONIC, 1.0)
DRIFT_PATTERNS = np.array([HARMONIC == 0, (HARMONIC > 0) / _K**4, (HARMONIC > 0) / _K])
# The parameters are the inverse tanh of the partial autocorrelations of A and of D, then the logs of the three
# drifts over Q. A weak prior holds them near these values while there is little data.
TYPICAL = np.array([1.5, -0.3, 0.0, 0.0, 0.0, -3.0, -3.0, -7.0])
SPREAD = np.array([0.7, 0.5, 0.3, 0.3, 0.3, 1.5, 2.0, 2.0])
BOUNDS = [(-2.5, 2.5)] * (2 * ORDER - 1) + [(-12.0, 3.0)] * len(DRIFT_PATTERNS)
DIFFERENCE_STEP = 1e-6
MOST_EVALUATIONS = 25
# A change in the log posterior too small to matter.
TOLERANCE = 0.01
# The prior precision of B and b₀, as information per unit of noise, in °C².
INPUT_RIDGE = 5.0


class Dynamics(NamedTuple):
    parameters: Floats
    a: Floats
    b: Floats
    b0: Floats
    d: Floats
    # For each Fourier coefficient, over Q.
    drift: Floats


class Grid(NamedTuple):
    """The frequencies at which a window of some length is compared with the model."""

    bins: NDArray[np.intp]
    # L⁰ to L^ORDER, one row for each frequency.
    lags: NDArray[np.complex128]
    # One column for each frequency: cos ω to cos 3ω, |1 − L|², and the spectra of the drift patterns.
    table: Floats


@lru_cache(maxsize=16)
def _grid(hours: int) -> Grid:
    bins = np.arange(1, hours // 2)
    # The day profiles have taken out whatever repeats each day, or each week.
    bins = bins[bins * (HOURS_PER_WEEK if hours >= 3 * HOURS_PER_WEEK else HOURS_PER_DAY) % hours != 0]
    omega = 2 * np.pi * bins / hours
    centres = 2 * np.pi / HOURS_PER_DAY * HARMONIC[:, None]
    walks = (1 / (2 - 2 * np.cos(omega - centres)) + 1 / (2 - 2 * np.cos(omega + centres))) / 2
    # A cosine and a sine share one spectrum. A walk's loose end doubles its periodogram, except for the level's,
    # which is differenced away.
    walks[-1] *= 2
    lags = np.exp(-1j * np.outer(omega, np.arange(ORDER + 1)))
    return Grid(bins, lags, np.vstack([lags.real.T[1:], 2 - 2 * np.cos(omega), DRIFT_PATTERNS @ walks]).copy())


@kernel
def _polynomial(parameters: Floats) -> Floats:
    """1, c₁, … c_ORDER, with all roots outside the unit circle."""
    c, partials = np.zeros(ORDER + 1), np.empty(len(parameters))
    for k in range(len(parameters)):
        partials[k] = -math.tanh(parameters[k])
    c[0] = 1.0
    from_partials(partials, -1.0, c[1:])
    return c


@kernel
def _gain_terms(c: Floats) -> tuple[float, float, float, float]:
    """|c(L)|² as the coefficients of 1, cos ω, cos 2ω and cos 3ω."""
    constant = c[0] * c[0] + c[1] * c[1] + c[2] * c[2] + c[3] * c[3]
    return constant, 2 * (c[0] * c[1] + c[1] * c[2] + c[2] * c[3]), 2 * (c[0] * c[2] + c[1] * c[3]), 2 * c[0] * c[3]


@kernel
def _spectrum(parameters: Floats, table: Floats, out: Floats) -> None:
    """The spectrum of the differenced noise, over Q."""
    a = _gain_terms(_polynomial(parameters[:ORDER]))
    d = _gain_terms(_polynomial(parameters[ORDER : 2 * ORDER - 1]))
    level, broad, fine = math.exp(parameters[-3]), math.exp(parameters[-2]), math.exp(parameters[-1])
    for f in range(len(out)):
        moving = d[0] + d[1] * table[0, f] + d[2] * table[1, f]
        regressive = a[0] + a[1] * table[0, f] + a[2] * table[1, f] + a[3] * table[2, f]
        out[f] = table[3, f] * (moving / regressive + level * table[4, f] + broad * table[5, f] + fine * table[6, f])


@vector_kernel
def _deviance(parameters: Floats, table: Floats, power: Floats, share: float, slope: Floats) -> float:
    """Minus the log posterior, with Q concentrated out. Leaves its gradient in `slope`."""
    count = len(power)
    spectrum, moved = np.empty(count), np.empty(count)
    _spectrum(parameters, table, spectrum)
    q, logs = 0.0, 0.0
    for f in range(count):
        q += power[f] / (spectrum[f] * count)
        logs += math.log(spectrum[f])
    deviance = share * (count * math.log(q) + logs)
    pull = np.empty(count)
    for f in range(count):
        pull[f] = share * (1 - power[f] / (q * spectrum[f])) / spectrum[f]
    for k in range(len(parameters)):
        nearby = parameters.copy()
        nearby[k] += DIFFERENCE_STEP
        _spectrum(nearby, table, moved)
        change = 0.0
        for f in range(count):
            change += pull[f] * (moved[f] - spectrum[f])
        distance = (parameters[k] - TYPICAL[k]) / SPREAD[k]
        deviance += distance * distance / 2
        slope[k] = change / DIFFERENCE_STEP + distance / SPREAD[k]
    return deviance


def _fit_noise(start: Floats, grid: Grid, power: Floats, share: float, drifting: bool) -> Floats:
    """Maximise the likelihood, searching in units of the prior's spread, in which the curvature is more even."""
    table = grid.table if drifting else grid.table * (np.arange(len(grid.table)) <= ORDER)[:, None]

    def deviance(point: Floats) -> tuple[float, Floats]:
        slope = np.empty(len(point))
        return _deviance(point * SPREAD, table, power, share, slope), slope * SPREAD

    lower, upper = np.array(BOUNDS).T / SPREAD
    best = minimise(deviance, start / SPREAD, (lower, upper), 0.5, TOLERANCE, MOST_EVALUATIONS)
    return np.asarray(best * SPREAD, np.float64)


def _fit_inputs(
    parameters: Floats, grid: Grid, transforms: NDArray[np.complex128], drifting: bool
) -> tuple[Floats, Floats]:
    """Weighted least squares for b₀ and the rows of B. Return them, and the periodogram of what is left."""
    residual, inputs = transforms[:, 0], transforms[:, 1:]
    if not inputs.any():
        return np.zeros((ORDER + 1, INPUTS)), np.abs(residual) ** 2
    spectrum = np.empty(len(residual))
    _spectrum(parameters if drifting else np.r_[parameters[:-3], [-np.inf] * 3], grid.table, spectrum)
    responses = grid.lags / (grid.lags @ _polynomial(parameters[:ORDER]))[:, None]
    responses[:, 0] = 1
    design = (responses[:, :, None] * inputs[:, None, :]).reshape(len(residual), -1)
    weighted = design.conj().T / spectrum
    gram = (weighted @ design).real + INPUT_RIDGE * np.eye(design.shape[1])
    effects = np.linalg.solve(gram, (weighted @ residual).real).astype(np.float64)
    return effects.reshape(ORDER + 1, INPUTS), np.abs(residual - design @ effects) ** 2


def fit_dynamics(residual: Floats, inputs: Floats, start: Floats, drifting: bool) -> Dynamics:
    """Identify the residual's model. Gaps are bridged by straight lines."""
    present = np.flatnonzero(np.isfinite(residual))
    span = int(present[-1] - present[0]) + 1
    hours = (
        span
        if span < 2 * HOURS_PER_DAY
        else span - span % (HOURS_PER_WEEK if span >= 3 * HOURS_PER_WEEK else HOURS_PER_DAY)
    )
    at = np.arange(present[-1] - hours, present[-1] + 1)
    series = np.column_stack([np.interp(at, present, column[present]) for column in (residual, *inputs.T)])
    if not drifting:
        # Differences round a circle only rescale each frequency. Open ends would look like a drifting level.
        series[0] = series[-1]
    grid = _grid(hours)
    transforms = np.fft.rfft(np.diff(series, axis=0), axis=0, norm="ortho")[grid.bins]

    parameters = start
    effects, power = _fit_inputs(parameters, grid, transforms, drifting)
    # A and B depend on each other, so a first fit alternates between them. A refit starts near enough.
    for _ in range(3 if start is TYPICAL else 1):
        if power.mean() > 1e-20:
            parameters = _fit_noise(parameters, grid, power / power.mean(), len(present) / span, drifting)
            effects, power = _fit_inputs(parameters, grid, transforms, drifting)
    a, d = -_polynomial(parameters[:ORDER])[1:], _polynomial(parameters[ORDER : 2 * ORDER - 1])[:ORDER]
    drift = np.exp(parameters[-3:]) @ DRIFT_PATTERNS * drifting
    return Dynamics(parameters, a, effects[1:], effects[0], d, drift)
