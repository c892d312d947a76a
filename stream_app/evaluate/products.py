"""The products that a backtest scores, and the rows of one of them."""

import datetime as dt
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import pandas as pd

from models.arrays import Floats
from stream_app.config.meter import MeterSettings
from stream_app.scoring.scores import DAY_AHEAD_HOURS, later_products

# The products whose rows go into a file or a frame. The others are only scored.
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


def products_of(meters: Iterable[MeterSettings]) -> list[str]:
    """Those that any of the meters has, in the order in which they are shown."""
    later, has_resolution = dict[str, int](), False
    for settings in meters:
        later, has_resolution = (
            later | later_products(settings.days),
            has_resolution or settings.resolution_minutes < 60,
        )
    of_intervals = [DAY_AHEAD_HOURS, "next-interval"] * has_resolution
    return ["next-hour", "day-ahead", *of_intervals, *sorted(later, key=later.__getitem__)]


def local_dates(seconds: "pd.Series[int]", timezone: str) -> "pd.Series[dt.date]":
    return pd.to_datetime(seconds, unit="s", utc=True).dt.tz_convert(timezone).dt.date
