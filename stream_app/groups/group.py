"""One group: it takes what its members tell, and issues each total once all are in or the grace period is over."""

import math
from collections.abc import Iterator
from operator import itemgetter
from typing import get_args

from stream_app.config.durations import seconds_of
from stream_app.config.settings import Settings
from stream_app.groups.alerts import Watch
from stream_app.groups.bands import Bands, Record
from stream_app.groups.contributions import Contribution, Gone, Kind, MemberNews, NewLoads
from stream_app.groups.inbox import Inbox, Issue
from stream_app.groups.loads import MemberLoads
from stream_app.groups.messages import Total
from stream_app.groups.roster import Roster
from stream_app.groups.totals import Plan, Summands, plan_of, total_of, would_issue
from stream_app.messages.outgoing import Alert
from stream_app.meter.clock import Clock, clock_of

KINDS: tuple[Kind, ...] = get_args(Kind)
# While forecasts or new members keep coming, more may follow. So a total that is in doubt waits for a lull this long.
LULL_SECONDS = 2.0
# While late forecasts trickle in, their total is issued again this often.
LONGEST_REISSUE_SECONDS = 10.0

# A group's own loads are the totals of its members'.
Output = Total | Alert | NewLoads


class Group:
    """Give it all news by `take`, and then call `issue`. Times named `now` are by the wall clock."""

    def __init__(self, name: str, settings: Settings) -> None:
        self.name, self.settings = name, settings.for_meter(name)
        self.membership = settings.groups[name]
        self._has_own_zone = settings.gives("timezone", name)
        self.roster = Roster(self.membership, {})
        self.inboxes = {kind: Inbox() for kind in KINDS}
        self.loads, self.bands, self.watch = MemberLoads(), Bands(self.settings, Record()), Watch()
        # For each kind, the time of its newest total.
        self.newest: dict[Kind, int] = dict.fromkeys(KINDS, 0)
        # When a glob last matched a further meter, and when any news last came.
        self._grown_at = self._touched_at = -math.inf

    @property
    def clock(self) -> Clock:
        """That of its settings if they name a zone, or else the one that its members share."""
        return clock_of((not self._has_own_zone and self.roster.common_zone()) or self.settings.timezone)

    def take(self, news: MemberNews, now: float) -> None:
        places = self.roster.places
        if isinstance(news, Gone):
            self._remove(news)
        elif (member := self.roster.add(news.meter)) and isinstance(news, NewLoads):
            self.loads.add(member.place, news.loads)
        elif member and isinstance(news, Contribution):
            if news.kind == "next-day":
                self.roster.note(member, news)
            self.inboxes[news.kind].add(news, now)
        self._grown_at, self._touched_at = now if self.roster.places > places else self._grown_at, now

    def _remove(self, gone: Gone) -> None:
        if not (member := self.roster.members.get(gone.meter)):
            return
        self.roster.remove(gone.meter, member.newest_at)
        for inbox in self.inboxes.values():
            inbox.drop(gone.meter)
        if gone.is_erased:
            self.loads.forget(member.place)
            self.roster.erase(gone.meter)
        if all(each.gone_at != math.inf or not each.has_forecast for each in self.roster.members.values()):
            # The members may start again at any time, also an earlier one.
            self.newest = dict.fromkeys(KINDS, 0)
            for inbox in self.inboxes.values():
                inbox.closed_until = 0

    @property
    def has_work(self) -> bool:
        """Whether `issue` may have anything to give, now or later."""
        issues = (issue for inbox in self.inboxes.values() for issue in reversed(inbox.issues.values()))
        return bool(self.loads.unsummed) or any(issue.is_wanted for issue in issues)

    def is_overdue(self, now: float) -> bool:
        """Whether a total would be issued without some members, were it sure that their forecasts are not under way."""
        issues = (each for inbox in self.inboxes.values() for each in inbox.issues.items())
        return any(it.is_wanted and not it.issued_at and now > self._deadline(at, it) for at, it in issues)

    def issue(self, now: float, heard_until: float) -> Iterator[Output]:
        """The totals that are due, in order. The group has had all that its members knew by `heard_until`."""
        wanted = [(at, kind) for kind in KINDS for at, it in self.inboxes[kind].issues.items() if it.is_wanted]
        if not self.has_work:
            return
        clock, held_up = self.clock, set[Kind]()
        for issued_at, kind in sorted(wanted, key=itemgetter(0)):
            if kind in held_up:
                continue
            inbox, plan = self.inboxes[kind], plan_of(kind, issued_at, self.roster, clock)
            issue = inbox.issues[issued_at]
            if plan and not self._is_due(plan, now, heard_until):
                # A total that has been issued holds up no later one.
                held_up.update([] if issue.issued_at else [kind])
                continue
            if plan:
                yield from self._add_up_loads(plan, issued_at)
                yield from self._issue(plan)
            issue.is_wanted, issue.issued_at = False, now
            inbox.changed.add(issued_at)
            inbox.trim(now)
        if self.loads.unsummed and not held_up and now >= self._touched_at + LULL_SECONDS:
            # These are corrections, or loads that have come after their delay.
            newest = self.newest["next-day"] and plan_of("next-day", self.newest["next-day"], self.roster, clock)
            yield from self._add_up_loads(newest, math.inf) if newest else ()

    def _is_due(self, plan: Plan, now: float, heard_until: float) -> bool:
        inbox, issued_at = self.inboxes[plan.kind], plan.issued_at
        is_growing = self.membership.has_globs and now < self._grown_at + LULL_SECONDS
        # One that has never had a forecast is waited for only once.
        awaited = (
            meter for meter, member in plan.members.items() if member.has_forecast or meter not in self.watch.missing
        )
        is_short = any(not inbox.has_reached(meter, issued_at) and would_issue(plan, meter, inbox) for meter in awaited)
        if inbox.is_overfull or not (is_growing or is_short):
            return True
        if (issue := inbox.issues[issued_at]).issued_at:
            return now >= min(issue.touched_at + LULL_SECONDS, issue.issued_at + LONGEST_REISSUE_SECONDS)
        # A member that is working through earlier issues is on its way.
        is_flowing = any(at <= issued_at and now < it.touched_at + LULL_SECONDS for at, it in inbox.issues.items())
        return heard_until > self._deadline(issued_at, issue) and not is_flowing

    def _deadline(self, issued_at: int, issue: Issue) -> float:
        """Silent members publish by the clock as their own grace ends, so the lull comes on top of it."""
        return max(min(issued_at, issue.opened_at) + seconds_of(self.settings.grace), issue.opened_at) + LULL_SECONDS

    def _add_up_loads(self, plan: Plan, until: float) -> Iterator[NewLoads]:
        """Learn from the loads that had been read by this time."""
        clock, minutes = plan.clock, plan.minutes
        due = {(own, start) for own, start in self.loads.unsummed if start + 60 * own <= until}
        self.loads.unsummed -= due
        hours = {start for own, start in due if own == 60}
        intervals = {clock.interval_start(start, 60 * minutes) for own, start in due if own <= minutes < 60}
        for own, starts in ((60, sorted(hours)), (minutes, sorted(intervals))):
            if starts:
                totals = self.loads.totals(starts, own, self.roster, clock)
                self.bands.learn(own, starts, totals, clock)
                loads = [(own, start, load) for start, (load, _) in zip(starts, totals, strict=True)]
                yield NewLoads(self.name, clock.zone.key, loads)

    def _issue(self, plan: Plan) -> Iterator[Output]:
        kind, issued_at = plan.kind, plan.issued_at
        summands = Summands.of(plan, self.inboxes[kind], self.roster)
        if failure := summands.why_not_added(self.name, plan.clock):
            yield from self.watch.of_failure(self.name, issued_at, failure)
            return
        lacks_product = kind != "next-day" and any(plan.members[meter].has_forecast for meter in summands.missing)
        if not summands.forecasts or lacks_product:
            return
        total = total_of(self.name, plan, summands, self.roster, self.bands, is_new=issued_at > self.newest[kind])
        if kind == "next-day" and issued_at >= self.newest[kind]:
            self.loads.trim(issued_at)
            yield from self.watch.of_total(total, summands.first, summands.late, summands.missing)
        self.newest[kind] = max(self.newest[kind], issued_at)
        yield total
