"""A forecaster as named byte strings: plain little-endian arrays, and a header that describes them.

The history is the record, and the models' states can be learned again from it. So a model whose stored layout is not
today's, or that has no stored state, is fitted afresh at the next reading.
"""

import zlib
from collections.abc import Mapping
from functools import cache

import msgspec
import numpy as np

from models.forecaster import Forecaster, Progress
from models.holiday_peaks import HolidayPeaks
from models.kernel import Stored
from models.timeline import CALENDAR_DAYS, DAY, WEEK, Timeline, unroll
from stream_app.meter.clock import HOUR, Clock, clock_of

# The records that still hold after a change of time zone.
KEPT_ON_ANY_CLOCK = ("climate", "naive", HolidayPeaks.name)


class Header(msgspec.Struct):
    timezone: str
    first_hour: int
    hour: int
    shifts: list[tuple[int, float]]
    level: float
    progress: Progress
    # The models in the blend, in the order of its records.
    members: list[str]
    # For each record, a checksum of its field names, types and shapes.
    layouts: dict[str, int]


@cache
def _fingerprint(layout: np.dtype[np.void]) -> int:
    return zlib.crc32(repr(layout.descr).encode())


def _records(forecaster: Forecaster) -> dict[str, Stored]:
    return {
        "climate": forecaster.timeline.climate.state,
        "blend": forecaster.blend.state,
        "shift-watch": forecaster.shift_watch.state,
        "peak": forecaster.peak.state,
        **{f"peak-of-{name}": source.state for name, source in forecaster.peak.sources.items()},
        **({HolidayPeaks.name: forecaster.holiday_peaks.state} if forecaster.holiday_peaks else {}),
        "intervals": forecaster.intervals.state,
        **{model.name: model.state for model in forecaster.models},
    }


def _members(forecaster: Forecaster) -> list[str]:
    return [model.name for model in forecaster.models[: len(forecaster.blend.state)]]


def dump(forecaster: Forecaster, clock: Clock) -> dict[str, bytes | memoryview]:
    timeline, records = forecaster.timeline, _records(forecaster)
    layouts = {name: _fingerprint(record.dtype) for name, record in records.items()}
    header = Header(
        clock.zone.key,
        timeline.first_hour,
        timeline.hour,
        timeline.shifts,
        timeline.level,
        forecaster.progress,
        _members(forecaster),
        layouts,
    )
    parts: dict[str, bytes | memoryview] = {name: record.view(np.uint8).data for name, record in records.items()}
    parts["header"] = msgspec.msgpack.encode(header)
    parts["load"] = timeline.load.view(np.uint8).data
    if timeline.climate.has_observed:
        parts["temperature"] = timeline.temperature.view(np.uint8).data
    # Through the first of a repeated hour the models stand still, and their forecast is issued again.
    if timeline.hour and clock.wall_hour(clock.start_of(timeline.hour) - HOUR) == timeline.hour:
        parts["rows"] = np.append(forecaster.rows, forecaster.tomorrows_peak).tobytes()
    return parts


def restore(forecaster: Forecaster, clock: Clock, parts: Mapping[str, bytes | memoryview]) -> None:
    """Fill a new forecaster."""
    header = msgspec.msgpack.decode(parts["header"], type=Header)
    if not 0 <= header.first_hour <= header.hour < CALENDAR_DAYS * DAY - 53 * WEEK:
        raise ValueError(f"its history runs from hour {header.first_hour} to {header.hour}")
    same_clock = header.timezone == clock.zone.key
    _restore_history(forecaster.timeline, clock, header, parts)
    forecaster.progress.age = header.progress.age
    forecaster.progress.largest_load = header.progress.largest_load
    for standing in forecaster.progress.standings.values():
        standing.fit_at = 0
    if "rows" in parts:
        values = np.frombuffer(parts["rows"])
        forecaster.rows[:], forecaster.tomorrows_peak = values[:-1].reshape(forecaster.rows.shape), values.item(-1)
    for name, record in _records(forecaster).items():
        is_model = name in forecaster.progress.standings
        if header.layouts.get(name) != _fingerprint(record.dtype) or not (same_clock or name in KEPT_ON_ANY_CLOCK):
            continue
        if name == "blend" and header.members != _members(forecaster):
            stored = dict(zip(header.members, np.frombuffer(parts[name], record.dtype), strict=True))
            for index, member in enumerate(_members(forecaster)):
                record[index] = stored.get(member, record[index])
        else:
            record.view(np.uint8).data[:] = parts[name]
        if is_model:
            forecaster.progress.standings[name] = header.progress.standings[name]


def _restore_history(timeline: Timeline, clock: Clock, header: Header, parts: Mapping[str, bytes | memoryview]) -> None:
    timeline.first_hour, timeline.hour = header.first_hour, header.hour
    stored_clock = clock_of(header.timezone)
    timeline.shifts, timeline.level = header.shifts, header.level

    def moved(hour: int) -> int:
        return clock.wall_hour(stored_clock.start_of(hour))

    if stored_clock is not clock and header.hour:
        timeline.first_hour, timeline.hour = moved(header.first_hour), moved(header.hour)
        timeline.shifts = [(moved(hour), factor) for hour, factor in header.shifts]
    if len(parts["load"]) < timeline.load.nbytes:
        timeline.first_hour = max(timeline.first_hour, timeline.hour - len(parts["load"]) // timeline.load.itemsize)
    for name, ring in (("load", timeline.load), ("temperature", timeline.temperature)):
        if name == "temperature" and name not in parts:
            continue
        stored = np.frombuffer(parts[name], "<f4")
        if stored_clock is clock and len(stored) == len(ring):
            ring[:] = stored
            continue
        count = min(len(stored), header.hour - header.first_hour)
        hours = np.array([moved(hour) for hour in range(header.hour - count, header.hour)])
        kept = (hours >= timeline.hour - len(ring)) & (hours < timeline.hour)
        ring[hours[kept].astype(np.int64) % len(ring)] = unroll(stored.copy(), header.hour, count)[kept]
