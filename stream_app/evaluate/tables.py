"""Backtest a user's table: which span and weather a meter gets, and what the user must know of the unscored hours."""

import datetime as dt
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from models.inputs import INPUTS
from stream_app.config.meter import MeterSettings
from stream_app.config.settings import Settings
from stream_app.errors import InvalidInputError
from stream_app.evaluate.backtest import MeterBacktest, backtest
from stream_app.evaluate.compared import Compared
from stream_app.evaluate.fetched import NOT_FETCHED, FetchedWeather, with_past_weather
from stream_app.evaluate.group_backtest import backtest_group, settings_of_group
from stream_app.evaluate.recorded import Table
from stream_app.evaluate.recorded_weather import ByInput, RowForecasts, issues_ahead
from stream_app.evaluate.trails import LEARNING_SECONDS, members_of
from stream_app.messages.readings import Reading
from stream_app.meter.clock import clock_of, instant
from stream_app.meter.station import Station
from stream_app.meter.weather import NO_WEATHER, Weather
from stream_app.scoring.scores import later_products

SHORTEST_HISTORY, LONGEST_HISTORY = dt.timedelta(days=2), dt.timedelta(days=366)


def backtest_table(
    table: Table,
    settings: MeterSettings,
    fetched: FetchedWeather,
    trail_from: float | None,
    first_day: dt.date | None,
    weather: str,
    compare: str | None = None,
    detailed: bool = False,
) -> MeterBacktest:
    """Score one meter's table from a local day on, by default a third of the way in."""
    score_from = _score_from(table.seconds[0], table.seconds[-1], settings.timezone, first_day)
    readings, known = with_weather(table, weather, fetched)
    result = backtest(table.meters[0], settings, readings, known, score_from, detailed, trail_from)
    if compare and (values := table.compared_values()):
        by_minutes = {minutes: pd.Series(own, starts.astype(np.int64)) for minutes, (starts, own) in values.items()}
        result.compared = Compared(compare, by_minutes)
    return result


def _score_from(first: float, last: float, timezone: str, first_day: dt.date | None) -> int:
    zone = clock_of(timezone).zone
    if first_day is None:
        history = min(max(dt.timedelta(seconds=last - first) / 3, SHORTEST_HISTORY), LONGEST_HISTORY)
        first_day = (dt.datetime.fromtimestamp(first, zone) + history).date()
    return int(dt.datetime.combine(first_day, dt.time(), zone).timestamp())


class GroupPlans:
    """The groups of a backtest. Raises `SettingsError` for one that cannot be made of these meters."""

    def __init__(self, tables: Iterable[Table], settings: Settings, first_day: dt.date | None) -> None:
        spans = {table.meters[0]: (table.seconds[0], table.seconds[-1]) for table in tables}
        self._settings, self._members = settings, members_of(settings, list(spans))
        self._score_from: dict[str, int] = {}
        # For `backtest_table`, by meter.
        self.trail_from: dict[str, float | None] = dict.fromkeys(spans)
        for name, members in self._members.items():
            firsts, lasts = zip(*map(spans.__getitem__, members), strict=True)
            timezone = settings_of_group(name, settings, list(map(settings.for_meter, members))).timezone
            self._score_from[name] = score_from = _score_from(min(firsts), max(lasts), timezone, first_day)
            for meter in members:
                self.trail_from[meter] = min(score_from - LEARNING_SECONDS, self.trail_from[meter] or math.inf)

    def backtests(self, results: Sequence[MeterBacktest]) -> list[MeterBacktest]:
        """Each group's, given its members'."""
        by_id = {result.meter: result for result in results}
        return [
            backtest_group(name, self._settings, [by_id[meter] for meter in members], self._score_from[name])
            for name, members in self._members.items()
        ]


def with_weather(
    table: Table, weather: str, fetched: FetchedWeather = NOT_FETCHED
) -> tuple[Iterator[Reading], Weather]:
    """One meter's readings, and what it knows of the weather to come, under a choice of `--weather`."""
    if weather == "none":
        return iter(table.without_inputs().with_thin_hours()), NO_WEATHER
    table, sources = with_past_weather(table, fetched), dict[str, Weather]()
    if weather == "actual":
        seconds, inputs = table.observed_hours()
        sources = dict.fromkeys(inputs, Station.of(issues_ahead(table.meters[0], seconds, inputs)))
    elif weather == "forecast":
        seconds, inputs = table.forecast_hours()
        sources = dict.fromkeys(INPUTS, Station.of(fetched.issues)) if fetched.issues else {}
        sources |= dict.fromkeys(inputs, RowForecasts(seconds, inputs))
    return iter(table.with_thin_hours()), ByInput(sources) if sources else NO_WEATHER


def only_scored(results: Sequence[MeterBacktest], table: Table) -> list[MeterBacktest]:
    """Those with a scored hour, of which there must be one."""
    if scored := [result for result in results if result.forecasts.actual.notna().any()]:
        return scored
    last = instant(table.seconds[-1])
    raise InvalidInputError(f"nothing to score: the readings end on {last:%Y-%m-%d}; give an earlier --from")


def unscored_lines(results: Sequence[MeterBacktest]) -> Iterator[str]:
    for result in results:
        hours = result.forecasts["product"].value_counts()
        if hours.empty:
            yield f"{result.meter!r} has no readings in the scored span"
            continue
        if result.members and (unscored := result.forecasts.timestamp[result.forecasts.actual.isna()].nunique()):
            yield f"{result.meter!r}: {unscored} hours are not scored, since members' loads are missing or screened out"
        counts = {"day-ahead": hours.get("day-ahead", 0)}
        counts |= {name: len(result.further[name].frame) for name in later_products(result.settings.days)}
        for product, count in counts.items():
            if (missing := hours["next-hour"] - count) > 0:
                yield f"{result.meter!r}: {missing} hours come too soon after its first reading for {product}"


def screened_line(results: Sequence[MeterBacktest]) -> str | None:
    if not (screened := sum(result.screened_hours for result in results)):
        return None
    return (
        f"Not scored: {screened:,} {'hour' if screened == 1 else 'hours'} that screening kept from the models. "
        "If the load was real, these scores flatter; --no-screening scores every reading."
    )
