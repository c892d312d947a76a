"""How well a meter has been forecast of late, against its own past and against the naive forecast.

Errors are absolute, and of sound loads only. The meter's *level* is its mean absolute load.
"""

import math

import msgspec
import numpy as np

from models.arrays import Floats
from models.ensemble.intervals import laplace_quantiles
from models.periods import HOURS_PER_WEEK
from models.spec import FORECAST, MEAN, ForecastSpec

RECENT_HOURS, USUAL_HOURS = 36, 1000
# Accuracy is poor once a recent error is this many times the usual one, and until it is back under the second.
POOR_FROM, POOR_UNTIL = 3.5, 2.7
# There, one hour counts as at most this many usual errors, and none is taken to be under this share of the level.
LARGEST_SURPRISE, LEAST_USUAL = 10.0, 0.003
# It is also poor, or else failing, at this many times the naive forecast's error, if that is this share of the level.
POOR_NAIVES, POOR_LEVELS = 2.5, 0.05
FAILING_NAIVES, FAILING_LEVELS = 4.0, 0.15


class Errors(msgspec.Struct, array_like=True, gc=False):
    """The errors of one product."""

    hours: int = 0
    recent: float = 0.0
    # The same without large surprises, and its mean square over the weeks. A load that is now and then hard to forecast
    # thus has a large usual error.
    capped: float = 0.0
    usual_square: float = 0.0

    def add(self, error: float, level: float) -> float:
        """Take in an hour. Returns the recent error as a multiple of the usual one."""
        self.hours = hours = self.hours + 1 if self.hours < USUAL_HOURS else USUAL_HOURS
        recent_hours = hours if hours < RECENT_HOURS else RECENT_HOURS
        usual = max(self.usual_square**0.5, LEAST_USUAL * level)
        self.recent += (error - self.recent) / recent_hours
        self.capped += (min(error, LARGEST_SURPRISE * usual) - self.capped) / recent_hours
        if hours <= 4 * RECENT_HOURS:
            self.usual_square += (self.capped**2 - self.usual_square) / hours
            return 0.0
        # A poor spell becomes the usual only slowly.
        self.usual_square += (min(self.capped, POOR_UNTIL * usual) ** 2 - self.usual_square) / hours
        return self.capped / usual if usual else 0.0


class Accuracy(msgspec.Struct, omit_defaults=True, gc=False):
    """`is_poor` gives the warning `poor-accuracy`. While `is_failing`, the naive forecast is published."""

    next_hour: Errors = msgspec.field(default_factory=Errors)
    day_ahead: Errors = msgspec.field(default_factory=Errors)
    # The naive forecast's recent error, and that over a week, since it may have had a lucky day.
    naive_error: float = 0.0
    naive_weekly: float = 0.0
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
        times_usual = self.next_hour.add(abs(load - next_hour), level)
        self.naive_error += (abs(load - self.naive) - self.naive_error) / min(self.next_hour.hours, RECENT_HOURS)
        self.naive_weekly += (abs(load - self.naive) - self.naive_weekly) / min(self.next_hour.hours, HOURS_PER_WEEK)
        error, naive_error = self.next_hour.recent, max(self.naive_error, self.naive_weekly)
        if not math.isnan(day_ahead):
            times_usual = max(times_usual, self.day_ahead.add(abs(load - day_ahead), level))
            error = max(error, self.day_ahead.recent)
        if self.next_hour.hours < 2 * RECENT_HOURS:
            return
        # Once poor or failing, a meter stays so down to a smaller error.
        slack = POOR_FROM / POOR_UNTIL
        self.is_failing = error * (slack if self.is_failing else 1) > max(
            FAILING_NAIVES * naive_error, FAILING_LEVELS * level
        )
        worst = max(times_usual / POOR_FROM, error / (max(POOR_NAIVES * naive_error, POOR_LEVELS * level) or 1))
        self.is_poor = self.is_failing or worst * (slack if self.is_poor else 1) > 1

    def naive_rows(self, naive: Floats, spec: ForecastSpec) -> Floats:
        """The rows to publish for a naive forecast, with intervals from its own recent error."""
        rows = np.empty((len(naive), len(spec.columns)))
        rows[:, FORECAST] = rows[:, MEAN] = naive
        rows[:, FORECAST + 1 : MEAN] = naive[:, None] + self.naive_error * laplace_quantiles(np.array(spec.quantiles))
        return rows if naive.min() < 0 else np.maximum(rows, 0)
