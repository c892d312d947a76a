"""What the models may see: a meter's past on its local clock, and what is known of the coming hours.

Hours are numbered on the wall clock, from 1970-01-01 00:00. So every day has 24 of them, `hour % 24` is the time of
day, and seasons keep their phase through clock changes. The hour that spring skips is a missing reading, and of the two
that autumn repeats, the timeline has the second.

Loads are kept as they were read, each with screening's verdict. What the models get is derived from that: a load that
is not sound is NaN, the user's adjustments are taken out, and loads from before a level shift are brought to today's
level.
"""

import enum
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats, Singles, items_of
from models.input_series import NOTHING_KNOWN, InputSeries, Known
from models.inputs import INPUTS, input_named
from models.jit.kernel import borrowing, kernel
from models.pages import Pages
from models.periods import CALENDAR_DAYS
from models.periods import HORIZON as HORIZON
from models.periods import HOURS_PER_DAY as HOURS_PER_DAY
from models.periods import HOURS_PER_WEEK as HOURS_PER_WEEK
from models.series import HourlySeries, unroll
from models.spec import DEFAULT_SPEC, ForecastSpec

# Shorter names, which models written for release 0.1 import.
DAY, WEEK = HOURS_PER_DAY, HOURS_PER_WEEK

Holidays = NDArray[np.uint16]
NO_HOLIDAYS: Holidays = np.zeros(CALENDAR_DAYS, np.uint16)
NO_SUMMER_TIME = np.zeros(CALENDAR_DAYS, np.bool_)
NO_INPUTS: Mapping[str, Known] = {}
# A day with fewer readings has no known peak.
LEAST_PEAK_HOURS = 22


class Verdict(enum.IntEnum):
    """Whether the models may learn from an hour's load, and if not, why. The numbers are stored."""

    SOUND = 0
    SPIKE = 1
    DROPOUT = 2
    FLATLINE = 3
    BAD_QUALITY = 4
    SENTINEL = 5
    INCOMPLETE = 6
    EXCLUDED = 7
    WRONG_START = 8
    # A true load, of a declared shutdown. That is learned apart from the ordinary days.
    SHUTDOWN = 9
    # A true load, of an hour for which an adjustment has set it.
    SET = 10


SOUND = Verdict.SOUND


class Adjusted(NamedTuple):
    """From the hour `first` up to `stop`, the load is `scale` times what the models are to learn, plus `add`."""

    first: int
    stop: int
    scale: float
    add: float


class Timeline:
    """The last `capacity` hours of a meter. Missing values, and hours before the first, are NaN.

    >>> timeline = Timeline(hour=480_000)
    >>> timeline.append(41.0, temperature=3.5)
    >>> timeline.append(999.0, verdict=Verdict.SPIKE, inputs={"wind": Known(observed=7.0)})
    >>> timeline.hour, timeline.loads(2).tolist(), timeline.loads_as_read[480_001]
    (480002, [41.0, nan], 999.0)
    >>> list(timeline.inputs), timeline.input("wind").history[480_001]
    (['temperature', 'wind'], 7.0)
    """

    def __init__(
        self,
        hour: int,
        capacity: int = 8 * HOURS_PER_WEEK,
        holidays: Holidays = NO_HOLIDAYS,
        summer_time: NDArray[np.bool_] = NO_SUMMER_TIME,
        spec: ForecastSpec = DEFAULT_SPEC,
    ) -> None:
        self.spec, self.capacity = spec, capacity
        self.first_hour = hour
        # The first hour that has not been read, and so the first to be forecast.
        self.hour = hour
        # By day number: 0 for an ordinary day, or a code that is the same each year for the same holiday.
        self.holidays = holidays
        # By day number: whether the clock is ahead of standard time.
        self.summer_time = summer_time

        self.loads_as_read = HourlySeries(hour, capacity)
        self.verdicts = HourlySeries(hour, capacity, np.uint8, SOUND)
        # Only the inputs of which the meter has had a value.
        self.inputs: dict[str, InputSeries] = {}
        # The hours at which the load moved to a new level, each with its factor, and the product of all there were.
        self.shifts: list[tuple[int, float]] = []
        self.level = 1.0
        # Call `resume_at` after changing these. They do not overlap.
        self.adjusted: Sequence[Adjusted] = ()

        # For kernels: a ring of the recent sound loads, indexed by `hour % len(recent_loads)`, without level shifts.
        self.recent_loads: Singles = self.loads_as_read.recent.copy()
        self._recent_items, self._recent_hours = items_of(self.recent_loads), len(self.recent_loads)
        # Each input's series is made once, since a timeline may serve many meters in turn.
        self._series: dict[str, InputSeries] = {}
        self._lacking = InputSeries(INPUTS["temperature"], hour, 1, spec.horizon_hours)
        # The last answer of `loads_between` that took pages. A model asks for the same days of last year all day.
        self._old_loads: dict[tuple[int, int], Floats] = {}

    # Reading

    @property
    def length(self) -> int:
        """How many hours are held, missing ones included."""
        return min(self.hour - self.first_hour, self.capacity)

    @property
    def latest(self) -> float:
        """The load of the hour before `hour`."""
        return float(self._recent_items[(self.hour - 1) % self._recent_hours])

    def loads(self, hours: int) -> Floats:
        """The last `hours` loads, oldest first and brought to today's level, or fewer if fewer are held."""
        return self.padded_loads(min(hours, self.length))

    def padded_loads(self, hours: int) -> Floats:
        """As `loads`, with NaN for the hours that are not held."""
        first = self.hour - hours
        if hours <= len(self.recent_loads):
            return self._at_todays_level(first, unroll(self.recent_loads, self.hour, hours))
        return self._derived_loads(first, self.hour)

    def loads_between(self, first: int, stop: int) -> Floats:
        """As `padded_loads`, from the hour `first` up to `stop`. The array must not be changed."""
        if self.hour - len(self.recent_loads) <= first and stop <= self.hour:
            return self._at_todays_level(first, unroll(self.recent_loads, stop, stop - first))
        if stop > self.hour - len(self.recent_loads) or first < self.hour - self.capacity:
            return self._derived_loads(first, stop)
        if (first, stop) not in self._old_loads:
            self._old_loads = {(first, stop): self._derived_loads(first, stop)}
        return self._old_loads[first, stop]

    def pages_between(self, first: int, stop: int) -> list[tuple[Pages, int]]:
        """The pages that `loads_between` reads."""
        numbers = self.loads_as_read.pages_between(first, stop)
        return [(series.pages, number) for series in (self.loads_as_read, self.verdicts) for number in numbers]

    def load_ring(self, hours: int) -> Singles:
        """A ring whose last `hours` loads are at today's level, for a kernel to read. Mostly it is `recent_loads`."""
        is_at_hand = hours <= self._recent_hours or self.capacity <= self._recent_hours
        if is_at_hand and (not self.shifts or all(hour <= self.hour - hours for hour, _ in self.shifts)):
            return self.recent_loads
        return np.roll(self.padded_loads(hours).astype(np.float32), self.hour)

    def input(self, name: str) -> InputSeries:
        """An input by its name. If the meter lacks it, all its values are NaN."""
        if name not in INPUTS and name not in self.spec.inputs:
            raise KeyError(f"unknown input {name!r}; the inputs are {', '.join({*INPUTS, *self.spec.inputs})}")
        return self.inputs.get(name, self._lacking)

    def temperatures(self, hours: int) -> Floats:
        """The observed temperatures of the same hours as `loads`."""
        first = self.hour - min(hours, self.length)
        return self.input("temperature").history.between(first, self.hour).astype(np.float64)

    def temperature_span(self, hours: int) -> Floats:
        """The last `hours` temperatures with gaps filled, then `HORIZON` expected ones. All NaN without weather."""
        return self.input("temperature").span(hours)

    @property
    def expected_temperature(self) -> Floats:
        """The temperatures expected from `hour` on: all NaN for a meter without weather, and otherwise all finite."""
        return self.input("temperature").expected

    def _derived_loads(self, first: int, stop: int) -> Floats:
        return self._at_todays_level(first, self._sound_loads(first, stop))

    def _sound_loads(self, first: int, stop: int) -> Floats:
        loads = self.loads_as_read.between(first, stop).astype(np.float64)
        loads[self.verdicts.between(first, stop).nonzero()] = np.nan
        for run in self.adjusted:
            if run.first < stop and first < run.stop:
                hours = slice(max(run.first - first, 0), run.stop - first)
                loads[hours] = (loads[hours] - run.add) / run.scale
        return loads

    def _take_out_adjustments(self, first: int, stop: int) -> None:
        """From these hours of `recent_loads`."""
        if any(run.first < stop and first < run.stop for run in self.adjusted):
            self.recent_loads[np.arange(first, stop) % self._recent_hours] = self._sound_loads(first, stop)

    def _at_todays_level(self, first: int, loads: Floats) -> Floats:
        for hour, factor in self.shifts:
            if hour > first:
                loads[: hour - first] *= factor
        return loads

    # Writing

    def append(
        self,
        load: float,
        temperature: float = np.nan,
        forecast: Floats | None = None,
        *,
        verdict: Verdict = SOUND,
        inputs: Mapping[str, Known] = NO_INPUTS,
    ) -> None:
        """Add the hour `hour`, with its load as read and what is known of each input.

        `temperature` and `forecast` are short for `inputs={"temperature": Known(temperature, forecast)}`.
        """
        is_temperature_given = forecast is not None or not math.isnan(temperature)
        if is_temperature_given and "temperature" not in self.inputs:
            self.add_input("temperature")
        for name in inputs:
            if name not in self.inputs:
                self.add_input(name)
        for name, series in self.inputs.items():
            if is_temperature_given and name == "temperature":
                series.append(temperature, forecast)
            else:
                known = inputs.get(name, NOTHING_KNOWN)
                series.append(known.observed, known.ahead)
        self.loads_as_read.append(load)
        self.verdicts.append(verdict)
        self._recent_items[self.hour % self._recent_hours] = math.nan if verdict else load
        self.hour += 1
        if self.adjusted:
            self._take_out_adjustments(self.hour - 1, self.hour)

    def skip(self, hours: int) -> None:
        """Add `hours` missing hours at once."""
        for series in (self.loads_as_read, self.verdicts, *(each.history for each in self.inputs.values())):
            series.skip(hours)
        self.resume_at(self.hour + hours)

    def correct(self, hour: int, load: float, verdict: Verdict = SOUND) -> None:
        """Replace the load and the verdict of a past hour. Raises `IndexError` if it is not within the capacity."""
        self.loads_as_read[hour], self.verdicts[hour] = load, verdict
        if hour >= self.hour - len(self.recent_loads):
            self.recent_loads[hour % len(self.recent_loads)] = np.nan if verdict else load
            self._take_out_adjustments(hour, hour + 1)
        self.first_hour = min(self.first_hour, hour)
        self._old_loads = {}

    def correct_input(self, name: str, hour: int, value: float) -> None:
        """As `correct`, for an input."""
        (self.inputs.get(name) or self.add_input(name)).correct(hour, value)

    def shift(self, hour: int, factor: float) -> None:
        """Note that from `hour` on the load is `factor` times what it was, in place of any earlier note for `hour`."""
        self.level *= factor / dict(self.shifts).get(hour, 1.0)
        self.shifts = [shift for shift in self.shifts if shift[0] != hour and shift[0] > self.hour - self.capacity]
        if factor != 1:
            self.shifts.append((hour, factor))
        self._old_loads = {}

    def add_input(self, name: str) -> InputSeries:
        """Start to keep an input, with no values so far."""
        self.inputs[name] = series = self.series_for(name)
        series.clear(self.hour)
        return series

    # Restoring

    def select_inputs(self, names: Iterable[str]) -> None:
        """Have these inputs and no others, for the caller to fill with stored values."""
        self.inputs = {name: self.series_for(name) for name in names}

    def resume_at(self, hour: int) -> None:
        """Go on from `hour`, once the series have been filled with the hours before it."""
        self.hour = self.loads_as_read.end = self.verdicts.end = hour
        for series in self.inputs.values():
            series.history.end = hour
        _keep_sound(self.loads_as_read.recent, self.verdicts.recent, self.recent_loads)
        if self.adjusted:
            self._take_out_adjustments(hour - self._recent_hours, hour)
        self._old_loads = {}

    def series_for(self, name: str) -> InputSeries:
        """Where an input is kept once the meter has it."""
        if name not in self._series:
            self._series[name] = InputSeries(input_named(name), self.hour, self.capacity, self.spec.horizon_hours)
        return self._series[name]


@borrowing
@kernel
def _keep_sound(loads: Singles, verdicts: NDArray[np.uint8], out: Singles) -> None:
    for i in range(len(out)):
        out[i] = np.nan if verdicts[i] else loads[i]


@kernel
def peak_of_day(ring: Singles, day: int) -> float:
    """The highest load of a day that the ring holds, or NaN if too many hours are missing."""
    peak, hours = -np.inf, 0
    for hour in range(day * HOURS_PER_DAY, (day + 1) * HOURS_PER_DAY):
        if math.isfinite(ring[hour % len(ring)]):
            peak, hours = max(peak, ring[hour % len(ring)]), hours + 1
    return peak if hours >= LEAST_PEAK_HOURS else np.nan
