"""The weather that a meter may know at an issue time, on the meter's own clock."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from types import MappingProxyType
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats
from models.input_series import Known
from models.periods import HORIZON, HOURS_PER_DAY
from stream_app.meter.clock import SECONDS_PER_HOUR, Clock

# The hour that has just closed, the horizon, and room for a clock change.
WEATHER_HOURS = HORIZON + 4


class Weather(Protocol):
    """Where a meter's inputs come from, other than its own readings.

    To be spared idle questions, it may also have `first_issues`, as a `Station` does. One that passes off what was
    observed as a forecast says where, by a method `stands_in` with the arguments of `values`.
    """

    def values(self, name: str, start: int, issued_at: int) -> Floats | None:
        """An input for `WEATHER_HOURS` hours from `start`, as known at `issued_at`.

        An hour that is not known is NaN, and the answer is None if none is.
        """


class NoWeather:
    """The weather of a meter that has no station."""

    first_issues: Mapping[str, int] = MappingProxyType({})

    def values(self, name: str, start: int, issued_at: int) -> None:
        return None


NO_WEATHER = NoWeather()


def worth_asking(weather: Weather, names: Sequence[str], issued_at: int) -> Sequence[str]:
    """The names, without those of which the weather is sure to know nothing at `issued_at`."""
    first_issues: Mapping[str, int] | None = getattr(weather, "first_issues", None)
    if first_issues is None:
        return names
    return [name for name in names if name in first_issues and first_issues[name] <= issued_at]


def known_inputs(weather: Weather, names: Sequence[str], clock: Clock, hour: int, issued_at: int) -> dict[str, Known]:
    """For each input that the weather has: its value in the wall-clock `hour`, and its forecast for those after."""
    known: dict[str, Known] = {}
    start, steps = _hours_of_day(clock, hour // HOURS_PER_DAY)[hour % HOURS_PER_DAY]
    for name in worth_asking(weather, names, issued_at):
        if (values := weather.values(name, start, issued_at)) is not None:
            values = values if steps is None else values[steps]
            known[name] = Known(values.item(0), values[1 : HORIZON + 1])
    return known


@lru_cache(1024)
def _hours_of_day(clock: Clock, day: int) -> list[tuple[int, NDArray[np.int64] | None]]:
    """Each hour's start, and if the clock is about to change, how many hours later each coming one starts."""
    hours: list[tuple[int, NDArray[np.int64] | None]] = []
    for hour in range(day * HOURS_PER_DAY, (day + 1) * HOURS_PER_DAY):
        start, steps = clock.start_of(hour), None
        if clock.offset(start) != clock.offset(start + WEATHER_HOURS * SECONDS_PER_HOUR):
            later = [(clock.start_of(hour + k) - start) // SECONDS_PER_HOUR for k in range(HORIZON + 1)]
            steps = np.clip(later, 0, WEATHER_HOURS - 1)
        hours.append((start, steps))
    return hours
