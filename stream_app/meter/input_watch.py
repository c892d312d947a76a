"""What a meter notes of any one input, apart from its values: implausible ones, forecasts and gaps.

A value is implausible if it is outside its input's range, or is one of the meter's sentinels. The temperature has
further rules, in `weather_watch`.
"""

import math
from collections.abc import Collection
from functools import cache, lru_cache

import msgspec
import numpy as np

from models.arrays import Floats
from models.inputs import input_named
from models.jit.kernel import borrowing, kernel
from models.periods import HOURS_PER_DAY

# If more than this share of a forecast is implausible, all of it is.
MOST_SHARE = 0.1
# An episode ends after this long without an implausible value. The warning ends after the second.
EPISODE_HOURS, WARNING_HOURS = HOURS_PER_DAY, 2
# A meter has a forecast of an input if that tells of this many of the next 24 hours.
LEAST_FORECAST_HOURS = 6


class InputWatch(msgspec.Struct, omit_defaults=True, gc=False):
    """Hours are those of the wall clock."""

    # The last hour with an implausible value, and the first such value of an episode until its alert has been raised.
    refused_at: int = 0
    unreported: float | None = None
    # The first and the last hour at whose end there was a forecast.
    forecast_from: int = 0
    forecast_until: int = 0
    # The first and the last hour with a load and no value, and when such an hour was last noted.
    gaps: tuple[int, int, int] | None = None

    def is_implausible(self, hour: int) -> bool:
        """For the forecast from `hour` on."""
        return self.refused_at > 0 and hour - self.refused_at <= WARNING_HOURS

    def has_forecast(self, hour: int) -> bool:
        """For the hours from `hour` on."""
        return self.forecast_until == hour - 1

    def refuse(self, value: float, hour: int) -> None:
        """Note an implausible value that came during `hour`."""
        if hour - self.refused_at > EPISODE_HOURS or not self.refused_at:
            self.unreported = value
        self.refused_at = max(self.refused_at, hour, 1)

    def note_forecast(self, hour: int, ahead: Floats) -> None:
        """Note what is known of the coming hours as `hour` closes."""
        if is_forecast(ahead):
            if not self.forecast_from:
                # A new feed may have brought the past with it.
                self.renew_gaps(hour)
            self.forecast_from, self.forecast_until = self.forecast_from or hour, hour

    def note_gap(self, hour: int, now: int) -> None:
        first, last, _ = self.gaps or (hour, hour, 0)
        self.gaps = min(first, hour), max(last, hour), now

    def renew_gaps(self, now: int) -> None:
        """Have the gaps looked for again, however old they are."""
        if self.gaps:
            self.note_gap(self.gaps[0], now)


def is_forecast(ahead: Floats) -> bool:
    """Whether enough is known of the coming hours."""
    return _count_known(ahead[:HOURS_PER_DAY]) >= LEAST_FORECAST_HOURS


def can_be_true(name: str, value: float, sentinels: Collection[float]) -> bool:
    lowest, highest = _range_of(name)
    return lowest <= value <= highest and (value not in sentinels or _is_ordinary(value))


def blank_impossible(name: str, values: Floats, sentinels: tuple[float, ...]) -> float:
    """Set to NaN the values that cannot be true, or all if there are many. Returns the first such value, or NaN."""
    return _blank_outside(values, *_range_of(name), _as_array(sentinels))


def _is_ordinary(sentinel: float) -> bool:
    """A feed may mean "no load" by 0 or -1, but for an input those are values like any other."""
    return abs(sentinel) < 999


@cache
def _range_of(name: str) -> tuple[float, float]:
    each = input_named(name)
    return float(each.lowest), float(each.highest)


@lru_cache(64)
def _as_array(sentinels: tuple[float, ...]) -> Floats:
    return np.array([each for each in sentinels if not _is_ordinary(each)], np.float64)


@borrowing
@kernel
def _blank_outside(values: Floats, lowest: float, highest: float, sentinels: Floats) -> float:
    example, known, refused = np.nan, 0, 0
    for k in range(len(values)):
        value = values[k]
        if math.isnan(value):
            continue
        is_true = lowest <= value <= highest
        for sentinel in sentinels:
            is_true = is_true and value != sentinel
        known += 1
        if not is_true:
            example = example if refused else value
            values[k], refused = np.nan, refused + 1
    if refused > MOST_SHARE * known:
        values[:] = np.nan
    return example


@borrowing
@kernel
def _count_known(values: Floats) -> int:
    count = 0
    for value in values:
        count += math.isfinite(value)
    return count
