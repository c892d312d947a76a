"""Tomorrow's peak. The top of a smooth forecast runs low, since the real peak is whichever hour happens to be highest.

    peak = top of the curve + uplift × (p90 − p10 at that hour)

The uplift is tracked so that half of the real peaks lie above, separately for issues early, midway and late in the day.
"""

import math

import numpy as np

from models.kernel import Floats, Record, Singles, Stored, kernel, new_state
from models.timeline import DAY, Timeline

# Each part of the day is judged by the issue at its third hour: 02:00, 10:00 and 18:00.
PART_HOURS = 8
JUDGED_HOUR = 2
PARTS = DAY // PART_HOURS
STARTING_UPLIFT = 0.1
LEAST_GAIN = 0.01
# A day with fewer readings has no known peak.
LEAST_HOURS = 22

LAYOUT = np.dtype(
    [
        ("uplift", "f4", (PARTS,)),
        ("days", "u2", (PARTS,)),
        # What was forecast for even and odd days.
        ("pending", "f4", (2, PARTS)),
    ],
    align=True,
)


@kernel
def peak_of_day(ring: Singles, day: int) -> float:
    """The highest load of a day that the timeline's ring holds, or NaN if too many hours are missing."""
    peak, hours = -np.inf, 0
    for hour in range(day * DAY, (day + 1) * DAY):
        if math.isfinite(ring[hour % len(ring)]):
            peak, hours = max(peak, ring[hour % len(ring)]), hours + 1
    return peak if hours >= LEAST_HOURS else np.nan


@kernel
def _learn(state: Record, day: int, actual: float) -> None:
    for part in range(PARTS):
        error = actual - state.pending[day % 2, part]
        if math.isfinite(error):
            state.days[part] = min(state.days[part] + 1, 1000)
            gain = max(1 / (state.days[part] + 5), LEAST_GAIN)
            state.uplift[part] = max(state.uplift[part] + gain * (int(error > 0) - int(error < 0)), 0.0)
        state.pending[day % 2, part] = np.nan


@kernel
def _advance(stored: Stored, ring: Singles, hour: int, rows: Floats) -> float:
    state, day, part = stored[0], hour // DAY, hour % DAY // PART_HOURS
    if hour % DAY == 0:
        _learn(state, day - 1, peak_of_day(ring, day - 1))
    top = midnight = DAY - hour % DAY
    for k in range(midnight, midnight + DAY):
        top = k if rows[k, 0] > rows[top, 0] else top
    peak: float = rows[top, 0] + state.uplift[part] * (rows[top, 3] - rows[top, 2])
    if hour % PART_HOURS == JUDGED_HOUR:
        state.pending[(day + 1) % 2, part] = peak
    return peak


class Peak:
    def __init__(self) -> None:
        self.state = new_state(LAYOUT)
        self.state["uplift"] = STARTING_UPLIFT
        self.forget_pending()

    def advance(self, timeline: Timeline, rows: Floats) -> float:
        """Learn from a day that has just ended, and give tomorrow's peak for the forecast `rows`."""
        return _advance(self.state, timeline.load, timeline.hour, rows)

    def forget_pending(self) -> None:
        self.state["pending"] = np.nan
