"""Day shapes: how the 24 loads of a day stand to its reference level, by season and day type.

    shape(type, hour) = Σ w_d load(d, hour) / Σ w_d level(d)        over the past days d of that type

Where loads near or below zero make a ratio meaningless, the shape is the difference of the two means instead.
"""

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats, Stored
from models.days import SUNDAY, weekday
from models.reference_line.lunar import is_replaced, replaced_positions, with_days_replaced
from models.timeline import HOURS_PER_DAY, Holidays

# The day types are the seven weekdays and these three.
HOLIDAY, LUNAR, AFTER_LUNAR = 7, 8, 9
TYPES = 10
DAYS_PER_YEAR = 365.25
# Shapes are estimated for so many days to come.
VALID_DAYS = 14
# A day's weight falls by a factor of e for so many days between its date and the present one, in whichever year.
SEASON_DAYS = 21.0
# And by this factor for each year of age.
YEARLY_DECAY = 0.5
# Holidays are few, so those of every season keep at least this weight.
HOLIDAY_WEIGHT = 0.1
# The weight with which a type leans on a broader one. It decides only where the type has hardly been seen.
BORROWED_WEIGHT = 0.02
# Shapes are ratios only if the reference level is above this share of every hour's mean load.
LEAST_SHARE = 0.125

LAYOUT = np.dtype([("shape", "f4", (TYPES, HOURS_PER_DAY)), ("is_ratio", "?")], align=True)


def shape_type(holidays: Holidays, day: int) -> int:
    """Which of the `TYPES` shapes a day has."""
    if is_replaced(holidays, day):
        return LUNAR if holidays.item(day) else AFTER_LUNAR
    return HOLIDAY if holidays.item(day) else weekday(day)


def hourly_loads(stored: Stored, levels: Floats, first_day: int, holidays: Holidays) -> Floats:
    """The hourly loads of the days from `first_day` on, given the reference level of each."""
    types = [shape_type(holidays, day) for day in range(first_day, first_day + len(levels))]
    shapes = stored["shape"][0].take(types, axis=0)
    loads: Floats = levels[:, None] * shapes if stored["is_ratio"].item() else levels[:, None] + shapes
    return loads.ravel()


def estimate(stored: Stored, days: Floats, first_day: int, reference_hour: int, holidays: Holidays) -> None:
    """Set the shapes for the time after `days`, rows of 24 loads. If no day has a reference level, leave them."""
    lunar_days = replaced_positions(holidays, first_day, first_day + len(days))
    levels = with_days_replaced(days[:, reference_hour], lunar_days)
    is_usable = np.isfinite(days + levels[:, None])
    if not is_usable.any():
        return

    # `shape_type` of all the days at once.
    day_numbers = np.arange(first_day, first_day + len(days))
    types = (weekday(first_day) + np.arange(len(days))) % 7
    types[holidays[day_numbers] != 0] = HOLIDAY
    types[lunar_days] = np.where(types[lunar_days] == HOLIDAY, LUNAR, AFTER_LUNAR)

    # By type and hour: the weighted mean of the loads, and of the same days' reference levels.
    weights = _day_weights(types)
    weights /= weights[is_usable[:, reference_hour]].max()
    weights_by_type = (types == np.arange(TYPES)[:, None]) * weights
    total_weights = weights_by_type @ is_usable
    mean_load = _type_means(weights_by_type @ np.where(is_usable, days, 0.0), total_weights)
    mean_level = _type_means((weights_by_type * np.nan_to_num(levels)) @ is_usable, total_weights)

    read_hours = np.flatnonzero(is_usable.any(axis=0))
    mean_load, mean_level = mean_load[:, read_hours], mean_level[:, read_hours]
    is_ratio = bool((mean_load > 0).all() and (mean_level > LEAST_SHARE * mean_load).all())
    shapes = mean_load / mean_level if is_ratio else mean_load - mean_level
    if len(read_hours) < HOURS_PER_DAY:
        # An hour that is never read lies on the line between its neighbours.
        all_hours = np.arange(HOURS_PER_DAY)
        shapes = np.array([np.interp(all_hours, read_hours, shape, period=HOURS_PER_DAY) for shape in shapes])
    stored["shape"] = shapes
    stored["is_ratio"] = is_ratio


def _day_weights(types: NDArray[np.int64]) -> Floats:
    """The weight w of each past day, by its age and its season as seen from the middle of the days to come."""
    age_years = (len(types) + VALID_DAYS / 2 - np.arange(len(types))) / DAYS_PER_YEAR
    days_off_season = np.abs(age_years - age_years.round()) * DAYS_PER_YEAR
    nearness = np.exp(-days_off_season / SEASON_DAYS)
    weights: Floats = (nearness + HOLIDAY_WEIGHT * (types >= HOLIDAY)) * YEARLY_DECAY**age_years
    return weights


def _type_means(sums: Floats, weights: Floats) -> Floats:
    """Sums over weights, by type and hour.

    A holiday leans on Sunday, a lunar holiday on the other holidays, and any other type on all days.
    """
    overall = sums.sum(axis=0) / np.maximum(weights.sum(axis=0), 1e-300)
    means: Floats = (sums + BORROWED_WEIGHT * overall) / (weights + BORROWED_WEIGHT)
    for narrow, broader in ((HOLIDAY, SUNDAY), (LUNAR, HOLIDAY)):
        means[narrow] = (sums[narrow] + BORROWED_WEIGHT * means[broader]) / (weights[narrow] + BORROWED_WEIGHT)
    return means
