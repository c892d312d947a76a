"""Declared shutdowns: special days on which most of the load goes away.

The models learn a holiday as a modest change to an ordinary day. A works that stops has nothing to do with its ordinary
days, and would drag their forecasts down for weeks. So those hours are kept from the models, and each name of a special
day has a profile of its own: the running mean of its loads at each time of day. That is published for its coming days.
"""

import math

import msgspec
import numpy as np

from models.arrays import Floats
from models.periods import HOURS_PER_DAY
from models.quantiles import starting_quantiles
from models.spec import FORECAST, MEAN, ForecastSpec
from stream_app.meter.calendar import Calendar

# A name stands for a shutdown if its days have had less than this share of the ordinary load.
SHUT_SHARE = 0.6
# The weight of a new day in the profile, and per hour, the memory of the sums and of the error.
PROFILE_GAIN, MEMORY = 0.5, 0.995
# Before it has been scored, the profile's error is taken to be this share of the ordinary load.
STARTING_ERROR = 0.1
ERROR_GAIN = 0.05
MOST_NAMES = 16


class Profile(msgspec.Struct):
    """What the special days of one name have been like."""

    # By time of day, NaN until known.
    loads: list[float]
    error: float
    # Fading sums of their loads, and of what those would have been on ordinary days.
    total: float = 0.0
    ordinary_total: float = 0.0

    @property
    def is_shutdown(self) -> bool:
        return self.total < SHUT_SHARE * self.ordinary_total

    def load_at(self, time_of_day: int) -> float:
        load = self.loads[time_of_day]
        return float(np.nanmean(self.loads)) if math.isnan(load) else load


class Shutdowns(msgspec.Struct, omit_defaults=True):
    """The profiles by the calendar's code for each name, with the last one used at the end."""

    profiles: dict[int, Profile] = {}
    # A declared day on which the load was last seen to run as usual after all.
    running_on: int = 0

    def learn(self, calendar: Calendar, hour: int, load: float, ordinary: float) -> bool:
        """Take in an hour of a declared day, and say if it is one of a shutdown."""
        day, time_of_day = divmod(hour, HOURS_PER_DAY)
        code = int(calendar.codes[day])
        if not ordinary > 0:
            return False
        profile = self.profiles.pop(code, None)
        expected = profile.load_at(time_of_day) if profile else load
        profile = self.profiles[code] = profile or Profile([math.nan] * HOURS_PER_DAY, STARTING_ERROR * ordinary)
        if len(self.profiles) > MOST_NAMES:
            del self.profiles[next(iter(self.profiles))]

        before = profile.loads[time_of_day]
        profile.loads[time_of_day] = load if math.isnan(before) else before + PROFILE_GAIN * (load - before)
        profile.error += ERROR_GAIN * (abs(load - expected) - profile.error)
        profile.total = MEMORY * profile.total + load
        profile.ordinary_total = MEMORY * profile.ordinary_total + ordinary

        is_low = load < SHUT_SHARE * ordinary
        is_running = not is_low and expected < SHUT_SHARE * ordinary
        self.running_on = day if is_running else 0
        return is_low or (profile.is_shutdown and not is_running)

    def applied_to(self, rows: Floats, calendar: Calendar, first_hour: int, spec: ForecastSpec) -> Floats:
        """The rows from `first_hour` on, with the profiles in place of the models' forecasts on days of a shutdown."""
        shut = rows
        for day in range(first_hour // HOURS_PER_DAY, (first_hour + len(rows) - 1) // HOURS_PER_DAY + 1):
            profile = self.profiles.get(int(calendar.codes[day])) if day in calendar.declared else None
            if not profile or not profile.is_shutdown or day == self.running_on:
                continue
            shut = rows.copy() if shut is rows else shut
            spread = profile.error * starting_quantiles(np.array(spec.quantiles))
            midnight = day * HOURS_PER_DAY - first_hour
            for k in range(max(midnight, 0), min(midnight + HOURS_PER_DAY, len(rows))):
                shut[k, FORECAST] = shut[k, MEAN] = load = profile.load_at(k - midnight)
                shut[k, FORECAST + 1 : MEAN] = load + spread if load < 0 else np.maximum(load + spread, 0)
        return shut
