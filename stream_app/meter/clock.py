"""A meter's local hours. Instants are epoch seconds; an hour is named by the instant of its start."""

import datetime as dt
from collections.abc import Sequence
from functools import cache, cached_property, lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from models.periods import CALENDAR_DAYS, HORIZON, HOURS_PER_DAY

SECONDS_PER_HOUR = 3600
SECONDS_PER_DAY = HOURS_PER_DAY * SECONDS_PER_HOUR
# Over a year, so that meters whose histories are replayed one after the other share the answers.
REMEMBERED_HOURS = 10_000
EPOCH_DATE = dt.date(1970, 1, 1)


def instant(seconds: float) -> dt.datetime:
    return dt.datetime.fromtimestamp(seconds, dt.UTC)


def rfc3339(seconds: float) -> str:
    return instant(seconds).isoformat().replace("+00:00", "Z")


@lru_cache(1024)
def date_of(day: int) -> dt.date:
    return EPOCH_DATE + dt.timedelta(day)


class Span(NamedTuple):
    """The hours, or their intervals, from an issue time to the end of a later local day."""

    starts: list[int]
    # The same in RFC 3339, and for kernels as a row of bytes each.
    stamps: list[str]
    stamp_bytes: NDArray[np.uint8]
    # For each, how many steps it is past the first on the wall clock: its row in the models' forecast.
    steps: NDArray[np.int64]
    tomorrow: dt.date
    # Where tomorrow begins in the lists.
    midnight: int
    # `starts`, and then the end of the last.
    bounds: list[int]


class Clock:
    """Converts between instants and a time zone's hours. Get one from `clock_of`, so that meters share its caches.

    >>> clock = clock_of("Asia/Kolkata")
    >>> rfc3339(clock.hour_start(1_767_225_600))
    '2025-12-31T23:30:00Z'
    """

    def __init__(self, timezone: str) -> None:
        self.zone = ZoneInfo(timezone)
        remembered = lru_cache(REMEMBERED_HOURS)
        self.offset, self.wall_hour = remembered(self._offset), remembered(self._wall_hour)
        self.hour_start, self.hour_end = remembered(self._hour_start), remembered(self._hour_end)
        self.start_of, self.is_repeated = remembered(self._start_of), remembered(self._is_repeated)
        self.is_ordinary, self.gate_on = remembered(self._is_ordinary), remembered(self._gate_on)
        self.span, self.interval_span = lru_cache(256)(self._span), lru_cache(64)(self._interval_span)

    @cached_property
    def summer_time(self) -> NDArray[np.bool_]:
        """By day number, whether the clock at noon is ahead of the same year's winter time."""
        weekly = [self._offset(day * SECONDS_PER_DAY) for day in range(0, CALENDAR_DAYS + 14, 7)]
        offsets = np.repeat(weekly, 7)
        for week in np.flatnonzero(np.diff(weekly)).tolist():
            for day in range(7 * week - 1, 7 * week + 8):
                offsets[day] = self._offset((day * HOURS_PER_DAY + 12) * SECONDS_PER_HOUR - weekly[week])
        standard = np.minimum.reduceat(offsets, np.arange(0, len(offsets), 365)).repeat(365)
        return offsets[:CALENDAR_DAYS] > standard[:CALENDAR_DAYS]

    def _offset(self, moment: int) -> int:
        return int((dt.datetime.fromtimestamp(moment, self.zone).utcoffset() or dt.timedelta()).total_seconds())

    def _hour_start(self, moment: int) -> int:
        """The latest instant, up to `moment`, at which the wall clock showed a whole hour."""
        offset = self.offset(moment - moment % 900)
        start = moment - (moment + offset) % SECONDS_PER_HOUR
        # They differ where the clock has just moved by half an hour.
        return start - (start + self.offset(start)) % SECONDS_PER_HOUR

    def _hour_end(self, start: int) -> int:
        end = start + SECONDS_PER_HOUR
        return end + -(end + self.offset(end)) % SECONDS_PER_HOUR

    def interval_start(self, moment: int, seconds: int) -> int:
        """As `hour_start`, for intervals of so many seconds."""
        return moment - (moment - self.hour_start(moment)) % seconds

    def _wall_hour(self, start: int) -> int:
        """The hour's number on the models' timeline. The two hours of a repeated one share it."""
        return (start + self.offset(start)) // SECONDS_PER_HOUR

    def _is_ordinary(self, start: int) -> bool:
        """Whether the next hour follows this one on the wall clock too, and this one will not be shown again."""
        return self.wall_hour(self.hour_end(start)) == self.wall_hour(start) + 1 and not self.is_first_pass(start)

    def is_first_pass(self, start: int) -> bool:
        """Whether the clock will be set back, and show this hour a second time."""
        return self.start_of(self.wall_hour(start)) != start

    def _is_repeated(self, wall_hour: int) -> bool:
        """Whether the clock shows this hour twice."""
        wall = dt.datetime.fromtimestamp(wall_hour * SECONDS_PER_HOUR, dt.UTC)
        return wall.replace(tzinfo=self.zone, fold=0).timestamp() < self.start_of(wall_hour)

    def _start_of(self, wall_hour: int) -> int:
        """The inverse of `wall_hour`: the later of a repeated hour, and the one before a skipped hour."""
        wall = dt.datetime.fromtimestamp(wall_hour * SECONDS_PER_HOUR, dt.UTC)
        return int(wall.replace(tzinfo=self.zone, fold=1).timestamp())

    def _gate_on(self, day: int, hour: int) -> int:
        """The start of the first hour of a local day that is no earlier than this time of day."""
        wall_hour = day * HOURS_PER_DAY + hour
        start = self.hour_start(self.start_of(wall_hour))
        if self.wall_hour(start) < wall_hour:
            return self.hour_end(start)
        before = self.hour_start(start - 1)
        return before if self.wall_hour(before) == wall_hour else start

    def day_of(self, moment: int) -> int:
        """The number of the local day, from 1970."""
        return self.wall_hour(self.hour_start(moment)) // HOURS_PER_DAY

    def is_gate(self, issued_at: int, hour: int) -> bool:
        """Whether this is the day's issue at that time of day. Each day has one, whatever the clock does."""
        return issued_at == self.gate_on(self.day_of(issued_at), hour)

    def later_days(self, span: Span) -> list[slice]:
        """Where each day after today lies in a span of hours."""
        days = [self.wall_hour(start) // HOURS_PER_DAY for start in span.starts]
        firsts = [k for k in range(span.midnight, len(days)) if days[k] > days[k - 1]]
        return list(map(slice, firsts, [*firsts[1:], len(days)]))

    def _span(self, issued_at: int, days: int = 1) -> Span:
        """The hours to the end of the local day that is so many `days` after today."""
        first = self.wall_hour(issued_at)
        starts: list[int] = []
        hours: list[int] = []
        start, midnights, day = issued_at, list[int](), first // HOURS_PER_DAY
        while (hour := self.wall_hour(start)) // HOURS_PER_DAY <= day or len(midnights) < days:
            if hour // HOURS_PER_DAY > day:
                midnights, day = [*midnights, len(starts)], hour // HOURS_PER_DAY
            starts.append(start)
            hours.append(hour)
            start = self.hour_end(start)
        steps = np.minimum(np.maximum(np.array(hours) - first, 0), (days + 1) * HOURS_PER_DAY - 1)
        tomorrow = date_of(hours[midnights[0]] // HOURS_PER_DAY)
        return Span(starts, *stamps_of(starts), steps, tomorrow, midnights[0], [*starts, start])

    def _interval_span(self, issued_at: int, minutes: int) -> Span:
        """As `span`, by intervals. Its steps count rows of intervals, after which come the `HORIZON` rows of hours.

        Where a clock moves by half an hour, an hour lasts 90 minutes. All its intervals then have the hour's own row.
        """
        hours, parts = self.span(issued_at), 60 // minutes
        starts: list[int] = []
        steps: list[int] = []
        for start, step in zip(hours.starts, hours.steps.tolist(), strict=True):
            own = range(start, self.hour_end(start), 60 * minutes)
            starts += own
            steps += (
                range(step * parts, (step + 1) * parts) if len(own) == parts else [HORIZON * parts + step] * len(own)
            )
        midnight = starts.index(hours.starts[hours.midnight])
        return Span(starts, *stamps_of(starts), np.array(steps), hours.tomorrow, midnight, [*starts, hours.bounds[-1]])


def stamps_of(starts: Sequence[int]) -> tuple[list[str], NDArray[np.uint8]]:
    """Instants as a `Span` has them."""
    stamps = np.datetime_as_string(np.array(starts, "M8[s]"), timezone="UTC").tolist()
    return stamps, np.array(stamps, "S").view(np.uint8).reshape(len(stamps), -1)


@cache
def clock_of(timezone: str) -> Clock:
    return Clock(timezone)
