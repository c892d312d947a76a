"""The members' recent loads, and the total of each hour and interval.

Each member's load is kept, and not just the sum, so that one which comes twice or is corrected counts once.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from models.arrays import Floats, Singles
from stream_app.groups.roster import Roster
from stream_app.meter.clock import SECONDS_PER_DAY, Clock

# For how many days a correction still changes an hour's total, and an interval's.
HOUR_DAYS, INTERVAL_DAYS = 62, 9
# In a large group some meter is always missing. Up to this share of the size, their loads of a day before stand in.
MOST_MISSING = 0.05


class MemberLoads:
    """A page holds one UTC day at one length of step: a row for each step, and a column for each member's place."""

    def __init__(self) -> None:
        self.pages: dict[tuple[int, int], Singles] = {}
        # The pages that are to be stored anew, or deleted.
        self.changed: set[tuple[int, int]] = set()
        # The minutes and the start of each load that has yet to be added up.
        self.unsummed: set[tuple[int, int]] = set()

    def add(self, place: int, loads: Iterable[tuple[int, int, float]]) -> None:
        for minutes, start, load in loads:
            day, second = divmod(start, SECONDS_PER_DAY)
            self._page(minutes, day, place + 1)[second // (60 * minutes), place] = load
            self.changed.add((minutes, day))
            self.unsummed.add((minutes, start))

    def forget(self, place: int) -> None:
        for key, page in self.pages.items():
            if place < page.shape[1]:
                page[:, place] = np.nan
                self.changed.add(key)

    def trim(self, issued_at: int) -> None:
        """Let go of what is too old by this issue time."""

        def is_old(minutes: int, day: int) -> bool:
            return day < issued_at // SECONDS_PER_DAY - (HOUR_DAYS if minutes == 60 else INTERVAL_DAYS)

        if old := [key for key in self.pages if is_old(*key)]:
            self.pages = {key: page for key, page in self.pages.items() if key not in old}
            self.unsummed = {(it, start) for it, start in self.unsummed if not is_old(it, start // SECONDS_PER_DAY)}
            self.changed.update(old)

    def totals(self, starts: Sequence[int], minutes: int, roster: Roster, clock: Clock) -> list[tuple[float, int]]:
        """For each start: the total, NaN if too much of it is missing, and the number of members in it."""
        levels, totals = np.zeros(roster.places), []
        for member in roster.members.values():
            levels[member.place] = member.level
        for start, is_counted in zip(starts, roster.counted(starts, clock), strict=True):
            loads, sizes = self._at(start, minutes, roster.places)[is_counted], np.abs(levels[is_counted])
            is_missing = np.isnan(loads)
            if is_missing.any() and not is_missing.all() and sizes[is_missing].sum() <= MOST_MISSING * sizes.sum():
                before = self._at(start - SECONDS_PER_DAY, minutes, roster.places)
                loads[is_missing] = np.where(np.isnan(before), levels, before)[is_counted][is_missing]
            totals.append((float(loads.sum()) if len(loads) else np.nan, len(loads)))
        return totals

    def _at(self, start: int, minutes: int, places: int) -> Floats:
        """Each member's load. One with shorter intervals has their mean."""
        loads = np.full(places, np.nan)
        for own in [60] if minutes == 60 else [each for each in (30, 15, 5) if each <= minutes]:
            parts = np.full((minutes // own, places), np.nan)
            for part, begin in zip(parts, range(start, start + 60 * minutes, 60 * own), strict=True):
                if (page := self.pages.get((own, begin // SECONDS_PER_DAY))) is not None:
                    row = page[begin % SECONDS_PER_DAY // (60 * own), :places]
                    part[: len(row)] = row
            loads = np.where(np.isnan(loads), parts.sum(axis=0) / len(parts), loads)
        return loads

    def _page(self, minutes: int, day: int, places: int) -> Singles:
        page = self.pages.get((minutes, day))
        if page is None or page.shape[1] < places:
            # With room to spare, or else a new group would copy the page once for each member.
            wider = np.full((SECONDS_PER_DAY // (60 * minutes), places + places // 8), np.nan, np.float32)
            if page is not None:
                wider[:, : page.shape[1]] = page
            page = self.pages[minutes, day] = wider
        return page
