"""What a meter may know of the weather in a run through a file, under each choice of `--weather`."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from models.arrays import Floats
from models.spec import MOST_DAYS
from stream_app.messages.weather import WeatherIssue
from stream_app.meter.clock import SECONDS_PER_DAY, SECONDS_PER_HOUR, instant
from stream_app.meter.station import LONGEST_STEP_SECONDS
from stream_app.meter.weather import WEATHER_HOURS, Weather
from stream_app.meter.weather_hours import weather_hours
from stream_app.scoring.loads import values_at

_STEPS = np.arange(WEATHER_HOURS) * float(SECONDS_PER_HOUR)


def issues_ahead(station: str, seconds: Floats, inputs: Mapping[str, Floats]) -> Iterator[WeatherIssue]:
    """Hours of inputs as an issue for each day, dated before even an extended forecast can reach that day."""
    lead = (MOST_DAYS + 1) * SECONDS_PER_DAY + LONGEST_STEP_SECONDS
    days = defaultdict(list)
    for hour in weather_hours(seconds.tolist(), inputs):
        days[hour.timestamp.timestamp() // SECONDS_PER_DAY].append(hour)
    for day, hours in days.items():
        yield WeatherIssue(station, instant(day * SECONDS_PER_DAY - lead), hours)


class RowForecasts:
    """A `Weather` from forecasts that stand in the rows of their hours, and are known at any issue time.

    An hour without a value has no forecast. Unlike a station, it draws no line across such an hour.
    """

    def __init__(self, seconds: Floats, forecasts: Mapping[str, Floats]) -> None:
        self._seconds, self._forecasts = seconds, forecasts

    def values(self, name: str, start: int, issued_at: int) -> Floats | None:
        if name not in self._forecasts:
            return None
        values = values_at(start + _STEPS, self._seconds, self._forecasts[name])
        return None if np.isnan(values).all() else values


class ByInput:
    """A `Weather` that has a source for each input, and knows nothing of the others."""

    def __init__(self, sources: Mapping[str, Weather]) -> None:
        self._sources, self.first_issues = sources, dict.fromkeys(sources, 0)

    def values(self, name: str, start: int, issued_at: int) -> Floats | None:
        return self._sources[name].values(name, start, issued_at) if name in self._sources else None
