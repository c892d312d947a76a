"""The one way from users' files to readings: each meter's hourly mean power."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from stream_app.config.settings import Settings
from stream_app.errors import InvalidInputError
from stream_app.files.intervals import commonest
from stream_app.files.notes import Notes
from stream_app.files.samples import Samples, samples_of, sampling_of
from stream_app.files.series import read_series
from stream_app.files.source import name_of
from stream_app.files.spellings import DAY_SECONDS
from stream_app.files.table import Floats, ReadingTable
from stream_app.messages.readings import LARGEST_LOAD
from stream_app.meter.clock import HOUR, Clock, clock_of, instant
from stream_app.meter.hourly import Sampling, hourly_loads

# So few readings, this far from all others, have a mistyped date.
STRAY_ROWS = 3
STRAY_SECONDS = 300 * DAY_SECONDS
# More clashes than this, in over a third of the rows, are two series and not corrections.
CORRECTIONS = 10
# Samples are averaged about this many at a time, which bounds the memory.
PIECE_ROWS = 500_000


def read_readings(paths: Sequence[Path], settings: Settings) -> ReadingTable:
    """Read the files as one table, and say on stderr what was inferred or left out."""
    notes = Notes()
    found: dict[str, list[Samples]] = defaultdict(list)
    for path in paths:
        _add_file(found, path, settings, notes)
    hours = {
        meter: _hours(meter, _merged(meter, found.pop(meter), settings, notes), settings, notes) for meter in [*found]
    }
    notes.tell()
    meters = sorted((meter for meter in hours if hours[meter].size), key=lambda meter: hours[meter][0, 0])
    if not meters:
        raise InvalidInputError(f"there are no usable readings in {', '.join(map(name_of, paths))}")
    return _in_time_order(meters, [hours.pop(meter) for meter in meters])


def _in_time_order(meters: list[str], hours: list[Floats]) -> ReadingTable:
    """A column at a time, and with no room for temperatures unless there are some, since the file may be large."""
    order = np.argsort(np.concatenate([own[0] for own in hours]), kind="stable")
    index = np.repeat(np.arange(len(meters), dtype=np.int32), [own.shape[1] for own in hours])[order]
    seconds, load = (np.concatenate([own[row] for own in hours])[order] for row in (0, 1))
    if all(np.isnan(own[2]).all() for own in hours):
        return ReadingTable(meters, index, seconds, load, np.broadcast_to(np.nan, len(order)))
    return ReadingTable(meters, index, seconds, load, np.concatenate([own[2] for own in hours])[order])


def _add_file(found: dict[str, list[Samples]], path: Path, settings: Settings, notes: Notes) -> None:
    """A meter with a single row has the interval of the others."""
    single, usual = [], HOUR
    for series in read_series(path, settings, notes):
        parts = found[series.meter]
        if len(series.values) == 1:
            single.append(series)
        else:
            parts.append(samples_of(series, settings, notes))
            usual = commonest(parts[-1].intervals) or usual
    for series in single:
        found[series.meter].append(samples_of(series, settings, notes, usual))


def _at(meter: str, seconds: float, settings: Settings) -> str:
    return (
        f"{meter!r} at {instant(seconds).astimezone(clock_of(settings.for_meter(meter).timezone).zone):%Y-%m-%d %H:%M}"
    )


def _merged(meter: str, parts: list[Samples], settings: Settings, notes: Notes) -> Samples:
    """In time order, with one sample for each instant: the last that has a value."""
    first = parts[0]
    if any(part.quantity != first.quantity and (part.intervals != HOUR).any() for part in parts):
        if any(part.quantity == first.quantity and (part.intervals != HOUR).any() for part in parts):
            raise InvalidInputError(f"the files differ on whether {meter!r} is power or energy; give --quantity")
        first = first._replace(quantity="energy")
    begins, values, temperatures, intervals = (
        columns[0] if len(parts) == 1 else np.concatenate(columns) for columns in list(zip(*parts, strict=True))[:4]
    )
    if not (np.diff(begins) > 0).all():
        order = np.lexsort((np.isfinite(values), begins))
        is_last = np.diff(begins[order], append=np.inf) > 0
        replaced = np.flatnonzero(~is_last & np.isfinite(values[order]))
        _report_repeats(meter, parts, begins, values, order[replaced], order[replaced + 1], settings, notes)
        begins, values, temperatures, intervals = (
            column[order[is_last]] for column in (begins, values, temperatures, intervals)
        )
    return first._replace(begins=begins, values=values, temperatures=temperatures, intervals=intervals)


def _report_repeats(
    meter: str,
    parts: list[Samples],
    begins: Floats,
    values: Floats,
    earlier: NDArray[np.intp],
    later: NDArray[np.intp],
    settings: Settings,
    notes: Notes,
) -> None:
    differs = values[earlier] != values[later]
    sizes = np.array([len(part.begins) for part in parts])
    one, other = (np.searchsorted(np.cumsum(sizes), rows[differs], "right") for rows in (earlier, later))
    for at, part in enumerate(parts):
        if np.count_nonzero((one == at) & (other == at)) > max(CORRECTIONS, sizes[at] / 3):
            example = _at(meter, begins[earlier[differs][0]], settings)
            raise InvalidInputError(
                f"{part.source} has several values for each time, as for {example};"
                " name the column that tells them apart with --meter-column"
            )
        if not part.names_meter and np.count_nonzero((one != at) & (other == at)) > max(CORRECTIONS, sizes[at] / 3):
            raise InvalidInputError(
                f"{part.source} has other values for the times of an earlier file; give --meter '{{file}}' if each file"
                " is a meter, or --meter ID if it corrects the other"
            )
    for what, rows in (
        ("Exact duplicates, read once", earlier[~differs]),
        ("Readings replaced by a later row with the same time and another value", earlier[differs]),
    ):
        if len(rows):
            notes.count(what, len(rows), _at(meter, begins[rows[0]], settings))


def _refuse_the_unlikely(meter: str, samples: Samples, settings: Settings) -> None:
    known = np.isfinite(samples.values)
    begins = samples.begins[known]
    edges = np.flatnonzero(np.diff(begins, prepend=-np.inf, append=np.inf) > STRAY_SECONDS)
    sizes = np.diff(edges)
    if len(sizes) > 1 and sizes.min() <= STRAY_ROWS and sizes.min() < sizes.max():
        stray = _at(meter, begins[edges[sizes.argmin()]], settings)
        raise InvalidInputError(
            f"the reading of {stray} is ten months or more from the rest; correct or remove its row"
        )
    if (huge := np.abs(samples.values) > LARGEST_LOAD / abs(settings.for_meter(meter).scale)).any():
        where = _at(meter, samples.begins[huge.argmax()], settings)
        raise InvalidInputError(f"the reading of {where} is too large; correct it, or add it to the sentinels setting")


def _hours(meter: str, samples: Samples, settings: Settings, notes: Notes) -> Floats:
    """Three rows: the hours' starts, loads and temperatures."""
    if not np.isfinite(samples.values).any():
        notes.count("Meters left out for having no values", 1, repr(meter))
        return np.empty((3, 0))
    _refuse_the_unlikely(meter, samples, settings)
    timezone = settings.for_meter(meter).timezone
    clock, pieces = clock_of(timezone), []
    for rows in _pieces(samples, clock):
        begins, values, temperatures = samples.begins[rows], samples.values[rows], samples.temperatures[rows]
        sampling = sampling_of(settings, meter, int(samples.intervals[rows].max()), samples.quantity)
        if sampling.is_hourly:
            if _start_hours(begins, clock):
                pieces.append(np.array([begins, values * sampling.scale, temperatures, np.ones(len(begins))]))
                continue
            notes.count(
                f"Meters whose hours are not those of {timezone}, and are averaged across (--timezone)", 1, repr(meter)
            )
        pieces.append(_averaged(begins, values, temperatures, sampling, clock))
    hours = np.concatenate(pieces, axis=1)
    if len(pieces) > 1:
        # Of an hour that two pieces reach, the better covered counts, and the later if they are alike.
        hours = hours[:, np.lexsort((hours[3].round(6), hours[0]))]
        hours = hours[:, np.diff(hours[0], append=np.inf) > 0]
    if (thin := np.isnan(hours[1])).any():
        notes.count(
            "Hours left out for too few readings", int(thin.sum()), _at(meter, hours[0, thin.argmax()], settings)
        )
    return hours[:3, ~thin]


def _averaged(begins: Floats, values: Floats, temperatures: Floats, sampling: Sampling, clock: Clock) -> Floats:
    hours: Floats = np.array(hourly_loads(begins, values, temperatures, sampling, clock), np.float64)
    # A register's last reading only closes the time before it.
    return hours[:, hours[0] < begins[-1]] if sampling.quantity == "register" else hours


def _pieces(samples: Samples, clock: Clock) -> Iterator[slice]:
    """Stretches of one interval. A long one is cut where a sample starts an hour, so that no hour is split."""
    count = len(samples.begins)
    cuts = {0, count}
    if samples.quantity != "register":
        cuts.update((np.flatnonzero(np.diff(samples.intervals)) + 1).tolist())
        for row in range(PIECE_ROWS, count, PIECE_ROWS):
            start = clock.hour_start(int(samples.begins[row]))
            if samples.begins[cut := int(np.searchsorted(samples.begins, start))] == start:
                cuts.add(cut)
    return itertools.starmap(slice, itertools.pairwise(sorted(cuts)))


def _start_hours(begins: Floats, clock: Clock) -> bool:
    days = np.unique(begins.astype(np.int64) // DAY_SECONDS).tolist()
    shifts = {clock.offset(day * DAY_SECONDS) % HOUR for day in (*days, days[-1] + 1)}
    if len(shifts) > 1:
        return all(clock.hour_start(begin) == begin for begin in begins.astype(int).tolist())
    return not ((begins + shifts.pop()) % HOUR).any()
