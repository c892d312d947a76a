"""Who a group's members are, and at which times each of them counts."""

import math
from collections.abc import Iterator, Sequence

import msgspec
import numpy as np
from numpy.typing import NDArray

from stream_app.config.groups import ALWAYS, GroupSettings, Period
from stream_app.groups.contributions import Contribution
from stream_app.meter.clock import EPOCH_DATE, Clock


class Member(msgspec.Struct, array_like=True, gc=False):
    """A meter that the group's settings match. All but its place is as of its newest hourly forecast."""

    # Its column in the table of loads.
    place: int
    # The issue times of its first forecast, of its newest, and of the newest that was not stale.
    since: float = math.inf
    newest_at: int = 0
    fresh_at: int = 0
    patience_seconds: int = 0
    unit: str | None = None
    timezone: str = "UTC"
    minutes: int = 60
    days: int = 1
    # Its mean load over that forecast.
    level: float = 0.0
    # When it was removed.
    gone_at: float = math.inf

    @property
    def has_forecast(self) -> bool:
        return self.since != math.inf

    @property
    def counts_until(self) -> float:
        """A silent member is carried forward for as long as it would be forecast itself."""
        return min(self.fresh_at + self.patience_seconds + 1, self.gone_at)


class Roster:
    """The members by their ids. One that has gone keeps its place, since it still counts in past hours."""

    def __init__(self, settings: GroupSettings, members: dict[str, Member]) -> None:
        self._settings = settings
        self.members = {meter: each for meter, each in members.items() if settings.periods_of(meter)}
        self.places = max((each.place + 1 for each in members.values()), default=0)
        self._dated = {meter: periods for meter in self.members if (periods := settings.periods_of(meter)) != ALWAYS}
        self.is_changed = False
        for meter in settings.named:
            self.add(meter)

    def add(self, meter: str) -> Member | None:
        """None if the meter is no member, as it may no longer be after a change of the settings."""
        if meter not in self.members and (periods := self._settings.periods_of(meter)):
            self.members[meter], self.places, self.is_changed = Member(self.places), self.places + 1, True
            if periods != ALWAYS:
                self._dated[meter] = periods
        return self.members.get(meter)

    def note(self, member: Member, forecast: Contribution) -> None:
        """Take in an hourly forecast."""
        self.is_changed = True
        if member.gone_at != math.inf:
            member.since, member.newest_at, member.fresh_at, member.gone_at = math.inf, 0, 0, math.inf
        member.since = min(member.since, forecast.issued_at)
        if forecast.status != "stale" or not member.fresh_at:
            member.fresh_at = max(member.fresh_at, forecast.issued_at)
        if forecast.issued_at >= member.newest_at:
            member.newest_at, member.patience_seconds = forecast.issued_at, forecast.patience_seconds
            member.unit, member.timezone = forecast.unit, forecast.timezone
            member.minutes, member.days = forecast.minutes, forecast.days
            member.level = float(np.add.reduce(hours := forecast.hours()[:, 0])) / len(hours)

    def remove(self, meter: str, at: int) -> None:
        if (member := self.members.get(meter)) and member.gone_at == math.inf:
            member.gone_at, self.is_changed = at, True

    def erase(self, meter: str) -> None:
        del self.members[meter]
        self._dated.pop(meter, None)

    def common_zone(self) -> str | None:
        zones = {each.timezone for each in self.members.values() if each.has_forecast and each.gone_at == math.inf}
        return zones.pop() if len(zones) == 1 else None

    def present(self, moment: int, until: int, clock: Clock) -> Iterator[tuple[str, Member]]:
        """Those that belong in a forecast for this time, whether or not they have one of their own."""
        days = [clock.day_of(moment), clock.day_of(until - 1)]
        for meter, member in self.members.items():
            if member.gone_at != math.inf or (member.has_forecast and not member.since <= moment < member.counts_until):
                continue
            if meter not in self._dated or any(a <= days[1] and days[0] <= b for a, b in _days(self._dated[meter])):
                yield meter, member

    def is_dated(self, meter: str) -> bool:
        return meter in self._dated

    def is_in(self, meter: str, days: NDArray[np.int64]) -> NDArray[np.bool_]:
        """For a member with dates, on each of these local days."""
        is_in: NDArray[np.bool_] = np.any([(a <= days) & (days <= b) for a, b in _days(self._dated[meter])], axis=0)
        return is_in

    def counted(self, starts: Sequence[int], clock: Clock) -> NDArray[np.bool_]:
        """By start and place, whose load belongs to the total."""
        since, until = np.full((2, self.places), np.inf)
        for member in self.members.values():
            since[member.place], until[member.place] = member.since, member.counts_until
        column = np.array(starts)[:, None]
        is_counted: NDArray[np.bool_] = (since <= column) & (column < until)
        days = np.array([clock.day_of(start) for start in starts])
        for meter in self._dated:
            is_counted[:, self.members[meter].place] &= self.is_in(meter, days)
        return is_counted


def _days(periods: Sequence[Period]) -> list[tuple[int, int]]:
    return [((first - EPOCH_DATE).days, (last - EPOCH_DATE).days) for first, last in periods]
