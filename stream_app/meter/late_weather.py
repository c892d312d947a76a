"""Weather for hours that the models have passed: from a late reading, or from an issue of the station's.

Weather alone never reaches a meter. So while its history has recent gaps, the meter looks for them at its station as
each hour closes, going by what had been issued at that time. That keeps a rebuild and a backtest repeatable.
"""

import math

import numpy as np

from models.periods import HORIZON, HOURS_PER_WEEK
from stream_app.meter.clock import SECONDS_PER_HOUR
from stream_app.meter.meter import Meter
from stream_app.meter.weather import Weather
from stream_app.meter.weather_watch import is_plausible

# Gaps are looked for in windows of this many hours, and until this long after the last one was noted.
WINDOW_HOURS, SEARCH_HOURS = HORIZON, 2 * HOURS_PER_WEEK
# Towards relearning, a new temperature counts as one changed hour, and so does a correction by this many °C.
DEGREES_PER_CHANGE = 5.0
# It counts for nothing if it is no later than this, since the models had the hour before it to go by.
HARMLESS_HOURS = 3


def record_temperature(meter: Meter, start: int, temperature: float) -> bool:
    """Put a past hour's temperature into the history, unless it is implausible. True if that is a change."""
    timeline, hour = meter.timeline, meter.clock.wall_hour(start)
    before = meter.history[start].inputs.get("temperature", math.nan)
    if math.isclose(temperature, before, rel_tol=1e-6, abs_tol=1e-6):
        return False
    if not is_plausible(timeline.input("temperature"), hour, temperature):
        meter.weather_watch.refuse(temperature, timeline.hour)
        return False
    meter.history.record_inputs(start, {"temperature": temperature})
    if timeline.hour - hour > HARMLESS_HOURS:
        meter.note_change(1.0 if math.isnan(before) else abs(temperature - before) / DEGREES_PER_CHANGE)
    return True


def look_for_late_weather(meter: Meter, weather: Weather, issued_at: int) -> None:
    """Try the newest gaps and one other window, in turn. Where the station has something, go on at both sides."""
    timeline, gaps = meter.timeline, meter.weather_watch.gaps
    if not gaps or timeline.hour - gaps[2] > SEARCH_HOURS:
        return
    windows = _windows(meter)
    for place in {0, len(windows) - 1 - timeline.hour % len(windows)} if windows else ():
        if _fill(meter, weather, windows[place], issued_at):
            for others in (windows[place + 1 :], windows[:place][::-1]):
                for first_hour in others:
                    if not _fill(meter, weather, first_hour, issued_at):
                        break


def take_all_late_weather(meter: Meter, weather: Weather, issued_at: int) -> None:
    """Try every gap, however old."""
    for first_hour in _windows(meter):
        _fill(meter, weather, first_hour, issued_at)


def _windows(meter: Meter) -> range:
    """The first hour of each, newest first."""
    first, last, _ = meter.weather_watch.gaps or (0, -1, 0)
    first = max(first, meter.timeline.hour - meter.timeline.capacity)
    return range(last + 1 - WINDOW_HOURS, first - WINDOW_HOURS, -WINDOW_HOURS)


def _fill(meter: Meter, weather: Weather, first_hour: int, issued_at: int) -> bool:
    """Take what the station has for the window's hours with a load and no temperature. True if there was any."""
    first, history, has_filled = meter.clock.start_of(first_hour), meter.history, False
    if (temperatures := weather.values("temperature", first, issued_at)) is None:
        return False
    others = {name: weather.values(name, first, issued_at) for name in meter.spec.inputs if name != "temperature"}
    for k in np.flatnonzero(np.isfinite(temperatures[: WINDOW_HOURS + 1])).tolist():
        start = meter.clock.hour_start(first + k * SECONDS_PER_HOUR)
        if not history.reaches(start) or start >= (meter.position.closed_until or 0):
            continue
        is_gap = "temperature" not in history[start].inputs and not math.isnan(history[start].load)
        if is_gap and meter.weather_watch.refused_at:
            # A value that the meter has refused once is no better for being late.
            known_then = weather.values("temperature", start, meter.clock.hour_end(start))
            is_gap = known_then is None or known_then[0] != temperatures[k]
        if is_gap and record_temperature(meter, start, temperatures.item(k)):
            history.record_inputs(start, {name: each.item(k) for name, each in others.items() if each is not None})
            has_filled = True
    return has_filled
