"""Backtest a user's table: which span and weather a meter gets, and what the user must know of the unscored hours."""

import datetime as dt
from collections.abc import Iterator, Sequence

from models.inputs import INPUTS
from stream_app.config.meter import MeterSettings
from stream_app.errors import InvalidInputError
from stream_app.evaluate.backtest import MeterBacktest, backtest
from stream_app.evaluate.fetched import NOT_FETCHED, FetchedWeather, with_past_weather
from stream_app.evaluate.products import later_days
from stream_app.evaluate.recorded import Table
from stream_app.evaluate.recorded_weather import ByInput, RowForecasts, issues_ahead
from stream_app.messages.readings import Reading
from stream_app.meter.clock import clock_of, instant
from stream_app.meter.station import Station
from stream_app.meter.weather import NO_WEATHER, Weather

SHORTEST_HISTORY, LONGEST_HISTORY = dt.timedelta(days=2), dt.timedelta(days=366)


def backtest_table(
    table: Table,
    settings: MeterSettings,
    fetched: FetchedWeather,
    first_day: dt.date | None,
    weather: str,
    detailed: bool = False,
) -> MeterBacktest:
    """Score one meter's table from a local day on, by default a third of the way in."""
    zone, first, last = clock_of(settings.timezone).zone, int(table.seconds[0]), int(table.seconds[-1])
    if first_day is None:
        history = min(max(dt.timedelta(seconds=last - first) / 3, SHORTEST_HISTORY), LONGEST_HISTORY)
        first_day = (dt.datetime.fromtimestamp(first, zone) + history).date()
    score_from = int(dt.datetime.combine(first_day, dt.time(), zone).timestamp())
    return backtest(table.meters[0], settings, *with_weather(table, weather, fetched), score_from, detailed)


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
        counts = {"day-ahead": hours.get("day-ahead", 0)}
        counts |= {name: len(result.further[name].frame) for name in later_days(result.settings)}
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
