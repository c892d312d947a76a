"""The first stage: the load that calendar and weather lead one to expect, with an equation for each hour of the day."""

import numpy as np

from models.arrays import Floats, Singles
from models.days import (
    FRIDAY,
    MONDAY,
    SATURDAY,
    SUNDAY,
    THURSDAY,
    TUESDAY,
    day_type,
    is_bridge,
    is_off,
    is_weekday_holiday,
    is_year_end,
)
from models.jit.kernel import borrowing, kernel, vector_kernel
from models.regression.cycles import season
from models.regression.frame import RECENT, Frame, above, below, departure, put

CALENDAR_INPUTS = 23
INPUTS = CALENDAR_INPUTS + 20
MEMORY_DAYS = 2000.0
ROBUST_PAST = 1.5
LEVEL_DRIFT = 0.007
# Buildings answer to the weather of the last hours, of the last day, and of the last few.
SMOOTHING_HOURS = (3.0, 14.0, 60.0)


@vector_kernel
def smooth_temperatures(temperature: Floats, now: int) -> Floats:
    """A row for each of `SMOOTHING_HOURS`, filled from `RECENT` hours before `now` on."""
    smoothed = np.empty((3, len(temperature)))
    hours = days = spell = temperature[now - RECENT]
    for t in range(now - RECENT, len(temperature)):
        hours = (1 - 1 / SMOOTHING_HOURS[0]) * hours + temperature[t] * (1 / SMOOTHING_HOURS[0])
        days = (1 - 1 / SMOOTHING_HOURS[1]) * days + temperature[t] * (1 / SMOOTHING_HOURS[1])
        spell = (1 - 1 / SMOOTHING_HOURS[2]) * spell + temperature[t] * (1 / SMOOTHING_HOURS[2])
        smoothed[0, t], smoothed[1, t], smoothed[2, t] = hours, days, spell
    return smoothed


@borrowing
@kernel
def calendar_inputs(frame: Frame, day: int, x: Singles) -> None:
    """Fill the first `CALENDAR_INPUTS`, which hold for the whole day."""
    holidays = frame.holidays
    kind, off = day_type(holidays, day), is_off(holidays, day)
    cos, sin = season(day)
    cos2, sin2 = cos * cos - sin * sin, 2 * cos * sin
    at = put(x, 0, (1.0, 0.1 * (kind == MONDAY), 0.02 * (kind == TUESDAY)))
    at = put(x, at, (0.02 * (kind == THURSDAY), 0.1 * (kind == FRIDAY)))
    at = put(x, at, (0.1 * (kind == SATURDAY), 0.1 * (kind == SUNDAY), 0.03 * (frame.summer_time[day] - 0.5)))
    on_weekday = is_weekday_holiday(holidays, day)
    at = put(x, at, (0.1 * on_weekday, 0.05 * (holidays[day] != 0 and not on_weekday), 0.05 * is_bridge(holidays, day)))
    at = put(x, at, (0.03 * (not off and holidays[day + 1] != 0), 0.03 * (not off and holidays[day - 1] != 0)))
    year_end = is_year_end(day) and holidays[day] == 0
    at = put(x, at, (0.05 * (year_end and not off), 0.03 * (year_end and off), 0.02 * off * cos, 0.02 * off * sin))
    at = put(x, at, (0.06 * cos, 0.06 * sin, 0.02 * cos2, 0.02 * sin2))
    put(x, at, (0.012 * (cos2 * cos - sin2 * sin), 0.012 * (sin2 * cos + cos2 * sin)))


@borrowing
@kernel
def weather_inputs(now: float, smoothed: Floats, off: bool, cos: float, sin: float, x: Singles) -> None:
    """Fill the rest: a broken line in the temperature and in each of its smoothings."""
    hours, days, spell = smoothed[0], smoothed[1], smoothed[2]
    at = put(x, CALENDAR_INPUTS, (0.05 * below(now, 1.5), 0.05 * above(now, 1.8), 0.05 * above(now, 2.6)))
    at = put(x, at, (0.05 * below(hours, 0.3), 0.05 * below(hours, 1.1), 0.05 * below(hours, 1.7)))
    at = put(x, at, (0.08 * above(hours, 1.7), 0.08 * above(hours, 2.2), 0.08 * above(hours, 2.8)))
    at = put(x, at, (0.05 * below(days, 0.6), 0.05 * below(days, 1.5)))
    at = put(x, at, (0.08 * above(days, 1.5), 0.08 * above(days, 2.0), 0.08 * above(days, 2.4)))
    at = put(x, at, (0.05 * below(spell, 1.4), 0.05 * above(spell, 1.8)))
    at = put(x, at, (0.02 * off * below(hours, 1.5), 0.03 * off * above(hours, 1.8)))
    put(x, at, (0.03 * departure(hours, 1.5) * cos, 0.03 * departure(hours, 1.5) * sin))
