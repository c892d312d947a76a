"""Whether a meter's weather can be true, and whether it has a forecast. `input_watch` has what all inputs share.

A temperature is implausible if air is never like that, if it is far from the meter's own climate, or if it is the one
before it turned into °F. On a cold day °F can pass for °C, so the values that follow on smoothly from an implausible
one are implausible too, until the feed jumps back. docs/weather.md gives the rules in words.
"""

import math
from collections.abc import Mapping

import msgspec
import numpy as np

from models.arrays import Floats, State, Stored
from models.climate import normal
from models.input_series import NOTHING_KNOWN, InputSeries, Known
from models.jit.kernel import borrowing, kernel
from models.periods import HOURS_PER_DAY, HOURS_PER_WEEK, HOURS_PER_YEAR
from models.timeline import Timeline
from stream_app.meter.input_watch import MOST_SHARE, InputWatch, blank_impossible
from stream_app.meter.samples import Inputs

# All in °C. The records are −89 and 57.
COLDEST, HOTTEST = -90.0, 60.0
# How far a temperature may lie below and above both the normal one and the last one observed.
MOST_BELOW, MOST_ABOVE = 35.0, 28.0
# A rise of this much from one hour to the next is a turn to °F, if it ends this near to where that would.
JUMP, NEAR_FAHRENHEIT = 15.0, 8.0
# A value follows on smoothly if it is this near to the one before. That counts for a week after the last other sign.
SMOOTH, LONGEST_SMOOTH_HOURS = 10.0, HOURS_PER_WEEK
# Until a meter has seen the seasons, its climate says nothing of a time this far from its last observation.
SEASON_HOURS = 30 * HOURS_PER_DAY
# A meter has learned from weather once it has observed this many hours.
LEARNED_HOURS = HOURS_PER_WEEK


class Source(msgspec.Struct, omit_defaults=True, gc=False):
    """A thermometer or a station that is in doubt: its last value if implausible, and the hour of the last sign."""

    refused: float = math.nan
    sign_at: int = 0


class WeatherWatch(InputWatch):
    """The temperature's `InputWatch`, which also holds those of the meter's other inputs."""

    thermometer: Source | None = None
    station: Source | None = None
    # Only of the inputs that have come. None if there are none, as for most meters.
    others: dict[str, InputWatch] | None = None
    # If release 0.1 stored the meter: the end of its last hour then. That release kept no history of the other inputs.
    upgraded_at: int = 0

    def by_input(self) -> dict[str, InputWatch]:
        return {"temperature": self, **(self.others or {})}

    def get(self, name: str) -> InputWatch | None:
        """An input's watch, if it has one."""
        return self if name == "temperature" else self.others.get(name) if self.others else None

    def of(self, name: str, timeline: Timeline) -> InputWatch:
        """An input's watch. If the input is new, all the history so far is a gap."""
        if name == "temperature":
            return self
        self.others = self.others or {}
        if name not in self.others:
            self.others[name] = InputWatch(gaps=self.gaps_of(name, timeline))
        return self.others[name]

    def gaps_of(self, name: str, timeline: Timeline) -> tuple[int, int, int] | None:
        """As `InputWatch.gaps`, also for an input that has never come."""
        if watch := self.get(name):
            return watch.gaps
        return (timeline.hour - timeline.length, timeline.hour - 1, timeline.hour) if timeline.length else None

    def has_unreported(self) -> bool:
        """Whether any input's alert has yet to be raised."""
        if self.unreported is not None or not self.others:
            return self.unreported is not None
        return any(each.unreported is not None for each in self.others.values())

    def has_implausible(self, hour: int) -> bool:
        """As `is_implausible`, for any input."""
        if self.others and any(each.is_implausible(hour) for each in self.others.values()):
            return True
        return self.is_implausible(hour)

    def lacks_temperatures(self, timeline: Timeline, *, is_promised: bool) -> bool:
        """Whether the meter has learned from temperatures, or waited as long for promised ones, and has none ahead."""
        hour, series = timeline.hour, timeline.inputs.get("temperature")
        if not series:
            return is_promised and timeline.length >= LEARNED_HOURS
        if self.has_forecast(hour) or self.is_implausible(hour):
            return False
        return series.observations >= LEARNED_HOURS and hour - series.observed_hour < series.history.capacity

    def others_without_forecast(self, timeline: Timeline) -> set[str]:
        """The other inputs that have no forecast, unless they are implausible or the meter is new."""
        if not self.others or timeline.length < LEARNED_HOURS:
            return set()
        hour, others = timeline.hour, self.others.items()
        return {name for name, each in others if not (each.has_forecast(hour) or each.is_implausible(hour))}

    def note_gaps(self, hour: int, inputs: Mapping[str, Known]) -> None:
        """Note each input that has no value in an hour that has a load."""
        if math.isnan(inputs.get("temperature", NOTHING_KNOWN).observed):
            self.note_gap(hour, hour)
        for name, other in self.others.items() if self.others else ():
            if math.isnan(inputs.get(name, NOTHING_KNOWN).observed):
                other.note_gap(hour, hour)

    def checked(
        self,
        timeline: Timeline,
        from_station: Mapping[str, Known],
        temperature: float,
        others: Inputs,
        sentinels: tuple[float, ...],
        is_relearning: bool,
    ) -> dict[str, Known]:
        """What can be true as the timeline's hour closes. The meter's own `temperature` and `others` go first."""
        known, hour = from_station.get("temperature"), timeline.hour
        has_others = others or len(from_station) > bool(known)
        inputs = self._checked_others(timeline, from_station, others, sentinels) if has_others else {}
        if known:
            inputs["temperature"] = self._checked_station(timeline.input("temperature"), hour, known)
        # What is in the history has been checked before.
        if not math.isnan(temperature) and not is_relearning:
            temperature = self._checked_thermometer(timeline.input("temperature"), hour, temperature)
        if not math.isnan(temperature):
            inputs["temperature"] = Known(temperature, inputs.get("temperature", NOTHING_KNOWN).ahead)
        return inputs

    def _checked_others(
        self, timeline: Timeline, from_station: Mapping[str, Known], own: Inputs, sentinels: tuple[float, ...]
    ) -> dict[str, Known]:
        """As `checked`, for the inputs other than the temperature."""
        hour, inputs = timeline.hour, {}
        for name, known in from_station.items():
            if name == "temperature":
                continue
            watch, values = self.of(name, timeline), _joined(known)
            if not math.isnan(example := blank_impossible(name, values, sentinels)):
                watch.refuse(example, hour)
                if np.isnan(values).all():
                    continue
            watch.note_forecast(hour, values[1:])
            inputs[name] = Known(values.item(0), values[1:])
        for name, value in (own or {}).items():
            self.of(name, timeline)
            inputs[name] = Known(value, inputs.get(name, NOTHING_KNOWN).ahead)
        return inputs

    def _checked_thermometer(self, series: InputSeries, hour: int, temperature: float) -> float:
        """The meter's own temperature for the hour that is closing, or NaN if it is implausible."""
        if not self.thermometer and abs(temperature - series.history[hour - 1]) < SMOOTH and is_in_range(temperature):
            # The usual case, which is not worth the call of a kernel.
            return temperature
        values = np.array([temperature])
        self.thermometer = self._check(self.thermometer, series, hour, values)
        return float(values[0])

    def _checked_station(self, series: InputSeries, hour: int, known: Known) -> Known:
        """What the station knows as `hour` closes, without what is implausible."""
        values = _joined(known)
        self.station = self._check(self.station, series, hour, values)
        self.note_forecast(hour, values[1:])
        return Known(values.item(0), values[1:])

    def _check(self, source: Source | None, series: InputSeries, hour: int, values: Floats) -> Source | None:
        is_recent = source and hour - source.sign_at < LONGEST_SMOOTH_HOURS
        before = source.refused if source and is_recent else math.nan
        first, example, has_sign = _blank_implausible(series.climate, hour, before, values)
        if math.isnan(example):
            return None
        self.refuse(example, hour)
        return Source(first, hour if has_sign or not source else source.sign_at)


def _joined(known: Known) -> Floats:
    values = np.empty(1 if known.ahead is None else 1 + len(known.ahead))
    values[0], values[1:] = known.observed, known.ahead
    return values


def is_in_range(temperature: float) -> bool:
    return COLDEST <= temperature <= HOTTEST


def blank_implausible(series: InputSeries, hour: int, temperatures: Floats) -> None:
    """Set to NaN what cannot be true of a forecast from `hour` on."""
    _blank_implausible(series.climate, hour, math.nan, temperatures)


def is_plausible(series: InputSeries, hour: int, temperature: float) -> bool:
    """For a past hour's temperature, which has no neighbours to be judged by."""
    return math.isnan(_blank_implausible(series.climate, hour, math.nan, np.array([temperature]))[1])


@borrowing
@kernel
def _blank_implausible(stored: Stored, hour: int, refused_before: float, values: Floats) -> tuple[float, float, bool]:
    """Set to NaN what is implausible of the temperatures from `hour` on, given any such value of the hour before.

    Returns the first value if it is implausible, any that is, and whether one is so by more than following on.
    """
    climate = stored[0]
    last_observed = normal(climate, climate.observed_hour) + climate.hour_departure
    trusted = last_observed if 0 < hour - climate.observed_hour <= 3 else np.nan
    knows_season = _knows_season(climate, hour)
    first, example, has_sign, known, refused = np.nan, np.nan, False, 0, 0
    for k in range(len(values)):
        value = values[k]
        if math.isnan(value):
            continue
        is_sign = not COLDEST <= value <= HOTTEST or (value - trusted > JUMP and _is_fahrenheit(value, trusted))
        # Most values are near the last one observed, and need no normal.
        if not is_sign and knows_season and not -MOST_BELOW < value - trusted < JUMP:
            is_sign = _is_far(value, normal(climate, hour + k), trusted)
        known += 1
        if is_sign or abs(value - refused_before) < SMOOTH:
            first = value if known == 1 else first
            example = value if math.isnan(example) else example
            values[k], refused_before, refused, has_sign = np.nan, value, refused + 1, has_sign or is_sign
        else:
            trusted, refused_before = value, np.nan
    if refused > MOST_SHARE * known:
        values[:] = np.nan
    return first, example, has_sign


@borrowing
@kernel
def _knows_season(climate: State, hour: int) -> bool:
    swing = 0.0
    for departure in climate.shape_of_day:
        swing = max(swing, abs(departure))
    # A thermometer that has been stuck from the start has taught nothing.
    is_alive = swing > 0.01
    is_near = abs(hour - climate.observed_hour) < SEASON_HOURS
    return is_alive and (is_near or climate.observations > 0.8 * HOURS_PER_YEAR)


@kernel
def _is_fahrenheit(value: float, celsius: float) -> bool:
    return abs(value - (1.8 * celsius + 32)) < NEAR_FAHRENHEIT


@kernel
def _is_far(value: float, usual: float, trusted: float) -> bool:
    lowest, highest = (min(usual, trusted), max(usual, trusted)) if math.isfinite(trusted) else (usual, usual)
    # If the climate itself was learned in °F, this value is the cure.
    is_cure = abs(1.8 * value + 32 - usual) < 3 * NEAR_FAHRENHEIT
    return value > highest + MOST_ABOVE or (value < lowest - MOST_BELOW and not is_cure)
