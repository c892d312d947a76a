"""Recorded temperatures standing in for a perfect weather forecast."""

import numpy as np

from models.kernel import Floats
from stream_app.meter.clock import HOUR
from stream_app.meter.weather import WEATHER_HOURS


class RecordedWeather:
    """Knows the mean temperature of every hour at any issue time. `origin` is the start of the first hour."""

    def __init__(self, origin: int, seconds: Floats, temperatures: Floats) -> None:
        known = np.isfinite(temperatures)
        hours = ((seconds[known] - origin) // HOUR).astype(np.int64)
        size = int(hours.max(initial=0)) + WEATHER_HOURS + 1
        counts = np.bincount(hours, minlength=size)
        self._origin = origin
        self._hourly = np.bincount(hours, temperatures[known], size) / np.where(counts, counts, np.nan)

    def temperatures(self, start: int, issued_at: int) -> Floats | None:
        first = (start - self._origin) // HOUR
        if not 0 <= first <= len(self._hourly) - WEATHER_HOURS:
            return None
        return self._hourly[first : first + WEATHER_HOURS]
