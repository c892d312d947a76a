"""Several series added into one meter, for `--sum`.

Phases and sites run side by side, so an hour needs them all. Tariffs take turns: while one has readings the other has
none, and together they cover the hour.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats
from stream_app.config.settings import Settings
from stream_app.files.averaging import Hours
from stream_app.files.inputs import Inputs, in_order
from stream_app.files.interval_loads import IntervalLoads
from stream_app.files.notes import Notes, listed
from stream_app.files.units import conversions
from stream_app.files.vocabulary import EXPORT, has_word

NAME = "total"
# Series take turns if they overlap in no more than this share of the hours of either.
MOST_OVERLAP = 0.02
# Series that together cover more of an hour than this overlap in it.
WHOLE_HOUR = 1.001


class _Turns(NamedTuple):
    """A set of series that take turns."""

    # In each hour.
    energy: Floats
    covered: Floats
    # With a resolution: each series' intervals, and its factor to the total's unit.
    intervals: list[tuple[IntervalLoads, float]]


def id_of_total(meters: Collection[str], settings: Settings) -> str:
    given = settings.files.meter if "{" not in (settings.files.meter or "") else None
    return given or (next(iter(meters)) if len(meters) == 1 else NAME)


def summed(id: str, parts: Mapping[tuple[str, str], Hours], notes: Notes) -> Hours:
    """`parts` are by their meter and their label."""
    names = [" ".join(key).strip() for key in parts]
    notes.add(f"{id!r} is the sum of {listed(names)}", routine=True)
    _warn_of_export(dict(zip(names, parts.values(), strict=True)), notes)

    starts = np.unique(np.concatenate([hours.starts for hours in parts.values()]))
    unit, factors = conversions([hours.unit for hours in parts.values()])
    if unit and max(factors) > 1:
        notes.add(f"The series of {id!r} are in several units, and are all turned into {unit.name}")
    turns: list[_Turns] = []
    for hours, factor in zip(parts.values(), factors, strict=True):
        places = np.searchsorted(starts, hours.starts)
        has_load = np.isfinite(hours.load)
        own = places[has_load], hours.covered[has_load]
        if (turn := next((each for each in turns if _take_turns(each.covered, *own)), None)) is None:
            turns.append(turn := _Turns(np.zeros(len(starts)), np.zeros(len(starts)), []))
        turn.energy[own[0]] += factor * hours.load[has_load] * own[1]
        turn.covered[own[0]] += own[1]
        if hours.intervals:
            turn.intervals.append((hours.intervals, factor))

    load, least_covered = np.zeros(len(starts)), np.ones(len(starts))
    for energy, covered, _ in turns:
        load += energy / np.where(covered > 0, np.minimum(covered, 1), np.nan)
        least_covered = np.minimum(least_covered, covered)
    inputs = _mean_inputs(list(parts.values()), starts)
    return Hours(starts, load, least_covered, inputs, unit, _summed_intervals(turns, starts))


def _summed_intervals(turns: list[_Turns], starts: Floats) -> IntervalLoads | None:
    """Like an hour, an interval needs a load from every set. Series that change over within it count alike."""
    if not turns[0].intervals:
        return None
    total = np.zeros((len(starts), turns[0].intervals[0][0].loads.shape[1]))
    for turn in turns:
        loads = np.array([factor * own.at(starts) for own, factor in turn.intervals])
        counts = np.isfinite(loads).sum(axis=0)
        counts = np.where(turn.covered[:, None] > WHOLE_HOUR, np.minimum(counts, 1), counts)
        total += np.nansum(loads, axis=0) / np.where(counts > 0, counts, np.nan)
    read_until = min(max(own.read_until for own, _ in turn.intervals) for turn in turns)
    return IntervalLoads.of(starts, total, read_until, max(own.rate for turn in turns for own, _ in turn.intervals))


def _mean_inputs(parts: list[Hours], starts: Floats) -> Inputs:
    """In each hour, the mean over the series that have a value."""
    means = {}
    for name in in_order(name for hours in parts for name in hours.inputs):
        total, count = np.zeros(len(starts)), np.zeros(len(starts))
        for hours in parts:
            if name in hours.inputs:
                places = np.searchsorted(starts, hours.starts)
                total[places] += np.nan_to_num(hours.inputs[name])
                count[places] += np.isfinite(hours.inputs[name])
        means[name] = total / np.where(count > 0, count, np.nan)
    return means


def _warn_of_export(parts: Mapping[str, Hours], notes: Notes) -> None:
    exports = [name for name, hours in parts.items() if has_word(name, EXPORT) and (hours.load > 0).any()]
    if 0 < len(exports) < len(parts):
        notes.add(f"{exports[0]!r} looks like export, but is added as a load; leave it out with --where or --column")


def _take_turns(covered: Floats, places: NDArray[np.intp], shares: Floats) -> bool:
    """Whether a series, which covers `shares` of the hours at `places`, fits into the time that others leave free."""
    overlapping = np.count_nonzero(covered[places] + shares > WHOLE_HOUR)
    return bool(overlapping <= MOST_OVERLAP * min(len(places), int(np.count_nonzero(covered))))
