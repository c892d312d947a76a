"""The report's figures, for one meter or several pooled."""

import datetime as dt
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from models.spec import level_of
from stream_app.evaluate.backtest import MeterBacktest
from stream_app.evaluate.metrics import is_lower, scores, shares_beyond
from stream_app.evaluate.products import ProductRows
from stream_app.meter.calendar import calendar_of
from stream_app.meter.clock import EPOCH_DATE

Json = dict[str, Any]
DAY_TYPES = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun", "Holiday")
TAILS = ("below_p05", "below_p10", "above_p90", "above_p95")
TERMS = ("hours", "load", "error", "excess", "naive_error", "width", *TAILS)
WORST_DAYS = 10


def wall_times(frame: pd.DataFrame, result: MeterBacktest) -> "pd.Series[pd.Timestamp]":
    """The local time of each of a meter's rows."""
    moments = pd.to_datetime(frame.timestamp, unit="s", utc=True)
    return moments.dt.tz_convert(result.settings.timezone).dt.tz_localize(None)


def holidays_of(result: MeterBacktest) -> dict[dt.date, str]:
    return calendar_of(result.settings.holidays, result.settings.special_days).names


class Sums:
    """One product's `TERMS`, each weighted by its row's length, and summed in groups.

    Sums pool across meters, which ratios would not.
    """

    def __init__(self) -> None:
        self._groups: dict[str, dict[int, Any]] = {"hour": {}, "day_type": {}, "month": {}, "day": {}}

    @classmethod
    def of(cls, result: MeterBacktest, rows: ProductRows) -> "Sums":
        frame, sums = rows.frame, cls()
        kept = frame.actual.notna().to_numpy()
        if not kept.any():
            return sums
        actual, wall = frame.actual.to_numpy()[kept], wall_times(frame, result).to_numpy()[kept]
        forecast, p05, p10, p90, p95, _ = rows.values[kept, 0].T
        naive = frame.naive.to_numpy()[kept]
        sizes = (np.ones(len(actual)), abs(actual), abs(forecast - actual), forecast - actual, abs(naive - actual))
        terms = np.array([*sizes, p95 - p05, actual < p05, actual < p10, actual > p90, actual > p95])
        terms *= frame.minutes.to_numpy()[kept] / 60
        hour, day, month = (wall.astype(f"datetime64[{unit}]").astype(np.int64) for unit in "hDM")
        is_holiday = frame.date[kept].map(holidays_of(result).__contains__).to_numpy(bool)
        day_type = np.where(is_holiday, DAY_TYPES.index("Holiday"), (day + EPOCH_DATE.weekday()) % 7)
        for name, keys in {"hour": hour % 24, "day_type": day_type, "month": month, "day": day}.items():
            distinct, index = np.unique(keys, return_inverse=True)
            totals = np.array([np.bincount(index, term) for term in terms]).T
            sums._groups[name] = dict(zip(distinct.tolist(), totals, strict=True))
        return sums

    def add(self, other: "Sums") -> None:
        for name, group in self._groups.items():
            for key, totals in other._groups[name].items():
                group[key] = group.get(key, 0) + totals

    def figures(self) -> Json | None:
        """None if no hour was scored."""
        hours, day_types, months, days = (sorted(group.items()) for group in self._groups.values())
        if not hours:
            return None
        worst = sorted(days, key=lambda day: -day[1][TERMS.index("error")])[:WORST_DAYS]
        total = dict(zip(TERMS, np.sum([totals for _, totals in hours], axis=0), strict=True))
        return {
            "hour": [_row(f"{key:02}", totals) for key, totals in hours],
            "day_type": [_row(DAY_TYPES[key], totals) for key, totals in day_types],
            "month": [_row(str(np.datetime64(key, "M")), totals) for key, totals in months],
            "worst": [_day(key, totals) for key, totals in worst],
            "tails": {tail: _percent(total[tail], total["hours"]) for tail in TAILS},
            "width": _percent(total["width"], total["load"]),
        }


def _row(label: str, totals: Sequence[float]) -> Json:
    total = dict(zip(TERMS, totals, strict=True))
    return {
        "label": label,
        "hours": max(round(total["hours"]), 1),
        "error": _percent(total["error"], total["load"]),
        "naive": _percent(total["naive_error"], total["load"]),
        "bias": _percent(total["excess"], total["load"]),
        "cover": _percent(total["hours"] - total["below_p05"] - total["above_p95"], total["hours"]),
    }


def _day(number: int, totals: Sequence[float]) -> Json:
    mean_error = totals[TERMS.index("error")] / totals[TERMS.index("hours")]
    return {**_row(str(np.datetime64(number, "D")), totals), "mean_error": short(mean_error)}


def figures(results: Sequence[MeterBacktest], sums: dict[str, Sums]) -> Json:
    """What a meter's page and the summary have in common."""
    products = {product: own.figures() for product, own in sums.items()}
    for product, shown in products.items():
        if shown:
            shown["further_tails"] = [_tail(*each) for each in shares_beyond(results, product).items()]
    for score in scores(results):
        if shown := products[score.product]:
            row = {name: short(value) if isinstance(value, float) else value for name, value in score._asdict().items()}
            shown.setdefault("models", []).append(row)
    units = {result.settings.unit for result in results}
    return {
        "first": min(result.forecasts.date.min() for result in results),
        "last": max(result.forecasts.date.max() for result in results),
        "unit": results[0].settings.unit if len(units) == 1 else None,
        "mixed_units": len(units) > 1,
        "published": sorted({result.models[0] for result in results}),
        "resolutions": sorted({result.settings.resolution_minutes for result in results} - {60}),
        "gates": sorted({f"{result.settings.gate_hour:02}:00" for result in results}),
        "has_holidays": any(holidays_of(result) for result in results),
        "screened": sum(result.screened_hours for result in results),
        "horizon": _horizons(results),
        "products": products,
    }


def _tail(label: str, observed: float) -> Json:
    level = level_of(label)
    intended = round(100 * min(level, 1 - level), 4)
    return {"label": label, "is_lower": is_lower(label), "intended": intended, "observed": round(observed, 2)}


def explain_worst_days(result: MeterBacktest, rows: ProductRows, days: list[Json]) -> None:
    """Add to a meter's worst days what may have caused them."""
    dates, hours_dates = (wall_times(each, result).to_numpy("datetime64[D]") for each in (rows.frame, result.forecasts))
    actual, temperature = rows.frame.actual.to_numpy(), result.forecasts.temperature.to_numpy()
    for day in days:
        own, degrees = dates == np.datetime64(day["label"]), temperature[hours_dates == np.datetime64(day["label"])]
        day["holiday"] = holidays_of(result).get(dt.date.fromisoformat(day["label"]))
        day["peak"] = short(np.fmax.reduce(actual[own]))
        day["top"] = short(rows.values[own, 0, 0].max())
        day["temperatures"] = [short(pick.reduce(degrees, initial=np.nan)) for pick in (np.fmin, np.fmax)]


def _horizons(results: Sequence[MeterBacktest]) -> dict[str, list[float | None]]:
    sums: dict[str, Any] = {}
    for result in results:
        if result.horizons:
            for model, *terms in zip(result.models, result.horizons.errors.T, result.horizons.loads.T, strict=True):
                sums[model] = sums.get(model, 0) + np.array(terms)
    return {model: list(map(_percent, *terms)) for model, terms in sums.items() if terms[1].any()}


def _percent(part: float, whole: float) -> float | None:
    return round(100 * float(part / whole), 2) if whole and math.isfinite(part) else None


def short(value: float) -> float | None:
    """Five significant digits, or None for what is undefined."""
    return float(f"{value:.5g}") if math.isfinite(value) else None
