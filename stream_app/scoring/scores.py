"""Scores of forecasts. Each is a ratio of sums, so days and meters are pooled by adding up their `TERMS`."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats
from models.spec import FORECAST, MEAN, STANDARD_QUANTILES

DAYS_PER_WEEK = 7
# With a resolution, `day-ahead` is made of intervals, and its hours are scored under this name.
DAY_AHEAD_HOURS = "day-ahead-hours"
PROBABILITIES = np.array(STANDARD_QUANTILES)
# A day's peak is scored if this much of the day is.
WHOLE_DAY_HOURS = 23
# Sums over a day's scored rows, each weighted by its length in hours. The last two are of the day's peak.
TERMS = (
    *("hours", "hours_not_positive", "percentage_error", "absolute_error", "absolute_load"),
    *("error_beside_naive", "naive_error", "squared_error", "error", "pinball_loss", "hours_covered"),
    *("peak_error", "peak_load"),
)


class Score(NamedTuple):
    """Errors over the hours or intervals that have both an actual and this model's forecast. NaN means undefined."""

    product: str
    model: str
    # How long they last together.
    hours: int
    # Mean absolute percentage error; undefined if any load is zero or negative.
    mape: float
    # Sum of absolute errors over the sum of absolute loads, in percent.
    relative_error: float
    # Sum of absolute errors over the naive forecast's on the same hours.
    against_naive: float
    rmse: float
    # Mean of forecast less actual.
    bias: float
    # Mean over the four quantiles, in the load's unit.
    pinball: float
    # Share of loads from p05 to p95, in percent.
    coverage: float
    # As `relative_error`, for each local day's peak. Only for the products that forecast a whole day.
    peak_error: float


def is_daily(product: str) -> bool:
    """Whether each of its issues is for a whole local day."""
    return product not in ("next-hour", "next-interval")


def later_products(days: int) -> dict[str, int]:
    """The products that are taken from extended forecasts, and how many days before their day each is issued."""
    ahead = {DAYS_PER_WEEK, days} if days >= DAYS_PER_WEEK else {days} - {1}
    return {"week-ahead" if each == DAYS_PER_WEEK else f"{each}-days-ahead": each for each in sorted(ahead)}


def terms_by_day(
    days: NDArray[np.intp], actual: Floats, values: Floats, naive: Floats, hours: Floats, peaks: Floats
) -> Floats:
    """A row of `TERMS` for each of `peaks`, given the day that each row belongs to and how long it lasts.

    `values` has the `COLUMNS` of each row. A day's peak is as it was published, NaN if it is just the top of its rows,
    or infinite if it is not scored.
    """
    known = ~np.isnan(actual + values[:, FORECAST])
    days, actual, values, naive, hours = days[known], actual[known], values[known], naive[known], hours[known]
    error, excess = values[:, FORECAST] - actual, actual[:, None] - values[:, FORECAST + 1 : MEAN]
    size, has_naive, is_positive = np.abs(error), ~np.isnan(naive), actual > 0
    by_row = (
        *(1.0, ~is_positive, size / np.where(is_positive, actual, np.inf), size, np.abs(actual)),
        *(size * has_naive, np.where(has_naive, np.abs(naive - actual), 0), error**2, error),
        np.maximum(PROBABILITIES * excess, (PROBABILITIES - 1) * excess).mean(axis=1),
        np.where(np.isnan(excess[:, 0]), np.nan, (excess[:, 0] >= 0) & (excess[:, -1] <= 0)),
    )
    sums = [np.bincount(days, hours * term, len(peaks)) for term in by_row]

    actual_peaks, tops = np.full((2, len(peaks)), -np.inf)
    np.maximum.at(actual_peaks, days, actual)
    np.maximum.at(tops, days, values[:, FORECAST])
    is_scored = (sums[0] > WHOLE_DAY_HOURS - 1e-6) & ~np.isinf(peaks)
    actual_peaks, peaks = (
        np.where(is_scored, each, 0) for each in (actual_peaks, np.where(np.isnan(peaks), tops, peaks))
    )
    return np.column_stack([*sums, np.abs(peaks - actual_peaks), np.abs(actual_peaks)])


def score_of(product: str, model: str, terms: Floats | list[float]) -> Score:
    """From the sum of the `TERMS` of some days, which have a scored row."""
    total = dict(zip(TERMS, map(float, terms), strict=True))

    def ratio(part: str, whole: str = "hours") -> float:
        return total[part] / total[whole] if total[whole] else math.nan

    return Score(
        product=product,
        model=model,
        hours=max(round(total["hours"]), 1),
        mape=math.nan if total["hours_not_positive"] else 100 * ratio("percentage_error"),
        relative_error=100 * ratio("absolute_error", "absolute_load"),
        against_naive=ratio("error_beside_naive", "naive_error"),
        rmse=math.sqrt(ratio("squared_error")),
        bias=ratio("error"),
        pinball=ratio("pinball_loss"),
        coverage=100 * ratio("hours_covered"),
        peak_error=100 * ratio("peak_error", "peak_load"),
    )
