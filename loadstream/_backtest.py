"""How well the forecasts would have done."""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from loadstream._blas import one_thread
from loadstream._feed import Feed
from loadstream._results import alerts_frame, local_times
from loadstream._telling import in_keywords, keyword_errors, warn
from models.spec import LEADING_COLUMNS, MEAN
from stream_app.errors import InvalidInputError, SettingsError
from stream_app.evaluate.backtest import MeterBacktest
from stream_app.evaluate.learning import notice_lines
from stream_app.evaluate.metrics import scores
from stream_app.evaluate.tables import GroupPlans, backtest_table, only_scored, screened_line, unscored_lines
from stream_app.evaluate.weather_choice import CHOICES, prepare_weather
from stream_app.files.notes import Notes
from stream_app.files.reader import too_slow
from stream_app.meter.columns import further_columns
from stream_app.scoring.scores import Score

# Named here, so that they stay when the fields of `Score` change.
SCORES = ("hours", "mape", "relative_error", "against_naive", "rmse", "bias", "pinball", "coverage", "peak_error")


@dataclass(frozen=True, eq=False, kw_only=True)
class Backtest:
    """What `backtest` returns."""

    # meter, product, issued_at, timestamp, forecast, p05, p10, p90, p95, actual (NaN if not scored), mean and warnings.
    # Then, as the settings ask for them, further quantiles, over_capacity and minutes.
    forecasts: pd.DataFrame
    # A row for each meter, product and model.
    scores: pd.DataFrame
    # A row for each product and model, over all meters. Groups are left out, since their members are in it.
    pooled_scores: pd.DataFrame
    # timestamp, meter, kind, message.
    alerts: pd.DataFrame
    # Which weather was used, with the credit for any that was fetched.
    weather: str = ""


def backtest(
    data: pd.DataFrame | pd.Series[Any],
    *,
    start: str | dt.date | None = None,
    weather: Literal["past", "forecast", "actual", "none"] = "past",
    **settings: Any,
) -> Backtest:
    """Score the next-hour and day-ahead forecasts that the service would have published for `data`.

    `start` is the first local day to score, by default a third of the way in. With `weather="forecast"`, columns such
    as `temperature_forecast` are the weather forecast. With `"actual"`, the record stands in for a perfect one, so live
    errors will be higher. With a `resolution`, day-ahead is made of intervals, and there is next-interval too. With
    `days` of 7 or more, there is week-ahead.

    >>> hours = pd.date_range("2026-01-05", periods=120, freq="h", tz="Asia/Seoul")
    >>> result = backtest(pd.Series(100.0 + hours.hour, hours), start="2026-01-08", model="naive")
    >>> result.scores[["product", "hours", "mape"]].to_numpy().tolist()
    [['next-hour', 48, 0.0], ['day-ahead', 48, 0.0]]
    """
    if weather not in CHOICES:
        raise SettingsError(f'weather is "past", "forecast", "actual" or "none", not {weather!r}')
    notes = Notes()
    with keyword_errors(), one_thread():
        feed = Feed.of(settings).plus(data, notes)
        warn(notes.lines(routine=False))
        if not (tables := list(feed.tables.values())):
            raise InvalidInputError("there is no usable hour of readings to score")
        warn(too_slow(tables, feed.settings))
        timezone = feed.settings.meter.timezone
        first_day = None if start is None else _local_day(start, timezone)
        prepared = prepare_weather(lambda: tables, feed.settings, weather, lambda line: warn([line]))
        groups, own, compare = (
            GroupPlans(tables, feed.settings, first_day),
            feed.settings.meter,
            feed.settings.files.compare,
        )
        results = [
            backtest_table(table, own, prepared.fetched[id], groups.trail_from[id], first_day, weather, compare)
            for id, table in feed.tables.items()
        ]
        results += groups.backtests(results)
        scored = only_scored(results, max(tables, key=lambda table: table.seconds[-1]))
    if weather == "actual" and not prepared.has_any:
        warn(['weather="actual" does nothing, since data has no temperatures or other weather'])
    warn(line for result in results for line in notice_lines(result.meter, result.notices))
    warn(filter(None, [*unscored_lines(results), screened_line(scored)]))
    return Backtest(
        forecasts=pd.concat([frame for result in scored for frame in _forecasts(result)], ignore_index=True),
        scores=pd.DataFrame([{"meter": each.meter, **_row(score)} for each in scored for score in scores([each])]),
        pooled_scores=pd.DataFrame(list(map(_row, scores([each for each in scored if not each.members])))),
        alerts=alerts_frame({result.meter: result.notices for result in results}, timezone),
        weather=in_keywords(prepared.note),
    )


def _local_day(start: object, timezone: str) -> dt.date:
    """Text must be ISO 8601, since pandas would guess the order of 01/02/2026."""
    try:
        moment = dt.datetime.fromisoformat(start) if isinstance(start, str) else start
    except ValueError:
        moment = None
    if not isinstance(moment, dt.date | np.datetime64) or pd.isna(moment):
        raise SettingsError(f'start must be a day, such as "2026-01-05", not {start!r}')
    local = pd.Timestamp(moment)
    local = local.tz_convert(timezone) if local.tz else local
    if local.time() != dt.time():
        raise SettingsError(f'start must be a whole day in {timezone}, such as "{local.date()}", not {local}')
    return local.date()


def _forecasts(result: MeterBacktest) -> Iterator[pd.DataFrame]:
    for product, (rows, _, values, _) in result.written():
        if len(rows):
            yield pd.DataFrame(
                {
                    "meter": result.meter,
                    "product": product,
                    **{name: local_times(rows[name], result.settings.timezone) for name in ("issued_at", "timestamp")},
                    **dict(zip(LEADING_COLUMNS, values[:, 0, :MEAN].T, strict=True)),
                    "actual": rows.actual.to_numpy(),
                    "mean": values[:, 0, MEAN],
                    "warnings": rows.warnings.tolist(),
                    **{name: rows[name].to_numpy() for name in further_columns([result.settings])},
                }
            )


def _row(score: Score) -> dict[str, Any]:
    return {name: getattr(score, name) for name in ("product", "model", *SCORES)}
