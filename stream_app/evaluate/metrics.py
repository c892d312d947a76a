"""Scores of a backtest, for each product and model."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from models.intervals import PROBABILITIES
from models.kernel import Floats
from stream_app.evaluate.backtest import Backtest
from stream_app.evaluate.recorder import PRODUCTS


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


def scores(results: Sequence[Backtest]) -> Iterator[Score]:
    """Score one meter, or several pooled."""
    for product in PRODUCTS:
        for model in dict.fromkeys(model for result in results for model in result.models):
            rows = pd.concat([_rows(result, product, model) for result in results if model in result.models])
            if len(rows):
                yield _score(product, model, rows)


def _rows(result: Backtest, product: str, model: str) -> pd.DataFrame:
    index = result.models.index(model)
    rows = result.forecasts[["date", "actual"]].assign(meter=result.meter)
    rows[["forecast", "p05", "p10", "p90", "p95"]] = result.values[:, index]
    rows["naive"] = result.values[:, result.models.index("naive"), 0]
    # The other models' peak is that of their curve.
    rows["peak"] = rows.date.map(result.peaks) if index == 0 else rows.forecast
    return rows[(result.forecasts["product"] == product) & rows.actual.notna() & rows.forecast.notna()]


def _score(product: str, model: str, rows: pd.DataFrame) -> Score:
    actual = rows.actual.to_numpy()
    error = rows.forecast.to_numpy() - actual
    excess = actual[:, None] - rows[["p05", "p10", "p90", "p95"]].to_numpy()
    days = rows.groupby(["meter", "date"]).agg(actual=("actual", "max"), peak=("peak", "max"), hours=("actual", "size"))
    days = days[days.hours >= (23 if product == "day-ahead" else math.inf)]
    return Score(
        product=product,
        model=model,
        hours=len(rows),
        mape=100 * float(np.mean(np.abs(error) / actual)) if (actual > 0).all() else math.nan,
        relative_error=100 * _ratio(error, actual),
        against_naive=_ratio(error, rows.naive.to_numpy() - actual),
        rmse=float(np.sqrt(np.mean(error**2))),
        bias=float(np.mean(error)),
        pinball=float(np.mean(np.maximum(PROBABILITIES * excess, (PROBABILITIES - 1) * excess))),
        coverage=100 * float(rows.actual.between(rows.p05, rows.p95).mean()),
        peak_error=100 * _ratio((days.peak - days.actual).to_numpy(), days.actual.to_numpy()),
    )


def _ratio(errors: Floats, yardstick: Floats) -> float:
    total = float(np.abs(yardstick).sum())
    return float(np.abs(errors).sum()) / total if total else math.nan
