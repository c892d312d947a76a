"""Weather for a run through the hours in order."""

from models.arrays import Floats
from models.periods import HOURS_PER_WEEK
from stream_app.meter.clock import SECONDS_PER_HOUR
from stream_app.meter.weather import Weather


class Prefetched:
    """A `Weather` that looks up a week of an input in one loop, which is faster than one between each two hours."""

    def __init__(self, weather: Weather) -> None:
        self._weather, self.first_issues = weather, getattr(weather, "first_issues", None)
        # By input, and then by start and issue time.
        self._ahead: dict[str, dict[tuple[int, int], Floats | None]] = {}

    def values(self, name: str, start: int, issued_at: int) -> Floats | None:
        # Only an extended forecast asks for hours that start after its issue, and it asks once.
        if start >= issued_at:
            return self._weather.values(name, start, issued_at)
        ahead = self._ahead.get(name, {})
        if (start, issued_at) not in ahead:
            # Hours in a gap are looked up twice, and a clock change's at another distance from their issue time.
            if ahead and start < next(reversed(ahead))[0]:
                return self._weather.values(name, start, issued_at)
            week = range(0, HOURS_PER_WEEK * SECONDS_PER_HOUR, SECONDS_PER_HOUR)
            coming = ((start + later, issued_at + later) for later in week)
            ahead = self._ahead[name] = {times: self._weather.values(name, *times) for times in coming}
        return ahead.pop((start, issued_at))
