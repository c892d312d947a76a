"""A forecaster as it is stored: its plain little-endian arrays end to end, and a header that describes them.

The history is the record, and the models' states can be learned again from it. So a model whose stored layout is not
today's, or that has no stored state, is fitted afresh at the next reading.
"""

import math
import zlib
from functools import cache
from itertools import accumulate
from typing import Annotated, Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from models.forecaster import Forecaster, Progress
from models.holiday_peaks import HolidayPeaks
from models.kernel import Stored
from models.timeline import CALENDAR_DAYS, DAY, WEEK, Timeline, unroll
from stream_app.meter.clock import Clock, clock_of
from stream_app.meter.journal import Journal

# The records that still hold after a change of time zone.
KEPT_ON_ANY_CLOCK = ("climate", "naive", HolidayPeaks.name)


class Array(NamedTuple):
    name: str
    # A checksum of its field names, types and shapes.
    layout: int
    size: Annotated[int, msgspec.Meta(ge=0)]


class Contents(msgspec.Struct, array_like=True):
    """The models in the blend, and the arrays in their order. The last, the temperatures, may be left out."""

    members: list[str]
    arrays: list[Array]


class Header(msgspec.Struct, array_like=True):
    timezone: str
    first_hour: int
    hour: int
    shifts: list[tuple[int, float]]
    level: float
    progress: Progress
    # `Contents`, left encoded since it nearly always is today's.
    contents: bytes
    # Through the first of a repeated hour the models stand still, and their forecast and peak are issued again.
    rows: bytes | None = None

    def read_contents(self) -> Contents:
        return msgspec.msgpack.decode(self.contents, type=Contents)


class Storage:
    """Copies the arrays of one forecaster and its journal out and in."""

    def __init__(self, forecaster: Forecaster, journal: Journal) -> None:
        self._forecaster, self._journal = forecaster, journal
        timeline = forecaster.timeline
        arrays: dict[str, NDArray[Any]] = {"journal": journal.entries, **_records(forecaster)}
        arrays |= {"load": timeline.load, "temperature": timeline.temperature}
        listed = [Array(name, _fingerprint(array.dtype), array.nbytes) for name, array in arrays.items()]
        self._contents = msgspec.msgpack.encode(Contents(_members(forecaster), listed))
        self._views = [array.reshape(-1).view(np.uint8).data for array in arrays.values()]
        self._places = _places(listed)

    def dump(self, clock: Clock) -> tuple[Header, bytes]:
        forecaster = self._forecaster
        timeline, rows = forecaster.timeline, None
        if timeline.hour and clock.is_repeated(timeline.hour):
            rows = np.append(forecaster.rows, forecaster.tomorrows_peak).tobytes()
        past = timeline.first_hour, timeline.hour, timeline.shifts, timeline.level
        header = Header(clock.zone.key, *past, forecaster.progress, self._contents, rows)
        return header, b"".join(self._views if timeline.climate.has_observed else self._views[:-1])

    def fits(self, clock: Clock, header: Header) -> bool:
        """Whether what was stored replaces all that the forecaster holds, so that it need not be a new one."""
        return (
            header.contents == self._contents
            and header.timezone == clock.zone.key
            and header.progress.standings.keys() == self._forecaster.progress.standings.keys()
        )

    def restore(self, clock: Clock, header: Header, arrays: bytes) -> None:
        """Raises `ValueError` or `KeyError` if the two do not make sense."""
        if not 0 <= header.first_hour <= header.hour < CALENDAR_DAYS * DAY - 53 * WEEK:
            raise ValueError(f"its history runs from hour {header.first_hour} to {header.hour}")
        forecaster, timeline = self._forecaster, self._forecaster.timeline
        timeline.first_hour, timeline.hour = header.first_hour, header.hour
        timeline.shifts, timeline.level = header.shifts, header.level
        if header.rows is None:
            forecaster.rows.fill(math.nan)
            forecaster.tomorrows_peak = math.nan
        else:
            values = np.frombuffer(header.rows)
            forecaster.rows[:], forecaster.tomorrows_peak = values[:-1].reshape(forecaster.rows.shape), values.item(-1)
        if self.fits(clock, header):
            forecaster.progress = header.progress
            self._copy_in(memoryview(arrays))
        else:
            self._convert(clock, header, memoryview(arrays))

    def _copy_in(self, arrays: memoryview) -> None:
        views = self._views
        if len(arrays) == self._places[-1].start:
            views = views[:-1]
            self._forecaster.timeline.temperature.fill(math.nan)
        for view, place in zip(views, self._places, strict=False):
            view[:] = arrays[place]

    def _convert(self, clock: Clock, header: Header, arrays: memoryview) -> None:
        """Take over what still holds of a state from other settings or another release."""
        forecaster, contents = self._forecaster, header.read_contents()
        places = _places(contents.arrays)
        if not places or len(arrays) not in (places[-1].start, places[-1].stop):
            raise ValueError("its arrays do not have the sizes that its header gives")
        stored = {array.name: arrays[place] for array, place in zip(contents.arrays, places, strict=True)}
        layouts, standings = {array.name: array.layout for array in contents.arrays}, forecaster.progress.standings
        _restore_history(forecaster.timeline, clock, header, stored)
        self._journal.restore(stored.get("journal"))
        forecaster.progress.age, forecaster.progress.largest_load = header.progress.age, header.progress.largest_load
        for standing in standings.values():
            standing.fit_at = 0
        for name, record in _records(forecaster).items():
            is_on_time = header.timezone == clock.zone.key or name in KEPT_ON_ANY_CLOCK
            if layouts.get(name) != _fingerprint(record.dtype) or not is_on_time:
                continue
            if name == "blend":
                members = dict(zip(contents.members, np.frombuffer(stored[name], record.dtype), strict=True))
                for index, member in enumerate(_members(forecaster)):
                    record[index] = members.get(member, record[index])
            else:
                record.view(np.uint8).data[:] = stored[name]
            if name in standings:
                standings[name] = header.progress.standings[name]


@cache
def _fingerprint(layout: np.dtype[Any]) -> int:
    return zlib.crc32(repr(layout.descr).encode())


def _places(arrays: list[Array]) -> list[slice]:
    ends = accumulate(array.size for array in arrays)
    return [slice(end - array.size, end) for array, end in zip(arrays, ends, strict=True)]


def _records(forecaster: Forecaster) -> dict[str, Stored]:
    return {
        "climate": forecaster.timeline.climate.state,
        "blend": forecaster.blend.state,
        "shift-watch": forecaster.shift_watch.state,
        "intervals": forecaster.intervals.state,
        **{model.name: model.state for model in forecaster.models},
        "peak": forecaster.peak.state,
        **{f"peak-of-{name}": source.state for name, source in forecaster.peak.sources.items()},
        **({HolidayPeaks.name: forecaster.holiday_peaks.state} if forecaster.holiday_peaks else {}),
    }


def _members(forecaster: Forecaster) -> list[str]:
    return [model.name for model in forecaster.models[: len(forecaster.blend.state)]]


def _restore_history(timeline: Timeline, clock: Clock, header: Header, arrays: dict[str, memoryview]) -> None:
    stored_clock = clock_of(header.timezone)

    def moved(hour: int) -> int:
        return clock.wall_hour(stored_clock.start_of(hour))

    if stored_clock is not clock and header.hour:
        timeline.first_hour, timeline.hour = moved(header.first_hour), moved(header.hour)
        timeline.shifts = [(moved(hour), factor) for hour, factor in header.shifts]
    if len(arrays["load"]) < timeline.load.nbytes:
        timeline.first_hour = max(timeline.first_hour, timeline.hour - len(arrays["load"]) // timeline.load.itemsize)
    for name, ring in (("load", timeline.load), ("temperature", timeline.temperature)):
        if not len(stored := np.frombuffer(arrays[name], "<f4")):
            continue
        if stored_clock is clock and len(stored) == len(ring):
            ring[:] = stored
            continue
        count = min(len(stored), header.hour - header.first_hour)
        hours = np.array([moved(hour) for hour in range(header.hour - count, header.hour)])
        kept = (hours >= timeline.hour - len(ring)) & (hours < timeline.hour)
        ring[hours[kept].astype(np.int64) % len(ring)] = unroll(stored.copy(), header.hour, count)[kept]
