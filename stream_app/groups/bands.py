"""The bands around all of a group's sums: hours, intervals and energies, each with a `calibration` of its own."""

import math
from collections.abc import Sequence

import msgspec
import numpy as np

from models.periods import HOURS_PER_DAY
from models.spec import FORECAST, MEAN, STANDARD_QUANTILES, ForecastSpec
from stream_app.config.meter import MeterSettings
from stream_app.groups.calibration import Calibration, Learned
from stream_app.groups.messages import Day
from stream_app.groups.summing import Sum
from stream_app.meter.calendar import calendar_of
from stream_app.meter.clock import SECONDS_PER_DAY, Clock, Span, date_of
from stream_app.meter.curves import Curve

# The leads at which the quantiles are learned: in hours, in intervals for next-interval, and in days for energies.
HOUR_LEADS, INTERVAL_LEADS, DAY_LEADS = (1, 2, 3, 6, 12, 18, 24, 36), (1, 2, 4, 8, 16, 48), (1, 2, 4, 7, 14)
LATER_LEADS = (1, 6, 12, 24, 48, 96, 168, 336)
# The errors that `typical` is a mean of: four weeks of hourly issues, and for energies, two months.
HOURLY_MEMORY, ENERGY_MEMORY = 28 * HOURS_PER_DAY, 60 * HOURS_PER_DAY
# A total's errors last for hours, and all 24 issues meet the same day's energy. So each counts as less than one error.
HOURLY_SPEED, ENERGY_SPEED = 0.4, 0.1
# Extended forecasts are issued at every sixth hour.
HOURS_PER_EXTENDED = 6
# Errors within a day partly cancel, so the spread of its energy is at first taken to be this share of its hours'.
ENERGY_SPREAD = 0.7
KEPT_SECONDS = 16 * SECONDS_PER_DAY


class PastTotal(msgspec.Struct, array_like=True, gc=False):
    """An hour's total and its members, beside what was forecast at its start and at the gate."""

    load: float = math.nan
    count: int = 0
    next_hour: float = math.nan
    day_ahead: float = math.nan


class Record(msgspec.Struct):
    """All that a `Bands` stores."""

    calibrations: dict[str, Learned] = {}
    hours: dict[int, PastTotal] = {}
    has_exported: bool = False


class Bands:
    """`is_new` says that an issue is the first of its time, and so is kept to learn from."""

    def __init__(self, settings: MeterSettings, record: Record) -> None:
        self._settings, self._levels = settings, settings.quantile_levels
        self.capacity = settings.capacity
        self.columns = ForecastSpec(quantiles=self._levels).columns
        self.hours, self._has_exported, self._stored = record.hours, record.has_exported, record.calibrations
        self._calibrations: dict[str, Calibration] = {}

    def record(self) -> Record:
        learned = {name: each.learned() for name, each in self._calibrations.items()}
        return Record(self._stored | learned, self.hours, self._has_exported)

    def curve(self, kind: str, minutes: int, total: Sum, *, is_new: bool) -> Curve:
        calibration = self._calibration(kind, minutes)
        if is_new:
            calibration.expect(total.bounds, total.mean, total.spread, total.counts.tolist())
        return Curve(total.bounds, calibration.rows(total.mean, total.spread, self._floor(total)), total.baseline)

    def days(self, kind: str, total: Sum, span: Span, clock: Clock, *, is_new: bool) -> list[Day]:
        """Each day after today, with the quantiles of its energy."""
        days, calibration = clock.later_days(span), self._calibration(f"energy of {kind}", 60)
        starts = [span.starts[hours.start] for hours in days]
        energies, spreads = (np.array([each[hours].sum() for hours in days]) for each in (total.mean, total.spread))
        if is_new:
            calibration.expect(starts, energies, ENERGY_SPREAD * spreads, [total.counts[it.start] for it in days])
        quantiles = calibration.rows(energies, ENERGY_SPREAD * spreads, self._floor(total))[:, FORECAST + 1 : MEAN]
        holidays = calendar_of(self._settings.holidays, self._settings.special_days).names
        dates = [date_of(clock.day_of(start)) for start in starts]
        return list(map(Day, dates, map(holidays.get, dates), days, quantiles.tolist()))

    def note_issue(self, total: Sum, span: Span, clock: Clock) -> None:
        """Keep a new hourly issue's forecasts, to show beside the loads."""
        issued_at = span.starts[0]
        self.hours.setdefault(issued_at, PastTotal()).next_hour = total.mean.item(0)
        if clock.is_gate(issued_at, self._settings.gate_hour):
            for start, mean in zip(span.starts[span.midnight :], total.mean[span.midnight :].tolist(), strict=True):
                self.hours.setdefault(start, PastTotal()).day_ahead = mean
        if len(self.hours) > (KEPT_SECONDS // SECONDS_PER_DAY + 3) * HOURS_PER_DAY:
            self.hours = {start: hour for start, hour in self.hours.items() if start > issued_at - KEPT_SECONDS}

    def learn(self, minutes: int, starts: Sequence[int], totals: Sequence[tuple[float, int]], clock: Clock) -> None:
        """Take in the totals that were read, each with its number of members."""
        kinds = ("next-day", "extended") if minutes == 60 else ("next-day", "next-interval")
        for start, (load, count) in zip(starts, totals, strict=True):
            self._has_exported |= load < 0
            for kind in kinds:
                self._calibration(kind, minutes).learn(start, load, count)
            if minutes == 60:
                hour = self.hours.setdefault(start, PastTotal())
                hour.load, hour.count = load, count
        for day in sorted(set(map(clock.day_of, starts))) if minutes == 60 else ():
            self._learn_energy(day, clock)

    def recent_error(self) -> float:
        """The mean absolute next-hour error of the hours that are kept."""
        errors = [error for hour in self.hours.values() if math.isfinite(error := abs(hour.load - hour.next_hour))]
        return sum(errors) / len(errors) if errors else math.nan

    def _learn_energy(self, day: int, clock: Clock) -> None:
        span = clock.span(clock.hour_start(clock.gate_on(day, 0) - 1))
        hours = [self.hours.get(start) or PastTotal() for start in span.starts[span.midnight :]]
        for kind in ("next-day", "extended"):
            calibration = self._calibration(f"energy of {kind}", 60)
            calibration.learn(span.starts[span.midnight], sum(hour.load for hour in hours), hours[-1].count)

    def _floor(self, total: Sum) -> float:
        return -math.inf if self._has_exported or total.mean.min() < 0 else 0.0

    def _calibration(self, kind: str, minutes: int) -> Calibration:
        name = f"{kind}/{minutes}"
        if name not in self._calibrations:
            self._calibrations[name] = self._new_calibration(kind, 60 // minutes)
            if name in self._stored:
                self._calibrations[name].restore(self._stored[name])
        return self._calibrations[name]

    def _new_calibration(self, kind: str, parts: int) -> Calibration:
        issues_apart = HOURS_PER_EXTENDED if kind.endswith("extended") else 1
        if kind.startswith("energy"):
            return Calibration(
                DAY_LEADS, STANDARD_QUANTILES, ENERGY_MEMORY // issues_apart, ENERGY_SPEED * issues_apart
            )
        if kind == "extended":
            return Calibration(LATER_LEADS, self._levels, HOURLY_MEMORY // issues_apart, 1.0)
        if kind == "next-interval":
            return Calibration(INTERVAL_LEADS, self._levels, HOURLY_MEMORY * parts, HOURLY_SPEED / parts)
        return Calibration([lead * parts for lead in HOUR_LEADS], self._levels, HOURLY_MEMORY, HOURLY_SPEED)
