"""Run a meter's readings through the step function, and keep the forecasts that are scored."""

import datetime as dt
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from models.arrays import Floats
from models.spec import FORECAST
from stream_app.config.durations import seconds_of
from stream_app.config.meter import MeterSettings
from stream_app.evaluate.compared import Compared
from stream_app.evaluate.further_products import FurtherProducts
from stream_app.evaluate.horizons import HorizonErrors
from stream_app.evaluate.issues import issues, late_issues
from stream_app.evaluate.learning import Notice, is_notice
from stream_app.evaluate.products import WRITTEN, ProductRows, local_dates, products_of
from stream_app.evaluate.recorder import Recorder
from stream_app.evaluate.trails import Trail, TrailKeeper
from stream_app.messages.readings import Reading
from stream_app.meter.clock import SECONDS_PER_DAY
from stream_app.meter.forecast import Forecast
from stream_app.meter.inspection import ModelReport, model_reports
from stream_app.meter.meter import Meter
from stream_app.meter.weather import Weather
from stream_app.scoring.scores import DAY_AHEAD_HOURS

READINGS_AHEAD = 1000


@dataclass
class MeterBacktest:
    """One meter's results.

    `forecasts` has the hours of next-hour and day-ahead, with a `product` column and most of those of a `ProductRows`.
    `models`, `values` and `peaks` are as they are there.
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
    # The products of a `resolution` and of `days`.
    further: dict[str, ProductRows]
    # What a member would have told its groups, and for a group its members.
    trail: Trail = field(default_factory=list)
    members: Sequence["MeterBacktest"] = ()
    # Somebody else's day-ahead forecast.
    compared: Compared | None = None

    @property
    def screened_hours(self) -> int:
        return int(self.forecasts.timestamp[self.forecasts.screened.notna()].nunique())

    def rows(self, product: str) -> ProductRows | None:
        """None if the meter's settings do not give it that product."""
        rows = self._own_rows(product)
        return self.compared.beside(rows) if rows and self.compared and product.startswith("day-ahead") else rows

    def _own_rows(self, product: str) -> ProductRows | None:
        if product in self.further:
            return self.further[product]
        if product not in products_of([self.settings]):
            return None
        own = (self.forecasts["product"] == ("day-ahead" if product == DAY_AHEAD_HOURS else product)).to_numpy()
        values = self.values[own]
        frame = self.forecasts[own].assign(minutes=60, naive=values[:, self.models.index("naive"), FORECAST])
        return ProductRows(frame.reset_index(drop=True), self.models, values, self.peaks)

    def written(self) -> Iterator[tuple[str, ProductRows]]:
        """The products whose rows go into a file or a frame."""
        return ((product, rows) for product in WRITTEN if (rows := self.rows(product)))


def backtest(
    id: str,
    settings: MeterSettings,
    readings: Iterable[Reading],
    weather: Weather,
    score_from: int,
    detailed: bool = False,
    trail_from: float | None = None,
) -> MeterBacktest:
    """Keep the meter's products from `score_from` to the last reading; if `detailed`, what a report needs.

    For a member of a group, also keep its trail from `trail_from` on.
    """
    meter = Meter(id, settings)
    loads: dict[float, float] = {}
    recorder, notices = Recorder(meter, score_from, detailed, loads), []
    further = FurtherProducts(settings, meter.spec.columns, score_from)
    keeper = None if trail_from is None else TrailKeeper(meter, trail_from)
    temperatures: dict[float, float | None] = {}

    def noted(remaining: Iterator[Reading]) -> Iterator[list[Reading]]:
        while block := list(itertools.islice(remaining, READINGS_AHEAD)):
            for reading in block:
                start = reading.timestamp.timestamp()
                loads[start], temperatures[start] = reading.load, reading.temperature
            further.note(block)
            yield block

    readings = itertools.chain.from_iterable(noted(iter(readings)))
    if seconds_of(settings.delay):
        since = int(min(score_from - (settings.days + 1) * SECONDS_PER_DAY, trail_from or math.inf))
        results = late_issues(meter, readings, weather, since, recorder.actuals)
    else:
        results = issues(meter, readings, weather)
    for result in results:
        if not isinstance(result, Notice):
            issuer, product = result
            further.record(product)
            if keeper:
                keeper.note(product)
            if isinstance(product, Forecast):
                recorder.record(issuer, product)
        elif is_notice(result):
            notices.append(result)
    recorder.flush()
    frame = pd.DataFrame(recorder.rows, columns=["product", "issued_at", "timestamp", "warnings"]).astype(
        {"timestamp": "int64"}
    )
    actuals, values = recorder.actuals, recorder.values
    last = max((start for start in actuals if not math.isnan(loads.get(start, 0))), default=0)
    scored = frame.timestamp.between(score_from, last).to_numpy()
    frame = frame.assign(**recorder.further)[scored].reset_index(drop=True)
    frame["date"] = local_dates(frame.timestamp, settings.timezone)
    frame["actual"] = [actuals.get(start, math.nan) for start in frame.timestamp]
    unscored = frame.timestamp[frame.actual.isna()]
    frame["screened"] = pd.Series([loads.get(start) for start in unscored], unscored.index, float)
    if detailed:
        frame["temperature"] = np.array([temperatures.get(start) for start in frame.timestamp], float)
    models, reports, products = recorder.models, model_reports(meter), further.products(loads, actuals)
    if keeper:
        keeper.note_loads((meter.position.closed_until or 0) + seconds_of(settings.delay))
    kept = MeterBacktest(
        id, models, frame, values[scored], recorder.peaks, notices, reports, settings, recorder.horizons, products
    )
    return replace(kept, trail=keeper.trail) if keeper else kept
