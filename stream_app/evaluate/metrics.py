"""Scores of a backtest, for each product and model."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from models.arrays import Floats
from models.spec import level_of
from stream_app.evaluate.backtest import MeterBacktest
from stream_app.evaluate.products import ProductRows, products_of
from stream_app.meter.columns import further_quantiles
from stream_app.scoring.scores import Score, is_daily, score_of, terms_by_day


def scores(results: Sequence[MeterBacktest]) -> Iterator[Score]:
    """Score one meter, or several pooled."""
    for product in products_of(result.settings for result in results):
        by_meter = [dict(_terms(rows, product)) for result in results if (rows := result.rows(product))]
        for model in dict.fromkeys(model for own in by_meter for model in own):
            pooled = np.sum([own[model] for own in by_meter if model in own], axis=0)
            if pooled.any():
                yield score_of(product, model, pooled)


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


def _terms(product_rows: ProductRows, product: str) -> Iterator[tuple[str, Floats]]:
    frame, models, by_model, published_peaks = product_rows
    actual, naive, minutes = frame[["actual", "naive", "minutes"]].to_numpy(np.float64).T
    days, dates = pd.factorize(frame.date.to_numpy())
    for index, model in enumerate(models):
        peaks = np.full(len(dates), math.nan if is_daily(product) else math.inf)
        if index == 0 and published_peaks is not None and is_daily(product):
            peaks = np.array([published_peaks.get(date, math.nan) for date in dates])
        yield model, terms_by_day(days, actual, by_model[:, index], naive, minutes / 60, peaks).sum(axis=0)
