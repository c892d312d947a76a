"""Holidays that move through the solar year, which a season of 364 days cannot learn.

The paper takes Korea's lunar holidays out of the daily series, and replaces each by the mean of the same weekday a week
before and after. Here they are told from any calendar by how far they move, so Easter and Eid count as lunar too.
"""

import numpy as np

from models.arrays import Floats
from models.timeline import Holidays

# A holiday tied to a weekday moves by up to six days from year to year, and a lunar one by eight or more.
LEEWAY_DAYS = 6


def is_lunar(holidays: Holidays, day: int) -> bool:
    """Whether it is a holiday that falls near this date neither a year before nor a year after."""
    code = holidays.item(day)
    if code == 0:
        return False
    for same_date in (day - 365, day + 365):
        nearby = holidays[max(same_date - LEEWAY_DAYS, 0) : max(same_date + LEEWAY_DAYS + 1, 0)]
        if code in nearby.tolist():
            return False
    return True


def is_replaced(holidays: Holidays, day: int) -> bool:
    """Whether it is a lunar holiday, or follows two in a row: the night after a festival is still part of it."""
    return is_lunar(holidays, day) or (is_lunar(holidays, day - 1) and is_lunar(holidays, day - 2))


def replaced_positions(holidays: Holidays, first_day: int, end: int) -> list[int]:
    """The days before `end` that are replaced, counted from `first_day`."""
    days = np.arange(first_day, end)
    follows_two_holidays = (holidays[days - 1] != 0) & (holidays[days - 2] != 0)
    candidates = np.flatnonzero((holidays[days] != 0) | follows_two_holidays)
    return [position for position in candidates.tolist() if is_replaced(holidays, first_day + position)]


def with_days_replaced(series: Floats, positions: list[int]) -> Floats:
    """A copy with the mean of the values a week before and after at `positions`. NaN unless both are ordinary days.

    >>> with_days_replaced(np.arange(16.0) ** 2, [7, 9])[7:10]
    array([98., 64., nan])
    """
    # With a week of NaN at either end, every day has both neighbours.
    padded = np.concatenate([np.full(7, np.nan), series, np.full(7, np.nan)])
    days = np.array(positions, np.intp) + 7
    padded[days] = np.nan
    padded[days] = (padded[days - 7] + padded[days + 7]) / 2
    return padded[7:-7]
