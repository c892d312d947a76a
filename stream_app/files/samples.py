"""A series as samples: each with the instant at which it begins, and its interval."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats
from stream_app.config.durations import seconds_of
from stream_app.config.meter import MeterSettings
from stream_app.config.settings import Settings
from stream_app.errors import InvalidInputError
from stream_app.files.inputs import Inputs, rows_of
from stream_app.files.intervals import Intervals, infer_intervals, spelled, stated_intervals
from stream_app.files.notes import Notes
from stream_app.files.on_change import inferred_hold
from stream_app.files.placement import instants_of
from stream_app.files.quantities import power_or_energy, refuse_a_running_total
from stream_app.files.series import Form, Series
from stream_app.files.strays import STRAYS, stray_rows
from stream_app.files.units import Unit, unit_of
from stream_app.files.wall_clock import wall_text
from stream_app.meter.clock import SECONDS_PER_DAY, SECONDS_PER_HOUR
from stream_app.meter.hourly import QUARTER_HOUR_SECONDS, Sampling, snapped

# With fewer rows than this, wide gaps may be chance.
FEW_ROWS = 6


class SampleColumns(NamedTuple):
    begins: Floats
    values: Floats
    intervals: Intervals
    inputs: Inputs
    quantity: str
    unit: Unit | None
    # How long a power stands that is written on change, unless the settings say. Otherwise zero.
    hold: int
    form: Form

    def only(self, rows: NDArray[np.bool_] | NDArray[np.intp] | slice) -> "SampleColumns":
        begins, values, intervals = self.begins[rows], self.values[rows], self.intervals[rows]
        return self._replace(begins=begins, values=values, intervals=intervals, inputs=rows_of(self.inputs, rows))


def sampling_of(settings: Settings, meter: str, interval: int, quantity: str, ends: bool = False) -> Sampling:
    """The meter's sampling, with what the file's form has shown."""
    sampling = Sampling.of(settings.for_meter(meter), interval)
    hold = sampling.hold if quantity == sampling.quantity else interval
    stamp_offset = interval if ends and quantity != "register" else 0
    return sampling._replace(quantity=quantity, hold=hold, stamp_offset=stamp_offset)


def samples_of(series: Series, settings: Settings, notes: Notes, fallback: int = SECONDS_PER_HOUR) -> SampleColumns:
    """`fallback` is the interval of a series too short to show its own."""
    meter, form, own = series.meter, series.form, settings.for_meter(series.meter)
    wall, ends = _with_ends(series, _wall_of(series), settings, notes)
    values = series.values
    if (unset := np.isin(values, own.sentinels)).any():
        notes.count("Sentinel values, left out", int(unset.sum()), f"{meter!r} at {wall_text(wall[unset.argmax()])}")
        values = np.where(unset, np.nan, values)
    is_given = settings.gives("quantity", meter) or (form.is_own and not series.unit)
    if not is_given:
        refuse_a_running_total(series, wall, values)
    is_energy = own.quantity == "energy" if is_given else series.is_energy
    intervals, is_regular = _intervals(series, wall, ends, is_energy, settings, notes, fallback)
    quantity = own.quantity if is_given else power_or_energy(series, intervals, notes)
    _check_unit(series, own, notes)

    begins = instants_of(series, wall, intervals if ends else None, settings, notes)
    inputs = of_whole_hours(series, intervals, notes)
    if not (real := np.isfinite(begins)).all():
        begins, values, intervals, inputs = begins[real], values[real], intervals[real], rows_of(inputs, real)
    is_open = quantity == "power" and not (is_energy or ends or own.hold or own.interval or _has_lengths(series))
    hold = inferred_hold(series, begins, values, intervals, is_regular, notes) if is_open else 0
    for interval in np.flatnonzero(np.bincount(intervals)).tolist():
        rows, sampling = intervals == interval, sampling_of(settings, meter, interval, quantity, ends)
        on_grid = snapped(begins[rows], sampling)
        # A value that comes whenever it changes has no grid to be moved onto.
        is_free = (hold or sampling.is_held) and is_off_grid(on_grid, interval)
        begins[rows] = np.rint(begins[rows]) - sampling.stamp_offset if is_free else on_grid
    return SampleColumns(begins, values, intervals, inputs, quantity, series.unit, hold, form)


def is_off_grid(begins: Floats, interval: int) -> bool:
    """Whether samples come at any time, and not as if they were polled."""
    return bool(np.mean(begins % math.gcd(interval, QUARTER_HOUR_SECONDS) == 0) < 0.9)


def of_whole_hours(series: Series, intervals: Intervals, notes: Notes) -> Inputs:
    """The inputs, without sums of sunshine in shorter rows: those may be the row's own sum, or that of its hour."""
    inputs = dict(series.inputs)
    for name, unit in series.form.input_units:
        if unit.is_energy and (is_short := intervals != SECONDS_PER_HOUR).any():
            notes.add(
                f"{series.form.name}: {name} in {unit.name} is left out of rows that are not an hour long;"
                " turn it into W/m²"
            )
            inputs[name] = np.where(is_short, np.nan, inputs[name])
    return inputs


def only_readings(series: Series, notes: Notes) -> Series:
    """Without the rows that would confuse what is inferred from the stamps: strays, and events between readings."""
    wall = _wall_of(series)
    if (unwanted := stray_rows(wall)).any():
        notes.count(STRAYS, int(unwanted.sum()), f"{series.meter!r} at {wall_text(wall[unwanted.argmax()])}")
    is_empty = np.isnan(series.values) & np.isnan(series.inputs.get("temperature", np.nan))
    if is_empty.any() and not series.form.says_on_change:
        between = is_empty & _lie_between(wall, ~np.isnan(series.values))
        if (lost := between & np.any([np.isfinite(each) for each in series.inputs.values()], axis=0)).any():
            first = f"{series.meter!r} at {wall_text(wall[lost.argmax()])}"
            notes.count("Rows of weather between two readings, left out", int(lost.sum()), first)
        unwanted |= between
    return series.only(np.flatnonzero(~unwanted)) if unwanted.any() else series


def _lie_between(wall: Floats, has_value: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Which rows come within the interval of a reading, if the readings are evenly spaced."""
    readings = np.unique(wall[has_value])
    gaps = np.diff(readings)
    if len(gaps) < FEW_ROWS or (usual := np.median(gaps)) > SECONDS_PER_HOUR or np.mean(gaps == usual) < 0.9:
        return np.zeros(len(wall), np.bool_)
    since = wall - readings[np.maximum(np.searchsorted(readings, wall) - 1, 0)]
    return (since > 0) & (since < 0.9 * usual)


def _wall_of(series: Series) -> Floats:
    wall: Floats = series.stamps["wall"]
    return wall if series.of_day is None else wall + series.of_day


def _has_lengths(series: Series) -> bool:
    """Whether the file says how long each reading lasts."""
    return bool(series.form.slot or np.isfinite(series.stamps["length"]).any())


def _check_unit(series: Series, own: MeterSettings, notes: Notes) -> None:
    """The setting `unit` is only a label."""
    ours, label = series.unit, unit_of(own.unit or "")
    if ours and label and "other" not in (ours.kind, label.kind) and own.scale == 1 and 0 < ours.size != label.size:
        notes.add(
            f"{series.form.name} is in {ours.name}, but --unit labels it {label.name};"
            f" to convert it, give --scale {ours.size / label.size:g}"
        )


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
        why = ", since each day's last is midnight (--stamps)" if series.form.ends_by_days else ""
        notes.add(f"{series.form.name}: each time is read as the end of its interval{why}")
    return wall, bool(ends)


def _intervals(
    series: Series, wall: Floats, ends: bool, is_energy: bool, settings: Settings, notes: Notes, fallback: int
) -> tuple[Intervals, bool]:
    """Each row's interval, and whether the readings are regular."""
    form, own, is_regular = series.form, settings.for_meter(series.meter), True
    if given := seconds_of(own.interval) if own.interval else form.slot:
        intervals = np.full(len(wall), given, np.int16)
    elif not (intervals := stated_intervals(wall, series.stamps["length"])).any():
        offsets = series.stamps["offset"]
        moments = wall - offsets if np.isfinite(offsets).all() else wall
        intervals, is_regular = infer_intervals(moments, ends, series.values if is_energy else None)
        if not intervals.any() and len(np.unique(wall)) >= FEW_ROWS and not own.hold and own.quantity != "register":
            raise InvalidInputError(
                f"{form.name}: the readings of {series.meter!r} are all over an hour apart;"
                " give --interval 1h if the hours between are missing, or --hold if each stands until the next"
            )
        if not is_regular and (is_energy or (ends and own.quantity != "register")):
            raise InvalidInputError(f"{form.name}: the readings of {series.meter!r} are irregular; give --interval")
        intervals[intervals == 0] = fallback
    if not own.interval and not (form.is_own and (intervals == SECONDS_PER_HOUR).all()):
        rates = " and ".join(map(spelled, np.flatnonzero(np.bincount(intervals)).tolist()))
        what = f"Meters with an interval of {rates}, unless --interval says otherwise"
        notes.count(what, 1, repr(series.meter), routine=rates in ("1h", own.resolution) or form.is_standard)
    return intervals, is_regular
