"""How far a meter has got, and what it has still to learn again."""

import math
from typing import Literal

import msgspec

from stream_app.meter.clock import SECONDS_PER_DAY, Clock

# As far back as the track record has any issue.
UNPUBLISHED_SECONDS = 16 * SECONDS_PER_DAY

# Why a meter learns again.
Reason = Literal[
    "changed-history", "wrong-start", "failing", "command", "exclusion", "adjustment", "first-forecast", "settings"
]


class IntervalPosition(msgspec.Struct, omit_defaults=True, gc=False):
    """How far a meter with a `resolution` has got through its intervals."""

    resolution_minutes: int
    # The end of the last closed interval, and its load, NaN if that is missing or faulty.
    closed_until: int = 0
    load: float = math.nan
    # The issue time of the hourly forecast that the sub-hourly model goes by.
    followed_at: int = 0
    # Whether the meter is read often enough, and for how many hours running it has not been.
    has_intervals: bool = False
    slow_hours: int = 0
    # As in a `Position`.
    stale_published_until: int = 0


class Position(msgspec.Struct, omit_defaults=True):
    """A meter's last closed hour, what it expects of the next, and what it has published since."""

    # The end of the last hour that is accounted for, read or missing. None until a load has been read.
    closed_until: int | None = None
    # The load of that hour, NaN if it is missing or faulty.
    load: float = math.nan
    # The models' forecast for the hour after it, and half the width of its 90% interval.
    expected: float = math.nan
    spread: float = math.nan
    # Whether the last reading was received within a day, and the meter's delay, of its stamp.
    is_live: bool = False
    # While the meter is silent: the issue time of its last forecast by the clock.
    stale_published_until: int = 0
    # The kinds of alert that have been raised, and whose condition still holds.
    active_alerts: list[str] = []
    # How many hours of history a change of profile has cut off, until an alert has said so.
    hours_cut_off: int = 0
    intervals: IntervalPosition | None = None
    # The issue time of the last extended forecast, or 0 if one is to go with the next hourly one.
    extended_at: int = 0
    # The issue time of the first forecast that was published, or 0 if that is not known.
    first_issued_at: int = 0
    # The first and the last issue time of each recent run of hours that came as history, and so published nothing.
    unpublished: list[tuple[int, int]] = []

    def note_unpublished(self, previous: int, issued_at: int) -> None:
        """`previous` is the issue time before this one, or 0."""
        runs = [run for run in self.unpublished if run[1] > issued_at - UNPUBLISHED_SECONDS or run[1] == previous]
        first = runs.pop()[0] if runs and runs[-1][1] == previous else previous + 1
        self.unpublished = [*runs, (first, issued_at)]

    def was_published(self, issued_at: int) -> bool:
        return not any(first <= issued_at <= last for first, last in self.unpublished)


class Relearning(msgspec.Struct, omit_defaults=True):
    """What the models have not learned from, or must not. Hours are those of the wall clock."""

    # How many hours' worth of the history has changed since it was learned, as of `changed_at`. It fades.
    change: float = 0.0
    changed_at: int = 0
    # Set while the meter waits to learn again.
    reason: Reason | None = None
    # When it last did, and how many times it has with only a few hours between.
    done_at: int = 0
    streak: int = 0
    # The start of the first hour after a wrong start.
    trusted_from: int = 0
    # The periods that the user has excluded, from and until an instant, in order.
    exclusions: list[tuple[int, int]] = []

    def excludes(self, start: int, clock: Clock) -> bool:
        """Whether an excluded period touches the hour at `start`."""
        return any(first < clock.hour_end(start) and start < until for first, until in self.exclusions)

    def set_excluded(self, first: int, until: int, is_excluded: bool) -> None:
        """Exclude a period, or take back whatever was excluded of it."""
        before = [(start, min(end, first)) for start, end in self.exclusions if start < first]
        after = [(max(start, until), end) for start, end in self.exclusions if end > until]
        self.exclusions = [*before, *([(first, until)] if is_excluded else []), *after]
