"""The inputs over the next two weeks: the best guess of each hour, and the error to expect of that guess.

    guess = usual + weight × (corrected forecast − usual)
    weight = spread² / (spread² + error(lead)² − error(48 h)²)

The `spread` is how far the input has lately strayed from what is usual for the time of day. A feed's error is known at
48 hours, and is taken to grow from there. So a perfect feed is followed to its end, and a poor one gives way early.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from models.arrays import Floats, Stored
from models.climate import expect
from models.ensemble.drivers import Drivers
from models.ensemble.weather_errors import FADE, WeatherErrors
from models.inputs import INPUTS
from models.jit.kernel import kernel
from models.periods import HORIZON, HOURS_PER_DAY
from models.timeline import Timeline

# A weather forecast's error doubles in about this many hours, until it is no better than the normal weather.
DOUBLING_HOURS = 6 * HOURS_PER_DAY
# The spread is taken over at most this many days. A week or two on, an input is this many times as far from the usual.
SPREAD_DAYS, SPREAD_AHEAD = 36, 1.15


class Outlook(NamedTuple):
    """One input over the coming hours."""

    # NaN past the end of the forecast, where the effects make their own guess. The temperature has its normals there.
    values: Floats
    # The mean absolute error to expect, with a forecast or without.
    errors: Floats


def outlooks(timeline: Timeline, drivers: Drivers, coming: Mapping[str, Floats], hours: int) -> dict[str, Outlook]:
    """For each input that the meter has had. `coming` has the forecasts as they were sent."""
    found = {}
    for name in timeline.inputs:
        sent = np.full(hours, np.nan)
        if name in coming:
            sent[: len(coming[name])] = coming[name][:hours]
        found[name] = _outlook(timeline, name, drivers.feeds.get(name) or WeatherErrors(name), sent)
    return found


def _outlook(timeline: Timeline, name: str, feed: WeatherErrors, sent: Floats) -> Outlook:
    series, hour, hours = timeline.inputs[name], timeline.hour, len(sent)
    values, errors = feed.further_ahead(hour, sent)
    past = series.history.between(hour - SPREAD_DAYS * HOURS_PER_DAY, hour).astype(np.float64)
    usual, spread = (np.resize(by_hour, hours) for by_hour in _usual_and_spread(past, name == "irradiance"))
    if series.has_normals:
        _with_normals(series.climate, hour, np.empty(0), usual)

    if name in INPUTS:
        growth = 2 ** (np.maximum(np.arange(hours) + 1 - HORIZON, 0) / DOUBLING_HOURS)
        added = errors**2 * (growth**2 - 1)
        weight = np.divide(spread**2, spread**2 + added, out=np.ones(hours), where=(spread > 0) & np.isfinite(usual))
        values = np.where(weight < 1, usual + weight * (values - usual), values)
        errors = np.sqrt(weight * errors**2 + (1 - weight) * np.maximum(spread, errors) ** 2)
    _grow_where_unknown(values, spread, errors)
    if series.has_normals:
        _with_normals(series.climate, hour, values.copy(), values)
    return Outlook(values, errors)


def _usual_and_spread(past: Floats, varies_by_hour: bool) -> tuple[Floats, Floats]:
    """For each of the 24 hours that follow some whole days: the mean, and the mean absolute departure to expect."""
    days = past.reshape(-1, HOURS_PER_DAY)
    counts = np.isfinite(days).sum(axis=0)
    usual = np.nansum(days, axis=0) / np.where(counts, counts, np.nan)
    departures, others = np.nansum(np.abs(days - usual), axis=0), np.maximum(counts - 1, 1)
    spread = departures / others if varies_by_hour else np.full(HOURS_PER_DAY, departures.sum() / others.sum())
    return usual, SPREAD_AHEAD * spread


@kernel
def _with_normals(climate: Stored, first_hour: int, forecast: Floats, out: Floats) -> None:
    expect(climate[0], first_hour, forecast, out)


@kernel
def _grow_where_unknown(values: Floats, spread: Floats, errors: Floats) -> None:
    """Past the end of a forecast, the error grows from the forecast's to the spread, as in `WeatherErrors`."""
    unknown_share, has_forecast = 0.0, False
    for k in range(len(values)):
        if np.isfinite(values[k]):
            unknown_share, has_forecast = 0.0, True
        else:
            unknown_share, known = 1 - FADE * (1 - unknown_share), errors[k] if has_forecast else 0.0
            errors[k] = known + np.sqrt(unknown_share) * max(spread[k] - known, 0.0)
