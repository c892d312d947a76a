"""The holiday method on a meter's hourly timeline."""

import math
from functools import partial

import numpy as np

from models.base import Stateful
from models.holiday_peaks.records import CAPACITY, RECORD, HolidayRecords, is_covered
from models.pages import Pages
from models.timeline import HOURS_PER_DAY, HOURS_PER_WEEK, Timeline, peak_of_day

LAYOUT = np.dtype(
    [
        # The last day whose start has been dealt with.
        ("today", "i4"),
        # The next day's forecast peak over M, if it is a holiday.
        ("share", "f4"),
        # Stored apart, since only the days around a holiday need them.
        ("records", RECORD, (CAPACITY,)),
    ]
)


def _daily_peak(timeline: Timeline, day: int) -> float:
    """The peak of a day that is over, at today's level, or NaN if it is not known."""
    start = day * HOURS_PER_DAY
    if not timeline.hour - timeline.length <= start <= timeline.hour - HOURS_PER_DAY:
        return math.nan
    return float(peak_of_day(timeline.loads_between(start, start + HOURS_PER_DAY).astype(np.float32), 0))


class HolidayPeaks(Stateful):
    """Tomorrow's peak, if tomorrow is a holiday, from the days before it and the same holiday in earlier years.

    Take the peaks of the four ordinary Tuesday-to-Friday days before a holiday. M is the highest, x and γ are the mean
    and standard deviation of the four over M, and y is the holiday's peak over M.

        Y = A₀ ⊕ (A₁ ⊗ X)                       a fuzzy line through three earlier years' (x, γ, y)
        peak = (a₀ + a₁ x) × correction × M     a₀ and a₁ are the centres of A₀ and A₁

    From Saturday to Monday the correction is the paper's relative coefficient: actual over forecast, the last time that
    the holiday fell on that weekday. On the other days it is the drift, the recent error of all holidays' lines. Each
    line is fitted once, at the start of the holiday's eve.

    Song, Ku and Baek (2002), "An improved algorithm of the daily peak load forecasting for the holidays".

    A works closes on every second Wednesday, and then draws 80 instead of 100. The fourth closure is forecast:

    >>> from models.timeline import NO_HOLIDAYS
    >>> holidays = NO_HOLIDAYS.copy()
    >>> holidays[[20_019, 20_033, 20_047, 20_061]] = 1
    >>> model, timeline = HolidayPeaks(), Timeline(hour=20_000 * 24, holidays=holidays)
    >>> while timeline.hour < 20_060 * 24:
    ...     timeline.append(80.0 if holidays[timeline.hour // 24] else 100.0)
    ...     model.update(timeline)
    >>> round(model.peak(timeline))
    80
    """

    name = "holiday-peaks"
    layout = LAYOUT
    # A meter that keeps less history than this is meant to be small, and has no room for the records.
    least_capacity = 52 * HOURS_PER_WEEK

    def __init__(self) -> None:
        super().__init__()
        self._record_pages = self.store_apart("records")
        self._today, self._share = self.state["today"], self.state["share"]

    def update(self, timeline: Timeline) -> None:
        """Deal with the days that have begun since the last call. With a new state, those are all that are held."""
        today = timeline.hour // HOURS_PER_DAY
        last_done = self._today.item()
        if today <= last_done:
            return
        peaks = partial(_daily_peak, timeline)
        first_held = (timeline.hour - timeline.length) // HOURS_PER_DAY
        for day in range(max(last_done + 1, first_held), today + 1):
            if is_covered(timeline.holidays, day - 1):
                self._records(timeline).close(day - 1, peaks)
            is_eve = is_covered(timeline.holidays, day + 1)
            self.state["share"] = self._records(timeline).open(day + 1, peaks) if is_eve else 0.0
        self.state["today"] = today

    def peak(self, timeline: Timeline) -> float:
        """Tomorrow's peak, or NaN if the model sits out."""
        share: float = self._share.item()
        today = timeline.hour // HOURS_PER_DAY
        if not (share > 0 and self._today.item() == today and timeline.holidays[today + 1]):
            return math.nan
        # M is read anew, so that it follows a level shift or a corrected reading.
        reference = self._records(timeline).reference(today + 1, partial(_daily_peak, timeline))
        return share * reference.highest if reference else math.nan

    def pages_for_next_hour(self, timeline: Timeline) -> list[tuple[Pages, int]]:
        today = (timeline.hour + 1) // HOURS_PER_DAY
        is_near_holiday = timeline.holidays.item(today - 1) or timeline.holidays.item(today + 1)
        return [(self._record_pages, 0)] if is_near_holiday else []

    def _records(self, timeline: Timeline) -> HolidayRecords:
        return HolidayRecords(timeline.holidays, self._record_pages[0])
