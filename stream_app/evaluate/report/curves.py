"""A meter's loads and forecasts, packed small for the report's chart."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from models.arrays import Floats
from models.spec import LEADING_COLUMNS, MEAN
from models.timeline import HOURS_PER_WEEK
from stream_app.evaluate.backtest import MeterBacktest
from stream_app.evaluate.products import ProductRows
from stream_app.evaluate.report.figures import Json, holidays_of, short, wall_times

# The hours of all meters' charts together, and as many intervals. They are most of the file's size.
CHARTED_HOURS = 200_000
SIGNIFICANT_DIGITS = 4


def curves(result: MeterBacktest, products: Mapping[str, ProductRows], meters: int, worst_day: str) -> Json:
    """Those of the products that are made of hours, and under `intervals` those of any others."""
    minutes = result.settings.resolution_minutes
    of_intervals = {name: rows for name, rows in products.items() if (rows.frame.minutes < 60).any()}
    of_hours = {name: rows for name, rows in products.items() if name not in of_intervals}
    packed = _packed(result, of_hours, 60, meters, worst_day)
    if of_intervals:
        packed["intervals"] = _packed(result, of_intervals, minutes, meters, worst_day)
    return packed


def _packed(
    result: MeterBacktest, products: Mapping[str, ProductRows], minutes: int, meters: int, worst_day: str
) -> Json:
    """The whole scored span if it fits this meter's share of the file, or else the part around its worst day.

    Loads are whole multiples of `step`. Quantiles are given from the forecast, and each local time in minutes from
    the one before, because small numbers compress well.
    """
    frames = [rows.frame[rows.frame.minutes == minutes] for rows in products.values()]
    frame = pd.concat([own for own in frames if len(own)]).drop_duplicates("timestamp").sort_values("timestamp")
    wall = wall_times(frame, result).to_numpy("datetime64[m]")
    share = max(CHARTED_HOURS // meters, HOURS_PER_WEEK * 60 // minutes)
    middle = int((wall < np.datetime64(f"{worst_day}T12:00")).sum())
    first = max(min(middle - share // 2, len(frame) - share), 0)
    shown, wall = frame.iloc[first : first + share], wall[first : first + share]
    starts, by_product = shown.timestamp.to_numpy(), {}
    for product, rows in products.items():
        own = ((rows.frame.minutes == minutes) & rows.frame.timestamp.isin(starts)).to_numpy()
        by_product[product] = np.full((len(starts), len(LEADING_COLUMNS)), np.nan)
        by_product[product][np.searchsorted(starts, rows.frame.timestamp.to_numpy()[own])] = rows.values[own, 0, :MEAN]
    largest = float(np.nanmax([np.abs(values[:, 0]) for values in by_product.values()]))
    step = 10.0 ** (math.floor(math.log10(largest or 1)) + 1 - SIGNIFICANT_DIGITS)
    holidays = holidays_of(result)
    packed: Json = {
        "is_whole": len(shown) == len(frame),
        "per_hour": 60 // minutes,
        "step": step,
        "minutes": np.diff(wall.astype(np.int64), prepend=0).tolist(),
        "actual": _whole(shown.actual.to_numpy() / step),
        "screened": [[i, short(load)] for i, load in enumerate(shown.screened) if not math.isnan(load)],
        "holidays": {str(date): holidays[date] for date in shown.date.unique() if date in holidays},
    }
    for product, values in by_product.items():
        steps = np.rint(values / step)
        steps[:, 1:] -= steps[:, :1]
        packed[product] = dict(zip(LEADING_COLUMNS, map(_whole, steps.T), strict=True))
    return packed


def _whole(values: Floats) -> list[int | None]:
    return [None if math.isnan(value) else round(value) for value in values.tolist()]
