"""Run a meter's readings through the step function, and keep the forecasts that are scored."""

import datetime as dt
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec
import numpy as np
import pandas as pd

from models.intervals import COLUMNS, Intervals
from models.kernel import Floats
from models.timeline import DAY, HORIZON, WEEK
from stream_app.config.meter import MeterSettings
from stream_app.evaluate.horizons import HorizonErrors
from stream_app.messages.outgoing import Alert
from stream_app.messages.readings import Reading, Refusal
from stream_app.meter.clock import HOUR
from stream_app.meter.issues import Forecast, messages_of
from stream_app.meter.journal import DAY_AHEAD_HOUR
from stream_app.meter.meter import Meter
from stream_app.meter.report import ModelReport, model_reports
from stream_app.meter.silence import stale_forecasts
from stream_app.meter.step import take
from stream_app.meter.weather import Weather

PRODUCTS = ("next-hour", "day-ahead")
# How long before the scored span each model's own intervals start to be calibrated.
CALIBRATION_SECONDS = 8 * WEEK * HOUR


@dataclass
class Backtest:
    """One meter's results.

    `forecasts` has the columns `product`, `issued_at`, `timestamp` (both in epoch seconds), `date` (local),
    `actual`, and `screened`: the load that was read, where screening kept it from the models and `actual` is NaN.
    `values` has, for each row, `COLUMNS` for each of `models`, NaN where a model sat out. The first model is the
    published one, and `peaks` has its forecast of each local date's peak.
    """

    meter: str
    models: list[str]
    forecasts: pd.DataFrame
    values: Floats
    peaks: dict[dt.date, float]
    notices: list[Alert | Refusal]
    # The blend at the end of the file.
    reports: list[ModelReport]
    settings: MeterSettings
    # Only a detailed backtest has these, and a `temperature` column in `forecasts`.
    horizons: HorizonErrors | None

    @property
    def screened_hours(self) -> int:
        return int(self.forecasts.timestamp[self.forecasts.screened.notna()].nunique())


class _Rows(NamedTuple):
    product: str
    issued_at: int
    starts: list[int]
    values: Floats


@dataclass
class _Recorder:
    meter: Meter
    score_from: int
    detailed: bool
    kept: list[_Rows] = field(default_factory=list)
    peaks: dict[dt.date, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        models = self.meter.forecaster.models
        self._compared = [i for i, model in enumerate(models) if model.name != self.meter.settings.model]
        self.models = [self.meter.settings.model, *(models[i].name for i in self._compared)]
        self._intervals = [Intervals() for _ in self._compared]
        self._values: Floats = np.full((len(self.models), HORIZON, len(COLUMNS)), np.nan)
        self._last_hour = 0
        self.horizons = HorizonErrors(len(self.models)) if self.detailed else None

    def record(self, meter: Meter, forecast: Forecast) -> None:
        issued_at, timeline = forecast.issued_at, meter.forecaster.timeline
        if issued_at < self.score_from - CALIBRATION_SECONDS:
            return
        if timeline.hour != self._last_hour:
            for intervals, index, rows in zip(self._intervals, self._compared, self._values[1:], strict=True):
                intervals.advance(timeline.hour, timeline.latest, meter.forecaster.forecasts[index], rows)
        self._last_hour = timeline.hour
        self._values[0] = forecast.rows()
        if self.horizons:
            closed, load = meter.clock.hour_start(issued_at - 1), meter.position.load
            if closed >= self.score_from and not math.isnan(load):
                self.horizons.score(meter.clock.wall_hour(closed), load)
            self.horizons.issue(meter.clock.wall_hour(issued_at), self._values[:, :, 0])
        self.kept.append(_Rows("next-hour", issued_at, [issued_at], self._values[:, :1].copy()))
        if meter.clock.wall_hour(issued_at) % DAY == DAY_AHEAD_HOUR:
            span = meter.clock.span(issued_at)
            tomorrow = slice(span.midnight, None)
            self.kept.append(
                _Rows("day-ahead", issued_at, span.starts[tomorrow], self._values[:, span.steps[tomorrow]])
            )
            self.peaks[span.tomorrow] = messages_of(meter.id, forecast)[1].tomorrow.peak


def issues(
    meter: Meter, readings: Iterable[Reading], weather: Weather
) -> Iterator[tuple[Meter, Forecast] | Alert | Refusal]:
    """What a live service would publish if each reading came on time, stale forecasts through gaps included."""
    for reading in readings:
        moment = reading.timestamp.timestamp()
        yield from stale_forecasts(meter, int(moment), weather)
        for result in take(meter, reading, moment + HOUR, weather):
            yield (meter, result) if isinstance(result, Forecast) else result


def backtest(
    id: str,
    settings: MeterSettings,
    readings: Iterable[Reading],
    weather: Weather,
    score_from: int,
    detailed: bool = False,
) -> Backtest:
    """Keep both products for each hour from `score_from` to the last reading; if `detailed`, what a report needs."""
    meter = Meter(id, settings)
    recorder, notices, actuals = _Recorder(meter, score_from, detailed), [], {}
    loads: dict[float, float] = {}
    temperatures: dict[float, float | None] = {}

    def noted() -> Iterator[Reading]:
        for reading in readings:
            start = reading.timestamp.timestamp()
            loads[start], temperatures[start] = reading.load, reading.temperature
            yield reading

    for result in issues(meter, noted(), weather):
        if isinstance(result, Alert | Refusal):
            notices.append(result)
            continue
        issuer, forecast = result
        actuals[meter.clock.hour_start(forecast.issued_at - 1)] = issuer.position.load
        recorder.record(issuer, forecast)
    rows = [(kept.product, kept.issued_at, start) for kept in recorder.kept for start in kept.starts]
    frame = pd.DataFrame(rows, columns=["product", "issued_at", "timestamp"]).astype({"timestamp": "int64"})
    nothing = np.empty((len(recorder.models), 0, len(COLUMNS)))
    values = np.concatenate([nothing, *(kept.values for kept in recorder.kept)], axis=1).swapaxes(0, 1)
    scored = frame.timestamp.between(score_from, max(actuals, default=0)).to_numpy()
    frame = frame[scored].reset_index(drop=True)
    frame["date"] = pd.to_datetime(frame.timestamp, unit="s", utc=True).dt.tz_convert(meter.clock.zone).dt.date
    frame["actual"] = [actuals.get(start, math.nan) for start in frame.timestamp]
    unscored = frame.timestamp[frame.actual.isna()]
    frame["screened"] = pd.Series([loads.get(start) for start in unscored], unscored.index, float)
    if detailed:
        frame["temperature"] = np.array([temperatures.get(start) for start in frame.timestamp], float)
    reports = model_reports(meter)
    return Backtest(
        id, recorder.models, frame, values[scored], recorder.peaks, notices, reports, settings, recorder.horizons
    )


def without_temperatures(readings: Iterable[Reading]) -> Iterator[Reading]:
    return (msgspec.structs.replace(reading, temperature=None) for reading in readings)
