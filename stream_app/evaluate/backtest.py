"""Run a meter's readings through the step function, and keep the forecasts that are scored."""

import datetime as dt
import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from models.arrays import Floats
from stream_app.config.durations import seconds_of
from stream_app.config.meter import MeterSettings
from stream_app.evaluate.horizons import HorizonErrors
from stream_app.evaluate.learning import Notice, is_notice
from stream_app.evaluate.prefetch import Prefetched
from stream_app.evaluate.recorder import Recorder
from stream_app.messages.readings import Reading
from stream_app.meter.clock import SECONDS_PER_DAY, SECONDS_PER_HOUR
from stream_app.meter.forecast import Forecast
from stream_app.meter.inspection import ModelReport, model_reports
from stream_app.meter.meter import Meter
from stream_app.meter.silence import stale_forecasts
from stream_app.meter.step import take
from stream_app.meter.weather import NO_WEATHER, Weather

READINGS_AHEAD = 1000


@dataclass
class MeterBacktest:
    """One meter's results.

    `forecasts` has the columns `product`, `issued_at`, `timestamp` (both in epoch seconds), `warnings`, `date` (local),
    `actual`, and `screened`: the load that was read, where screening kept it from the models and `actual` is NaN.
    `values` has, for each row, `COLUMNS` for each of `models`, NaN where a model sat out. The first model is the
    published one, and `peaks` has its forecast of each local date's peak.
    """

    meter: str
    models: list[str]
    forecasts: pd.DataFrame
    values: Floats
    peaks: dict[dt.date, float]
    notices: list[Notice]
    # The blend at the end of the file.
    reports: list[ModelReport]
    settings: MeterSettings
    # Only a detailed backtest has these, and a `temperature` column in `forecasts`.
    horizons: HorizonErrors | None

    @property
    def screened_hours(self) -> int:
        return int(self.forecasts.timestamp[self.forecasts.screened.notna()].nunique())

    def by_product(self) -> NDArray[np.intp]:
        """The order of the rows in which each product's hours follow one another."""
        return np.lexsort((self.forecasts.timestamp, self.forecasts["product"] == "day-ahead"))


def issues(meter: Meter, readings: Iterable[Reading], weather: Weather) -> Iterator[tuple[Meter, Forecast] | Notice]:
    """What a live service would publish if each reading came on time, stale forecasts through gaps included."""
    weather = weather if weather is NO_WEATHER else Prefetched(weather)
    for reading in readings:
        moment = reading.timestamp.timestamp()
        if moment != meter.position.closed_until:
            yield from stale_forecasts(meter, int(moment), weather)
        for result in itertools.chain.from_iterable(take(meter, reading, moment + SECONDS_PER_HOUR, weather)):
            yield (meter, result) if isinstance(result, Forecast) else result


def late_issues(
    meter: Meter, readings: Iterable[Reading], weather: Weather, since: int, actuals: dict[int, float]
) -> Iterator[tuple[Meter, Forecast] | Notice]:
    """As `issues`, from `since` on, if each reading came the meter's `delay` after its hour. Fills in `actuals`."""
    delay, clock = seconds_of(meter.settings.delay), meter.clock
    for reading in readings:
        start = int(reading.timestamp.timestamp())
        last_issue_without = clock.hour_start(clock.hour_end(start) + delay - 1)
        if last_issue_without >= since:
            yield from stale_forecasts(meter, last_issue_without, weather, since)
            since = last_issue_without + 1
        for result in itertools.chain.from_iterable(take(meter, reading, start + SECONDS_PER_HOUR, weather)):
            if isinstance(result, Forecast):
                actuals[start] = result.load
            else:
                yield result


def backtest(
    id: str,
    settings: MeterSettings,
    readings: Iterable[Reading],
    weather: Weather,
    score_from: int,
    detailed: bool = False,
) -> MeterBacktest:
    """Keep both products for each hour from `score_from` to the last reading; if `detailed`, what a report needs."""
    meter = Meter(id, settings)
    loads: dict[float, float] = {}
    recorder, notices = Recorder(meter, score_from, detailed, loads), []
    temperatures: dict[float, float | None] = {}

    def noted(remaining: Iterator[Reading]) -> Iterator[list[Reading]]:
        while block := list(itertools.islice(remaining, READINGS_AHEAD)):
            for reading in block:
                start = reading.timestamp.timestamp()
                loads[start], temperatures[start] = reading.load, reading.temperature
            yield block

    readings = itertools.chain.from_iterable(noted(iter(readings)))
    if seconds_of(settings.delay):
        results = late_issues(meter, readings, weather, score_from - 2 * SECONDS_PER_DAY, recorder.actuals)
    else:
        results = issues(meter, readings, weather)
    for result in results:
        if not isinstance(result, Notice):
            recorder.record(*result)
        elif is_notice(result):
            notices.append(result)
    recorder.flush()
    frame = pd.DataFrame(recorder.rows, columns=["product", "issued_at", "timestamp", "warnings"]).astype(
        {"timestamp": "int64"}
    )
    actuals, values = recorder.actuals, recorder.values
    scored = frame.timestamp.between(score_from, max(actuals, default=0)).to_numpy()
    frame = frame[scored].reset_index(drop=True)
    frame["date"] = pd.to_datetime(frame.timestamp, unit="s", utc=True).dt.tz_convert(meter.clock.zone).dt.date
    frame["actual"] = [actuals.get(start, math.nan) for start in frame.timestamp]
    unscored = frame.timestamp[frame.actual.isna()]
    frame["screened"] = pd.Series([loads.get(start) for start in unscored], unscored.index, float)
    if detailed:
        frame["temperature"] = np.array([temperatures.get(start) for start in frame.timestamp], float)
    reports = model_reports(meter)
    return MeterBacktest(
        id, recorder.models, frame, values[scored], recorder.peaks, notices, reports, settings, recorder.horizons
    )
