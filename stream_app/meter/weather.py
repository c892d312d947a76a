"""The weather that a meter may know at an issue time."""

import math
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats
from models.timeline import HORIZON, HOURS_PER_DAY
from stream_app.meter.clock import SECONDS_PER_HOUR, Clock

# The hour that has just closed, the horizon, and room for a clock change.
WEATHER_HOURS = HORIZON + 4
# A day with fewer known hours has no mean.
LEAST_HOURS = 12


class Weather(Protocol):
    def temperatures(self, start: int, issued_at: int) -> Floats | None:
        """°C for `WEATHER_HOURS` hours from `start`, as known at `issued_at`: NaN where unknown, None if all are."""

    def wind(self, start: int, issued_at: int) -> Floats | None:
        """As `temperatures`, in m/s."""

    def humidity(self, start: int, issued_at: int) -> Floats | None:
        """As `temperatures`, in percent."""


class NoWeather:
    def temperatures(self, start: int, issued_at: int) -> None:
        return None

    wind = humidity = temperatures


NO_WEATHER = NoWeather()


class Known(NamedTuple):
    """The station's temperature for the hour that has just closed, and its forecast for the hours after."""

    closed: float = math.nan
    ahead: Floats | None = None

    def observed(self, at_meter: float) -> float:
        return self.closed if math.isnan(at_meter) else at_meter


NOTHING_KNOWN = Known()


def on_wall_clock(weather: Weather, clock: Clock, hour: int, issued_at: int) -> Known:
    """What is known of the wall-clock `hour` and those after it."""
    if weather is NO_WEATHER:
        return NOTHING_KNOWN
    start, steps = _hours_of_day(clock, hour // HOURS_PER_DAY)[hour % HOURS_PER_DAY]
    values = weather.temperatures(start, issued_at)
    if values is None:
        return NOTHING_KNOWN
    if steps is not None:
        values = values[steps]
    return Known(values.item(0), values[1 : HORIZON + 1])


@lru_cache(1024)
def _hours_of_day(clock: Clock, day: int) -> list[tuple[int, NDArray[np.int64] | None]]:
    """Each hour's start, and if the clock is about to change, how many hours later each coming one starts."""
    hours: list[tuple[int, NDArray[np.int64] | None]] = []
    for hour in range(day * HOURS_PER_DAY, (day + 1) * HOURS_PER_DAY):
        start, steps = clock.start_of(hour), None
        if clock.offset(start) != clock.offset(start + WEATHER_HOURS * SECONDS_PER_HOUR):
            later = [(clock.start_of(hour + k) - start) // SECONDS_PER_HOUR for k in range(HORIZON + 1)]
            steps = np.clip(later, 0, WEATHER_HOURS - 1)
        hours.append((start, steps))
    return hours


def air_of_day(weather: Weather, clock: Clock, day: int, issued_at: int) -> tuple[float, float]:
    """The mean wind and humidity of a local day as known at `issued_at`, NaN where too little is."""
    start = clock.start_of(day * HOURS_PER_DAY)
    hours = (clock.start_of((day + 1) * HOURS_PER_DAY) - start) // SECONDS_PER_HOUR
    return _mean(weather.wind(start, issued_at), hours), _mean(weather.humidity(start, issued_at), hours)


def _mean(values: Floats | None, hours: int) -> float:
    if values is None:
        return math.nan
    known = values[:hours][np.isfinite(values[:hours])]
    return float(known.sum()) / len(known) if len(known) >= LEAST_HOURS else math.nan
