"""Ten years of holidays, and the forecast of the next one's peak from them.

The method works on daily peaks, whatever their source. `HolidayPeaks` gives its equations and the meaning of x, γ, y
and M.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from models.arrays import Stored
from models.days import FRIDAY, TUESDAY, weekday
from models.holiday_peaks.fuzzy_line import ANY_SLOPE, fit_line
from models.timeline import Holidays

REFERENCE_DAYS = 4
# How far back the reference days are looked for.
SEARCH_DAYS = 28
# The holidays that a line is fitted to.
POINTS = 3
# Ten years.
KEPT_DAYS = 3653
# Ten years of 38 holidays. Beyond that the oldest go.
CAPACITY = 380
# A break of this many holidays in a row is outside the method.
LONG_BREAK_DAYS = 3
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


class HolidayMethod(NamedTuple):
    """Which parts of the method to use.

    The paper's form is `HolidayMethod(guard=False, drift=False, borrow=False, eve=True)`.
    """

    # Keep the line's slope from 0 to 1.
    guard: bool = True
    # From Tuesday to Friday, correct for the last year's errors.
    drift: bool = True
    # Let other holidays stand in where this one has too few records.
    borrow: bool = True
    # From Saturday to Monday, apply the relative coefficient.
    coefficient: bool = True
    # Whether the eve may be a reference day. Its peak is not known until it is over.
    eve: bool = False


DEFAULT_METHOD = HolidayMethod()


class ReferenceDays(NamedTuple):
    """The peaks of the ordinary days before a holiday: their mean x and deviation γ over the highest, which is M."""

    x: float
    gamma: float
    highest: float


def is_covered(holidays: Holidays, day: int) -> bool:
    """Whether the day is a holiday, and not part of a long break."""
    if not holidays[day]:
        return False
    starts = range(day - LONG_BREAK_DAYS + 1, day + 1)
    return not any(holidays[max(start, 0) : start + LONG_BREAK_DAYS].all() for start in starts)


def _is_midweek(day: int) -> bool:
    return TUESDAY <= weekday(day) <= FRIDAY


class HolidayRecords:
    """Keeps a record of each holiday, and forecasts the next one's peak from those.

    Call `open` before each holiday and `close` after it, in order of time. `records` holds all that is learned.
    """

    def __init__(
        self, holidays: Holidays, records: Stored | None = None, method: HolidayMethod = DEFAULT_METHOD
    ) -> None:
        self.holidays = holidays
        self.records: Stored = np.zeros(CAPACITY, RECORD) if records is None else records
        self.method = method

    def reference(self, day: int, peaks: DailyPeaks) -> ReferenceDays | None:
        """The x, γ and M of a holiday, or None if four weeks lack four ordinary days with a positive peak."""
        latest = day - 1 if self.method.eve else day - 2
        found = []
        for earlier in range(latest, day - SEARCH_DAYS - 1, -1):
            if _is_midweek(earlier) and not self.holidays[earlier] and (peak := peaks(earlier)) > 0:
                found.append(peak)
            if len(found) == REFERENCE_DAYS:
                highest = max(found)
                x = sum(found) / (REFERENCE_DAYS * highest)
                variance = sum((peak / highest - x) ** 2 for peak in found) / REFERENCE_DAYS
                return ReferenceDays(x, math.sqrt(variance), highest)
        return None

    def open(self, day: int, peaks: DailyPeaks) -> float:
        """Start a holiday's record, and forecast its peak as a share of M. NaN if there is too little to go on."""
        reference = self.reference(day, peaks)
        if reference is None:
            return math.nan
        past = self._records_before(day)
        is_same_holiday = self.holidays[past["day"]] == self.holidays[day]
        is_midweek = np.array([_is_midweek(each) for each in past["day"].tolist()], np.bool_)

        points = past[is_midweek & is_same_holiday][:POINTS]
        borrowed = len(points) < POINTS
        if borrowed and self.method.borrow:
            points = np.concatenate([points, past[is_midweek & ~is_same_holiday]])[:POINTS]
        line = self._line_at(reference.x, points)
        oldest = self.records["day"].argmin()
        self.records[oldest] = (day, reference.x, reference.gamma, math.nan, line, borrowed)

        if _is_midweek(day):
            return line * _drift(past[is_midweek], day) if self.method.drift else line
        return line * self._coefficient(past, is_same_holiday, day, borrowed) if self.method.coefficient else line

    def close(self, day: int, peaks: DailyPeaks) -> None:
        """Complete the record of a holiday that is over."""
        reference = self.reference(day, peaks)
        peak = peaks(day)
        if reference is not None and peak > 0:
            self.records["y"][self.records["day"] == day] = min(peak / reference.highest, np.finfo("f4").max)

    def _records_before(self, day: int) -> Stored:
        """The complete records of the last ten years that are holidays in today's calendar, the latest first."""
        days = self.records["day"]
        is_kept = (days >= day - KEPT_DAYS) & (days < day) & (self.holidays[days] != 0)
        past: Stored = self.records[is_kept & (self.records["y"] > 0)]
        return past[np.argsort(-past["day"])]

    def _line_at(self, x: float, points: Stored) -> float:
        """a₀ + a₁ x of the fuzzy line through some records. NaN if they are too few, or it is not positive."""
        if len(points) < POINTS:
            return math.nan
        xs, gammas, ys = (points[field].astype(np.float64) for field in ("x", "gamma", "y"))
        line = fit_line(xs, gammas, ys, GUARDED_SLOPES if self.method.guard else ANY_SLOPE)
        return line.centre(x) if line and line.centre(x) > 0 else math.nan

    def _coefficient(self, past: Stored, is_same_holiday: NDArray[np.bool_], day: int, borrowed: bool) -> float:
        """The relative coefficient: actual over forecast, the last time that the holiday fell on this weekday."""
        is_same_weekday = ((past["day"] - day) % 7 == 0) & (past["line"] > 0)
        ratios = past["y"] / past["line"]
        # A ratio to a borrowed line also holds how the holiday differs from the others, so it suits only such a line.
        own_ratios = ratios[is_same_weekday & is_same_holiday & (past["borrowed"] == borrowed)]
        if len(own_ratios):
            return float(own_ratios[0])
        if self.method.borrow and is_same_weekday.any():
            return float(np.median(ratios[is_same_weekday][:POINTS]))
        return math.nan


def _drift(midweek_records: Stored, day: int) -> float:
    """The factor by which the last year's holidays differed from their lines.

    A line rests on years ago, so it lags behind a change in how much load all holidays shed.
    """
    is_recent = midweek_records["day"] >= day - DRIFT_DAYS
    has_own_line = (midweek_records["line"] > 0) & ~midweek_records["borrowed"]
    errors = [float(record["y"] / record["line"]) - 1 for record in midweek_records[is_recent & has_own_line]]
    return 1 + float(np.clip(errors, -DRIFT_LIMIT, DRIFT_LIMIT).sum()) / (len(errors) + DRIFT_PRIOR)
