"""The Kalman filter and the predictor, for the equations in `KalmanPredictor`.

With the observation vector c = (φ(t), 1, 0, 0), an hour is taken in by the usual two steps:

    correct    x ← x + P c e / s        P ← P − P c cᵀ P / s
    predict    x ← A x + B u            P ← A P Aᵀ + D Q Dᵀ + drift

e is the innovation, the load less its prediction, and s = cᵀ P c + R is its variance. A missing load skips the
correction, and so does a forecast. A leaves x_p as it is, and is a companion matrix for x_r, so the products with it
are written out.

`day` is always the `DAY_MODEL` record of the hour's day type.
"""

import math

import numpy as np

from models.arrays import Floats, State, Stored
from models.climate import COOLING_ABOVE, HEATING_BELOW, normal
from models.days import day_type
from models.jit.kernel import borrowing, kernel, vector_kernel
from models.kalman.state import FOURIER, INPUT_SIZE, ORDER, RESIDUAL, STATES
from models.timeline import HOURS_PER_DAY, Holidays

# The share of the input u that is left after an hour without a temperature.
INPUT_KEPT_PER_HOUR = 0.97

# The input u, in °C: heating degrees and cooling degrees.
Degrees = tuple[float, float]


# What the model calls


@kernel
def update(stored: Stored, holidays: Holidays, hour: int, load: float, temperature: float) -> None:
    """Take in one hour. Before the first fit, do nothing."""
    state = stored[0]
    if state.ready:
        covariance = unpack_covariance(state.covariance[:])
        _filter_hour(state, covariance, holidays, hour, load, temperature, np.empty(STATES))
        _pack_covariance(covariance, state.covariance[:])


@kernel
def forecast(stored: Stored, holidays: Holidays, first_hour: int, temperatures: Floats, out: Floats) -> None:
    """Fill `out` with the loads from `first_hour` on, or with NaN before the first fit.

    `temperatures` are those expected from the same hour on. There may be fewer of them than loads.
    """
    state = stored[0]
    x = state.x.copy()
    u = (state.last_input[0], state.last_input[1])
    for lead in range(len(out)):
        hour = first_hour + lead
        day = state.days[day_type(holidays, hour // HOURS_PER_DAY)]
        temperature = temperatures[lead] if lead < len(temperatures) else np.nan
        u = _degrees_beyond_normal(state, hour, temperature, u)
        out[lead] = _predicted_load(day, x, hour, u) if state.ready else np.nan
        _predict_state(day, x, u)


@kernel
def advance(
    stored: Stored, holidays: Holidays, hour: int, load: float, temperature: float, expected: Floats, out: Floats
) -> None:
    """`update` with the hour before `hour`, then `forecast`, for the price of one call from Python."""
    update(stored, holidays, hour - 1, load, temperature)
    forecast(stored, holidays, hour, expected, out)


@kernel
def forecast_variance(stored: Stored, holidays: Holidays, first_hour: int, out: Floats) -> None:
    """Fill `out` with the variances of the errors of `forecast`."""
    state = stored[0]
    covariance = unpack_covariance(state.covariance[:])
    p_c = np.empty(STATES)
    for lead in range(len(out)):
        hour = first_hour + lead
        day = state.days[day_type(holidays, hour // HOURS_PER_DAY)]
        out[lead] = _innovation_variance(state, covariance, hour, p_c) if state.ready else np.nan
        _predict_covariance(state, day, covariance)


# What identification calls


@kernel
def filter_hours(
    stored: Stored, holidays: Holidays, first_hour: int, loads: Floats, temperatures: Floats
) -> tuple[Floats, Floats, Floats]:
    """Take in many hours. Return the innovations, their variances, and the filtered residuals."""
    state = stored[0]
    innovations = np.empty(len(loads))
    variances = np.empty(len(loads))
    residuals = np.empty(len(loads))
    p_c = np.empty(STATES)
    covariance = unpack_covariance(state.covariance[:])
    for t in range(len(loads)):
        innovations[t], variances[t], residuals[t] = _filter_hour(
            state, covariance, holidays, first_hour + t, loads[t], temperatures[t], p_c
        )
    _pack_covariance(covariance, state.covariance[:])
    return innovations, variances, residuals


@kernel
def input_degrees(stored: Stored, first_hour: int, temperatures: Floats) -> Floats:
    """A row of u for each hour, as `filter_hours` will see it."""
    rows = np.empty((len(temperatures), INPUT_SIZE))
    u = (0.0, 0.0)
    for t in range(len(temperatures)):
        u = _degrees_beyond_normal(stored[0], first_hour + t, temperatures[t], u)
        rows[t, 0], rows[t, 1] = u
    return rows


# One hour


@borrowing
@kernel
def _filter_hour(
    state: State, covariance: Floats, holidays: Holidays, hour: int, load: float, temperature: float, p_c: Floats
) -> tuple[float, float, float]:
    """Correct, then predict. `p_c` is working space for the vector P c.

    Return the innovation, which is NaN if the load is missing, its variance, and the filtered residual.
    """
    day = state.days[day_type(holidays, hour // HOURS_PER_DAY)]
    u = _degrees_beyond_normal(state, hour, temperature, (state.last_input[0], state.last_input[1]))
    state.last_input[0], state.last_input[1] = u

    innovation = load - _predicted_load(day, state.x, hour, u)
    variance = _innovation_variance(state, covariance, hour, p_c)
    if math.isfinite(innovation):
        _correct(state.x, covariance, innovation, variance, p_c)
    residual = state.x[RESIDUAL]

    _predict_state(day, state.x, u)
    _predict_covariance(state, day, covariance)
    return innovation, variance, residual


@kernel
def _degrees_beyond_normal(state: State, hour: int, temperature: float, previous: Degrees) -> Degrees:
    """u: how many more degrees of heating and of cooling this hour has than is normal."""
    usual = normal(state.climate, hour) if math.isfinite(temperature) else np.nan
    if math.isnan(usual):
        return INPUT_KEPT_PER_HOUR * previous[0], INPUT_KEPT_PER_HOUR * previous[1]
    if state.absolute_input:
        return abs(temperature - usual), 0.0
    heating = min(usual, HEATING_BELOW) - min(temperature, HEATING_BELOW)
    cooling = max(temperature, COOLING_ABOVE) - max(usual, COOLING_ABOVE)
    return heating, cooling


@borrowing
@vector_kernel
def _predicted_load(day: State, x: Floats, hour: int, u: Degrees) -> float:
    """φᵀ (f + x_p) + Cᵀ x_r + b₀ᵀ u."""
    load: float = x[RESIDUAL] + day.b0[0] * u[0] + day.b0[1] * u[1]
    fourier = day.fourier
    hour_of_day = hour % HOURS_PER_DAY
    for i in range(len(x) - ORDER):
        load += FOURIER[hour_of_day, i] * (fourier[i] + x[i])
    return load


@borrowing
@vector_kernel
def _innovation_variance(state: State, covariance: Floats, hour: int, p_c: Floats) -> float:
    """s = cᵀ P c + R. This also fills `p_c` with P c, which `_correct` needs."""
    hour_of_day = hour % HOURS_PER_DAY
    for i in range(len(p_c)):
        total = covariance[i, RESIDUAL]
        for j in range(len(p_c) - ORDER):
            total += covariance[i, j] * FOURIER[hour_of_day, j]
        p_c[i] = total
    variance: float = p_c[RESIDUAL] + state.measurement_noise
    for j in range(len(p_c) - ORDER):
        variance += p_c[j] * FOURIER[hour_of_day, j]
    return variance


@borrowing
@kernel
def _correct(x: Floats, covariance: Floats, innovation: float, variance: float, p_c: Floats) -> None:
    """x ← x + P c e / s, and P ← P − P c cᵀ P / s.

    `p_c` is first divided by √s. P then loses the outer product of one vector with itself, and stays exactly symmetric.
    """
    scale = 1 / math.sqrt(variance)
    for i in range(len(p_c)):
        p_c[i] *= scale
        x[i] += p_c[i] * scale * innovation
    for i in range(len(p_c)):
        factor = p_c[i]
        for j in range(len(p_c)):
            covariance[i, j] -= factor * p_c[j]


@borrowing
@kernel
def _predict_state(day: State, x: Floats, u: Degrees) -> None:
    """x ← A x + B u."""
    first = x[RESIDUAL]
    for i in range(ORDER):
        below = x[RESIDUAL + i + 1] if i + 1 < ORDER else 0.0
        x[RESIDUAL + i] = day.a[i] * first + below + day.b[i, 0] * u[0] + day.b[i, 1] * u[1]


@borrowing
@kernel
def _predict_covariance(state: State, day: State, covariance: Floats) -> None:
    """P ← A P Aᵀ + D Q Dᵀ + drift."""
    a, d = day.a, day.d
    # A P differs from P only in the rows of x_r.
    for j in range(STATES):
        first = covariance[RESIDUAL, j]
        for i in range(ORDER):
            below = covariance[RESIDUAL + i + 1, j] if i + 1 < ORDER else 0.0
            covariance[RESIDUAL + i, j] = a[i] * first + below
    # Times Aᵀ, plus D Q Dᵀ, in the lower triangle of x_r's own block.
    for i in range(ORDER):
        row = RESIDUAL + i
        first = covariance[row, RESIDUAL]
        for j in range(i + 1):
            beside = covariance[row, RESIDUAL + j + 1] if j + 1 < ORDER else 0.0
            covariance[row, RESIDUAL + j] = a[j] * first + beside + d[i] * day.q * d[j]
    # The columns of x_r follow by symmetry.
    for row in range(RESIDUAL, STATES):
        for j in range(row):
            covariance[j, row] = covariance[row, j]
    for i in range(STATES):
        covariance[i, i] += state.drift[i]


# The covariance as it is stored


@kernel
def unpack_covariance(triangle: Floats) -> Floats:
    """The whole matrix P, from its lower triangle."""
    covariance = np.empty((STATES, STATES))
    for i in range(STATES):
        row = triangle[i * (i + 1) // 2 :]
        for j in range(i + 1):
            covariance[i, j] = covariance[j, i] = row[j]
    return covariance


@borrowing
@kernel
def _pack_covariance(covariance: Floats, triangle: Floats) -> None:
    for i in range(STATES):
        row = triangle[i * (i + 1) // 2 :]
        for j in range(i + 1):
            row[j] = covariance[i, j]
