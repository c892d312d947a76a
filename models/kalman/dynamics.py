"""The second step of identification: A, B, b₀, D and the drift, from the periodogram of the residual.

The residual here is the load less its day curve. In units of Q, and with the lag operator L = exp(−iω), what
temperature leaves of it has the spectrum

    |D(L)|² / |A(L)|²  +  the sum, over the Fourier coefficients, of a random walk's spectrum moved to their frequency

That is fitted to the periodogram by Whittle's approximation to the likelihood, one evaluation of which costs a
hundredth of a pass of the filter. Both are taken of the hour-to-hour differences, which are stationary.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats
from models.jit.kernel import kernel, vector_kernel
from models.kalman.state import HARMONIC, INPUT_SIZE, ORDER
from models.numerics.autoregression import coefficients_from_partials
from models.numerics.bfgs import minimise
from models.periods import HOURS_PER_DAY, HOURS_PER_WEEK

Complexes = NDArray[np.complex128]

# The variances of the Fourier coefficients' drift are a mixture of three patterns.
_DIVISOR = np.maximum(HARMONIC, 1.0)
DRIFT_PATTERNS = np.array(
    [
        HARMONIC == 0,  # The level
        (HARMONIC > 0) / _DIVISOR**4,  # The broad shape of the day
        (HARMONIC > 0) / _DIVISOR,  # Its fine shape
    ]
)

# The noise parameters are the inverse tanh of the partial autocorrelations of A and of D, then the log of the weight
# of each drift pattern, over Q. These say where D's and the drift's begin.
FIRST_OF_D = ORDER
FIRST_OF_DRIFT = 2 * ORDER - 1
# A weak normal prior holds them near typical values while there is little data.
PRIOR_MEAN = np.array([1.5, -0.3, 0.0, 0.0, 0.0, -3.0, -3.0, -7.0])
PRIOR_DEVIATION = np.array([0.7, 0.5, 0.3, 0.3, 0.3, 1.5, 2.0, 2.0])
BOUNDS = [(-2.5, 2.5)] * FIRST_OF_DRIFT + [(-12.0, 3.0)] * len(DRIFT_PATTERNS)
# The prior precision of B and b₀, as information per unit of noise, in °C².
INPUT_RIDGE = 5.0

# The search. Its first step is in prior deviations, and the tolerance is a change in the log posterior.
FIRST_STEP = 0.5
TOLERANCE = 0.01
MAX_EVALUATIONS = 25
DIFFERENCE_STEP = 1e-6
# A and B depend on each other, so a first fit alternates between them. A refit starts near enough for one round.
FIRST_FIT_ROUNDS = 3
# A mean periodogram below this is rounding error, as a constant load leaves. The residual is in mean loads.
NEGLIGIBLE_POWER = 1e-20
# From this length on, a window's weekly pattern counts as taken out by the day curves.
WEEKLY_FROM_HOURS = 3 * HOURS_PER_WEEK

# The rows of `Frequencies.terms`: cos ω to cos 3ω, |1 − L|², and the spectrum of each drift pattern.
COS_1, COS_2, COS_3, DIFFERENCING, LEVEL_DRIFT, BROAD_DRIFT, FINE_DRIFT = range(7)


class Dynamics(NamedTuple):
    """The model of the residual. `a`, `b`, `b0` and `d` are as in `DAY_MODEL`."""

    noise_parameters: Floats
    a: Floats
    b: Floats
    b0: Floats
    d: Floats
    # The variance of each Fourier coefficient's hourly step, over Q.
    drift: Floats


class Frequencies(NamedTuple):
    """The frequencies ω at which a window of some length is compared with the model."""

    # Their places in the window's Fourier transform.
    bins: NDArray[np.intp]
    # L⁰ to L^ORDER, in a row for each frequency.
    lags: Complexes
    # The parts of the spectrum that no parameter changes, in a column for each frequency.
    terms: Floats


def fit_dynamics(residual: Floats, u: Floats, previous: Floats | None, drifting: bool) -> Dynamics:
    """Identify the residual's model, starting from the `previous` fit's noise parameters if there was one."""
    present = np.flatnonzero(np.isfinite(residual))
    span_hours = int(present[-1] - present[0]) + 1
    share_present = len(present) / span_hours
    length = _whole_cycles(span_hours)

    # Straight lines bridge the gaps. There is one hour more than `length`, which differencing takes away.
    hours = np.arange(present[-1] - length, present[-1] + 1)
    series = np.column_stack([np.interp(hours, present, column[present]) for column in (residual, *u.T)])
    if not drifting:
        # Differences round a circle only rescale each frequency. Open ends would look like a drifting level.
        series[0] = series[-1]
    frequencies = _frequencies(length)
    transforms = np.fft.rfft(np.diff(series, axis=0), axis=0, norm="ortho")[frequencies.bins]

    parameters = PRIOR_MEAN if previous is None else previous
    effects, periodogram = _fit_input_effects(parameters, frequencies, transforms, drifting)
    for _ in range(FIRST_FIT_ROUNDS if previous is None else 1):
        if periodogram.mean() > NEGLIGIBLE_POWER:
            parameters = _fit_noise(parameters, frequencies, periodogram / periodogram.mean(), share_present, drifting)
            effects, periodogram = _fit_input_effects(parameters, frequencies, transforms, drifting)

    return Dynamics(
        noise_parameters=parameters,
        a=-_lag_polynomial(parameters[:FIRST_OF_D])[1:],
        b=effects[1:],
        b0=effects[0],
        d=_lag_polynomial(parameters[FIRST_OF_D:FIRST_OF_DRIFT])[:ORDER],
        drift=np.exp(parameters[FIRST_OF_DRIFT:]) @ DRIFT_PATTERNS * drifting,
    )


def _cycle_hours(hours: int) -> int:
    """The longest cycle that the day curves have taken out of a window of this length."""
    return HOURS_PER_WEEK if hours >= WEEKLY_FROM_HOURS else HOURS_PER_DAY


def _whole_cycles(hours: int) -> int:
    """The hours cut down to whole cycles, whose harmonics then fall on single frequencies. Under two days, all stay."""
    return hours if hours < 2 * HOURS_PER_DAY else hours - hours % _cycle_hours(hours)


@lru_cache(maxsize=16)
def _frequencies(hours: int) -> Frequencies:
    bins = np.arange(1, hours // 2)
    # The day curves have left nothing at the harmonics of the cycle.
    bins = bins[bins * _cycle_hours(hours) % hours != 0]
    omega = 2 * np.pi * bins / hours

    # A random walk has the spectrum 1 / (2 − 2 cos ω). Times a harmonic, it is moved to that harmonic's frequency.
    centres = 2 * np.pi / HOURS_PER_DAY * HARMONIC[:, None]
    walks = (1 / (2 - 2 * np.cos(omega - centres)) + 1 / (2 - 2 * np.cos(omega + centres))) / 2
    # A cosine and a sine share one spectrum. A walk's loose end doubles its periodogram, except for the level's,
    # which is differenced away.
    walks[-1] *= 2

    lags = np.exp(-1j * np.outer(omega, np.arange(ORDER + 1)))
    cosines = lags.real.T[1:]
    differencing = 2 - 2 * np.cos(omega)
    return Frequencies(bins, lags, np.vstack([cosines, differencing, DRIFT_PATTERNS @ walks]).copy())


def _fit_input_effects(
    parameters: Floats, frequencies: Frequencies, transforms: Complexes, drifting: bool
) -> tuple[Floats, Floats]:
    """Regress the residual's transform on the inputs', weighing each frequency by the inverse of the noise's spectrum.

    Return b₀ above the rows of B, and the periodogram of what they leave unexplained.
    """
    residual, inputs = transforms[:, 0], transforms[:, 1:]
    if not inputs.any():
        return np.zeros((ORDER + 1, INPUT_SIZE)), np.abs(residual) ** 2
    if not drifting:
        parameters = parameters.copy()
        parameters[FIRST_OF_DRIFT:] = -np.inf
    spectrum = np.empty(len(residual))
    _noise_spectrum(parameters, frequencies.terms, spectrum)

    # b₀ acts at once, and row i of B through Lⁱ / A(L).
    responses = frequencies.lags / (frequencies.lags @ _lag_polynomial(parameters[:FIRST_OF_D]))[:, None]
    responses[:, 0] = 1
    design = (responses[:, :, None] * inputs[:, None, :]).reshape(len(residual), -1)
    weighted = design.conj().T / spectrum
    gram = (weighted @ design).real + INPUT_RIDGE * np.eye(design.shape[1])
    effects = np.linalg.solve(gram, (weighted @ residual).real).astype(np.float64)
    return effects.reshape(ORDER + 1, INPUT_SIZE), np.abs(residual - design @ effects) ** 2


def _fit_noise(
    start: Floats, frequencies: Frequencies, periodogram: Floats, share_present: float, drifting: bool
) -> Floats:
    """The most probable noise parameters. The search is in prior deviations, in which the curvature is more even."""
    terms = frequencies.terms
    if not drifting:
        terms = terms.copy()
        terms[LEVEL_DRIFT:] = 0.0

    def loss_and_gradient(point: Floats) -> tuple[float, Floats]:
        gradient = np.empty(len(point))
        loss = _whittle_loss(point * PRIOR_DEVIATION, terms, periodogram, share_present, gradient)
        return loss, gradient * PRIOR_DEVIATION

    lower, upper = np.array(BOUNDS).T / PRIOR_DEVIATION
    best = minimise(loss_and_gradient, start / PRIOR_DEVIATION, (lower, upper), FIRST_STEP, TOLERANCE, MAX_EVALUATIONS)
    return np.asarray(best * PRIOR_DEVIATION, np.float64)


@vector_kernel
def _whittle_loss(
    parameters: Floats, terms: Floats, periodogram: Floats, share_present: float, gradient: Floats
) -> float:
    """Minus the log posterior. This also fills `gradient` with its gradient.

    For a periodogram I and a spectrum S at n frequencies, the best Q is the mean of I / S, and minus the log likelihood
    is then n log Q + Σ log S. Bridged gaps are no evidence, so that counts only by the share of the hours present.
    """
    count = len(periodogram)
    spectrum = np.empty(count)
    nudged_spectrum = np.empty(count)
    _noise_spectrum(parameters, terms, spectrum)
    q = 0.0
    sum_of_logs = 0.0
    for f in range(count):
        q += periodogram[f] / (spectrum[f] * count)
        sum_of_logs += math.log(spectrum[f])
    loss = share_present * (count * math.log(q) + sum_of_logs)

    # The chain rule: the loss's derivative in the spectrum is exact, and the spectrum's is a forward difference.
    by_spectrum = np.empty(count)
    for f in range(count):
        by_spectrum[f] = share_present * (1 - periodogram[f] / (q * spectrum[f])) / spectrum[f]
    for k in range(len(parameters)):
        nudged = parameters.copy()
        nudged[k] += DIFFERENCE_STEP
        _noise_spectrum(nudged, terms, nudged_spectrum)
        change = 0.0
        for f in range(count):
            change += by_spectrum[f] * (nudged_spectrum[f] - spectrum[f])
        from_prior = (parameters[k] - PRIOR_MEAN[k]) / PRIOR_DEVIATION[k]
        loss += from_prior * from_prior / 2
        gradient[k] = change / DIFFERENCE_STEP + from_prior / PRIOR_DEVIATION[k]
    return loss


@kernel
def _noise_spectrum(parameters: Floats, terms: Floats, out: Floats) -> None:
    """Fill `out` with the spectrum of the differenced noise, over Q."""
    a = _squared_gain(_lag_polynomial(parameters[:FIRST_OF_D]))
    d = _squared_gain(_lag_polynomial(parameters[FIRST_OF_D:FIRST_OF_DRIFT]))
    level = math.exp(parameters[FIRST_OF_DRIFT])
    broad = math.exp(parameters[FIRST_OF_DRIFT + 1])
    fine = math.exp(parameters[FIRST_OF_DRIFT + 2])
    for f in range(len(out)):
        gain_of_d = d[0] + d[1] * terms[COS_1, f] + d[2] * terms[COS_2, f]
        gain_of_a = a[0] + a[1] * terms[COS_1, f] + a[2] * terms[COS_2, f] + a[3] * terms[COS_3, f]
        out[f] = terms[DIFFERENCING, f] * (
            gain_of_d / gain_of_a
            + level * terms[LEVEL_DRIFT, f]
            + broad * terms[BROAD_DRIFT, f]
            + fine * terms[FINE_DRIFT, f]
        )


@kernel
def _lag_polynomial(parameters: Floats) -> Floats:
    """The coefficients 1, c₁, … c_ORDER of A(L) or D(L). Its roots lie outside the unit circle for any parameters."""
    c = np.zeros(ORDER + 1)
    partials = np.empty(len(parameters))
    for k in range(len(parameters)):
        partials[k] = -math.tanh(parameters[k])
    c[0] = 1.0
    coefficients_from_partials(partials, -1.0, c[1:])
    return c


@kernel
def _squared_gain(c: Floats) -> tuple[float, float, float, float]:
    """|c(L)|², as the coefficients of 1, cos ω, cos 2ω and cos 3ω."""
    return (
        c[0] * c[0] + c[1] * c[1] + c[2] * c[2] + c[3] * c[3],
        2 * (c[0] * c[1] + c[1] * c[2] + c[2] * c[3]),
        2 * (c[0] * c[2] + c[1] * c[3]),
        2 * c[0] * c[3],
    )
