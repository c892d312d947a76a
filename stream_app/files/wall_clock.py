"""Wall-clock stamps as instants, through the skipped and the repeated hour."""

import datetime as dt
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats, Singles
from stream_app.files.spellings import MARKED
from stream_app.meter.clock import SECONDS_PER_DAY, SECONDS_PER_HOUR, instant


class Placed(NamedTuple):
    """An instant is NaN where the clock skipped the stamp. `guessed` are rows of a repeated hour, in no order."""

    instants: Floats
    guessed: list[int]


def wall_text(wall: float) -> str:
    return f"{instant(wall):%Y-%m-%d %H:%M}"


def _offset(zone: ZoneInfo, wall: float, fold: int = 0) -> float:
    return (instant(wall).replace(tzinfo=zone, fold=fold).utcoffset() or dt.timedelta()).total_seconds()


@lru_cache(65_536)
def _day_offsets(zone: ZoneInfo, day: int) -> tuple[float, float]:
    """The offsets just before and just after a day."""
    return _offset(zone, day * SECONDS_PER_DAY - 1), _offset(
        zone, (day + 1) * SECONDS_PER_DAY + SECONDS_PER_HOUR, fold=1
    )


def _around(zone: ZoneInfo, wall: Floats) -> tuple[Singles, Singles]:
    days = (wall // SECONDS_PER_DAY).astype(np.int32)
    distinct = np.unique(days)
    before, after = np.array([_day_offsets(zone, day) for day in distinct.tolist()], np.float32).T
    rows = np.searchsorted(distinct, days)
    return before[rows], after[rows]


def place(wall: Floats, offsets: Singles, values: Floats, zone: ZoneInfo) -> Placed:
    """`offsets` are those that the file gives. The rows are one meter's, in the file's order."""
    is_local = ~np.isfinite(offsets)
    if not is_local.any():
        return Placed(wall - offsets, [])
    first, second = _around(zone, wall)
    for row in np.flatnonzero(first != second).tolist():
        first[row], second[row] = _offset(zone, wall[row]), _offset(zone, wall[row], fold=1)
    instants = wall - np.where(is_local, first, offsets)
    instants[is_local & (first < second)] = np.nan
    is_repeated, is_marked = is_local & (first > second), offsets == MARKED
    repeated = np.flatnonzero(is_repeated)
    guessed: list[int] = []
    nights = np.rint(wall[repeated] / SECONDS_PER_DAY)
    for night in np.unique(nights):
        rows = repeated[nights == night]
        if is_marked[rows].any():
            # A mark that is found all summer means summer time. Otherwise it means the extra hour.
            later = rows[is_marked[rows] != (is_marked & ~is_repeated).any()]
        else:
            later, is_sure = _second_pass(rows, wall, values)
            guessed += [] if is_sure else rows.tolist()
        instants[later] = wall[later] - second[later]
    return Placed(instants, guessed)


def _second_pass(rows: NDArray[np.intp], wall: Floats, values: Floats) -> tuple[NDArray[np.intp], bool]:
    """Which rows of one repeated hour belong to its second pass, and whether the file's order shows it."""
    near = np.flatnonzero(np.abs(wall - wall[rows[0]]) <= 4 * SECONDS_PER_HOUR)
    steps = np.sign(np.diff(wall[near]))
    is_ordered = min((steps > 0).sum(), (steps < 0).sum()) <= (len(set(wall[rows].tolist())) > 1)
    if is_ordered and steps.sum() < 0:
        rows = rows[::-1]
    turns = np.flatnonzero(np.diff(wall[rows]) < 0)
    if is_ordered and len(turns) == 1:
        return rows[turns[0] + 1 :], True
    by_stamp: dict[float, list[int]] = {}
    for row in rows.tolist():
        by_stamp.setdefault(wall[row], []).append(row)
    later = []
    for first, *others in by_stamp.values():
        # A mere copy of the first row is not the second pass, unless there is no other.
        later += [row for row in others if values[row] != values[first]] or others
    return np.array(later, np.intp), bool(is_ordered) and bool(later)


def counted_offsets(
    midnights: Floats, starts: Floats, values: Floats, slot: int, counted: bool, zone: ZoneInfo
) -> Singles:
    """Midnight's offset on days whose parts are counted on through a clock change, and NaN where they follow the clock.

    `starts` are seconds from midnight by the part's number. A count reaches 23 or 25 hours; the clock always 24.
    """
    before, after = _around(zone, midnights)
    offsets = np.full(len(midnights), np.nan, np.float32)
    for midnight in np.unique(midnights[before != after]).tolist():
        rows = midnights == midnight
        opening = _offset(zone, midnight)
        length = SECONDS_PER_DAY + opening - _offset(zone, midnight + SECONDS_PER_DAY)
        filled = starts[rows & np.isfinite(values)]
        end = filled.max(initial=0) + slot
        if end == length or (end != SECONDS_PER_DAY and counted):
            offsets[rows] = opening
    return offsets
