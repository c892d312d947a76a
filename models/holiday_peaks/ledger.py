"""Ten years of a meter's holidays, and the forecast of the next one's peak from them.

Song, Ku and Baek, "An improved algorithm of the daily peak load forecasting for the holidays". With M the highest peak
of the four ordinary Tuesday-to-Friday days before a holiday, x and γ the mean and standard deviation of their peaks
over M, and y the holiday's peak over M:

    peak = (a₀ + a₁ x) × coefficient × M

The line is fitted to the holiday's last three years on Tuesday to Friday. On the other days the coefficient is y over
the line's value, the last time that the holiday fell on that weekday.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from models.arrays import Stored
from models.days import FRIDAY, TUESDAY, weekday
from models.holiday_peaks.regression import FREE, fit_line
from models.timeline import Holidays

REFERENCE_DAYS = 4
# How far back the reference days are looked for.
REACH_DAYS = 28
POINTS = 3
KEPT_DAYS = 3653
# Ten years of 38 holidays. Beyond that the oldest go.
CAPACITY = 380
# A break of this many holidays in a row is outside the method.
LONG_BREAK = 3
# The holiday follows the days before it, but by no more than they move.
GUARDED_SLOPES = (0.0, 1.0)
# The drift is the mean error of a year's lines, each within the limit, shrunk as if by some more without error.
DRIFT_DAYS = 366
DRIFT_LIMIT = 0.1
DRIFT_PRIOR = 4

# `line` is a₀ + a₁ x as forecast on the eve, and `borrowed` whether other holidays went into it. `y` is NaN until the
# holiday is over. An unused record has day 0.
RECORD = np.dtype([("day", "i4"), ("x", "f4"), ("gamma", "f4"), ("y", "f4"), ("line", "f4"), ("borrowed", "?")])

# The peak of a day by its number, NaN if it is not known.
DailyPeaks: TypeAlias = Callable[[int], float]


class Method(NamedTuple):
    """The paper's form is `Method(guard=False, drift=False, borrow=False, eve=True)`."""

    guard: bool = True
    drift: bool = True
    borrow: bool = True
    coefficient: bool = True
    # Whether the eve may be a reference day. Its peak is not known until it is over.
    eve: bool = False


DEFAULT = Method()


class Reference(NamedTuple):
    """The ordinary days before a holiday: x, γ and M."""

    x: float
    gamma: float
    highest: float


def is_covered(holidays: Holidays, day: int) -> bool:
    """Whether the day is a holiday, and not part of a long break."""
    if not holidays[day]:
        return False
    return not any(holidays[max(day - k, 0) : day - k + LONG_BREAK].all() for k in range(LONG_BREAK))


def _is_midweek(day: int) -> bool:
    return TUESDAY <= weekday(day) <= FRIDAY


class Ledger:
    """Call `open` before each holiday and `close` after it, in order of time. `records` holds all that is learned."""

    def __init__(self, holidays: Holidays, records: Stored | None = None, method: Method = DEFAULT) -> None:
        self.holidays = holidays
        self.records: Stored = np.zeros(CAPACITY, RECORD) if records is None else records
        self.method = method

    def reference(self, day: int, peaks: DailyPeaks) -> Reference | None:
        """None if there are not four ordinary days with a positive peak within reach."""
        found = []
        for before in range(day - (1 if self.method.eve else 2), day - REACH_DAYS - 1, -1):
            if _is_midweek(before) and not self.holidays[before] and (peak := peaks(before)) > 0:
                found.append(peak)
            if len(found) == REFERENCE_DAYS:
                highest = max(found)
                x = sum(found) / (REFERENCE_DAYS * highest)
                variance = sum((peak / highest - x) ** 2 for peak in found) / REFERENCE_DAYS
                return Reference(x, math.sqrt(variance), highest)
        return None

    def open(self, day: int, peaks: DailyPeaks) -> float:
        """Start a holiday's record, and forecast its peak as a share of M. NaN if there is too little to go on."""
        reference = self.reference(day, peaks)
        if reference is None:
            return math.nan
        past = self._before(day)
        is_own = self.holidays[past["day"]] == self.holidays[day]
        line, borrowed = self._line(past, is_own, reference.x)
        self.records[self.records["day"].argmin()] = (day, reference.x, reference.gamma, math.nan, line, borrowed)
        if _is_midweek(day):
            return line * self._drift(past, day) if self.method.drift else line
        return line * self._coefficient(past, is_own, day, borrowed) if self.method.coefficient else line

    def close(self, day: int, peaks: DailyPeaks) -> None:
        """Complete the record of a holiday that is over."""
        reference, peak = self.reference(day, peaks), peaks(day)
        if reference is not None and peak > 0:
            self.records["y"][self.records["day"] == day] = min(peak / reference.highest, np.finfo("f4").max)

    def _before(self, day: int) -> Stored:
        """The complete records of the last ten years that are holidays in today's calendar, the latest first."""
        days = self.records["day"]
        is_kept = (days >= day - KEPT_DAYS) & (days < day) & (self.holidays[days] != 0)
        past: Stored = self.records[is_kept & (self.records["y"] > 0)]
        return past[np.argsort(-past["day"])]

    def _line(self, past: Stored, is_own: NDArray[np.bool_], x: float) -> tuple[float, bool]:
        midweek = np.array([_is_midweek(day) for day in past["day"].tolist()], np.bool_)
        points = past[midweek & is_own][:POINTS]
        borrowed = len(points) < POINTS
        if borrowed and self.method.borrow:
            points = np.concatenate([points, past[midweek & ~is_own]])[:POINTS]
        if len(points) < POINTS:
            return math.nan, borrowed
        xs, gammas, ys = (points[field].astype(np.float64) for field in ("x", "gamma", "y"))
        fitted = fit_line(xs, gammas, ys, GUARDED_SLOPES if self.method.guard else FREE)
        return (fitted.centre(x) if fitted and fitted.centre(x) > 0 else math.nan), borrowed

    def _drift(self, past: Stored, day: int) -> float:
        """The line rests on years ago, so it lags behind a change in how much load all holidays shed."""
        recent = past[(past["day"] >= day - DRIFT_DAYS) & (past["line"] > 0) & ~past["borrowed"]]
        errors = [float(record["y"] / record["line"]) - 1 for record in recent if _is_midweek(int(record["day"]))]
        return 1 + float(np.clip(errors, -DRIFT_LIMIT, DRIFT_LIMIT).sum()) / (len(errors) + DRIFT_PRIOR)

    def _coefficient(self, past: Stored, is_own: NDArray[np.bool_], day: int, borrowed: bool) -> float:
        alike = ((past["day"] - day) % 7 == 0) & (past["line"] > 0)
        ratios = past["y"] / past["line"]
        # A ratio to a borrowed line also holds how the holiday differs from the others, so it suits only such a line.
        own = ratios[alike & is_own & (past["borrowed"] == borrowed)]
        if len(own):
            return float(own[0])
        return float(np.median(ratios[alike][:POINTS])) if self.method.borrow and alike.any() else math.nan
