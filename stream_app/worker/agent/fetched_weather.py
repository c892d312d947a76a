"""A meter's side of fetched weather: how it asks for what its history lacks, and how it gets to use it at once.

An issue counts from its `issued_at`, which for fetched weather is the time of the fetch. By that rule alone, a history
that is replayed would wait for the next hour to close. So:

1. A meter that is saved without weather is listed in the same transaction, as wanting it.
2. The fetcher publishes that weather, and then a `weather` command with the time by which it had done so.
3. The meter fills its history with what had been issued by that time. Its head keeps the time, so that its forecasts
   for the present hour may use the same.

The command is ordered with the readings, so a rebuild sees the weather no earlier than the live run did.
"""

import math
import time
from collections.abc import Iterable, Mapping

from models.arrays import Floats
from stream_app.config.durations import seconds_of
from stream_app.messages.readings import Reading
from stream_app.meter.clock import SECONDS_PER_DAY, SECONDS_PER_HOUR
from stream_app.meter.meter import Meter
from stream_app.meter.weather import NO_WEATHER, Weather

# A forecast that is issued up to this long before the command counts as the present one.
PRESENT_SECONDS = 3 * SECONDS_PER_HOUR
# How long a meter has to be left alone before the fetcher looks at it: if its history has reached the present, if more
# of it may be on the way, and in a rebuild, which may yet come to the command of the live run.
QUIET_SECONDS, QUIET_SECONDS_OF_HISTORY, QUIET_SECONDS_OF_REBUILD = 0.5, 10, 60


class CaughtUpWeather:
    """A station's `Weather` for a meter that has been told what had been issued by `known_at`.

    Only the present forecast gets that. One that is replayed from an earlier time must not see its own future.
    """

    def __init__(self, station: Weather, known_at: int) -> None:
        self._station, self._known_at = station, known_at
        issues: Mapping[str, int] | None = getattr(station, "first_issues", None)
        self.first_issues = issues and {name: 0 if at <= known_at else at for name, at in issues.items()}

    def values(self, name: str, start: int, issued_at: int) -> Floats | None:
        is_present = issued_at >= self._known_at - PRESENT_SECONDS
        return self._station.values(name, start, max(issued_at, self._known_at) if is_present else issued_at)


def caught_up(station: Weather, known_at: int) -> Weather:
    """The weather of a meter whose last `weather` command had this time, or 0 if it has had none."""
    return CaughtUpWeather(station, known_at) if known_at and station is not NO_WEATHER else station


def lacks_weather(meter: Meter, readings: Iterable[Reading], closed_before: int | None) -> bool:
    """Whether these readings have closed or changed an hour that has a load and no weather."""
    clock, closed_until, offset = meter.clock, meter.position.closed_until or 0, meter.sampling.stamp_offset
    stamps = (each.timestamp.replace(tzinfo=each.timestamp.tzinfo or clock.zone).timestamp() for each in readings)
    oldest = clock.start_of(meter.timeline.hour - meter.timeline.length)
    begins = {int(stamp) - offset for stamp in stamps}
    if closed_until != closed_before:
        begins.add(closed_until - 1)
    for start in {clock.hour_start(begin) for begin in begins if oldest <= begin < closed_until}:
        hour = meter.history[start]
        # A server may lack one variable for good, which is no reason to ask it again every hour.
        has_weather = "temperature" in hour.inputs and ("irradiance" in hour.inputs or "wind" in hour.inputs)
        if not has_weather and not math.isnan(hour.load):
            return True
    return False


def look_at(meter: Meter, *, is_replay: bool) -> float:
    """When the fetcher is to look at a meter that wants weather, unless more readings come first."""
    now = time.time()
    if is_replay:
        return now + QUIET_SECONDS_OF_REBUILD
    is_present = now - (meter.position.closed_until or 0) < SECONDS_PER_DAY + seconds_of(meter.settings.delay)
    return now + (QUIET_SECONDS if is_present else QUIET_SECONDS_OF_HISTORY)
