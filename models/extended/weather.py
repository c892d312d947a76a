"""The inputs over the next two weeks: the best guess of each hour, and the error to expect of that guess.

    guess = usual + weight × (corrected forecast − usual)
    weight = spread² / (spread² + error(lead)² − error(48 h)²)

The `spread` is how far the input has lately strayed from what is usual for the time of day. A feed's error is known at
48 hours, and is taken to grow from there. So a perfect feed is followed to its end, and a poor one gives way early.
"""

from collections.abc import Mapping
from statistics import NormalDist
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
# The load is also forecast with each input this many of its mean absolute errors higher and lower, which is so many
# standard deviations of the part that lasts long enough to move the load.
SWING_ERRORS, SWING_DEVIATIONS = 1.7, 1.6


class Outlook(NamedTuple):
    """One input over the coming hours."""

    # NaN past the end of the forecast, where the effects make their own guess. The temperature has its normals there.
    values: Floats
    # The mean absolute error to expect, with a forecast or without.
    errors: Floats


class Swings:
    """What the inputs' errors can do to each coming hour's load. Those of several inputs add up as independent errors.

    Near the bottom of the response to temperature, both a colder and a warmer day raise the load. The swing is then
    upwards only, and the load to expect is above that of the expected weather.
    """

    def __init__(self, hours: int) -> None:
        # For one standard deviation.
        self._up, self._down = np.zeros(hours), np.zeros(hours)
        # What is added to the load's mean.
        self.mean: Floats = np.zeros(hours)

    @property
    def median(self) -> Floats:
        """What is added to the forecast. The median of a squared normal number is about half its mean."""
        return self.mean / 2

    @staticmethod
    def changes(outlook: Outlook) -> tuple[Floats, Floats]:
        """The two changes to an input whose results `add` takes."""
        return SWING_ERRORS * outlook.errors, -SWING_ERRORS * outlook.errors

    def add(self, one: Floats, other: Floats) -> None:
        """Take in how the load moves with each of an input's `changes`."""
        self._up = np.hypot(self._up, np.maximum(np.maximum(one, other), 0) / SWING_DEVIATIONS)
        self._down = np.hypot(self._down, np.minimum(np.minimum(one, other), 0) / SWING_DEVIATIONS)
        self.mean += (one + other) / (2 * SWING_DEVIATIONS**2)

    def widened(self, bands: Floats, probabilities: Floats) -> Floats:
        """`bands` are by hour and probability, and like the result they are distances from the forecast."""
        deviations = np.array([NormalDist().inv_cdf(each) for each in probabilities])
        swings = deviations * np.where(deviations > 0, self._up[:, None], self._down[:, None])
        widened: Floats = np.sign(deviations) * np.hypot(np.maximum(np.sign(deviations) * bands, 0), swings)
        return widened


def coming_effects(timeline: Timeline, drivers: Drivers, inputs: Mapping[str, Outlook], swings: Swings) -> Floats:
    """What sun, wind, humidity and own inputs add to each coming hour. What their errors can do goes to `swings`."""
    hours = len(swings.mean)
    if not (effects := drivers.effects):
        return np.zeros(hours)
    effects.place, values = drivers.place, {name: outlook.values for name, outlook in inputs.items()}

    def total(changes: Mapping[str, Floats]) -> Floats:
        return effects.total(timeline, effects.parts_ahead(timeline, values, hours, changes))[1:]

    expected = total({})
    for name, outlook in inputs.items():
        if name in effects.inputs_in_use and outlook.errors.any():
            swings.add(*(total({name: change}) - expected for change in Swings.changes(outlook)))
    return expected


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
