"""A meter's hourly loads and forecasts, packed small for the report's chart."""

import math

import numpy as np

from models.arrays import Floats
from models.spec import LEADING_COLUMNS, MEAN
from models.timeline import HOURS_PER_WEEK
from stream_app.evaluate.backtest import MeterBacktest
from stream_app.evaluate.report.figures import PRODUCTS, Json, holidays_of, short, wall_times

# The hours of all meters' charts together. They are most of the file's size.
CHARTED_HOURS = 200_000
SIGNIFICANT_DIGITS = 4


def curves(result: MeterBacktest, meters: int, worst_day: str) -> Json:
    """The whole scored span if it fits this meter's share of the file, or else the part around its worst day.

    Loads are whole multiples of `step`. Quantiles are given from the forecast, and each local time in minutes from
    the one before, because small numbers compress well.
    """
    frame = result.forecasts
    rows = np.flatnonzero(frame["product"] == "next-hour")
    wall = wall_times(result).to_numpy("datetime64[m]")
    share, hours = max(CHARTED_HOURS // meters, HOURS_PER_WEEK), len(rows)
    middle = int((wall[rows] < np.datetime64(f"{worst_day}T12:00")).sum())
    first = max(min(middle - share // 2, hours - share), 0)
    rows = rows[first : first + share]
    shown = frame.iloc[rows]
    largest = float(np.abs(result.values[rows, 0, 0]).max())
    step = 10.0 ** (math.floor(math.log10(largest or 1)) + 1 - SIGNIFICANT_DIGITS)
    holidays = holidays_of(result)
    packed: Json = {
        "is_whole": len(rows) == hours,
        "step": step,
        "minutes": np.diff(wall[rows].astype(np.int64), prepend=0).tolist(),
        "actual": _whole(shown.actual.to_numpy() / step),
        "screened": [[i, short(load)] for i, load in enumerate(shown.screened) if not math.isnan(load)],
        "holidays": {str(date): holidays[date] for date in shown.date.unique() if date in holidays},
    }
    starts = shown.timestamp.to_numpy()
    for product in PRODUCTS:
        own = ((frame["product"] == product) & frame.timestamp.isin(starts)).to_numpy()
        values = np.full((len(rows), len(LEADING_COLUMNS)), np.nan)
        values[np.searchsorted(starts, frame.timestamp.to_numpy()[own])] = np.rint(result.values[own, 0, :MEAN] / step)
        values[:, 1:] -= values[:, :1]
        packed[product] = dict(zip(LEADING_COLUMNS, map(_whole, values.T), strict=True))
    return packed


def _whole(values: Floats) -> list[int | None]:
    return [None if math.isnan(value) else round(value) for value in values.tolist()]
