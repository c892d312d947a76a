"""The time of day and of year as cosines and sines, from tables."""

import numpy as np

from models.jit.kernel import kernel
from models.periods import YEAR
from models.timeline import DAY

# For each hour of the day: the cosine and sine of the first harmonic, and of the second.
CLOCK = np.column_stack([wave(2 * np.pi * k * np.arange(DAY) / DAY) for k in (1, 2) for wave in (np.cos, np.sin)])
# Four years are a whole number of days.
_LEAP_CYCLE = round(4 * YEAR / DAY)
_SEASONS = np.column_stack([wave(2 * np.pi * np.arange(_LEAP_CYCLE) * DAY / YEAR) for wave in (np.cos, np.sin)])


@kernel
def season(day: int) -> tuple[float, float]:
    return _SEASONS[day % _LEAP_CYCLE, 0], _SEASONS[day % _LEAP_CYCLE, 1]
