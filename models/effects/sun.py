"""Where the sun stands in each hour, and the irradiance that a clear sky would give.

The declination and the equation of time are the first terms of Spencer, "Fourier series representation of the position
of the sun". The clear sky is that of Haurwitz, "Insolation in relation to cloudiness and cloud density".
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from models.arrays import Floats
from models.periods import HOURS_PER_DAY, HOURS_PER_YEAR

# The rows of a sky. The last two say how much more of the sun's beam a panel gets for leaning that way: they are the
# beam's parts towards the equator and the east, over its part straight up.
CLEAR_SKY, EQUATORWARD, EASTWARD = range(3)
# An hour is the mean of this many instants.
STEPS = 4
# The sine of the elevation under which the sun is taken to be behind haze and hills.
LOW_SUN = 0.15


class Place(NamedTuple):
    """Degrees north and east, and the second since 1970 at which each hour of the local wall clock starts."""

    latitude: float
    longitude: float
    start_of: Callable[[int], int]


def sky(place: Place, first: int, stop: int) -> Floats:
    """The three rows for the wall-clock hours from `first` up to `stop`. `CLEAR_SKY` is in W/m².

    >>> greenwich, midsummer = Place(51.5, 0.0, lambda hour: 3600 * hour), 24 * 20_625
    >>> sky(greenwich, midsummer, midsummer + 24)[CLEAR_SKY, [0, 6, 12]].round(-1).tolist()
    [0.0, 360.0, 900.0]
    """
    days = range(first // HOURS_PER_DAY, (stop - 1) // HOURS_PER_DAY + 1)
    whole_days = np.concatenate([_sky_of_day(place, day) for day in days], axis=1)
    return whole_days[:, first % HOURS_PER_DAY :][:, : stop - first]


@lru_cache(4096)
def _sky_of_day(place: Place, day: int) -> Floats:
    # Clocks change at night, so the offset at noon serves the whole day.
    midnight = place.start_of(day * HOURS_PER_DAY + 12) / 3600 - 12
    hours = midnight + (np.arange(HOURS_PER_DAY * STEPS) + 0.5) / STEPS
    year = 2 * np.pi * (hours - 12) / (HOURS_PER_YEAR - 0.18)
    cos, sin, cos_2, sin_2 = np.cos(year), np.sin(year), np.cos(2 * year), np.sin(2 * year)
    declination = 0.006918 - 0.399912 * cos + 0.070257 * sin - 0.006758 * cos_2 + 0.000907 * sin_2
    equation_of_time = 0.001868 * cos - 0.032077 * sin - 0.014615 * cos_2 - 0.040849 * sin_2
    hour_angle = 2 * np.pi * (hours - 12) / HOURS_PER_DAY + np.radians(place.longitude) + equation_of_time

    latitude, noonward = np.radians(place.latitude), np.cos(declination) * np.cos(hour_angle)
    up = np.maximum(np.sin(latitude) * np.sin(declination) + np.cos(latitude) * noonward, 1e-9)
    south = np.sin(latitude) * noonward - np.cos(latitude) * np.sin(declination)
    east = -np.cos(declination) * np.sin(hour_angle)
    rows = (
        1098 * up * np.exp(-0.057 / up),
        np.copysign(1, latitude) * south / np.maximum(up, LOW_SUN),
        east / np.maximum(up, LOW_SUN),
    )
    means: Floats = np.reshape(rows, (len(rows), HOURS_PER_DAY, STEPS)).mean(axis=2)
    return means
