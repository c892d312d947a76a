"""Weather for a run through the hours in order."""

from models.arrays import Floats
from models.timeline import HOURS_PER_WEEK
from stream_app.meter.clock import SECONDS_PER_HOUR
from stream_app.meter.weather import Weather


class Prefetched:
    """A `Weather` that looks up a week's temperatures in one loop, which is faster than one between each two hours."""

    def __init__(self, weather: Weather) -> None:
        self._weather = weather
        self._ahead: dict[tuple[int, int], Floats | None] = {}
        self.wind, self.humidity = weather.wind, weather.humidity

    def temperatures(self, start: int, issued_at: int) -> Floats | None:
        if (start, issued_at) not in self._ahead:
            # Hours in a gap are looked up twice, and a clock change's at another distance from their issue time.
            if self._ahead and start < next(reversed(self._ahead))[0]:
                return self._weather.temperatures(start, issued_at)
            coming = (
                (start + later, issued_at + later)
                for later in range(0, HOURS_PER_WEEK * SECONDS_PER_HOUR, SECONDS_PER_HOUR)
            )
            self._ahead = {times: self._weather.temperatures(*times) for times in coming}
        return self._ahead.pop((start, issued_at))
