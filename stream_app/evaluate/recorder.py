"""Keeps the hours of next-hour and day-ahead that a backtest scores, as published and from each model alone.

The models fill the processor's caches, so anything done between two of their hours takes several times as long as it
does in a loop. An hour's forecasts are therefore only set aside, and worked through a block at a time.
"""

import datetime as dt
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats
from models.ensemble.intervals import Intervals
from models.spec import COLUMNS, FORECAST, MEAN
from models.timeline import HORIZON, HOURS_PER_WEEK
from stream_app.config.durations import seconds_of
from stream_app.evaluate.horizons import HorizonErrors
from stream_app.meter.clock import SECONDS_PER_HOUR
from stream_app.meter.columns import RowLayout
from stream_app.meter.forecast import Forecast, messages_of
from stream_app.meter.meter import Meter

# How long before the scored span each model's own intervals start to be calibrated.
CALIBRATION_SECONDS = 8 * HOURS_PER_WEEK * SECONDS_PER_HOUR
BLOCK_HOURS = 128


class _Issue(NamedTuple):
    forecast: Forecast
    hour: int
    latest: float
    by_model: Floats


class Recorder:
    """Call `flush` after the last `record`. `loads` are the file's, by the start of each hour.

    Each of `rows` is a product, an issue time, an hour's start and the warnings. `values` has, in the same order,
    `COLUMNS` for each of `models`, and `further` the published forecast's other columns. `actuals` has the load of each
    hour as the models took it.
    """

    def __init__(self, meter: Meter, score_from: int, detailed: bool, loads: Mapping[float, float]) -> None:
        self._id, self._clock, self._score_from = meter.id, meter.clock, score_from
        models = meter.ensemble.models
        self._compared = {i: Intervals() for i, model in enumerate(models) if model.name != meter.settings.model}
        self.models = [meter.settings.model, *(models[i].name for i in self._compared)]
        self.rows: list[tuple[str, int, int, str]] = []
        self.actuals: dict[int, float] = {}
        self.peaks: dict[dt.date, float] = {}
        self.horizons = HorizonErrors(len(self.models)) if detailed else None
        self._kept: list[Floats] = [np.empty((0, len(self.models), len(COLUMNS)))]
        self._layout = RowLayout(meter.settings, meter.spec.columns)
        self._kept_further: list[Floats] = [np.empty((0, len(self._layout.further)))]
        self._waiting: list[tuple[Forecast, int, float, Floats]] = []
        self._last_hour, self._gate_hour = 0, meter.settings.gate_hour
        self._has_delay = bool(seconds_of(meter.settings.delay))
        self._loads: Mapping[float, float] = loads
        self._last_values: Floats = np.full((len(self.models), HORIZON, len(COLUMNS)), np.nan)

    @property
    def values(self) -> Floats:
        return np.concatenate(self._kept)

    @property
    def further(self) -> dict[str, Floats]:
        return dict(zip(self._layout.further, np.concatenate(self._kept_further).T, strict=True))

    def record(self, issuer: Meter, forecast: Forecast) -> None:
        if forecast.issued_at >= self._score_from - CALIBRATION_SECONDS:
            timeline = issuer.ensemble.timeline
            self._waiting.append((forecast, timeline.hour, timeline.latest, issuer.ensemble.forecasts.copy()))
            if len(self._waiting) == BLOCK_HOURS:
                self.flush()

    def flush(self) -> None:
        issues, self._waiting = list(map(_Issue._make, self._waiting)), []
        published = np.array([self._layout.published(issue.forecast.unrounded_rows())[:HORIZON] for issue in issues])
        values = self._with_intervals(issues, published[..., : len(COLUMNS)])
        picks: list[tuple[int, int]] = []
        for at, issue in enumerate(issues):
            picks += [(at, step) for step in self._note(issue.forecast, values[at])]
        if picks:
            places: NDArray[np.intp] = np.array(picks)
            self._kept.append(values[places[:, 0], :, places[:, 1]])
            self._kept_further.append(published[places[:, 0], places[:, 1], len(COLUMNS) :])

    def _with_intervals(self, issues: list[_Issue], published: Floats) -> Floats:
        """By issue, model, lead and column."""
        values: Floats = np.empty((len(issues), *self._last_values.shape))
        for (_, hour, latest, by_model), rows, own in zip(issues, published, values, strict=True):
            # The hour that autumn repeats, or a reading that comes after a stale forecast, teaches nothing new.
            if hour == self._last_hour:
                own[:] = self._last_values
            elif self._has_delay:
                # No load comes in time for the other models to learn intervals from, so they get the published widths.
                own[1:] = by_model[list(self._compared), :, None] + (rows - rows[:, :1])
            else:
                for place, (index, intervals) in enumerate(self._compared.items(), 1):
                    intervals.advance(hour, latest, by_model[index], own[place])
            own[0], own[1:, :, MEAN] = rows, own[1:, :, FORECAST]
            self._last_hour, self._last_values = hour, own
        return values

    def _note(self, forecast: Forecast, values: Floats) -> list[int]:
        """Add an issue's rows, and return the lead of each."""
        clock, issued_at = self._clock, forecast.issued_at
        closed, hour = clock.hour_start(issued_at - 1), clock.wall_hour(issued_at)
        if not self._has_delay:
            self.actuals[closed] = forecast.load
        load = self._loads.get(closed, math.nan) if self._has_delay else forecast.load
        if self.horizons:
            if closed >= self._score_from and not math.isnan(load):
                self.horizons.score(clock.wall_hour(closed), load)
            self.horizons.issue(hour, values[:, :, 0])
        warnings = " ".join(forecast.warnings)
        self.rows.append(("next-hour", issued_at, issued_at, warnings))
        if not clock.is_gate(issued_at, self._gate_hour):
            return [0]
        span = clock.span(issued_at)
        self.rows += [("day-ahead", issued_at, start, warnings) for start in span.starts[span.midnight :]]
        self.peaks[span.tomorrow] = messages_of(self._id, forecast)[1].tomorrow.peak
        return [0, *span.steps[span.midnight :].tolist()]
