"""Infer the time between a meter's readings, which may change along a file."""

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats
from stream_app.meter.clock import SECONDS_PER_HOUR

Intervals = NDArray[np.int16]
USUAL = np.array(
    [1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 60, 120, 180, 240, 300, 360, 600, 720, 900, 1200, 1800, SECONDS_PER_HOUR, 0]
)
# So many equal gaps in a row, over a day or more, are a rate of their own and not lost readings.
STEADY_GAPS = 24
STEADY_SECONDS = 23 * SECONDS_PER_HOUR


def nominal(seconds: NDArray[np.floating]) -> Intervals:
    """The usual interval that each length fits in, with room for jitter; zero if it is over an hour."""
    intervals: Intervals = USUAL.astype(np.int16)[np.searchsorted(USUAL[:-1], seconds * 0.95)]
    return intervals


def commonest(intervals: Intervals) -> int:
    """Zero if none is an hour or less."""
    return int(np.bincount(intervals[intervals > 0], minlength=1).argmax())


def infer_intervals(moments: Floats, ends: bool) -> tuple[Intervals, bool]:
    """The interval of each row, all zero if the rows do not show one, and whether the readings are regular."""
    ordered = np.unique(moments)
    gaps = nominal(np.diff(ordered))
    usual, within = commonest(gaps), gaps[gaps > 0]
    if len(within) >= STEADY_GAPS and np.mean(within == usual) < 1 / 3:
        return np.full(len(moments), np.quantile(within, 0.9, method="higher"), np.int16), False
    firsts = np.flatnonzero(np.diff(gaps, prepend=-1))
    counts = np.diff(firsts, append=len(gaps))
    steady = firsts[(counts >= STEADY_GAPS) & (counts * gaps[firsts] >= STEADY_SECONDS)]
    if len(set(gaps[steady].tolist())) < 2:
        return np.full(len(moments), usual, np.int16), True
    stretch = np.searchsorted(ordered[steady], moments, "left" if ends else "right") - 1
    return gaps[steady][np.maximum(stretch, 0)], True


def spelled(interval: int) -> str:
    return "1h" if interval == SECONDS_PER_HOUR else f"{interval}s" if interval % 60 else f"{interval // 60}m"
