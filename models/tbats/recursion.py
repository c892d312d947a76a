"""The TBATS equations of De Livera, Hyndman and Snyder (2011), one reading at a time.

    z_t  = l + φ b + Σ s_j + d_t                      z is the transformed load
    d_t  = Σ ar_i d_{t-i} + Σ ma_i e_{t-i} + e_t
    l   ← l + φ b + α d_t
    b   ← (1 − φ) b̄ + φ b + β d_t
    s_j ← s_j cos λ_j + s*_j sin λ_j + γ₁_j d_t
    s*_j ← −s_j sin λ_j + s*_j cos λ_j + γ₂_j d_t

A missing reading has e_t = 0, so the seasons keep turning through a gap.
"""

import math

import numpy as np

from models.arrays import Floats, Singles, State, Stored
from models.jit.kernel import borrowing, kernel, vector_kernel
from models.tbats.state import MAX_ORDER

# After this many missing readings in a row, the long-run trend is no longer extrapolated.
LONG_GAP = 168
# Readings are patchy if fewer than this came between two gaps. Then an error beyond so many σ goes to the level.
PATCHY = 6
SURPRISE = 2.0


@kernel
def transform(state: State, load: float) -> float:
    """Box-Cox of load / scale between `floor` and `ceiling`, and its tangent outside, where zeros and negatives lie."""
    if not state.box_cox:
        return float((load - state.centre) / state.scale)
    inside = min(max(load, state.floor), state.ceiling)
    log = math.log(inside / state.scale)
    rise = math.expm1(state.power * log)
    curve = rise / state.power if state.power else log
    return float(curve + (load - inside) * (1 + rise) / inside)


@kernel
def untransform(state: State, z: float) -> float:
    """The inverse of `transform`."""
    if not state.box_cox:
        return float(state.centre + state.scale * z)
    inside = min(max(z, state.z_floor), state.z_ceiling)
    load = state.scale * math.exp(math.log1p(state.power * inside) / state.power if state.power else inside)
    return float(load + (z - inside) * load / (1 + state.power * inside))


@kernel
def transform_all(stored: Stored, loads: Floats) -> Floats:
    """Set the transform's limits from its power, and apply it to each load."""
    state = stored[0]
    state.z_floor = transform(state, state.floor)
    state.z_ceiling = transform(state, state.ceiling)
    z = np.empty(len(loads))
    for t in range(len(loads)):
        z[t] = transform(state, loads[t])
    return z


@borrowing
@vector_kernel
def run(stored: Stored, z: Floats, predicted: Floats) -> None:
    """Advance through `z`, in which NaN is missing, and note each value's one-step prediction."""
    state = stored[0]
    season = 0.0
    for j in range(state.harmonics):
        season += state.season[j]
    for t in range(len(z)):
        d = 0.0
        for i in range(MAX_ORDER):
            d += state.ar[i] * state.past_d[i] + state.ma[i] * state.past_e[i]
        predicted[t] = state.level + state.phi * state.slope + season + d
        e = z[t] - predicted[t] if math.isfinite(z[t]) else 0.0
        d += e

        state.level += state.phi * state.slope + state.alpha * d
        state.slope = (1 - state.phi) * state.long_slope + state.phi * state.slope + state.beta * d
        season = 0.0
        for j in range(state.harmonics):
            s, star = state.season[j], state.season_star[j]
            turned = s * state.cos[j] + star * state.sin[j] + state.gamma1[j] * d
            state.season[j] = turned
            state.season_star[j] = star * state.cos[j] - s * state.sin[j] + state.gamma2[j] * d
            season += turned
        for i in range(MAX_ORDER - 1, 0, -1):
            state.past_d[i] = state.past_d[i - 1]
            state.past_e[i] = state.past_e[i - 1]
        state.past_d[0] = d
        state.past_e[0] = e


@kernel
def _realign(stored: Stored, z: float) -> None:
    """Move the level so that the error at `z` is no great surprise.

    The error after a gap has built up over several steps. Gains meant for one step overcorrect it, and if the next
    gap comes before they have settled, the states swing ever wider.
    """
    state = stored[0]
    predicted = np.empty(1)
    predicted[0] = np.nan
    run(stored.copy(), predicted, predicted)
    error, limit = z - predicted[0], SURPRISE * state.sigma
    state.level += error - min(max(error, -limit), limit)


@kernel
def observe(stored: Stored, load: float) -> None:
    """Take in the reading of step `time`, or NaN."""
    state = stored[0]
    if not state.fitted:
        return
    z = np.empty(1)
    if math.isfinite(load):
        z[0] = transform(state, load)
        state.lowest = min(state.lowest, load)
        state.highest = max(state.highest, load)
        if state.gap and state.streak < PATCHY:
            _realign(stored, z[0])
        state.streak = 1 if state.gap else state.streak + 1
        state.gap = 0
    else:
        z[0] = np.nan
        state.gap += 1
        if state.gap >= LONG_GAP:
            state.long_slope = 0.0
    run(stored, z, np.empty(1))
    state.time += 1


@kernel
def catch_up(stored: Stored, ring: Singles, end: int) -> None:
    """Observe every step before `end` that is still to be seen. Those that have left the ring are missing."""
    state = stored[0]
    if state.fitted:
        for time in range(state.time, end):
            observe(stored, float(ring[time % len(ring)]) if end - time <= len(ring) else np.nan)


@kernel
def project(stored: Stored, out: Floats) -> None:
    """Fill `out` with the forecasts from step `time` on, or with NaN before the first fit.

    They stay within one range of the loads seen, and are not negative unless a load has been.
    """
    state = stored[0]
    unknown = np.empty(len(out))
    for k in range(len(out)):
        unknown[k] = out[k] = np.nan
    if not state.fitted:
        return
    run(stored.copy(), unknown, out)
    span = state.highest - state.lowest
    low = state.lowest - span if state.lowest < 0 else max(state.lowest - span, 0.0)
    for k in range(len(out)):
        out[k] = min(max(untransform(state, out[k]), low), state.highest + span)


@kernel
def advance(stored: Stored, ring: Singles, end: int, out: Floats) -> None:
    catch_up(stored, ring, end)
    project(stored, out)
