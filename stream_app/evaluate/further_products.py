"""Keeps what a backtest scores of a meter's `resolution` and `days`: intervals, and the days after tomorrow.

The single models forecast neither, so there is only the published forecast, and a naive one to compare it with.
"""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from models.arrays import Floats
from models.spec import COLUMNS, FORECAST
from stream_app.config.durations import seconds_of
from stream_app.config.meter import MeterSettings
from stream_app.evaluate.products import ProductRows, local_dates
from stream_app.groups.messages import Total
from stream_app.messages.readings import Reading
from stream_app.meter.clock import SECONDS_PER_DAY, SECONDS_PER_HOUR, clock_of
from stream_app.meter.columns import RowLayout
from stream_app.meter.extended import SCORED_ISSUE_HOUR
from stream_app.meter.forecast import Forecast, unpacked
from stream_app.meter.products import ExtendedForecast, IntervalForecast, Product
from stream_app.scoring.loads import Loads, values_at
from stream_app.scoring.scores import later_products


class _Kept:
    """One product's rows so far."""

    def __init__(self, columns: int) -> None:
        # The issue time, the start, the minutes and the warnings.
        self.rows: list[tuple[int, int, int, str]] = []
        self.values: list[Floats] = [np.empty((0, columns))]

    def add(self, product: Product | Total, starts: Sequence[int], minutes: int, values: Floats) -> None:
        """An interval's forecast by the clock may be issued again once a gap ends. The one that was on time counts."""
        if not self.rows or product.issued_at > self.rows[-1][0]:
            warnings = " ".join(product.warnings)
            self.rows += [(product.issued_at, start, minutes, warnings) for start in starts]
            self.values.append(values)


class FurtherProducts:
    """Give it every reading by `note`, and every forecast by `record`."""

    def __init__(self, settings: MeterSettings, columns: tuple[str, ...], score_from: int) -> None:
        self._settings, self._clock, self._score_from = settings, clock_of(settings.timezone), score_from
        self._layout, self._later_days = RowLayout(settings, columns), later_products(settings.days)
        self._minutes = settings.resolution_minutes
        names = [*["day-ahead", "next-interval"] * (self._minutes < 60), *self._later_days]
        self._kept = {name: _Kept(len(COLUMNS) + len(self._layout.further)) for name in names}
        self._intervals: dict[float, list[float | None]] = {}

    def note(self, readings: Iterable[Reading]) -> None:
        if self._minutes < 60:
            self._intervals |= {each.timestamp.timestamp(): each.intervals for each in readings if each.intervals}

    def note_intervals(self, loads: Mapping[int, float]) -> None:
        """In place of `note`, a group's loads by the start of each interval."""
        seconds = 60 * self._minutes
        for hour in sorted(set(map(self._clock.hour_start, loads))) if self._minutes < 60 else ():
            self._intervals[hour] = list(map(loads.get, range(hour, hour + SECONDS_PER_HOUR, seconds)))

    def record_total(self, total: Total) -> None:
        """As `record`, for a group."""
        curve, minutes = (total.intervals, total.minutes) if total.intervals else (total.hours, 60)
        assert curve
        picks: dict[str, slice] = {}
        if total.kind == "next-interval":
            picks = {"next-interval": slice(1)}
        elif total.kind == "extended" and self._is_taken(total.issued_at, SCORED_ISSUE_HOUR):
            picks = {name: total.days[days - 1].hours for name, days in self._later_days.items()}
        elif total.kind == "next-day" and self._is_taken(total.issued_at, self._settings.gate_hour):
            midnight = self._clock.span(total.issued_at).starts[total.days[0].hours.start]
            picks = {"day-ahead": slice(curve.bounds.index(midnight), len(curve.values))}
        for name in picks.keys() & self._kept.keys():
            rows = self._layout.published(curve.values.astype(np.float32))
            self._kept[name].add(total, curve.bounds[picks[name]], minutes, rows[picks[name]])

    def record(self, product: Product) -> None:
        issued_at = product.issued_at
        if isinstance(product, IntervalForecast):
            if issued_at >= self._score_from:
                rows = self._layout.published(unpacked(product.packed_rows, product.columns))
                self._kept["next-interval"].add(product, [issued_at], self._minutes, rows[:1].copy())
        elif isinstance(product, ExtendedForecast):
            if self._is_taken(issued_at, SCORED_ISSUE_HOUR):
                self._record_later_days(product)
        elif self._minutes < 60 and self._is_taken(issued_at, self._settings.gate_hour):
            self._record_tomorrow(product)

    def _is_taken(self, issued_at: int, hour: int) -> bool:
        reaches_the_span = issued_at + (self._settings.days + 1) * SECONDS_PER_DAY >= self._score_from
        return reaches_the_span and self._clock.is_gate(issued_at, hour)

    def _record_tomorrow(self, forecast: Forecast) -> None:
        """While a meter is read too seldom for its intervals, its hours take their place."""
        span, minutes, rows = self._clock.span(forecast.issued_at), 60, forecast.unrounded_rows()
        if forecast.packed_intervals:
            minutes, rows = self._minutes, forecast.unrounded_interval_rows()
            span = self._clock.interval_span(forecast.issued_at, minutes)
        values = self._layout.published(rows)[span.steps[span.midnight :]]
        self._kept["day-ahead"].add(forecast, span.starts[span.midnight :], minutes, values)

    def _record_later_days(self, forecast: ExtendedForecast) -> None:
        rows = self._layout.published(unpacked(forecast.packed_rows, forecast.columns))
        for name, days in self._later_days.items():
            span = self._clock.span(forecast.issued_at, days)
            first = len(self._clock.span(forecast.issued_at, days - 1).starts)
            self._kept[name].add(forecast, span.starts[first:], 60, rows[span.steps[first:]])

    def products(self, loads: Mapping[float, float], actuals: Mapping[int, float]) -> dict[str, ProductRows]:
        """`loads` are the hours as they were read, and `actuals` as the models took them."""
        if not self._kept or not loads:
            return {}
        starts = np.array(list(loads))
        sound = np.array([actuals.get(int(start), math.nan) for start in loads])
        hours = Loads(starts, np.array(list(loads.values())), sound, SECONDS_PER_HOUR)
        by_minutes = {60: hours, **({self._minutes: self._within(hours)} if self._intervals else {})}
        return {name: self._rows_of(name, by_minutes) for name in self._kept}

    def _within(self, hours: Loads) -> Loads:
        """The intervals that were read. Those of an hour that was screened out go with it."""
        hour_starts, read = np.array(list(self._intervals)), np.array(list(self._intervals.values()), np.float64)
        is_screened = np.isfinite(
            values_at(hour_starts, hours.starts, np.where(np.isnan(hours.sound), hours.read, np.nan))
        )
        starts, known = hour_starts[:, None] + 60 * self._minutes * np.arange(read.shape[1]), np.isfinite(read)
        sound = np.where(is_screened[:, None], np.nan, read)
        return Loads(starts[known], read[known], sound[known], 60 * self._minutes)

    def _rows_of(self, name: str, by_minutes: Mapping[int, Loads]) -> ProductRows:
        kept, timezone = self._kept[name], self._settings.timezone
        frame = pd.DataFrame(kept.rows, columns=["issued_at", "timestamp", "minutes", "warnings"])
        frame = frame.astype(dict.fromkeys(("issued_at", "timestamp", "minutes"), "int64"))
        starts, values = frame.timestamp.to_numpy(np.float64), np.concatenate(kept.values)
        known_until = frame.issued_at.to_numpy(np.float64) - seconds_of(self._settings.delay)
        actual, screened, naive = np.full((3, len(frame)), np.nan)
        is_scored = np.zeros(len(frame), np.bool_)
        for minutes, loads in by_minutes.items():
            last = loads.starts[np.isfinite(loads.read)].max(initial=0)
            own = (frame.minutes.to_numpy() == minutes) & (starts >= self._score_from) & (starts <= last)
            is_scored |= own
            actual[own], screened[own] = loads.actual_and_screened(starts[own])
            if name == "next-interval":
                naive[own] = loads.latest(known_until[own])
            else:
                naive[own] = loads.same_time_before(starts[own], known_until[own], timezone)
        frame = frame.assign(
            date=local_dates(frame.timestamp, timezone),
            actual=actual,
            screened=screened,
            naive=naive,
            **dict(zip(self._layout.further, values[:, len(COLUMNS) :].T, strict=True)),
        )
        models = list(dict.fromkeys([self._settings.model, "naive"]))
        by_model = np.full((len(frame), len(models), len(COLUMNS)), np.nan)
        by_model[:, -1, FORECAST], by_model[:, 0] = naive, values[:, : len(COLUMNS)]
        return ProductRows(frame[is_scored].reset_index(drop=True), models, by_model[is_scored])
