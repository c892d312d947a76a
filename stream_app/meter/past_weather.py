"""The weather that a meter is given for its own past hours, when it relearns."""

import math
from collections.abc import Sequence

import numpy as np

from models.arrays import Floats
from stream_app.meter.clock import SECONDS_PER_DAY
from stream_app.meter.history import RecordedHour
from stream_app.meter.input_watch import is_forecast
from stream_app.meter.meter import Meter
from stream_app.meter.weather import WEATHER_HOURS, Weather, worth_asking

# The station still has the issues of this long ago, unless `weather_days` is less.
STATION_SECONDS = 7 * SECONDS_PER_DAY

Recorded = Sequence[tuple[int, RecordedHour]]


class PastWeather:
    """A `Weather` for a history's own hours, as near as can be to what the meter knew then.

    Old weather forecasts are not kept. For the time in which the meter had any of an input, what was observed stands
    in for them. The last week's come from the station, so that the intervals end up as wide as real ones need.
    """

    def __init__(self, meter: Meter, recorded: Recorded, station: Weather) -> None:
        self._station, self._station_from = station, recorded[-1][0] - STATION_SECONDS
        self._clock = meter.clock
        self._watches = {name: watch for name, watch in meter.weather_watch.by_input().items() if watch.forecast_from}
        self._place_of = {start: place for place, (start, _) in enumerate(recorded)}
        unknown = [math.nan] * WEATHER_HOURS
        self._observed = {
            name: np.array([hour.inputs.get(name, math.nan) for _, hour in recorded] + unknown)
            for name in self._watches
        }
        self.first_issues = dict.fromkeys(self._watches, 0)

    def values(self, name: str, start: int, issued_at: int) -> Floats | None:
        if name not in self._observed or start not in self._place_of:
            return None
        values = self._observed[name][self._place_of[start] :][:WEATHER_HOURS].copy()
        watch = self._watches[name]
        if not watch.forecast_from <= self._clock.wall_hour(start) <= watch.forecast_until:
            values[1:] = np.nan
        elif (issued := self._issued(name, start, issued_at)) is not None:
            values[1:] = issued[1:]
        return None if np.isnan(values).all() else values

    def stands_in(self, name: str, start: int, issued_at: int) -> bool:
        return self._issued(name, start, issued_at) is None

    def _issued(self, name: str, start: int, issued_at: int) -> Floats | None:
        return forecast_of(self._station, name, start, issued_at) if start >= self._station_from else None


def forecast_of(weather: Weather, name: str, start: int, issued_at: int) -> Floats | None:
    """As `Weather.values`, but None unless they amount to a forecast."""
    values = weather.values(name, start, issued_at) if worth_asking(weather, [name], issued_at) else None
    return values if values is not None and is_forecast(values[1:]) else None


def backdate_first_forecasts(meter: Meter, weather: Weather, issued_at: int) -> None:
    """An input that has its first forecast now is learned as if it had always had one."""
    timeline, start = meter.timeline, meter.clock.hour_start(issued_at - 1)
    for name, watch in meter.weather_watch.by_input().items():
        is_new = not watch.forecast_from and name in timeline.inputs
        if is_new and forecast_of(weather, name, start, issued_at) is not None:
            watch.renew_gaps(timeline.hour)
            watch.forecast_from, watch.forecast_until = timeline.hour - timeline.length, timeline.hour - 1
