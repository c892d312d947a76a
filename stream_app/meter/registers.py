"""The energy between readings of a register, through rollover, resets and glitches."""

import math

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats

# A difference is judged against this many before it, and is plausible up to this many times the largest.
NEIGHBOURS = 24
PLAUSIBLE = 3.0


def register_energy(stamps: Floats, values: Floats, rollover: float | None) -> tuple[Floats, Floats, Floats]:
    """For each pair of sound readings in a row: their stamps and the energy between, NaN where it cannot be known."""
    known = np.isfinite(values)
    stamps, values = stamps[known], values[known]
    sound = ~_glitches(stamps, values)
    stamps, values = stamps[sound], values[sound]
    seconds, energy = np.diff(stamps), np.diff(values)
    rates = np.abs(energy) / seconds
    for i in np.flatnonzero(energy < 0).tolist():
        energy[i] = _across_a_fall(values[i], values[i + 1], _usual(rates, i) * seconds[i], rollover)
        rates[i] = abs(energy[i]) / seconds[i]
    return stamps[:-1], stamps[1:], energy


def _usual(rates: Floats, i: int) -> float:
    """The highest recent rate before `i`; at the very start, the typical one after it."""
    before, after = rates[max(i - NEIGHBOURS, 0) : i], rates[i + 1 : i + 1 + NEIGHBOURS]
    before = before[np.isfinite(before)]
    return float(before.max()) if len(before) else float(np.median(after)) if len(after) else 0.0


def _glitches(stamps: Floats, values: Floats) -> NDArray[np.bool_]:
    """Readings that the register then disowns: a passing run of zeros, or one value far off the line."""
    glitch = np.zeros(len(values), np.bool_)
    rates = np.abs(np.diff(values)) / np.diff(stamps)
    for i in (np.flatnonzero(np.diff(values) < 0) + 1).tolist():
        after = i + 1
        while values[i] == 0 and after < len(values) and values[after] == 0:
            after += 1
        # Either the lower reading is false, or the one before it was too high.
        for first, end in ((i, after), (i - 1, i)):
            if first < 1 or end >= len(values) or glitch[first - 1]:
                continue
            across = (values[end] - values[first - 1]) / (stamps[end] - stamps[first - 1])
            usual = max(_usual(rates, first - 1) if first > 1 else 0.0, across)
            is_passing_zero = values[first] == 0 and values[first - 1] > 0
            if across >= 0 and (is_passing_zero or min(rates[first - 1], rates[end - 1]) > PLAUSIBLE * usual):
                glitch[first:end], rates[first - 1 : end] = True, across
                break
        else:
            rates[i - 1] = min(rates[i - 1], _usual(rates, i - 1))
    return glitch


def _across_a_fall(before: float, after: float, usual: float, rollover: float | None) -> float:
    limit = PLAUSIBLE * usual
    if before - after <= min(limit, abs(after)):
        # A net meter that runs backwards.
        return after - before
    if before > 0:
        for top in (
            (rollover,)
            if rollover
            else (10.0 ** math.ceil(math.log10(before)), 2.0 ** (8 * math.ceil(math.log2(before) / 8)))
        ):
            # A zero may yet turn out to be a glitch, unless the register was about to wrap.
            if 0 <= top - before + after <= limit:
                return top - before + after
    # A reset. What was counted since is all that is known, and it is used only if it looks like a whole interval's.
    return after if usual / PLAUSIBLE <= after <= limit and after > 0 else math.nan
