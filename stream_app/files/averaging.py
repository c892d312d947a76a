"""A meter's samples as hours."""

import itertools
from collections.abc import Iterator

import numpy as np

from models.arrays import Floats
from stream_app.config.settings import Settings
from stream_app.errors import InvalidInputError
from stream_app.files.notes import Notes
from stream_app.files.placement import meter_at
from stream_app.files.samples import SampleColumns, sampling_of
from stream_app.messages.readings import LARGEST_LOAD
from stream_app.meter.clock import SECONDS_PER_DAY, SECONDS_PER_HOUR, Clock, clock_of
from stream_app.meter.hourly import Sampling, hourly_loads

# So few readings, this far from all others, have a mistyped date.
STRAY_ROWS = 3
STRAY_SECONDS = 300 * SECONDS_PER_DAY
# Samples are averaged about this many at a time, which bounds the memory.
PIECE_ROWS = 500_000


def hours_of(meter: str, samples: SampleColumns, settings: Settings, notes: Notes) -> Floats:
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
        first = meter_at(meter, hours[0, thin.argmax()], settings)
        # The last hour may merely be under way.
        notes.count("Hours left out for too few readings", int(thin.sum()), first, routine=not thin[:-1].any())
    return hours[:3, ~thin]


def _refuse_the_unlikely(meter: str, samples: SampleColumns, settings: Settings) -> None:
    known = np.isfinite(samples.values)
    begins = samples.begins[known]
    edges = np.flatnonzero(np.diff(begins, prepend=-np.inf, append=np.inf) > STRAY_SECONDS)
    sizes = np.diff(edges)
    if len(sizes) > 1 and sizes.min() <= STRAY_ROWS and sizes.min() < sizes.max():
        stray = meter_at(meter, begins[edges[sizes.argmin()]], settings)
        raise InvalidInputError(
            f"the reading of {stray} is ten months or more from the rest; correct or remove its row"
        )
    if (huge := np.abs(samples.values) > LARGEST_LOAD / abs(settings.for_meter(meter).scale)).any():
        where = meter_at(meter, samples.begins[huge.argmax()], settings)
        raise InvalidInputError(f"the reading of {where} is too large; correct it, or add it to the sentinels setting")


def _averaged(begins: Floats, values: Floats, temperatures: Floats, sampling: Sampling, clock: Clock) -> Floats:
    hours: Floats = np.array(hourly_loads(begins, values, temperatures, sampling, clock), np.float64)
    # A register's last reading only closes the time before it.
    return hours[:, hours[0] < begins[-1]] if sampling.quantity == "register" else hours


def _pieces(samples: SampleColumns, clock: Clock) -> Iterator[slice]:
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
    days = np.unique(begins.astype(np.int64) // SECONDS_PER_DAY).tolist()
    shifts = {clock.offset(day * SECONDS_PER_DAY) % SECONDS_PER_HOUR for day in (*days, days[-1] + 1)}
    if len(shifts) > 1:
        return all(clock.hour_start(begin) == begin for begin in begins.astype(int).tolist())
    return not ((begins + shifts.pop()) % SECONDS_PER_HOUR).any()
