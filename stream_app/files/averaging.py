"""A meter's samples as hours."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats
from stream_app.config.settings import Settings
from stream_app.errors import InvalidInputError
from stream_app.files.inputs import InputHours, Inputs, not_empty, nothing, rows_of
from stream_app.files.interval_loads import IntervalLoads, loads_within, read_until
from stream_app.files.notes import Notes
from stream_app.files.placement import meter_at
from stream_app.files.samples import SampleColumns, sampling_of
from stream_app.files.strays import FEW_DAYS, MISTYPED_ROWS, STRAYS, stray_rows, stretches_of
from stream_app.files.table import ReadingTable
from stream_app.files.units import Unit
from stream_app.messages.readings import LARGEST_LOAD
from stream_app.meter.clock import SECONDS_PER_DAY, SECONDS_PER_HOUR, Clock, clock_of
from stream_app.meter.hourly import ROUNDING, Sampling, hourly_inputs, hourly_loads

# Samples are averaged about this many at a time, which bounds the memory.
PIECE_ROWS = 500_000


class Hours(NamedTuple):
    """The hours that samples touch, however little of each they cover."""

    starts: Floats
    load: Floats
    covered: Floats
    inputs: Inputs
    unit: Unit | None
    # Only with a resolution.
    intervals: IntervalLoads | None


def hours_of(meter: str, samples: SampleColumns, settings: Settings, notes: Notes, parts: int) -> Hours | None:
    """None if the meter has no values. `parts` is the number of intervals that an hour is to have."""
    if np.isfinite(samples.values).any():
        samples = _without_the_unlikely(meter, samples, settings, notes)
    if not np.isfinite(samples.values).any():
        notes.count("Meters left out for having no values", 1, repr(meter))
        return None
    timezone = settings.for_meter(meter).timezone
    clock, pieces = clock_of(timezone), []
    for rows in _pieces(samples, clock):
        begins, values, inputs = samples.begins[rows], samples.values[rows], rows_of(samples.inputs, rows)
        intervals = samples.intervals[rows]
        interval = intervals.max() if samples.quantity == "register" else intervals.min()
        sampling = sampling_of(settings, meter, int(interval), samples.quantity)
        sampling = sampling._replace(hold=max(sampling.hold, samples.hold), parts=parts)
        if sampling.is_hourly:
            if _start_hours(begins, clock):
                hours = np.array([begins, values * sampling.scale, np.isfinite(values), *inputs.values()])
                pieces.append(_with_intervals(hours, samples.only(rows), sampling, clock))
                continue
            notes.count(
                f"Meters whose hours are not those of {timezone}, and are averaged across (--timezone)", 1, repr(meter)
            )
        holds = np.maximum(intervals, sampling.hold, dtype=np.int32)
        hours = _averaged(begins, values, inputs, sampling._replace(min_coverage=0), clock, holds)
        hours = _with_intervals(hours, samples.only(rows), sampling, clock)
        # A register's last reading only closes the time before it.
        pieces.append(hours[:, hours[0] < begins[-1]] if samples.quantity == "register" else hours)
    hours = np.concatenate(pieces, axis=1)
    if len(pieces) > 1:
        # Of an hour that two pieces reach, the better covered counts, and the later if they are alike.
        hours = hours[:, np.lexsort((hours[2].round(6), hours[0]))]
        hours = hours[:, np.diff(hours[0], append=np.inf) > 0]
    if samples.hold:
        # Nothing shows that the last value went on standing after the file's last hour.
        hours = hours[:, hours[0] <= samples.begins[-1]]
    within = None
    if parts > 1:
        within = IntervalLoads.of(hours[0], hours[-parts:].T, read_until(samples), int(samples.intervals.min()))
    return Hours(hours[0], hours[1], hours[2], dict(zip(samples.inputs, hours[3:], strict=False)), samples.unit, within)


def _with_intervals(hours: Floats, samples: SampleColumns, sampling: Sampling, clock: Clock) -> Floats:
    """With a resolution, the hours gain a row for each of their intervals."""
    return hours if sampling.parts == 1 else np.vstack([hours, loads_within(samples, sampling, clock, hours[0]).T])


def _averaged(
    begins: Floats, values: Floats, inputs: Inputs, sampling: Sampling, clock: Clock, holds: NDArray[np.int32]
) -> Floats:
    """Rows for the hours' starts, their loads, how much of each is covered, and each input."""
    hours = hourly_loads(begins, values, nothing(len(begins)), sampling, clock, holds=holds)
    means = hourly_inputs(begins, inputs, sampling, clock, holds=holds).values() if inputs else ()
    return np.array([hours.starts, hours.load, hours.covered, *means], np.float64)


def well_covered(meter: str, hours: Hours, settings: Settings, notes: Notes) -> ReadingTable:
    """The hours that have enough readings. Of the others, only the inputs are kept."""
    thin = np.isnan(hours.load) | (hours.covered < settings.for_meter(meter).min_coverage - ROUNDING)
    unread, inputs = {}, not_empty(hours.inputs)
    if thin.any():
        has_inputs = thin & np.any([np.isfinite(values) for values in inputs.values()], axis=0)
        is_after_loads = np.logical_and.accumulate(np.isnan(hours.load[::-1]))[::-1]
        if (coming := has_inputs & is_after_loads).any():
            first = meter_at(meter, hours.starts[coming.argmax()], settings)
            notes.count("Hours of weather or inputs after the last load", int(coming.sum()), first, routine=True)
        elif thin[-1]:
            # An hour that is under way tells of no more than its first minutes.
            has_inputs[-1] = False
        if (lost := thin & ~coming).any():
            first = meter_at(meter, hours.starts[lost.argmax()], settings)
            # The last hour may merely be under way.
            is_routine = not lost[~coming][:-1].any()
            notes.count("Hours left out for too few readings", int(lost.sum()), first, routine=is_routine)
        if has_inputs.any():
            unread[meter] = InputHours(hours.starts[has_inputs], rows_of(inputs, has_inputs))
    starts = hours.starts[~thin]
    index = np.broadcast_to(np.int32(0), len(starts))
    within = {meter: hours.intervals} if hours.intervals else {}
    inputs, units = not_empty(rows_of(inputs, ~thin)), {meter: hours.unit} if hours.unit else {}
    return ReadingTable([meter], index, starts, hours.load[~thin], inputs, unread, within, units)


def _without_the_unlikely(meter: str, samples: SampleColumns, settings: Settings, notes: Notes) -> SampleColumns:
    """Each file has lost its own strays. Here they are found among all of a meter's files."""
    if (strays := stray_rows(samples.begins)).any():
        notes.count(STRAYS, int(strays.sum()), meter_at(meter, samples.begins[strays.argmax()], settings))
        samples = samples.only(~strays)
    begins = samples.begins[np.isfinite(samples.values)]
    stretches = stretches_of(begins) if len(begins) else []
    for stretch in stretches:
        if stretch.rows < max(each.rows for each in stretches):
            where = meter_at(meter, begins[np.searchsorted(begins, stretch.first * SECONDS_PER_DAY)], settings)
            if stretch.rows <= MISTYPED_ROWS:
                raise InvalidInputError(
                    f"the reading of {where} is ten months or more from the rest; correct or remove its row"
                )
            if stretch.last - stretch.first < FEW_DAYS:
                notes.count("Meters with a few days ten months or more from the rest, which are kept", 1, where)
    if (huge := np.abs(samples.values) > LARGEST_LOAD / abs(settings.for_meter(meter).scale)).any():
        where = meter_at(meter, samples.begins[huge.argmax()], settings)
        raise InvalidInputError(f"the reading of {where} is too large; correct it, or add it to the sentinels setting")
    return samples


def _pieces(samples: SampleColumns, clock: Clock) -> Iterator[slice]:
    """A long series is cut where a sample starts an hour, so that no hour is split."""
    count = len(samples.begins)
    cuts = {0, count}
    if samples.quantity != "register":
        for row in range(PIECE_ROWS, count, PIECE_ROWS):
            start = clock.hour_start(int(samples.begins[row]))
            if samples.begins[cut := int(np.searchsorted(samples.begins, start))] == start:
                cuts.add(cut)
    return itertools.starmap(slice, itertools.pairwise(sorted(cuts)))


def _start_hours(begins: Floats, clock: Clock) -> bool:
    days = np.unique(begins.astype(np.int64) // SECONDS_PER_DAY).tolist()
    shifts = {clock.offset(day * SECONDS_PER_DAY) % SECONDS_PER_HOUR for day in (*days, days[-1] + 1)}
    if len(shifts) > 1:
        return all(clock.hour_start(begin) == begin for begin in begins.astype(int).tolist())
    return not ((begins + shifts.pop()) % SECONDS_PER_HOUR).any()
