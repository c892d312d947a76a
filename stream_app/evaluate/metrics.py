"""Scores of a backtest, for each product and model."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from models.arrays import Floats
from models.spec import FORECAST, MEAN, STANDARD_QUANTILES
from stream_app.evaluate.backtest import MeterBacktest
from stream_app.evaluate.recorder import PRODUCTS

PROBABILITIES = np.array(STANDARD_QUANTILES)


class Score(NamedTuple):
    """Errors over the hours that have both an actual and this model's forecast. NaN means undefined."""

    product: str
    model: str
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
    # As `relative_error`, for each local day's peak. Day-ahead only.
    peak_error: float


class _Scored(NamedTuple):
    """One product and model: a value for each scored hour, and a peak for each whole local day."""

    actual: Floats
    # `COLUMNS`.
    values: Floats
    naive: Floats
    actual_peaks: Floats
    peaks: Floats


def scores(results: Sequence[MeterBacktest]) -> Iterator[Score]:
    """Score one meter, or several pooled."""
    for product in PRODUCTS:
        by_meter = [dict(_scored(result, product)) for result in results]
        for model in dict.fromkeys(model for result in results for model in result.models):
            parts = [own[model] for own in by_meter if model in own]
            pooled = _Scored._make(map(np.concatenate, zip(*parts, strict=True)))
            if len(pooled.actual):
                yield _score(product, model, pooled)


def _scored(result: MeterBacktest, product: str) -> Iterator[tuple[str, _Scored]]:
    frame = result.forecasts
    rows = np.flatnonzero((frame["product"] == product) & frame.actual.notna())
    actual, naive = frame.actual.to_numpy(np.float64)[rows], result.values[rows, result.models.index("naive"), 0]
    days, dates = pd.factorize(frame.date.to_numpy()[rows])
    for index, model in enumerate(result.models):
        values = result.values[rows, index]
        known = ~np.isnan(values[:, 0])
        whole = np.bincount(days[known], minlength=len(dates)) >= (23 if product == "day-ahead" else math.inf)
        actual_peaks, peaks = np.full((2, len(dates)), -np.inf)
        np.maximum.at(actual_peaks, days[known], actual[known])
        if index == 0:
            peaks = np.array([result.peaks.get(date, math.nan) for date in dates])
        else:
            # The other models' peak is that of their curve.
            np.maximum.at(peaks, days[known], values[known, 0])
        yield model, _Scored(actual[known], values[known], naive[known], actual_peaks[whole], peaks[whole])


def _score(product: str, model: str, scored: _Scored) -> Score:
    actual, quantiles = scored.actual, scored.values[:, FORECAST + 1 : MEAN]
    error, excess = scored.values[:, 0] - actual, actual[:, None] - quantiles
    return Score(
        product=product,
        model=model,
        hours=len(actual),
        mape=100 * float(np.mean(np.abs(error) / actual)) if (actual > 0).all() else math.nan,
        relative_error=100 * _ratio(error, actual),
        against_naive=_ratio(error, scored.naive - actual),
        rmse=float(np.sqrt(np.mean(error**2))),
        bias=float(np.mean(error)),
        pinball=float(np.mean(np.maximum(PROBABILITIES * excess, (PROBABILITIES - 1) * excess))),
        coverage=100 * float(np.mean((quantiles[:, 0] <= actual) & (actual <= quantiles[:, -1]))),
        peak_error=100 * _ratio(scored.peaks - scored.actual_peaks, scored.actual_peaks),
    )


def _ratio(errors: Floats, yardstick: Floats) -> float:
    total = float(np.abs(yardstick).sum())
    return float(np.abs(errors).sum()) / total if total else math.nan
