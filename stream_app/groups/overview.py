"""What the routes show of a group besides its messages: its row in the fleet, its members and its recent hours."""

import datetime as dt
import math
from typing import Literal, NamedTuple

import msgspec

from models.periods import HOURS_PER_DAY
from stream_app.config.meter import MeterSettings
from stream_app.groups.group import Group
from stream_app.groups.totals import plan_of
from stream_app.messages.fleet import MeterRow
from stream_app.messages.outgoing import NextDay
from stream_app.meter.calendar import calendar_of
from stream_app.meter.clock import SECONDS_PER_HOUR, date_of, instant
from stream_app.meter.inspection import PastHour, as_single

SHOWN_SECONDS = 14 * HOURS_PER_DAY * SECONDS_PER_HOUR
State = Literal["in", "late", "missing", "out"]


class MemberRow(msgspec.Struct, gc=False):
    """A member as of its group's latest total. One that is `out` does not count at present."""

    meter: str
    state: State
    # The issue time of its own newest forecast.
    issued_at: dt.datetime | None


class Overview(msgspec.Struct):
    members: list[MemberRow] = []
    hours: list[PastHour] = []
    # Why no total is issued at present.
    failure: str | None = None
    # The intervals and the days that all its members have.
    minutes: int = 60
    days: int = 1


class OpenGroup(NamedTuple):
    """A group to look at. Its settings are its own, but for what follows from its members'."""

    row: MeterRow
    settings: MeterSettings
    overview: Overview


def row_of(group: Group, latest: NextDay) -> MeterRow:
    clock, issued_at = group.clock, int(latest.issued_at.timestamp())
    before = group.bands.hours.get(clock.hour_start(issued_at - 1))
    return MeterRow(
        meter=group.name,
        status=latest.status,
        issued_at=latest.issued_at,
        timezone=clock.zone.key,
        unit=latest.unit,
        load=as_single(before.load) if before else None,
        next_hour=latest.hours[0].forecast,
        peak=latest.tomorrow.peak,
        peak_at=latest.tomorrow.peak_at,
        error=as_single(group.bands.recent_error()),
        warnings=latest.warnings,
        members=latest.members,
        late_members=latest.late_members,
    )


def overview_of(group: Group) -> Overview:
    watch, clock, end = group.watch, group.clock, group.newest["next-day"]
    states: dict[str, State] = dict.fromkeys(watch.members or (), "in")
    states.update(dict.fromkeys(watch.late, "late"))
    states.update(dict.fromkeys(watch.missing, "missing"))
    members = [
        MemberRow(meter, states.get(meter, "out"), instant(member.newest_at) if member.has_forecast else None)
        for meter, member in sorted(group.roster.members.items())
        if member.gone_at == math.inf
    ]
    holidays = calendar_of(group.settings.holidays, group.settings.special_days).names
    hours = [
        PastHour(
            timestamp=instant(start),
            load=as_single(hour.load),
            next_hour=as_single(hour.next_hour),
            day_ahead=as_single(hour.day_ahead),
            holiday=holidays.get(date_of(clock.day_of(start))),
            next_hour_published=not math.isnan(hour.next_hour),
            day_ahead_published=not math.isnan(hour.day_ahead),
        )
        for start, hour in sorted(group.bands.hours.items())
        if end - SHOWN_SECONDS <= start < end
    ]
    plan = plan_of("next-day", end, group.roster, clock) if end else None
    return Overview(members, hours, watch.failure, plan.minutes if plan else 60, plan.days if plan else 1)
