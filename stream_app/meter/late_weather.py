"""Inputs for hours that the models have passed: from a late reading, or from an issue of the station's.

Weather alone never reaches a meter. So while an input has recent gaps, the meter looks for them at its station as each
hour closes, going by what had been issued at that time. That keeps a rebuild and a backtest repeatable. It looks in a
few places only, and takes no more than it needs to be marked for relearning. Relearning takes all the rest.
"""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from models.arrays import Floats
from models.periods import HORIZON, HOURS_PER_WEEK
from stream_app.meter.clock import SECONDS_PER_HOUR
from stream_app.meter.input_watch import blank_impossible
from stream_app.meter.meter import CHANGE_THAT_MATTERS, Meter
from stream_app.meter.weather import Weather, worth_asking
from stream_app.meter.weather_watch import is_plausible

# Gaps are looked for in windows of this many hours, and until this long after the last one was noted.
WINDOW_HOURS, SEARCH_HOURS = HORIZON, 2 * HOURS_PER_WEEK
# A weather archive ends some days ago. So beside the newest window, this one before it is tried every hour.
ARCHIVE_WINDOW = 4
# Towards relearning, a new value counts as one changed hour, and so does a correction by this many °C, or of another
# input by its standard deviation. An hour counts once, however many of its inputs have changed.
DEGREES_PER_CHANGE = 5.0
# It counts for nothing if it is no later than this, since the models had the hour before it to go by.
HARMLESS_HOURS = 3


def record_late_inputs(meter: Meter, start: int, values: Mapping[str, float]) -> None:
    """Put what a past hour's readings say of its inputs into the history. A value of NaN says nothing."""
    changes = [_record(meter, name, start, value) or 0.0 for name, value in values.items() if not math.isnan(value)]
    meter.note_change(max(changes, default=0.0))


def _record(meter: Meter, name: str, start: int, value: float) -> float | None:
    """Returns the hours' worth of the change, or None if the value is nothing new, or an implausible temperature."""
    timeline, hour = meter.timeline, meter.clock.wall_hour(start)
    before = meter.history[start].inputs.get(name, math.nan)
    if math.isclose(value, before, rel_tol=1e-6, abs_tol=1e-6):
        return None
    watch = meter.weather_watch.of(name, timeline)
    if name == "temperature" and not is_plausible(timeline.input(name), hour, value):
        watch.refuse(value, timeline.hour)
        return None
    meter.history.record_inputs(start, {name: value})
    if timeline.hour - hour <= HARMLESS_HOURS:
        return 0.0
    if math.isnan(before):
        return 1.0
    if name == "temperature":
        return abs(value - before) / DEGREES_PER_CHANGE
    recent = timeline.input(name).history.recent
    deviation = np.append(recent[np.isfinite(recent)], before).std(dtype=np.float64).item()
    return abs(value - before) / max(deviation, abs(value - before))


def look_for_late_weather(meter: Meter, weather: Weather, issued_at: int) -> None:
    """Try a few windows of each input's gaps."""
    change = 0.0
    for name in worth_asking(weather, meter.spec.inputs, issued_at):
        if windows := _windows(meter, name, SEARCH_HOURS):
            change = max(change, _search(meter, name, windows, weather, issued_at))
    if change:
        meter.note_change(change)
    if change >= CHANGE_THAT_MATTERS[meter.settings.profile]:
        # A station that has this much of one input's past may have the others' too.
        for watch in meter.weather_watch.by_input().values():
            watch.renew_gaps(meter.timeline.hour)


def _search(meter: Meter, name: str, windows: range, weather: Weather, issued_at: int) -> float:
    """Try the newest gaps, the archive's and one window in turn. Where the station has any, go on at both sides."""
    change, enough, oldest = 0.0, CHANGE_THAT_MATTERS[meter.settings.profile], len(windows) - 1
    for place in sorted({0, min(ARCHIVE_WINDOW, oldest), oldest - meter.timeline.hour % len(windows)}):
        if (found := _fill(meter, name, windows[place], weather, issued_at)) is None:
            continue
        change += found
        for others in (windows[place + 1 :], windows[:place][::-1]):
            for first_hour in others:
                if change >= enough or (found := _fill(meter, name, first_hour, weather, issued_at)) is None:
                    break
                change += found
    return change


def take_all_late_weather(meter: Meter, weather: Weather, issued_at: int, *, however_old: bool) -> Iterator[None]:
    """Before relearning, try every gap of the inputs that are still looked for, or of all. Yields after each window."""
    inputs, hours = worth_asking(weather, meter.spec.inputs, issued_at), math.inf if however_old else SEARCH_HOURS
    # By time, so that the station reads each day once.
    windows = sorted((first_hour, name) for name in inputs for first_hour in _windows(meter, name, hours))
    filled = set()
    for first_hour, name in windows:
        if _fill(meter, name, first_hour, weather, issued_at) is not None:
            filled.add(name)
        yield
    for name in filled:
        _narrow_gaps(meter, name)


def _windows(meter: Meter, name: str, search_hours: float) -> range:
    """The first hour of each, newest first. There are none if the last gap was noted too long ago."""
    timeline = meter.timeline
    gaps = meter.weather_watch.gaps_of(name, timeline)
    if not gaps or timeline.hour - gaps[2] > search_hours:
        return range(0)
    first = max(gaps[0], timeline.hour - timeline.capacity)
    return range(gaps[1] + 1 - WINDOW_HOURS, first - WINDOW_HOURS, -WINDOW_HOURS)


def _narrow_gaps(meter: Meter, name: str) -> None:
    """Look only for the gaps that are left."""
    watch, wall_hour = meter.weather_watch.of(name, meter.timeline), meter.clock.wall_hour
    if watch.gaps:
        first, last, noted_at = watch.gaps
        left = meter.history.gaps(name, first, last + 1)
        watch.gaps = (wall_hour(left[0]), wall_hour(left[-1]), noted_at) if left else None


def _fill(meter: Meter, name: str, first_hour: int, weather: Weather, issued_at: int) -> float | None:
    """Take what the station has for a window's gaps. Returns its hours' worth, or None if there was nothing."""
    # From an hour earlier, in case the first is the one that autumn repeats.
    timeline, first = meter.timeline, meter.clock.start_of(first_hour - 1)
    # Recent hours are at hand, and say sooner than the station that there is nothing to do. Older ones are fetched.
    is_recent = timeline.hour - first_hour <= len(timeline.recent_loads)
    if is_recent and not meter.history.gaps(name, first_hour, first_hour + WINDOW_HOURS):
        return None
    if (values := weather.values(name, first, issued_at)) is None:
        return None
    if not (gaps := meter.history.gaps(name, first_hour, first_hour + WINDOW_HOURS)):
        return None
    if name != "temperature":
        _leave_out_released(meter, name, first, values, weather)
        _leave_out_impossible(meter, name, first, values, weather)

    changes = []
    for start in gaps:
        value = values.item((start - first) // SECONDS_PER_HOUR)
        if math.isnan(value) or start >= (meter.position.closed_until or 0):
            continue
        # A value that the meter has refused once is no better for being late.
        watch = meter.weather_watch.get(name)
        if watch and watch.refused_at and value == _at(start, name, weather, meter.clock.hour_end(start)):
            continue
        if (change := _record(meter, name, start, value)) is not None:
            changes.append(change)
    return sum(changes) if changes else None


def _at(start: int, name: str, weather: Weather, issued_at: int) -> float:
    values = weather.values(name, start, issued_at)
    return math.nan if values is None else values.item(0)


def _leave_out_released(meter: Meter, name: str, first: int, values: Floats, weather: Weather) -> None:
    """What the station had before an upgrade from release 0.1 is no news, or a whole fleet would relearn at once."""
    upgraded_at = meter.weather_watch.upgraded_at
    if upgraded_at and (known_then := weather.values(name, first, upgraded_at)) is not None:
        values[values == known_then] = np.nan


def _leave_out_impossible(meter: Meter, name: str, first: int, values: Floats, weather: Weather) -> None:
    """The same values are found every hour, and are reported only if the meter could not have known them before."""
    if not math.isnan(example := blank_impossible(name, values, meter.settings.sentinels)):
        known_before = weather.values(name, first, meter.position.closed_until or 0)
        if known_before is None or example not in known_before:
            meter.weather_watch.of(name, meter.timeline).refuse(example, meter.timeline.hour)
