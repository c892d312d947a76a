"""The filter and the predictor.

    load(t) = φ(t)ᵀ (fourier + x_p(t)) + x_r(t)[0] + b₀ᵀ u(t) + v(t)
    x_p(t+1) = x_p(t) + drift(t)
    x_r(t+1) = A x_r(t) + B u(t) + D z(t)

A is a companion matrix and x_p a random walk, so the products with them are written out.
"""

import math

import numpy as np

from models.arrays import Floats, State, Stored
from models.climate import COOLING_ABOVE, HEATING_BELOW, normal
from models.days import day_type
from models.jit.kernel import borrowing, kernel, vector_kernel
from models.kalman.state import FOURIER, INPUTS, ORDER, PERIODIC, STATES
from models.timeline import HOURS_PER_DAY, Holidays

# Per hour without a temperature.
INPUT_FADE = 0.97

Input = tuple[float, float]


@kernel
def deviations(state: State, hour: int, temperature: float, previous: Input) -> Input:
    """u: how many more degrees of heating and of cooling this hour has than is normal."""
    usual = normal(state.climate, hour) if math.isfinite(temperature) else np.nan
    if math.isnan(usual):
        return INPUT_FADE * previous[0], INPUT_FADE * previous[1]
    if state.absolute_input:
        return abs(temperature - usual), 0.0
    heating = min(usual, HEATING_BELOW) - min(temperature, HEATING_BELOW)
    cooling = max(temperature, COOLING_ABOVE) - max(usual, COOLING_ABOVE)
    return heating, cooling


@borrowing
@vector_kernel
def _expected_load(day: State, x: Floats, hour: int, u: Input) -> float:
    load: float = x[PERIODIC] + day.b0[0] * u[0] + day.b0[1] * u[1]
    fourier, at = day.fourier, hour % HOURS_PER_DAY
    for i in range(len(x) - ORDER):
        load += FOURIER[at, i] * (fourier[i] + x[i])
    return load


@borrowing
@vector_kernel
def _load_variance(state: State, covariance: Floats, hour: int, cross: Floats) -> float:
    """cᵀ P c + R, where c is the observation vector. Leaves P c in `cross`."""
    at = hour % HOURS_PER_DAY
    for i in range(len(cross)):
        total = covariance[i, PERIODIC]
        for j in range(len(cross) - ORDER):
            total += covariance[i, j] * FOURIER[at, j]
        cross[i] = total
    variance: float = cross[PERIODIC] + state.measurement_noise
    for j in range(len(cross) - ORDER):
        variance += cross[j] * FOURIER[at, j]
    return variance


@borrowing
@kernel
def _correct(x: Floats, covariance: Floats, innovation: float, variance: float, cross: Floats) -> None:
    """The measurement update. P loses the outer product of one vector with itself, so it stays exactly symmetric."""
    scale = 1 / math.sqrt(variance)
    for i in range(len(cross)):
        cross[i] *= scale
        x[i] += cross[i] * scale * innovation
    for i in range(len(cross)):
        factor = cross[i]
        for j in range(len(cross)):
            covariance[i, j] -= factor * cross[j]


@borrowing
@kernel
def _predict_state(day: State, x: Floats, u: Input) -> None:
    """x ← A x + B u."""
    first = x[PERIODIC]
    for i in range(ORDER):
        below = x[PERIODIC + i + 1] if i + 1 < ORDER else 0.0
        x[PERIODIC + i] = day.a[i] * first + below + day.b[i, 0] * u[0] + day.b[i, 1] * u[1]


@borrowing
@kernel
def _predict_covariance(state: State, day: State, covariance: Floats) -> None:
    """P ← A P Aᵀ + D Q Dᵀ + drift."""
    a, d = day.a, day.d
    for j in range(STATES):
        first = covariance[PERIODIC, j]
        for i in range(ORDER):
            below = covariance[PERIODIC + i + 1, j] if i + 1 < ORDER else 0.0
            covariance[PERIODIC + i, j] = a[i] * first + below
    for i in range(ORDER):
        row = PERIODIC + i
        first = covariance[row, PERIODIC]
        for j in range(i + 1):
            beside = covariance[row, PERIODIC + j + 1] if j + 1 < ORDER else 0.0
            covariance[row, PERIODIC + j] = a[j] * first + beside + d[i] * day.q * d[j]
    for row in range(PERIODIC, STATES):
        for j in range(row):
            covariance[j, row] = covariance[row, j]
    for i in range(STATES):
        covariance[i, i] += state.drift[i]


@kernel
def unfolded(triangle: Floats) -> Floats:
    """The covariance, from its lower triangle."""
    covariance = np.empty((STATES, STATES))
    for i in range(STATES):
        row = triangle[i * (i + 1) // 2 :]
        for j in range(i + 1):
            covariance[i, j] = covariance[j, i] = row[j]
    return covariance


@borrowing
@kernel
def _fold(covariance: Floats, triangle: Floats) -> None:
    for i in range(STATES):
        row = triangle[i * (i + 1) // 2 :]
        for j in range(i + 1):
            row[j] = covariance[i, j]


@borrowing
@kernel
def _step(
    state: State, covariance: Floats, holidays: Holidays, hour: int, load: float, temperature: float, cross: Floats
) -> tuple[float, float, float]:
    """Take in one hour. Return the innovation, NaN if the load is missing, its variance and the filtered residual."""
    day = state.days[day_type(holidays, hour // HOURS_PER_DAY)]
    u = deviations(state, hour, temperature, (state.last_input[0], state.last_input[1]))
    state.last_input[0], state.last_input[1] = u
    innovation = load - _expected_load(day, state.x, hour, u)
    variance = _load_variance(state, covariance, hour, cross)
    if math.isfinite(innovation):
        _correct(state.x, covariance, innovation, variance, cross)
    residual = state.x[PERIODIC]
    _predict_state(day, state.x, u)
    _predict_covariance(state, day, covariance)
    return innovation, variance, residual


@kernel
def update(stored: Stored, holidays: Holidays, hour: int, load: float, temperature: float) -> None:
    """Take in one hour."""
    state = stored[0]
    if state.ready:
        covariance = unfolded(state.covariance[:])
        _step(state, covariance, holidays, hour, load, temperature, np.empty(STATES))
        _fold(covariance, state.covariance[:])


@kernel
def run(stored: Stored, holidays: Holidays, first_hour: int, loads: Floats, temperatures: Floats) -> Floats:
    """Take in many hours. Return three rows: innovations, their variances, and filtered residuals."""
    state, trace, cross = stored[0], np.empty((3, len(loads))), np.empty(STATES)
    covariance = unfolded(state.covariance[:])
    for t in range(len(loads)):
        trace[0, t], trace[1, t], trace[2, t] = _step(
            state, covariance, holidays, first_hour + t, loads[t], temperatures[t], cross
        )
    _fold(covariance, state.covariance[:])
    return trace


@kernel
def inputs(stored: Stored, first_hour: int, temperatures: Floats) -> Floats:
    """u for each hour, as `run` will see it."""
    out, u = np.empty((len(temperatures), INPUTS)), (0.0, 0.0)
    for t in range(len(temperatures)):
        u = deviations(stored[0], first_hour + t, temperatures[t], u)
        out[t, 0], out[t, 1] = u
    return out


@kernel
def forecast(stored: Stored, holidays: Holidays, first_hour: int, temperatures: Floats, out: Floats) -> None:
    state = stored[0]
    x, u = state.x.copy(), (state.last_input[0], state.last_input[1])
    for k in range(len(out)):
        hour = first_hour + k
        day = state.days[day_type(holidays, hour // HOURS_PER_DAY)]
        u = deviations(state, hour, temperatures[k] if k < len(temperatures) else np.nan, u)
        out[k] = _expected_load(day, x, hour, u) if state.ready else np.nan
        _predict_state(day, x, u)


@kernel
def advance(
    stored: Stored, holidays: Holidays, end: int, load: float, temperature: float, expected: Floats, out: Floats
) -> None:
    update(stored, holidays, end - 1, load, temperature)
    forecast(stored, holidays, end, expected, out)


@kernel
def forecast_variance(stored: Stored, holidays: Holidays, first_hour: int, out: Floats) -> None:
    state = stored[0]
    covariance, cross = unfolded(state.covariance[:]), np.empty(STATES)
    for k in range(len(out)):
        hour = first_hour + k
        out[k] = _load_variance(state, covariance, hour, cross) if state.ready else np.nan
        _predict_covariance(state, state.days[day_type(holidays, hour // HOURS_PER_DAY)], covariance)
