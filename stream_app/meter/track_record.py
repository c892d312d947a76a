"""What was forecast for a meter's recent hours, and the loads that screening kept out of them."""

import math
from typing import Any

import numpy as np

from models.arrays import Floats
from models.ensemble.intervals import FORECAST
from models.timeline import HORIZON, HOURS_PER_DAY

# The local hour at which tomorrow is forecast for the markets.
DAY_AHEAD_HOUR = 10
PAST_HOURS = {"full": 14 * HOURS_PER_DAY, "light": 2 * HOURS_PER_DAY}
# An hour's entry: what was forecast at its start and on the day before, and the load if it was screened out.
WIDTH = 3
NEXT_HOUR, DAY_AHEAD, SCREENED = range(WIDTH)


class TrackRecord:
    """A ring of wall-clock hours that reaches `HORIZON` ahead. What is not known is NaN."""

    def __init__(self, past_hours: int) -> None:
        self.past_hours = past_hours
        self.entries = np.full((past_hours + HORIZON, WIDTH), np.nan, "<f4")
        # The same numbers, quicker to set one by one.
        self._cells: Any = self.entries.reshape(-1).data

    def add(self, hour: int, rows: Floats) -> None:
        """Keep the forecast issued at `hour`. Call it for every hour in turn, or `clear` first."""
        size, cells = self.past_hours + HORIZON, self._cells
        last = WIDTH * ((hour + HORIZON - 1) % size)
        cells[last + NEXT_HOUR] = cells[last + DAY_AHEAD] = cells[last + SCREENED] = math.nan
        cells[WIDTH * (hour % size) + NEXT_HOUR] = rows.item(FORECAST)
        if hour % HOURS_PER_DAY == DAY_AHEAD_HOUR:
            steps = np.arange(HOURS_PER_DAY) + HOURS_PER_DAY - DAY_AHEAD_HOUR
            self.entries[(hour + steps) % size, DAY_AHEAD] = rows[steps, FORECAST]

    def keep_screened(self, hour: int, load: float) -> None:
        self.entries[hour % len(self.entries), SCREENED] = load

    def clear(self) -> None:
        self.entries[:] = np.nan

    def restore(self, part: memoryview | None) -> None:
        """A track record of another length is let go: it holds nothing that forecasts depend on."""
        if part is not None and len(part) == self.entries.nbytes:
            self.entries.reshape(-1)[:] = np.frombuffer(part, "<f4")
