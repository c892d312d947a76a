"""The reference line itself: which hour of the day it follows, and the forecast of that hour's daily series."""

import math

import numpy as np

from models import tbats
from models.arrays import Floats, Stored, new_state
from models.dshw import Smoother, SmoothingMethod, smoother_layout
from models.reference_line.lunar import is_replaced, replaced_positions, with_days_replaced
from models.timeline import Holidays

WEEK_DAYS = 7
# Whole weeks, so that the two seasons keep in step.
YEAR_DAYS = 364
WINDOW_DAYS = 3 * YEAR_DAYS
# Holt-Winters has an index for each day of the year. Growth, and the errors of the last days seeded, leave a step in
# those indices where the years are cut. So it is fitted on two whole years that end some weeks ago, and the step is
# behind it by the time it forecasts.
SEEDED_DAYS = 2 * YEAR_DAYS
UNSEEDED_DAYS = 28
# The share of those years' days that must have been read. With fewer, it has the weekly season only.
ANNUAL_SHARE = 0.8
FITTER = tbats.Fitter(periods=(WEEK_DAYS, YEAR_DAYS), window=WINDOW_DAYS, reselect_after=WINDOW_DAYS)
METHOD = SmoothingMethod(horizons=(1,))
# Another hour becomes the reference hour only if its error is below this share of the present one's.
TAKEOVER_SHARE = 0.8
# Days on which two hours are compared, to convert the series of one into the other's.
OVERLAP_DAYS = 364

LAYOUT = np.dtype(
    [
        ("tbats", tbats.LAYOUT),
        # Holt-Winters with the weekly season only, and with both. `is_annual` says which of them is in use.
        ("weekly", smoother_layout(1, WEEK_DAYS)),
        ("annual", smoother_layout(WEEK_DAYS, YEAR_DAYS)),
        # The loads as read, holidays included, in a ring indexed by `day % WINDOW_DAYS`.
        ("loads", "f4", (WINDOW_DAYS,)),
        # The first day that has not been taken in.
        ("day", "i8"),
        ("is_annual", "?"),
    ],
    align=True,
)


def steadiest_hour(days: Floats, present: int | None = None) -> int:
    """The hour with the least one-step error, or the `present` one unless that is clearly beaten.

    `days` has a row of 24 loads for each day, NaN where missing.
    """
    errors = one_step_errors(days)
    # Without two days in a row to compare, the hour that was read most often has to do.
    best = int(errors.argmin() if np.isfinite(errors).any() else np.isfinite(days).sum(axis=0).argmax())
    return best if present is None or errors[best] < TAKEOVER_SHARE * errors[present] else present


def one_step_errors(days: Floats) -> Floats:
    """Each hour's mean squared error when it is forecast as the day before.

    It is infinite for an hour that is read less than half as often as the most complete one.
    """
    squares = np.diff(days, axis=0) ** 2
    is_known = np.isfinite(squares)
    counts = is_known.sum(axis=0)
    means = np.where(is_known, squares, 0.0).sum(axis=0) / np.maximum(counts, 1)
    return np.where(2 * counts > counts.max(), means, np.inf)


def convert_series(old: Floats, new: Floats) -> Floats:
    """Estimate the `new` hour's daily series from the `old` one's, by their ratio on each weekday.

    The ratio is that of the first days which they share. Unless both are positive there, their difference serves.
    A weekday that they never share is NaN.
    """
    shared_days = np.flatnonzero(np.isfinite(old + new))[:OVERLAP_DAYS]
    converted = np.full(len(old), np.nan)
    for weekday in range(WEEK_DAYS):
        days = shared_days[shared_days % WEEK_DAYS == weekday]
        if not len(days):
            continue
        same_weekday = slice(weekday, None, WEEK_DAYS)
        if min(old[days].min(), new[days].min()) > 0:
            converted[same_weekday] = old[same_weekday] * (new[days].mean() / old[days].mean())
        else:
            converted[same_weekday] = old[same_weekday] + (new[days].mean() - old[days].mean())
    return converted


def _smoothed(indices: Floats) -> Floats:
    """Annual indices averaged over the days around, since each holds the weather of the two days that it rests on."""
    weights = np.convolve(np.ones(WEEK_DAYS), np.ones(WEEK_DAYS)) / WEEK_DAYS**2
    return np.convolve(np.pad(indices, len(weights) // 2, "wrap"), weights, "valid").astype(np.float64)


class DailyLine:
    """One load a day on a sliding window, forecast both by TBATS and by double seasonal Holt-Winters.

    `fit` it on a series, and then `take` each further day. Missing loads are NaN. All that it learns is in the `state`
    that it is given, a record of `LAYOUT` that may be a field of a larger one.

    >>> from models.timeline import NO_HOLIDAYS
    >>> line = DailyLine.new()
    >>> line.fit(np.tile([5.0, 5, 5, 5, 5, 3, 2], 10), 20_000, NO_HOLIDAYS)
    True
    >>> for day in range(20_000, 20_004):
    ...     line.take(day, 5.0, NO_HOLIDAYS)
    >>> line.forecast(3).round(1)
    array([[5., 3., 2.],
           [5., 3., 2.]])
    """

    def __init__(self, state: Stored) -> None:
        self._tbats: Stored = state["tbats"]
        self._weekly, self._annual = Smoother(state["weekly"]), Smoother(state["annual"])
        self._loads = state["loads"][0]
        self._day = state["day"]
        self._is_annual = state["is_annual"]

    @classmethod
    def new(cls) -> "DailyLine":
        """A line with a state of its own."""
        return cls(new_state(LAYOUT))

    @property
    def day(self) -> int:
        """The first day that has not been taken in, or 0 before the first fit."""
        return int(self._day.item())

    @property
    def _smoother(self) -> Smoother:
        return self._annual if self._is_annual.item() else self._weekly

    def window(self, end: int) -> Floats:
        """The loads of the `WINDOW_DAYS` days before `end`, oldest first."""
        days = np.arange(end - WINDOW_DAYS, end)
        held = (days < self.day) & (days >= self.day - WINDOW_DAYS) & (self.day > 0)
        return np.where(held, self._loads[days % WINDOW_DAYS], np.nan).astype(np.float64)

    def fit(self, loads: Floats, end: int, holidays: Holidays) -> bool:
        """Make the loads before day `end` the window, and fit it. With too few, change nothing and return False."""
        loads = loads[-WINDOW_DAYS:]
        first = end - len(loads)
        series = with_days_replaced(loads, replaced_positions(holidays, first, end))
        years = series[-SEEDED_DAYS - UNSEEDED_DAYS : -UNSEEDED_DAYS]
        is_read = np.isfinite(years)
        is_annual = len(years) == SEEDED_DAYS and is_read[:WEEK_DAYS].any() and is_read.mean() >= ANNUAL_SHARE
        if is_annual:
            self._annual.fit(years, end - UNSEEDED_DAYS - SEEDED_DAYS, METHOD)
            self._annual.long[:] = _smoothed(self._annual.long)
            self._annual.filter(series[-UNSEEDED_DAYS:], end - UNSEEDED_DAYS)
        elif not self._weekly.fit(series, first, METHOD):
            return False
        if not FITTER.fit(self._tbats, series, end):
            # What it knew may be of another hour or level, so Holt-Winters carries on alone.
            self._tbats["fitted"] = False
        self._loads[:] = np.nan
        self._loads[np.arange(first, end) % WINDOW_DAYS] = loads
        self._day[0] = end
        self._is_annual[0] = is_annual
        return True

    def take(self, day: int, load: float, holidays: Holidays) -> None:
        """Take in a day after the last one. Those in between are missing."""
        if day > self.day:
            self._skip(day - self.day)
        self._loads[day % WINDOW_DAYS] = load
        # The week after a lunar holiday is still to come, so for now each model's own forecast stands in for it.
        value = math.nan if is_replaced(holidays, day) else load
        tbats.observe(self._tbats, value)
        self._smoother.take(value, day)
        self._day[0] = day + 1

    def forecast(self, days: int) -> Floats:
        """A row from TBATS and one from Holt-Winters, from `day` on. A row is NaN until its model has been fitted."""
        out = np.empty((2, days))
        tbats.project(self._tbats, out[0])
        out[1] = self._smoother.forecast(self.day, days)
        return out

    def _skip(self, days: int) -> None:
        """Take both models through missing days."""
        self._loads[(self.day + np.arange(min(days, WINDOW_DAYS))) % WINDOW_DAYS] = np.nan
        # Leaving out whole years bounds the cost, and keeps the phase of both seasons.
        steps = min(days, YEAR_DAYS + days % YEAR_DAYS)
        for _ in range(steps):
            tbats.observe(self._tbats, math.nan)
        self._smoother.filter(np.full(steps, np.nan), self.day)
