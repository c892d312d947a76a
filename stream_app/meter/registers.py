"""The energy between readings of a register, through rollover, resets and glitches."""

import math

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats

# A difference is judged against this many before it, and is plausible up to this many times the largest.
NEIGHBOURS = 24
PLAUSIBLE = 3.0


def register_energy(stamps: Floats, values: Floats, rollover: float | None) -> tuple[Floats, Floats, Floats]:
    """For each pair of sound readings in a row: their stamps and the energy between, NaN where it cannot be known.

    This register wraps at 1,000:

    >>> stamps, values = np.arange(4) * 3600.0, np.array([970.0, 990.0, 10.0, 35.0])
    >>> register_energy(stamps, values, rollover=None)[2].tolist()
    [20.0, 20.0, 25.0]
    """
    known = np.isfinite(values)
    stamps, values = stamps[known], values[known]
    sound = ~_glitches(stamps, values)
    stamps, values = stamps[sound], values[sound]
    seconds, energy = np.diff(stamps), np.diff(values)
    rates = np.abs(energy) / seconds
    for i in np.flatnonzero(energy < 0).tolist():
        energy[i] = _across_a_fall(values[i], values[i + 1], _usual_rate(rates, i) * seconds[i], rollover)
        rates[i] = abs(energy[i]) / seconds[i]
    return stamps[:-1], stamps[1:], energy


def _usual_rate(rates: Floats, i: int) -> float:
    """The highest recent rate before `i`; at the very start, the typical one after it."""
    before, after = rates[max(i - NEIGHBOURS, 0) : i], rates[i + 1 : i + 1 + NEIGHBOURS]
    before = before[np.isfinite(before)]
    if len(before):
        return float(before.max())
    return float(np.median(after)) if len(after) else 0.0


def _glitches(stamps: Floats, values: Floats) -> NDArray[np.bool_]:
    """Which readings the next ones show to be false: a passing run of zeros, or one value far off the line."""
    is_glitch = np.zeros(len(values), np.bool_)
    rates = np.abs(np.diff(values)) / np.diff(stamps)
    # Every glitch shows as a fall, to the reading `lower`.
    for lower in (np.flatnonzero(np.diff(values) < 0) + 1).tolist():
        after = lower + 1
        while values[lower] == 0 and after < len(values) and values[after] == 0:
            after += 1
        # Either the lower reading is false, with any further zeros, or the one before it was too high.
        for first, end in ((lower, after), (lower - 1, lower)):
            if first < 1 or end >= len(values) or is_glitch[first - 1]:
                continue
            rate_across = (values[end] - values[first - 1]) / (stamps[end] - stamps[first - 1])
            usual = max(_usual_rate(rates, first - 1) if first > 1 else 0.0, rate_across)
            is_passing_zero = values[first] == 0 and values[first - 1] > 0
            is_far_off = min(rates[first - 1], rates[end - 1]) > PLAUSIBLE * usual
            if rate_across >= 0 and (is_passing_zero or is_far_off):
                is_glitch[first:end] = True
                rates[first - 1 : end] = rate_across
                break
        else:
            # A true fall. Its size must not pass for a usual rate when later readings are judged.
            rates[lower - 1] = min(rates[lower - 1], _usual_rate(rates, lower - 1))
    return is_glitch


def _across_a_fall(before: float, after: float, usual: float, rollover: float | None) -> float:
    """The energy between two readings of which the second is lower, given the `usual` energy in that time."""
    limit = PLAUSIBLE * usual
    if before - after <= min(limit, abs(after)):
        # A net meter that runs backwards.
        return after - before
    if before > 0:
        for top in (rollover,) if rollover else _likely_rollovers(before):
            # A zero may yet turn out to be a glitch, unless the register was about to wrap.
            if 0 <= top - before + after <= limit:
                return top - before + after
    # A reset. What was counted since is all that is known, and it is used only if it looks like a whole interval's.
    return after if usual / PLAUSIBLE <= after <= limit and after > 0 else math.nan


def _likely_rollovers(value: float) -> tuple[float, float]:
    """Where a register that shows this value would run out of decimal digits, or of bytes."""
    return 10.0 ** math.ceil(math.log10(value)), 256.0 ** math.ceil(math.log2(value) / 8)
