"""The equations of `TBATS`, one reading at a time. z is the transformed load.

A missing reading has e_t = 0, so the seasons keep turning through a gap. A forecast is a run of missing readings on a
copy of the state.
"""

import math

import numpy as np

from models.arrays import Floats, Singles, State, Stored
from models.jit.kernel import borrowing, kernel, vector_kernel
from models.tbats.state import MAX_ORDER

# After this many missing readings in a row, the long-run slope is no longer extrapolated.
LONG_GAP_STEPS = 168
# Readings are patchy if fewer than this came between two gaps.
MIN_STREAK_STEPS = 6
# Of an error among patchy readings, the part beyond this many standard deviations goes to the level.
MAX_PATCHY_SIGMAS = 2.0


@borrowing
@vector_kernel
def smooth(stored: Stored, z: Floats, predicted: Floats) -> None:
    """Advance the states through `z`, in which NaN is missing, and fill `predicted` with the one-step predictions."""
    state = stored[0]
    seasonal = 0.0
    for j in range(state.harmonics):
        seasonal += state.season[j]
    for t in range(len(z)):
        # d is first its own prediction, and gets the innovation e once that is known.
        d = 0.0
        for i in range(MAX_ORDER):
            d += state.ar[i] * state.past_d[i] + state.ma[i] * state.past_e[i]
        predicted[t] = state.level + state.phi * state.slope + seasonal + d
        e = z[t] - predicted[t] if math.isfinite(z[t]) else 0.0
        d += e

        state.level += state.phi * state.slope + state.alpha * d
        state.slope = (1 - state.phi) * state.long_slope + state.phi * state.slope + state.beta * d
        seasonal = 0.0
        for j in range(state.harmonics):
            s, s_star = state.season[j], state.season_star[j]
            next_s = s * state.cos[j] + s_star * state.sin[j] + state.gamma1[j] * d
            state.season[j] = next_s
            state.season_star[j] = s_star * state.cos[j] - s * state.sin[j] + state.gamma2[j] * d
            seasonal += next_s
        for i in range(MAX_ORDER - 1, 0, -1):
            state.past_d[i] = state.past_d[i - 1]
            state.past_e[i] = state.past_e[i - 1]
        state.past_d[0] = d
        state.past_e[0] = e


# Taking in readings


@kernel
def observe(stored: Stored, load: float) -> None:
    """Take in the reading of the step `time`, or NaN. Before the first fit, do nothing."""
    state = stored[0]
    if not state.fitted:
        return
    z = np.empty(1)
    if math.isfinite(load):
        z[0] = transform(state, load)
        state.lowest = min(state.lowest, load)
        state.highest = max(state.highest, load)
        if state.gap and state.streak < MIN_STREAK_STEPS:
            _move_level_toward(stored, z[0])
        state.streak = 1 if state.gap else state.streak + 1
        state.gap = 0
    else:
        z[0] = np.nan
        state.gap += 1
        if state.gap >= LONG_GAP_STEPS:
            state.long_slope = 0.0
    smooth(stored, z, np.empty(1))
    state.time += 1


@kernel
def _move_level_toward(stored: Stored, z: float) -> None:
    """Move the level until the error at `z` is within `MAX_PATCHY_SIGMAS`.

    The error after a gap has built up over several steps. Gains meant for one step overcorrect it, and if the next
    gap comes before they have settled, the states swing ever wider.
    """
    state = stored[0]
    predicted = np.empty(1)
    _predict(stored, predicted)
    error = z - predicted[0]
    limit = MAX_PATCHY_SIGMAS * state.sigma
    state.level += error - min(max(error, -limit), limit)


@kernel
def catch_up(stored: Stored, ring: Singles, end: int) -> None:
    """Observe every step before `end` that is still to be seen. Those that have left the ring of loads are missing."""
    state = stored[0]
    if state.fitted:
        for time in range(state.time, end):
            is_held = end - time <= len(ring)
            observe(stored, float(ring[time % len(ring)]) if is_held else np.nan)


# Forecasting


@kernel
def project(stored: Stored, out: Floats) -> None:
    """Fill `out` with the forecasts from the step `time` on, or with NaN before the first fit.

    They go at most one range beyond the range of the loads seen, and are not negative unless a load has been.
    """
    state = stored[0]
    if not state.fitted:
        for lead in range(len(out)):
            out[lead] = np.nan
        return
    _predict(stored, out)
    span = state.highest - state.lowest
    low = state.lowest - span if state.lowest < 0 else max(state.lowest - span, 0.0)
    high = state.highest + span
    for lead in range(len(out)):
        out[lead] = min(max(untransform(state, out[lead]), low), high)


@kernel
def _predict(stored: Stored, out: Floats) -> None:
    """Fill `out` with the forecasts of z, and leave the state as it is."""
    missing = np.empty(len(out))
    for lead in range(len(out)):
        missing[lead] = np.nan
    smooth(stored.copy(), missing, out)


@kernel
def advance(stored: Stored, ring: Singles, end: int, out: Floats) -> None:
    """`catch_up`, then `project`, for the price of one call from Python."""
    catch_up(stored, ring, end)
    project(stored, out)


# The transform


@kernel
def transform(state: State, load: float) -> float:
    """z = ((load / scale)^ω − 1) / ω, or the logarithm if ω is 0. Without Box-Cox, the load is only standardised.

    Beyond `floor` and `ceiling`, the transform goes on along its tangent, so it also takes zeros and negative loads.
    """
    if not state.box_cox:
        return float((load - state.centre) / state.scale)
    clipped = min(max(load, state.floor), state.ceiling)
    log = math.log(clipped / state.scale)
    power_less_one = math.expm1(state.power * log)
    z = power_less_one / state.power if state.power else log
    return float(z + (load - clipped) * (1 + power_less_one) / clipped)


@kernel
def untransform(state: State, z: float) -> float:
    """The inverse of `transform`."""
    if not state.box_cox:
        return float(state.centre + state.scale * z)
    clipped = min(max(z, state.z_floor), state.z_ceiling)
    log = math.log1p(state.power * clipped) / state.power if state.power else clipped
    load = state.scale * math.exp(log)
    return float(load + (z - clipped) * load / (1 + state.power * clipped))


@kernel
def transform_all(stored: Stored, loads: Floats) -> Floats:
    """Transform each load. This also sets `z_floor` and `z_ceiling`, which follow from the power."""
    state = stored[0]
    state.z_floor = transform(state, state.floor)
    state.z_ceiling = transform(state, state.ceiling)
    z = np.empty(len(loads))
    for t in range(len(loads)):
        z[t] = transform(state, loads[t])
    return z
