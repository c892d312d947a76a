"""Make a group's total for one issue, from the forecasts that its members have by then."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from models.periods import HOURS_PER_DAY
from stream_app.config.groups import mixed_units
from stream_app.groups.bands import Bands
from stream_app.groups.contributions import Contribution, Kind
from stream_app.groups.inbox import Inbox
from stream_app.groups.messages import Total
from stream_app.groups.roster import Member, Roster
from stream_app.groups.summing import doubts_of, naive_of, sum_of
from stream_app.meter.clock import SECONDS_PER_HOUR, Clock, clock_of
from stream_app.meter.extended import ISSUE_HOURS
from stream_app.meter.intervals import REACH_HOURS


class Plan(NamedTuple):
    """One issue of a group: its members, and the intervals and the days that they all have."""

    kind: Kind
    issued_at: int
    clock: Clock
    members: dict[str, Member]
    minutes: int
    days: int


def plan_of(kind: Kind, issued_at: int, roster: Roster, clock: Clock) -> Plan | None:
    """None if the group has no such issue, since some member lacks the product."""
    members = dict(roster.present(issued_at, clock.span(issued_at).bounds[-1], clock))
    known = [each for each in members.values() if each.has_forecast]
    minutes, days = max((it.minutes for it in known), default=60), min((it.days for it in known), default=1)
    if kind == "next-interval":
        is_issued = minutes < 60 and clock.interval_start(issued_at, 60 * minutes) == issued_at
        members = dict(roster.present(issued_at, issued_at + REACH_HOURS * SECONDS_PER_HOUR, clock))
    elif kind == "extended":
        members = dict(roster.present(issued_at, clock.span(issued_at, days).bounds[-1], clock))
        days = min((it.days for it in members.values() if it.has_forecast), default=1)
        is_issued = days > 1
    else:
        is_issued = bool(known)
    return Plan(kind, issued_at, clock, members, minutes, days) if is_issued else None


def would_issue(plan: Plan, meter: str, inbox: Inbox) -> bool:
    """A meter issues its extended forecasts, but for the first, at hours of its own clock."""
    if plan.kind != "extended" or not inbox.latest_of(meter, plan.issued_at):
        return True
    return clock_of(plan.members[meter].timezone).wall_hour(plan.issued_at) % HOURS_PER_DAY in ISSUE_HOURS


class Summands(NamedTuple):
    """The forecasts that go into a total. `first` are the members in its first row, which dates may set apart."""

    forecasts: list[Contribution]
    first: set[str]
    late: set[str]
    missing: set[str]

    @classmethod
    def of(cls, plan: Plan, inbox: Inbox, roster: Roster) -> "Summands":
        found = (inbox.latest_of(meter, plan.issued_at) for meter in plan.members)
        # One from before a change of its meter's settings may lack the intervals.
        forecasts = [it for it in found if it and (it.minutes <= plan.minutes or plan.kind == "extended")]
        today = np.array([plan.clock.day_of(plan.issued_at)])
        first = {it.meter for it in forecasts if not roster.is_dated(it.meter) or roster.is_in(it.meter, today)}
        late = {
            it.meter
            for it in forecasts
            if it.status == "stale" or (it.issued_at < plan.issued_at and would_issue(plan, it.meter, inbox))
        }
        return cls(forecasts, first, late, plan.members.keys() - {it.meter for it in forecasts})

    def why_not_added(self, group: str, clock: Clock) -> str | None:
        if failure := mixed_units(group, {each.meter: each.unit for each in self.forecasts}):
            return failure
        for each in self.forecasts:
            if each.kind != "next-interval" and clock.hour_start(each.issued_at) != each.issued_at:
                cure = "give the group and its members time zones that differ by whole hours"
                return f"the hours of {each.meter!r} do not begin with those of group {group!r}; {cure}"
        return None


def total_of(group: str, plan: Plan, summands: Summands, roster: Roster, bands: Bands, *, is_new: bool) -> Total:
    """`is_new` is as for `Bands`."""
    (kind, issued_at, clock, _, minutes, _), forecasts = plan, summands.forecasts
    hours = intervals = naive = None
    days = []
    if kind != "next-interval":
        span = clock.span(issued_at, plan.days if kind == "extended" else 1)
        total = sum_of(forecasts, span.bounds, 60, roster, clock)
        hours, days = bands.curve(kind, 60, total, is_new=is_new), bands.days(kind, total, span, clock, is_new=is_new)
        if kind == "next-day":
            naive = naive_of(forecasts, span.bounds, roster, clock)
        if kind == "next-day" and is_new:
            bands.note_issue(total, span, clock)
    if kind != "extended" and minutes < 60:
        bounds: Sequence[int] = range(issued_at, issued_at + REACH_HOURS * SECONDS_PER_HOUR + 1, 60 * minutes)
        bounds = clock.interval_span(issued_at, minutes).bounds if kind == "next-day" else bounds
        intervals = bands.curve(kind, minutes, sum_of(forecasts, bounds, minutes, roster, clock), is_new=is_new)

    status, warnings = doubts_of(forecasts, summands.late, roster)
    return Total(
        group=group,
        kind=kind,
        issued_at=issued_at,
        status=status,
        warnings=[*warnings, "missing-member"] if summands.missing else warnings,
        unit=forecasts[0].unit,
        timezone=clock.zone.key,
        members=len(forecasts),
        late_members=len(summands.late),
        first_members=len(summands.first),
        first_late_members=len(summands.late & summands.first),
        columns=bands.columns,
        capacity=bands.capacity,
        hours=hours,
        days=days,
        intervals=intervals,
        minutes=minutes,
        naive=naive,
    )
