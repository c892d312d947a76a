"""How well a meter has been forecast of late, against its own past and against the naive forecast.

Errors are absolute, and the meter's *level* is its mean absolute load.
"""

import math

import msgspec
import numpy as np

from models.arrays import Floats
from models.periods import HOURS_PER_WEEK
from models.quantiles import starting_quantiles
from models.spec import FORECAST, MEAN, ForecastSpec

RECENT_HOURS, USUAL_HOURS = 36, 1000
# Accuracy is poor once a recent error is this many times the usual one. A day ahead, errors come in longer spells.
POOR_NEXT_HOUR, POOR_DAY_AHEAD = 2.4, 4.0
# Once poor or failing, a meter stays so until its error is under this share of the limit.
RECOVERED = 0.8
# Towards the usual error, a poor spell counts as no more than this many times it.
MOST_COUNTED = 2.0
# There, one hour counts as at most this many usual errors, and none is taken to be under this share of the level.
LARGEST_SURPRISE, LEAST_USUAL = 10.0, 0.003
# It is also poor, or else failing, at this many times the naive forecast's error, if that is this share of the level.
POOR_NAIVES, POOR_LEVELS = 2.5, 0.05
FAILING_NAIVES, FAILING_LEVELS = 4.0, 0.15
# The level counts as no more than this many times the recent load.
MOST_LEVELS = 4.0


class Errors(msgspec.Struct, array_like=True, gc=False):
    """The errors of one product."""

    hours: int = 0
    recent: float = 0.0
    # The same without large surprises, and its root mean square over the weeks. A load that is at times hard to
    # forecast thus has a large usual error.
    capped: float = 0.0
    usual: float = 0.0

    def add(self, error: float, level: float) -> float:
        """Take in an hour. Returns the recent error as a multiple of the usual one."""
        # This runs twice a reading, and a call of `min` or `max` would take as long as all its arithmetic.
        self.hours = hours = self.hours + 1 if self.hours < USUAL_HOURS else USUAL_HOURS
        gain = 1 / hours if hours < RECENT_HOURS else 1 / RECENT_HOURS
        usual = self.usual if self.usual > LEAST_USUAL * level else LEAST_USUAL * level
        self.recent += gain * (error - self.recent)
        self.capped += gain * ((error if error < LARGEST_SURPRISE * usual else LARGEST_SURPRISE * usual) - self.capped)
        is_known = hours > 4 * RECENT_HOURS and usual > 0
        counted = MOST_COUNTED * usual if is_known and self.capped > MOST_COUNTED * usual else self.capped
        self.usual = math.sqrt(self.usual * self.usual + (counted * counted - self.usual * self.usual) / hours)
        return self.capped / usual if is_known else 0.0


class Accuracy(msgspec.Struct, omit_defaults=True, gc=False):
    """`is_poor` gives the warning `poor-accuracy`. While `is_failing`, the naive forecast is published."""

    next_hour: Errors = msgspec.field(default_factory=Errors)
    day_ahead: Errors = msgspec.field(default_factory=Errors)
    # The naive forecast's recent error, and that over a week, since it may have had a lucky day.
    naive_error: float = 0.0
    naive_weekly: float = 0.0
    recent_load: float = 0.0
    # The naive forecast for the next hour.
    naive: float = math.nan
    # Day-ahead forecasts for hours of the wall clock before this were made before a relearning or a level shift.
    day_ahead_from: int = 0
    is_poor: bool = False
    is_failing: bool = False

    def score(self, load: float, next_hour: float, day_ahead: float, level: float) -> None:
        """Take in a sound load, with what the models had forecast for it. `day_ahead` may be NaN."""
        if math.isnan(next_hour + self.naive):
            return
        # The level takes weeks to follow a load that has all but gone.
        self.recent_load += (abs(load) - self.recent_load) / (RECENT_HOURS if self.next_hour.hours else 1)
        if level > MOST_LEVELS * self.recent_load:
            level = MOST_LEVELS * self.recent_load
        of_limit, error = self.next_hour.add(abs(load - next_hour), level) / POOR_NEXT_HOUR, self.next_hour.recent
        hours, naive_error = self.next_hour.hours, abs(load - self.naive)
        self.naive_error += (naive_error - self.naive_error) / (hours if hours < RECENT_HOURS else RECENT_HOURS)
        self.naive_weekly += (naive_error - self.naive_weekly) / (hours if hours < HOURS_PER_WEEK else HOURS_PER_WEEK)
        if not math.isnan(day_ahead):
            of_limit = max(of_limit, self.day_ahead.add(abs(load - day_ahead), level) / POOR_DAY_AHEAD)
            error = max(error, self.day_ahead.recent)
        is_fine = of_limit < RECOVERED and (error < self.naive_weekly or error < POOR_LEVELS * level / 2)
        if is_fine or hours < 2 * RECENT_HOURS:
            self.is_poor = self.is_failing = False
        else:
            self._judge(error, of_limit, level)

    def _judge(self, error: float, of_limit: float, level: float) -> None:
        """`error` is the larger of the two recent ones, and `of_limit` how near either is to being unusually high."""
        naive_error = max(self.naive_error, self.naive_weekly)
        failing_from = max(FAILING_NAIVES * naive_error, FAILING_LEVELS * level)
        self.is_failing = error > failing_from * (RECOVERED if self.is_failing else 1)
        limit = RECOVERED if self.is_poor else 1
        is_beaten = error > limit * max(POOR_NAIVES * naive_error, POOR_LEVELS * level)
        self.is_poor = self.is_failing or is_beaten or of_limit > limit

    def score_spike(self, load: float, next_hour: float, level: float) -> None:
        """A load that jumps about is partly screened out, but is poorly forecast all the same."""
        recent = self.next_hour.recent
        self.next_hour.add(abs(load - next_hour), level)
        self.next_hour.recent = recent

    def follow_shift(self, factor: float, day_ahead_from: int) -> None:
        """The models have moved to a new level, so their errors on the way there say nothing of them any more."""
        self.day_ahead_from, self.is_poor, self.is_failing = day_ahead_from, False, False
        self.naive_error = self.naive_weekly = 0.0
        for errors in (self.next_hour, self.day_ahead):
            errors.usual = errors.recent = errors.capped = factor * errors.usual
            self.naive_error = self.naive_weekly = max(self.naive_error, errors.usual)

    def naive_rows(self, naive: Floats, spec: ForecastSpec) -> Floats:
        """The rows to publish for a naive forecast, with intervals from its own recent error."""
        rows = np.empty((len(naive), len(spec.columns)))
        rows[:, FORECAST] = rows[:, MEAN] = naive
        rows[:, FORECAST + 1 : MEAN] = naive[:, None] + self.naive_error * starting_quantiles(np.array(spec.quantiles))
        return rows if naive.min() < 0 else np.maximum(rows, 0)
