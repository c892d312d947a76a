"""A series as samples: each with the instant at which it begins, and its interval."""

from typing import NamedTuple

import numpy as np

from models.arrays import Floats
from stream_app.config.durations import seconds_of
from stream_app.config.settings import Settings
from stream_app.errors import InvalidInputError
from stream_app.files.intervals import Intervals, commonest, infer_intervals, nominal, spelled
from stream_app.files.notes import Notes
from stream_app.files.placement import instants_of
from stream_app.files.series import Series
from stream_app.files.wall_clock import wall_text
from stream_app.meter.clock import SECONDS_PER_DAY, SECONDS_PER_HOUR
from stream_app.meter.hourly import Sampling, snapped

# With fewer rows than this, wide gaps may be chance.
FEW_ROWS = 6
# A load that rises this many times and never falls is a register.
RISES = 47


class SampleColumns(NamedTuple):
    begins: Floats
    values: Floats
    temperatures: Floats
    intervals: Intervals
    quantity: str
    source: str
    names_meter: bool


def sampling_of(settings: Settings, meter: str, interval: int, quantity: str, ends: bool = False) -> Sampling:
    """The meter's sampling, with what the file's form has shown."""
    sampling = Sampling.of(settings.for_meter(meter), interval)
    hold = sampling.hold if quantity == sampling.quantity else interval
    stamp_offset = interval if ends and quantity != "register" else 0
    return sampling._replace(quantity=quantity, hold=hold, stamp_offset=stamp_offset)


def samples_of(series: Series, settings: Settings, notes: Notes, fallback: int = SECONDS_PER_HOUR) -> SampleColumns:
    """`fallback` is the interval of a series too short to show its own."""
    meter, form, own = series.meter, series.form, settings.for_meter(series.meter)
    wall = series.stamps["wall"] if series.of_day is None else series.stamps["wall"] + series.of_day
    wall, ends = _with_ends(series, wall, settings, notes)
    values = series.values
    if (unset := np.isin(values, own.sentinels)).any():
        notes.count("Sentinel values, left out", int(unset.sum()), f"{meter!r} at {wall_text(wall[unset.argmax()])}")
        values = np.where(unset, np.nan, values)
    intervals = _intervals(series, wall, ends, settings, notes, fallback)
    quantity = _quantity(series, wall, values, intervals, settings, notes)
    begins = instants_of(series, wall, intervals if ends else None, settings, notes)
    for interval in np.flatnonzero(np.bincount(intervals)).tolist():
        rows = intervals == interval
        begins[rows] = snapped(begins[rows], sampling_of(settings, meter, interval, quantity, ends))
    columns = [begins, values, series.temperatures]
    if not (real := np.isfinite(begins)).all():
        columns, intervals = [column[real] for column in columns], intervals[real]
    return SampleColumns(columns[0], columns[1], columns[2], intervals, quantity, form.name, form.names_meters)


def _with_ends(series: Series, wall: Floats, settings: Settings, notes: Notes) -> tuple[Floats, bool]:
    """Whether stamps end their intervals. A range or a numbered part of the day leaves no choice."""
    ends = series.form.ends
    midnights = np.flatnonzero(wall % SECONDS_PER_DAY == 0)
    if ends is not False and len(midnights) and midnights[0] > 1 and not np.isfinite(series.stamps["offset"]).any():
        before = wall[midnights - 1] - wall[midnights]
        if (
            (before >= 23 * SECONDS_PER_HOUR) & (before < SECONDS_PER_DAY) & (wall[midnights - 2] < wall[midnights - 1])
        ).all():
            notes.add(
                f"{series.form.name}: 00:00 follows each day's last hour under the same date, and is read as 24:00"
            )
            wall, ends = wall + SECONDS_PER_DAY * (wall % SECONDS_PER_DAY == 0), True
    is_open = ends is None or (ends and not series.form.slot and settings.gives("stamps", series.meter))
    if is_open:
        return wall, settings.for_meter(series.meter).stamps == "end"
    if ends:
        notes.add(f"{series.form.name}: each time is read as the end of its interval")
    return wall, bool(ends)


def _intervals(series: Series, wall: Floats, ends: bool, settings: Settings, notes: Notes, fallback: int) -> Intervals:
    form, own, lengths = series.form, settings.for_meter(series.meter), series.stamps["length"]
    if given := seconds_of(own.interval) if own.interval else form.slot:
        intervals = np.full(len(wall), given, np.int16)
    elif np.isfinite(lengths).any() and (
        usual := commonest(intervals := nominal(np.where(lengths > 0, lengths, np.inf)))
    ):
        intervals[intervals == 0] = usual
    else:
        offsets = series.stamps["offset"]
        intervals, is_regular = infer_intervals(wall - offsets if np.isfinite(offsets).all() else wall, ends)
        if not intervals.any() and len(np.unique(wall)) >= FEW_ROWS and not own.hold and own.quantity != "register":
            raise InvalidInputError(
                f"{form.name}: the readings of {series.meter!r} are all over an hour apart;"
                " give --interval 1h if the hours between are missing, or --hold if each stands until the next"
            )
        if not is_regular and (own.quantity == "energy" or form.is_energy or ends):
            raise InvalidInputError(f"{form.name}: the readings of {series.meter!r} are irregular; give --interval")
        intervals[intervals == 0] = fallback
    if not own.interval and not (form.is_own and (intervals == SECONDS_PER_HOUR).all()):
        rates = " and ".join(map(spelled, np.flatnonzero(np.bincount(intervals)).tolist()))
        what = f"Meters with an interval of {rates}, unless --interval says otherwise"
        notes.count(what, 1, repr(series.meter), routine=rates == "1h")
    return intervals


def _quantity(
    series: Series, wall: Floats, values: Floats, intervals: Intervals, settings: Settings, notes: Notes
) -> str:
    if series.form.is_own or settings.gives("quantity", series.meter):
        return settings.for_meter(series.meter).quantity
    known = np.isfinite(values)
    steps = np.diff(values[known][np.argsort(wall[known], kind="stable")])
    if (rises := np.count_nonzero(steps > 0)) >= RISES and np.count_nonzero(steps < 0) <= rises / 200:
        raise InvalidInputError(
            f"{series.form.name}: the values of {series.meter!r} keep rising, as a running total does;"
            " give --quantity register, or else power or energy"
        )
    if (intervals != SECONDS_PER_HOUR).any():
        if series.form.is_energy:
            notes.add(f"{series.form.name}: the header's unit is one of energy, so values are summed (--quantity)")
            return "energy"
        notes.add(f"{series.form.name}: values are averaged as power; to sum them, give --quantity energy")
    return "power"
