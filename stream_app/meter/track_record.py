"""What was forecast for a meter's recent hours, to show beside what was then read."""

import math
from typing import Any

import numpy as np

from models.arrays import Floats, items_of
from models.periods import HORIZON, HOURS_PER_DAY
from models.spec import FORECAST

PAST_HOURS = {"full": 14 * HOURS_PER_DAY, "light": 2 * HOURS_PER_DAY}
# What was forecast for an hour at its start, and at the gate on the day before.
ENTRY = np.dtype([("next_hour", "<f4"), ("day_ahead", "<f4")])


class TrackRecord:
    """`entries` is a ring of wall-clock hours that reaches `HORIZON` ahead. What is not known is NaN."""

    def __init__(self, past_hours: int) -> None:
        self.past_hours = past_hours
        self.entries: Any = np.full(past_hours + HORIZON, np.nan, ENTRY)
        self._next_hour, self._day_ahead = items_of(self.entries["next_hour"]), items_of(self.entries["day_ahead"])

    def __getitem__(self, hour: int) -> tuple[float, float]:
        """The next-hour and day-ahead forecasts for one of the last `past_hours`."""
        return self._next_hour[hour % len(self.entries)], self._day_ahead[hour % len(self.entries)]

    def add(self, hour: int, rows: Floats, gate_hour: int) -> None:
        """Keep the forecast issued at `hour`. Call it for every hour in turn, or `clear` first."""
        size = len(self.entries)
        furthest = (hour + HORIZON - 1) % size
        self._next_hour[furthest] = self._day_ahead[furthest] = math.nan
        self._next_hour[hour % size] = rows.item(FORECAST)
        if hour % HOURS_PER_DAY == gate_hour:
            tomorrow = np.arange(HOURS_PER_DAY) + HOURS_PER_DAY - gate_hour
            self.entries["day_ahead"][(hour + tomorrow) % size] = rows[tomorrow, FORECAST]

    def clear(self) -> None:
        self.entries[:] = np.nan
