"""The time of day and of year as cosines and sines, from tables."""

import numpy as np

from models.jit.kernel import kernel
from models.periods import HOURS_PER_YEAR
from models.timeline import HOURS_PER_DAY

# For each hour of the day: the cosine and sine of the first harmonic, and of the second.
CLOCK = np.column_stack(
    [wave(2 * np.pi * k * np.arange(HOURS_PER_DAY) / HOURS_PER_DAY) for k in (1, 2) for wave in (np.cos, np.sin)]
)
# Four years are a whole number of days.
_LEAP_CYCLE = round(4 * HOURS_PER_YEAR / HOURS_PER_DAY)
_SEASONS = np.column_stack(
    [wave(2 * np.pi * np.arange(_LEAP_CYCLE) * HOURS_PER_DAY / HOURS_PER_YEAR) for wave in (np.cos, np.sin)]
)


@kernel
def season(day: int) -> tuple[float, float]:
    return _SEASONS[day % _LEAP_CYCLE, 0], _SEASONS[day % _LEAP_CYCLE, 1]
