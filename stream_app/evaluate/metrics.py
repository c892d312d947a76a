"""Scores of a backtest, for each product and model."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from models.arrays import Floats
from models.spec import FORECAST, MEAN, STANDARD_QUANTILES, level_of
from stream_app.evaluate.backtest import MeterBacktest
from stream_app.evaluate.columns import further_quantiles
from stream_app.evaluate.products import ProductRows, is_daily, products_of

PROBABILITIES = np.array(STANDARD_QUANTILES)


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


class _Scored(NamedTuple):
    """One product and model: a value for each scored row, and a peak for each whole local day."""

    actual: Floats
    # `COLUMNS`.
    values: Floats
    naive: Floats
    # How long each row lasts, which is its weight.
    hours: Floats
    actual_peaks: Floats
    peaks: Floats


def scores(results: Sequence[MeterBacktest]) -> Iterator[Score]:
    """Score one meter, or several pooled."""
    for product in products_of(result.settings for result in results):
        by_meter = [dict(_scored(rows, product)) for result in results if (rows := result.rows(product))]
        for model in dict.fromkeys(model for own in by_meter for model in own):
            parts = [own[model] for own in by_meter if model in own]
            pooled = _Scored._make(map(np.concatenate, zip(*parts, strict=True)))
            if len(pooled.actual):
                yield _score(product, model, pooled)


def shares_beyond(results: Sequence[MeterBacktest], product: str) -> dict[str, float]:
    """For each further quantile, the percentage of loads that fell beyond it, on the side away from the median."""
    frames = [rows.frame for result in results if (rows := result.rows(product))]
    shares = {}
    for label in further_quantiles(result.settings for result in results):
        parts = [frame[["actual", label, "minutes"]].dropna().to_numpy() for frame in frames if label in frame]
        actual, quantile, minutes = np.concatenate([np.empty((0, 3)), *parts]).T
        if len(actual):
            is_beyond = actual < quantile if is_lower(label) else actual > quantile
            shares[label] = 100 * float(np.average(is_beyond, weights=minutes))
    return shares


def is_lower(label: str) -> bool:
    """Whether the loads beyond this quantile are those below it."""
    return level_of(label) <= 0.5


def _scored(product_rows: ProductRows, product: str) -> Iterator[tuple[str, _Scored]]:
    frame, models, by_model, published_peaks = product_rows
    rows = np.flatnonzero(frame.actual.notna())
    actual, naive, minutes = frame[["actual", "naive", "minutes"]].to_numpy(np.float64)[rows].T
    days, dates = pd.factorize(frame.date.to_numpy()[rows])
    for index, model in enumerate(models):
        values = by_model[rows, index]
        known = ~np.isnan(values[:, 0])
        whole = np.bincount(days[known], minutes[known], len(dates)) >= (23 * 60 if is_daily(product) else math.inf)
        actual_peaks, peaks = np.full((2, len(dates)), -np.inf)
        np.maximum.at(actual_peaks, days[known], actual[known])
        if index == 0 and published_peaks is not None:
            peaks = np.array([published_peaks.get(date, math.nan) for date in dates])
        else:
            # Any other peak is that of the curve.
            np.maximum.at(peaks, days[known], values[known, 0])
        hours = minutes[known] / 60
        yield model, _Scored(actual[known], values[known], naive[known], hours, actual_peaks[whole], peaks[whole])


def _score(product: str, model: str, scored: _Scored) -> Score:
    actual, quantiles, hours = scored.actual, scored.values[:, FORECAST + 1 : MEAN], scored.hours
    error, excess = scored.values[:, 0] - actual, actual[:, None] - quantiles
    losses = np.maximum(PROBABILITIES * excess, (PROBABILITIES - 1) * excess)
    is_covered = np.where(np.isnan(quantiles[:, 0]), np.nan, (quantiles[:, 0] <= actual) & (actual <= quantiles[:, -1]))
    has_naive = ~np.isnan(scored.naive)

    def mean(values: Floats) -> float:
        return float(np.average(values, weights=hours))

    return Score(
        product=product,
        model=model,
        hours=max(round(hours.sum()), 1),
        mape=100 * mean(np.abs(error) / actual) if (actual > 0).all() else math.nan,
        relative_error=100 * _ratio(hours * error, hours * actual),
        against_naive=_ratio((hours * error)[has_naive], (hours * (scored.naive - actual))[has_naive]),
        rmse=math.sqrt(mean(error**2)),
        bias=mean(error),
        pinball=float(np.mean(hours[:, None] * losses) / np.mean(hours)),
        coverage=100 * mean(is_covered),
        peak_error=100 * _ratio(scored.peaks - scored.actual_peaks, scored.actual_peaks),
    )


def _ratio(errors: Floats, yardstick: Floats) -> float:
    total = float(np.abs(yardstick).sum())
    return float(np.abs(errors).sum()) / total if total else math.nan
