"""Holidays that move through the solar year, which a season of 364 days cannot learn."""

import numpy as np

from models.arrays import Floats
from models.timeline import Holidays

# A holiday tied to a weekday moves by up to six days from year to year, and a lunar one by eight or more.
LEEWAY_DAYS = 6


def is_lunar(holidays: Holidays, day: int) -> bool:
    """Whether it is a holiday that falls near this date neither a year before nor a year after."""
    code = holidays.item(day)
    return code != 0 and not any(
        code in holidays[max(other - LEEWAY_DAYS, 0) : max(other + LEEWAY_DAYS + 1, 0)].tolist()
        for other in (day - 365, day + 365)
    )


def is_replaced(holidays: Holidays, day: int) -> bool:
    """Whether it is a lunar holiday, or follows two in a row: the night after a festival is still part of it."""
    return is_lunar(holidays, day) or (is_lunar(holidays, day - 1) and is_lunar(holidays, day - 2))


def replaced_positions(holidays: Holidays, first_day: int, end: int) -> list[int]:
    """The days before `end` that are replaced, counted from `first_day`."""
    days = np.arange(first_day, end)
    candidates = np.flatnonzero(holidays[days] | (holidays[days - 1].astype(bool) & holidays[days - 2].astype(bool)))
    return [at for at in candidates.tolist() if is_replaced(holidays, first_day + at)]


def replaced(series: Floats, positions: list[int]) -> Floats:
    """A copy with the mean of the values a week before and after at `positions`. NaN unless both are ordinary days.

    >>> replaced(np.arange(16.0) ** 2, [7, 9])[7:10]
    array([98., 64., nan])
    """
    at = np.array(positions, np.intp)
    padded = np.concatenate([np.full(7, np.nan), series, np.full(7, np.nan)])
    padded[at + 7] = np.nan
    padded[at + 7] = (padded[at] + padded[at + 14]) / 2
    return padded[7:-7]
