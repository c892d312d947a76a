"""A meter's recorded hours or intervals, and the naive forecasts that can be made from them."""

from typing import NamedTuple

import numpy as np

from models.arrays import Floats
from stream_app.meter.clock import SECONDS_PER_DAY, clock_of
from stream_app.meter.hourly import QUARTER_HOUR_SECONDS

# In the order of preference. Three weeks are for two weeks ahead, and single days for a young meter.
DAYS_BACK = (7, 14, 21, 28, *(days for days in range(1, 21) if days % 7))


class Loads(NamedTuple):
    """By rising `starts`. One that screening kept from the models is NaN in `sound`."""

    starts: Floats
    read: Floats
    sound: Floats
    seconds: int

    def actual_and_screened(self, starts: Floats) -> tuple[Floats, Floats]:
        read, sound = (values_at(starts, self.starts, loads) for loads in (self.read, self.sound))
        return sound, np.where(np.isnan(sound), read, np.nan)

    def latest(self, known_until: Floats) -> Floats:
        """The last sound load that was over by each instant."""
        is_sound = np.isfinite(self.sound)
        counts = np.searchsorted(self.starts[is_sound] + self.seconds, known_until, "right")
        return np.append(np.nan, self.sound[is_sound])[counts]

    def same_time_before(self, starts: Floats, known_until: Floats, timezone: str) -> Floats:
        """The load at the same local time a week before each start, or else the first of `DAYS_BACK` that was known."""
        walls, firsts = np.unique(_wall_seconds(self.starts, timezone), return_index=True)
        sound, ends = self.sound[firsts], self.starts[firsts] + self.seconds
        wanted, naive = _wall_seconds(starts, timezone), np.full(len(starts), np.nan)
        for days in DAYS_BACK:
            rows = np.flatnonzero(np.isnan(naive))
            before = wanted[rows] - days * SECONDS_PER_DAY
            is_known = values_at(before, walls, ends) <= known_until[rows]
            naive[rows[is_known]] = values_at(before[is_known], walls, sound)
        return np.where(np.isnan(naive), self.latest(known_until), naive)


def values_at(wanted: Floats, seconds: Floats, values: Floats) -> Floats:
    """Of values at rising `seconds`, those at the `wanted` ones, and NaN where there is none."""
    rows = np.minimum(seconds.searchsorted(wanted), len(seconds) - 1)
    return np.where(seconds[rows] == wanted, values[rows], np.nan)


def _wall_seconds(moments: Floats, timezone: str) -> Floats:
    quarters, places = np.unique(moments.astype(np.int64) // QUARTER_HOUR_SECONDS, return_inverse=True)
    offsets = map(clock_of(timezone).offset, (quarters * QUARTER_HOUR_SECONDS).tolist())
    walls: Floats = moments + np.fromiter(offsets, np.float64)[places]
    return walls
