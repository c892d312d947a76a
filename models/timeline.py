"""What the models may see: a meter's past on its local clock, and what is known of the coming hours.

Hours are numbered on the wall clock, from 1970-01-01 00:00. So every day has 24 of them, `hour % 24` is the time of
day, and seasons keep their phase through clock changes. The hour that spring skips is a missing reading, and the hour
that autumn repeats is read once.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats, Singles, Stored
from models.climate import Climate, expect, fill_unobserved, observe, observe_late
from models.jit.kernel import borrowing, kernel
from models.periods import CALENDAR_DAYS
from models.periods import HORIZON as HORIZON
from models.periods import HOURS_PER_DAY as HOURS_PER_DAY
from models.periods import HOURS_PER_WEEK as HOURS_PER_WEEK

# The names that release 0.1 taught.
DAY, WEEK = HOURS_PER_DAY, HOURS_PER_WEEK

Holidays = NDArray[np.uint16]
NO_HOLIDAYS: Holidays = np.zeros(CALENDAR_DAYS, np.uint16)
NO_SUMMER_TIME = np.zeros(CALENDAR_DAYS, np.bool_)
NO_FORECAST: Floats = np.empty(0)
# Older level shifts than this many are worked into the stored loads.
SHIFTS_KEPT = 8
# A day with fewer readings has no known peak.
LEAST_PEAK_HOURS = 22


@kernel
def unroll(ring: Singles, end: int, hours: int) -> Floats:
    """The `hours` values before hour `end`, oldest first, and NaN where the ring does not reach."""
    out = np.empty(hours)
    unroll_into(ring, end, out)
    return out


@borrowing
@kernel
def unroll_into(ring: Singles, end: int, out: Floats) -> None:
    """As `unroll`, for as many hours as `out` has."""
    done = max(len(out) - len(ring), 0)
    out[:done] = np.nan
    while done < len(out):
        source, target = ring[(end - len(out) + done) % len(ring) :], out[done:]
        count = min(len(source), len(target))
        for i in range(count):
            target[i] = source[i]
        done += count


@kernel
def peak_of_day(ring: Singles, day: int) -> float:
    """The highest load of a day that the ring holds, or NaN if too many hours are missing."""
    peak, hours = -np.inf, 0
    for hour in range(day * HOURS_PER_DAY, (day + 1) * HOURS_PER_DAY):
        if math.isfinite(ring[hour % len(ring)]):
            peak, hours = max(peak, ring[hour % len(ring)]), hours + 1
    return peak if hours >= LEAST_PEAK_HOURS else np.nan


@borrowing
@kernel
def span_temperatures(ring: Singles, end: int, climate: Stored, expected: Floats, out: Floats) -> None:
    """Fill `out` as `Timeline.temperature_span` does."""
    past, ahead = out[:-HORIZON], out[-HORIZON:]
    unroll_into(ring, end, past)
    fill_unobserved(climate[0], end - len(past), past)
    for k in range(HORIZON):
        ahead[k] = expected[k]


@borrowing
@kernel
def _append(
    loads: Singles,
    temperatures: Singles,
    climate: Stored,
    hour: int,
    load: float,
    temperature: float,
    forecast: Floats,
    expected: Floats,
) -> None:
    at = hour % len(loads)
    loads[at], temperatures[at] = load, temperature
    if math.isfinite(temperature):
        observe(climate[0], hour, temperature)
    expect(climate[0], hour + 1, forecast, expected)


class Timeline:
    """The last `capacity` hours of a meter. Missing values, and hours before the first, are NaN.

    >>> timeline = Timeline(hour=480_000)
    >>> timeline.append(41.0, temperature=3.5)
    >>> timeline.hour, timeline.latest
    (480001, 41.0)
    """

    def __init__(
        self,
        hour: int,
        capacity: int = 8 * HOURS_PER_WEEK,
        holidays: Holidays = NO_HOLIDAYS,
        summer_time: NDArray[np.bool_] = NO_SUMMER_TIME,
    ) -> None:
        self.first_hour = hour
        # The first hour that has not been read, and so the first to be forecast.
        self.hour = hour
        # Rings, indexed by `hour % capacity`.
        self.load: Singles = np.full(capacity, np.nan, np.float32)
        self.temperature: Singles = np.full(capacity, np.nan, np.float32)
        # The temperatures expected from `hour` on: all NaN for a meter without weather, and otherwise all finite.
        self.expected_temperature: Floats = np.full(HORIZON, np.nan)
        # Gives tomorrow's mean wind (m/s) and humidity (%) as known at `hour`, NaN where unknown. It is set while the
        # models take in an hour, if the meter has a station, and is a function since the look-up is slow.
        self.tomorrows_air: Callable[[], tuple[float, float]] | None = None
        # By day number: 0 for an ordinary day, or a code that is the same each year for the same holiday.
        self.holidays = holidays
        # By day number: whether the clock is ahead of standard time.
        self.summer_time = summer_time
        self.climate = Climate()
        # The hours at which the load moved to a new level, each with its factor, and the product of all there were.
        self.shifts: list[tuple[int, float]] = []
        self.level = 1.0

    @property
    def capacity(self) -> int:
        return len(self.load)

    @property
    def length(self) -> int:
        """How many hours are held, missing ones included."""
        return min(self.hour - self.first_hour, len(self.load))

    @property
    def latest(self) -> float:
        """The load of the hour before `hour`."""
        return self.load.item((self.hour - 1) % len(self.load))

    def loads(self, hours: int) -> Floats:
        """The last `hours` loads, oldest first and brought to today's level, or fewer if fewer are held."""
        return self.padded_loads(min(hours, self.length))

    def padded_loads(self, hours: int) -> Floats:
        """As `loads`, with NaN for the hours that are not held."""
        loads = unroll(self.load, self.hour, hours)
        for hour, factor in self.shifts:
            if hour > self.hour - hours:
                loads[: hour - self.hour + hours] *= factor
        return loads

    def load_ring(self, hours: int) -> Singles:
        """A ring whose last `hours` loads are at today's level, for a kernel to read. Mostly it is `load` itself."""
        for hour, _ in self.shifts:
            if hour > self.hour - hours:
                return np.roll(self.padded_loads(hours).astype(np.float32), self.hour)
        return self.load

    def temperature_span(self, hours: int) -> Floats:
        """The last `hours` temperatures with gaps filled, then the expected ones. All NaN without weather."""
        span = np.empty(hours + HORIZON)
        span_temperatures(self.temperature, self.hour, self.climate.state, self.expected_temperature, span)
        return span

    def temperatures(self, hours: int) -> Floats:
        """The observed temperatures of the same hours as `loads`."""
        return unroll(self.temperature, self.hour, min(hours, self.length))

    def append(self, load: float, temperature: float = np.nan, forecast: Floats | None = None) -> None:
        """Add the hour `hour`. `forecast` is the weather forecast for the `HORIZON` hours after it, NaN where none."""
        _append(
            self.load,
            self.temperature,
            self.climate.state,
            self.hour,
            float(load),
            float(temperature),
            NO_FORECAST if forecast is None else forecast,
            self.expected_temperature,
        )
        self.hour += 1

    def shift(self, hour: int, factor: float) -> None:
        """Note that from `hour` on the load is `factor` times what it was, in place of any earlier note for `hour`."""
        self.level *= factor / dict(self.shifts).get(hour, 1.0)
        self.shifts = [shift for shift in self.shifts if shift[0] != hour and shift[0] > self.hour - self.capacity]
        if factor != 1:
            self.shifts.append((hour, factor))
        if len(self.shifts) > SHIFTS_KEPT:
            oldest, by = self.shifts.pop(0)
            self.load[np.arange(self.hour - self.capacity, oldest) % self.capacity] *= by

    def skip(self, hours: int) -> None:
        """Add `hours` missing hours at once."""
        skipped = np.arange(self.hour, self.hour + min(hours, self.capacity)) % self.capacity
        self.load[skipped] = self.temperature[skipped] = np.nan
        self.hour += hours

    def mend(self, hour: int, load: float, temperature: float = np.nan) -> bool:
        """Replace a past hour's load, and its temperature if one is given. False if the hour is too old to be held."""
        if not self.hour - self.capacity <= hour < self.hour:
            return False
        self.first_hour = min(self.first_hour, hour)
        self.load[hour % self.capacity] = load
        if not np.isnan(temperature):
            if np.isnan(self.temperature[hour % self.capacity]):
                observe_late(self.climate.state, hour, float(temperature))
            self.temperature[hour % self.capacity] = temperature
        return True
