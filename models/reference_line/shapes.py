"""Day shapes: how the 24 loads of a day stand to its reference level, by season and day type."""

import numpy as np

from models.arrays import Floats, Stored
from models.days import SUNDAY, weekday
from models.reference_line.lunar import is_replaced, replaced, replaced_positions
from models.timeline import HOURS_PER_DAY, Holidays

# The day types are the seven weekdays and these three.
HOLIDAY, LUNAR, AFTER_LUNAR = 7, 8, 9
TYPES = 10
# Shapes are estimated for so many days to come.
VALID_DAYS = 14
# A day's weight falls by a factor of e for so many days between its date and the present one, in whichever year.
SEASON_DAYS = 21.0
# And by this factor for each year of age.
YEARLY_DECAY = 0.5
# Holidays are few, so those of every season keep at least this weight.
HOLIDAY_WEIGHT = 0.1
# The weight with which a type leans on a broader one. It decides only where the type has hardly been seen.
BORROWED = 0.02
# Shapes are ratios only if the reference level is above this share of every hour's mean load.
LEAST_SHARE = 0.125

LAYOUT = np.dtype([("shape", "f4", (TYPES, HOURS_PER_DAY)), ("is_ratio", "?")], align=True)


def type_of(holidays: Holidays, day: int) -> int:
    if is_replaced(holidays, day):
        return LUNAR if holidays.item(day) else AFTER_LUNAR
    return HOLIDAY if holidays.item(day) else weekday(day)


def estimate(stored: Stored, days: Floats, first_day: int, hour: int, holidays: Holidays) -> None:
    """Set the shapes for the time after `days`, rows of 24 loads. If no day has a reference level, leave them."""
    end = first_day + len(days)
    lunar = replaced_positions(holidays, first_day, end)
    levels = replaced(days[:, hour], lunar)
    present = np.isfinite(days + levels[:, None])
    if not present.any():
        return
    types = (weekday(first_day) + np.arange(len(days))) % 7
    types[holidays[np.arange(first_day, end)] != 0] = HOLIDAY
    types[lunar] = np.where(types[lunar] == HOLIDAY, LUNAR, AFTER_LUNAR)

    years = (len(days) + VALID_DAYS / 2 - np.arange(len(days))) / 365.25
    nearness = np.exp(-np.abs(years - years.round()) * 365.25 / SEASON_DAYS)
    weights = (nearness + HOLIDAY_WEIGHT * (types >= HOLIDAY)) * YEARLY_DECAY**years
    by_type = (types == np.arange(TYPES)[:, None]) * (weights / weights[present[:, hour]].max())
    counts = by_type @ present
    load = _type_means(by_type @ np.where(present, days, 0.0), counts)
    level = _type_means((by_type * np.nan_to_num(levels)) @ present, counts)

    read = present.any(axis=0)
    load, level = load[:, read], level[:, read]
    is_ratio = bool((load > 0).all() and (level > LEAST_SHARE * load).all())
    shapes = load / level if is_ratio else load - level
    if not read.all():
        shapes = np.array(
            [np.interp(np.arange(HOURS_PER_DAY), np.flatnonzero(read), shape, period=HOURS_PER_DAY) for shape in shapes]
        )
    stored["shape"], stored["is_ratio"] = shapes, is_ratio


def _type_means(sums: Floats, counts: Floats) -> Floats:
    """A holiday leans on Sunday, a lunar holiday on the other holidays, and any other type on all days."""
    overall = sums.sum(axis=0) / np.maximum(counts.sum(axis=0), 1e-300)
    means: Floats = (sums + BORROWED * overall) / (counts + BORROWED)
    for kind, broader in ((HOLIDAY, SUNDAY), (LUNAR, HOLIDAY)):
        means[kind] = (sums[kind] + BORROWED * means[broader]) / (counts[kind] + BORROWED)
    return means


def spread(stored: Stored, levels: Floats, first_day: int, holidays: Holidays) -> Floats:
    """The hourly loads of the days from `first_day` on, given the reference level of each."""
    shapes = stored["shape"][0].take([type_of(holidays, first_day + k) for k in range(len(levels))], axis=0)
    loads: Floats = levels[:, None] * shapes if stored["is_ratio"].item() else levels[:, None] + shapes
    return loads.ravel()
