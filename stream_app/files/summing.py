"""Several series added into one meter, for `--sum`.

Phases and sites run side by side, so an hour needs them all. Tariffs take turns: while one has readings the other has
none, and together they cover the hour.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats
from stream_app.config.settings import Settings
from stream_app.files.averaging import Hours
from stream_app.files.inputs import Inputs, in_order
from stream_app.files.notes import Notes, listed
from stream_app.files.units import conversions
from stream_app.files.vocabulary import EXPORT, has_word

NAME = "total"
# Series take turns if they overlap in no more than this share of the hours of either.
MOST_OVERLAP = 0.02


def summed(parts: Mapping[tuple[str, str], Hours], settings: Settings, notes: Notes) -> tuple[str, Hours]:
    """`parts` are by their meter and their label. Returns the total's id and its hours."""
    names = [" ".join(key).strip() for key in parts]
    meters = {meter for meter, _ in parts}
    given = settings.files.meter if "{" not in (settings.files.meter or "") else None
    id = given or (meters.pop() if len(meters) == 1 else NAME)
    notes.add(f"{id!r} is the sum of {listed(names)}", routine=True)
    _warn_of_export(dict(zip(names, parts.values(), strict=True)), notes)

    starts = np.unique(np.concatenate([hours.starts for hours in parts.values()]))
    unit, factors = conversions([hours.unit for hours in parts.values()])
    if unit and max(factors) > 1:
        notes.add(f"The series of {id!r} are in several units, and are all turned into {unit.name}")
    # For each set of series that take turns: the energy in each hour, and the share of it that they cover.
    turns: list[tuple[Floats, Floats]] = []
    for hours, factor in zip(parts.values(), factors, strict=True):
        places = np.searchsorted(starts, hours.starts)
        has_load = np.isfinite(hours.load)
        own = places[has_load], hours.covered[has_load]
        if (turn := next((each for each in turns if _take_turns(each[1], *own)), None)) is None:
            turns.append(turn := (np.zeros(len(starts)), np.zeros(len(starts))))
        turn[0][own[0]] += factor * hours.load[has_load] * own[1]
        turn[1][own[0]] += own[1]

    load, least_covered = np.zeros(len(starts)), np.ones(len(starts))
    for energy, covered in turns:
        load += energy / np.where(covered > 0, np.minimum(covered, 1), np.nan)
        least_covered = np.minimum(least_covered, covered)
    return id, Hours(starts, load, least_covered, _mean_inputs(list(parts.values()), starts), unit)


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
    overlapping = np.count_nonzero(covered[places] + shares > 1.001)
    return bool(overlapping <= MOST_OVERLAP * min(len(places), int(np.count_nonzero(covered))))
