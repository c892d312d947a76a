"""The products that a backtest scores, and the rows of one of them."""

import datetime as dt
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import pandas as pd

from models.arrays import Floats
from stream_app.config.meter import MeterSettings

DAYS_PER_WEEK = 7
# With a resolution, `day-ahead` is made of intervals, and its hours are scored under this name.
DAY_AHEAD_HOURS = "day-ahead-hours"
# The others are only scored.
WRITTEN = ("next-hour", "day-ahead", "next-interval", "week-ahead")


class ProductRows(NamedTuple):
    """One meter's forecasts in one product, in time order.

    `frame` has `issued_at` and `timestamp` (both in epoch seconds), `minutes`, `warnings`, `date` (local), `actual`,
    `screened`, `naive`, and any further quantiles and `over_capacity`. `screened` is the load that was read, where
    screening kept it from the models and `actual` is NaN. `values` has, for each row, `COLUMNS` for each of `models`,
    NaN where a model sat out. The first model is the published one.
    """

    frame: pd.DataFrame
    models: list[str]
    values: Floats
    # The published peak of each local date, where that is not simply the top of its rows.
    peaks: Mapping[dt.date, float] | None = None


def later_days(settings: MeterSettings) -> dict[str, int]:
    """The products that are taken from extended forecasts, and how many days before their day each is issued."""
    days = {DAYS_PER_WEEK, settings.days} if settings.days >= DAYS_PER_WEEK else {settings.days} - {1}
    return {"week-ahead" if each == DAYS_PER_WEEK else f"{each}-days-ahead": each for each in sorted(days)}


def products_of(meters: Iterable[MeterSettings]) -> list[str]:
    """Those that any of the meters has, in the order in which they are shown."""
    later, has_resolution = dict[str, int](), False
    for settings in meters:
        later, has_resolution = later | later_days(settings), has_resolution or settings.resolution_minutes < 60
    of_intervals = [DAY_AHEAD_HOURS, "next-interval"] * has_resolution
    return ["next-hour", "day-ahead", *of_intervals, *sorted(later, key=later.__getitem__)]


def is_daily(product: str) -> bool:
    """Whether each of its issues is for a whole local day."""
    return product not in ("next-hour", "next-interval")
