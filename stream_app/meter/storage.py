"""A forecaster as it is stored: its plain little-endian arrays in pages, and a header that describes them.

The history is the record, and the models' states can be learned again from it. So a model whose stored layout is not
today's, or that has no stored state, is fitted afresh at the next reading.
"""

import math
import zlib
from collections.abc import Mapping
from functools import cache, cached_property
from typing import Annotated, Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from models.arrays import Stored
from models.ensemble.ensemble import Ensemble, Progress
from models.holiday_peaks import HolidayPeaks
from models.periods import CALENDAR_DAYS
from models.timeline import HOURS_PER_DAY, HOURS_PER_WEEK, Timeline, unroll
from stream_app.meter.array_pages import PAGE_BYTES, ArrayPages, joined
from stream_app.meter.clock import Clock, clock_of
from stream_app.meter.track_record import TrackRecord

# The name under which the track record is stored.
TRACK_RECORD = "journal"
# The records that still hold after a change of time zone.
KEPT_ON_ANY_CLOCK = ("climate", "naive", HolidayPeaks.name)


class Array(NamedTuple):
    name: str
    # A checksum of its field names, types and shapes.
    layout: int
    size: Annotated[int, msgspec.Meta(ge=0)]


class Contents(msgspec.Struct, array_like=True):
    """The models in the blend, and the arrays in their order. Without temperatures, their array is left out."""

    members: list[str]
    arrays: list[Array]
    page_bytes: int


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


class _Form:
    """One way to store some arrays. Most meters use only one of their two, so each is worked out when it is needed."""

    def __init__(self, members: list[str], arrays: dict[str, NDArray[Any]]) -> None:
        self._members, self._arrays = members, arrays

    @cached_property
    def contents(self) -> bytes:
        listed = [Array(name, _fingerprint(array.dtype), array.nbytes) for name, array in self._arrays.items()]
        return msgspec.msgpack.encode(Contents(self._members, listed, PAGE_BYTES))

    @cached_property
    def paged(self) -> ArrayPages:
        return ArrayPages([array.reshape(-1).view(np.uint8).data for array in self._arrays.values()])


class Storage:
    """Copies the arrays of one forecaster and its track record out and in."""

    def __init__(self, ensemble: Ensemble, track_record: TrackRecord) -> None:
        self._ensemble, self._track_record = ensemble, track_record
        timeline = ensemble.timeline
        arrays: dict[str, NDArray[Any]] = {
            TRACK_RECORD: track_record.entries,
            **_records(ensemble),
            "load": timeline.load,
        }
        self._dry = _Form(_members(ensemble), arrays)
        self._with_weather = _Form(_members(ensemble), arrays | {"temperature": timeline.temperature})

    def dump(self, clock: Clock) -> tuple[Header, dict[str, bytes | memoryview]]:
        ensemble = self._ensemble
        timeline, rows = ensemble.timeline, None
        if timeline.hour and clock.is_repeated(timeline.hour):
            rows = np.append(ensemble.rows, ensemble.tomorrows_peak).tobytes()
        past = timeline.first_hour, timeline.hour, timeline.shifts, timeline.level
        form = self._with_weather if timeline.climate.has_observed else self._dry
        return Header(clock.zone.key, *past, ensemble.progress, form.contents, rows), form.paged.pages()

    def fits(self, clock: Clock, header: Header) -> bool:
        """Whether what was stored replaces all that the forecaster holds, so that it need not be a new one."""
        return (
            header.contents in (self._with_weather.contents, self._dry.contents)
            and header.timezone == clock.zone.key
            and header.progress.standings.keys() == self._ensemble.progress.standings.keys()
        )

    def restore(self, clock: Clock, header: Header, pages: Mapping[str, bytes]) -> None:
        """Raises `ValueError` or `KeyError` if the two do not make sense."""
        if not 0 <= header.first_hour <= header.hour < CALENDAR_DAYS * HOURS_PER_DAY - 53 * HOURS_PER_WEEK:
            raise ValueError(f"its history runs from hour {header.first_hour} to {header.hour}")
        ensemble, timeline = self._ensemble, self._ensemble.timeline
        timeline.first_hour, timeline.hour = header.first_hour, header.hour
        timeline.shifts, timeline.level = header.shifts, header.level
        if header.rows is None:
            ensemble.rows.fill(math.nan)
            ensemble.tomorrows_peak = math.nan
        else:
            values = np.frombuffer(header.rows)
            ensemble.rows[:], ensemble.tomorrows_peak = values[:-1].reshape(ensemble.rows.shape), values.item(-1)
        if not self.fits(clock, header):
            self._convert(clock, header, memoryview(joined(pages)))
        elif header.contents == self._dry.contents:
            ensemble.progress = header.progress
            self._dry.paged.fill(pages)
            timeline.temperature.fill(math.nan)
        else:
            ensemble.progress = header.progress
            self._with_weather.paged.fill(pages)

    def _convert(self, clock: Clock, header: Header, arrays: memoryview) -> None:
        """Take over what still holds of a state from other settings or another release."""
        ensemble, contents = self._ensemble, header.read_contents()
        stored = {}
        for name, _, size in contents.arrays:
            stored[name], arrays = arrays[:size], arrays[size:]
        if arrays or any(len(stored[name]) != size for name, _, size in contents.arrays):
            raise ValueError("its arrays do not have the sizes that its header gives")
        layouts, standings = {array.name: array.layout for array in contents.arrays}, ensemble.progress.standings
        _restore_history(ensemble.timeline, clock, header, stored)
        self._track_record.restore(stored.get(TRACK_RECORD))
        ensemble.progress.age, ensemble.progress.largest_load = header.progress.age, header.progress.largest_load
        for standing in standings.values():
            standing.fit_at = 0
        for name, record in _records(ensemble).items():
            is_on_time = header.timezone == clock.zone.key or name in KEPT_ON_ANY_CLOCK
            if layouts.get(name) != _fingerprint(record.dtype) or not is_on_time:
                continue
            if name == "blend":
                members = dict(zip(contents.members, np.frombuffer(stored[name], record.dtype), strict=True))
                for index, member in enumerate(_members(ensemble)):
                    record[index] = members.get(member, record[index])
            else:
                record.view(np.uint8).data[:] = stored[name]
            if name in standings:
                standings[name] = header.progress.standings[name]


@cache
def _fingerprint(layout: np.dtype[Any]) -> int:
    return zlib.crc32(repr(layout.descr).encode())


def _records(ensemble: Ensemble) -> dict[str, Stored]:
    return {
        "climate": ensemble.timeline.climate.state,
        "blend": ensemble.blend.state,
        "shift-watch": ensemble.shift_watch.state,
        "intervals": ensemble.intervals.state,
        **{model.name: model.state for model in ensemble.models},
        "peak": ensemble.peak.state,
        **{f"peak-of-{name}": source.state for name, source in ensemble.peak.sources.items()},
        **({HolidayPeaks.name: ensemble.holiday_peaks.state} if ensemble.holiday_peaks else {}),
    }


def _members(ensemble: Ensemble) -> list[str]:
    return [model.name for model in ensemble.models[: len(ensemble.blend.state)]]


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
        if name == "temperature" and name not in arrays:
            continue
        stored = np.frombuffer(arrays[name], "<f4")
        if stored_clock is clock and len(stored) == len(ring):
            ring[:] = stored
            continue
        count = min(len(stored), header.hour - header.first_hour)
        hours = np.array([moved(hour) for hour in range(header.hour - count, header.hour)])
        kept = (hours >= timeline.hour - len(ring)) & (hours < timeline.hour)
        ring[hours[kept].astype(np.int64) % len(ring)] = unroll(stored.copy(), header.hour, count)[kept]
