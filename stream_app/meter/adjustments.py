"""Adjustments: what the operator knows of a meter's load, and the models cannot.

    load = scale × baseline + add

The *baseline* is the load as it would have been without them. It is all that the models see and forecast. An adjustment
is taken out of each load that is read, and put on each forecast as that is published. One that sets the load has a
scale of 0, so its hours say nothing of the baseline, and nothing is learned from them.

Where adjustments overlap, each applies on top of those declared before it. One that covers part of an hour counts for
that part.
"""

import datetime as dt
import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Literal, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats
from models.timeline import Adjusted
from stream_app.messages.adjustments import Adjustment
from stream_app.meter.clock import Clock, instant

MOST_ADJUSTMENTS = 1000
# Taking out a smaller scale would magnify a load's noise into a baseline, so such hours count as set.
LEAST_LEARNED_SCALE = 0.1
FOR_GOOD = 2**40


class Change(NamedTuple):
    """What an adjustment does, from and until an instant."""

    start: int
    end: int
    scale: float
    add: float


class Declared(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """An adjustment as its meter keeps it."""

    id: str
    start: int
    end: int
    kind: Literal["add", "scale", "set"]
    value: float
    note: str
    # The issue time of the first forecast that it was in.
    since: int

    @classmethod
    def of(cls, adjustment: Adjustment, clock: Clock, since: int) -> "Declared":
        def seconds(moment: dt.datetime) -> int:
            return int((moment if moment.tzinfo else moment.replace(tzinfo=clock.zone)).timestamp())

        kinds: tuple[Literal["add", "scale", "set"], ...] = ("add", "scale", "set")
        kind = next(kind for kind in kinds if getattr(adjustment, kind) is not None)
        start, end = seconds(adjustment.start), seconds(adjustment.end) if adjustment.end else FOR_GOOD
        return cls(adjustment.id, start, end, kind, float(getattr(adjustment, kind)), adjustment.note, since)

    @property
    def change(self) -> Change:
        scale, add = {"add": (1.0, self.value), "scale": (self.value, 0.0), "set": (0.0, self.value)}[self.kind]
        return Change(self.start, self.end, scale, add)

    def as_listed(self) -> Adjustment:
        end = None if self.end == FOR_GOOD else instant(self.end)
        add, scale, set = (self.value if self.kind == kind else None for kind in ("add", "scale", "set"))
        return Adjustment(id=self.id, start=instant(self.start), end=end, add=add, scale=scale, set=set, note=self.note)


def changes_between(declared: Sequence[Declared], start: int, end: int) -> tuple[Change, ...]:
    """Those that touch a period."""
    return tuple(each.change for each in declared if each.start < end and start < each.end)


class Factors(NamedTuple):
    """What changes come to over each of some periods."""

    scale: Floats
    add: Floats
    is_adjusted: NDArray[np.bool_]
    # Whether the load was set, in all or part of it.
    is_set: NDArray[np.bool_]


def factors_of(changes: Sequence[Change], bounds: Sequence[int]) -> Factors:
    """For the periods between each two of the rising `bounds`.

    >>> half_an_hour_off = Change(start=1800, end=3600, scale=0.0, add=10.0)
    >>> [each.tolist() for each in factors_of([half_an_hour_off], [0, 3600, 7200])]
    [[0.5, 1.0], [5.0, 0.0], [True, False], [True, False]]
    """
    # Cut the periods into pieces within which nothing changes.
    edges = np.union1d(bounds, np.clip([edge for each in changes for edge in each[:2]], bounds[0], bounds[-1]))
    scale, add, is_adjusted = np.ones(len(edges) - 1), np.zeros(len(edges) - 1), np.zeros(len(edges) - 1, np.bool_)
    for change in changes:
        pieces = slice(*np.searchsorted(edges[:-1], change[:2]))
        scale[pieces] *= change.scale
        add[pieces] = change.scale * add[pieces] + change.add
        is_adjusted[pieces] = True

    firsts = np.searchsorted(edges, bounds)
    shares = np.diff(edges) / np.diff(bounds).repeat(np.diff(firsts))
    scales, adds = (np.add.reduceat(shares * each, firsts[:-1]) for each in (scale, add))
    flags = (np.logical_or.reduceat(each, firsts[:-1]) for each in (is_adjusted, scale < LEAST_LEARNED_SCALE))
    return Factors(scales, adds, *flags)


def baseline_of(load: float, declared: Sequence[Declared], start: int, end: int) -> float:
    """A period's load with the adjustments taken out, or NaN if it was set."""
    if not (changes := changes_between(declared, start, end)):
        return load
    scale, add, _, is_set = (each.item() for each in factors_of(changes, [start, end]))
    return math.nan if is_set else float((load - add) / scale)


def with_adjustments(baseline: float, declared: Sequence[Declared], start: int, end: int) -> float:
    """The other way."""
    if not (changes := changes_between(declared, start, end)):
        return baseline
    factors = factors_of(changes, [start, end])
    return factors.scale.item() * baseline + factors.add.item()


@lru_cache(4096)
def on_the_timeline(declared: tuple[Declared, ...], clock: Clock) -> tuple[Adjusted, ...]:
    """As runs of hours of the wall clock. Hours that were set have a verdict, which keeps them from the models."""
    firsts = {clock.hour_start(edge) for each in declared for edge in (each.start, each.end) if edge != FOR_GOOD}
    starts = sorted(firsts | set(map(clock.hour_end, firsts)))
    bounds = sorted({*starts, *map(clock.hour_end, starts)})
    factors, runs = factors_of([each.change for each in declared], bounds), []
    hours = pairwise([*map(clock.wall_hour, starts), FOR_GOOD])
    for (first, stop), place in zip(hours, np.searchsorted(bounds, starts).tolist(), strict=True):
        if first < stop and factors.is_adjusted[place] and not factors.is_set[place]:
            runs.append(Adjusted(first, stop, factors.scale.item(place), factors.add.item(place)))
    return tuple(runs)
