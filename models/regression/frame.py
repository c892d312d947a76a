"""The series that the full regression's stages read and write, side by side, around the hour that was just read.

0 ............ FIRST_RECENT ............ LAST | PAST ............ PAST + REACH_HOURS
loads alone    and weather, and residuals     | the hours to forecast
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats
from models.periods import HOURS_PER_DAY, HOURS_PER_WEEK
from models.timeline import Holidays

# The features are written for hours up to two days ahead, and the stored state is sized for them. Further ahead, the
# same hour two days before would itself not be known.
REACH_HOURS = 2 * HOURS_PER_DAY
# The hours of load that the features look back over: four weeks, from the issue of the oldest pending forecast.
PAST = 4 * HOURS_PER_WEEK + REACH_HOURS + 2
# The hours of weather and of residuals that they look back over.
RECENT_HOURS = 10 * HOURS_PER_DAY
FIRST_RECENT = PAST - RECENT_HOURS
# The index of the hour that was just read.
LAST = PAST - 1
FRAME_HOURS = PAST + REACH_HOURS


class WeatherInputs(NamedTuple):
    """The timeline's inputs that the regression reads, by their names and in their units. NaN where there are none.

    A field that is added here is fetched from the timeline, and is there for every formula that takes `weather`.
    """

    temperature: Floats


class Frame(NamedTuple):
    """What is given. Index `t` of each series is the hour `origin + t`."""

    origin: int
    # The load on the working scale, gaps filled.
    z: Floats
    weather: WeatherInputs
    # These two go by day number.
    holidays: Holidays
    summer_time: NDArray[np.bool_]


class Decomposition(NamedTuple):
    """What the first stage makes of a frame, with the same indices: z = expected + residual."""

    expected: Floats
    residual: Floats
    # The part of `expected` that is due to an occasion.
    occasion_effect: Floats
    # A row for each of the temperature's running means.
    temperature_means: Floats
