"""The members' forecasts of one product, by issue time. They may come in any order, and more than once."""

import msgspec

from stream_app.groups.contributions import Contribution

# A total that has been issued is issued again if a member's forecast comes late, or is replaced. For that, the newest
# few are kept, and all that had news within this time, as in a replay that sends one meter after the other.
NEWEST_KEPT, KEPT_SECONDS = 3, 600
# This bounds the memory. Beyond it, the oldest total is issued without waiting any longer.
MOST_CONTRIBUTIONS = 300_000


class Issue(msgspec.Struct, array_like=True):
    """One issue time. Its own times are by the wall clock."""

    # When its first and its latest forecast came.
    opened_at: float
    touched_at: float
    contributions: dict[str, Contribution] = {}
    # Whether a total has to be issued, or issued again, and when it last was.
    is_wanted: bool = False
    issued_at: float = 0.0


class Inbox:
    """`changed` has the issue times that are to be stored anew, or deleted."""

    def __init__(self) -> None:
        self.issues: dict[int, Issue] = {}
        # For the members that the oldest issue lacks, their last forecast before it.
        self.earlier: dict[str, Contribution] = {}
        # No total is issued again up to this time.
        self.closed_until = 0
        self.changed: set[int] = set()
        self._newest: dict[str, int] = {}
        self._count = 0

    def restore(self, issues: dict[int, Issue], earlier: dict[str, Contribution], closed_until: int) -> None:
        self.issues, self.earlier, self.closed_until = dict(sorted(issues.items())), earlier, closed_until
        self._newest = {meter: each.issued_at for meter, each in earlier.items()}
        for issued_at, issue in self.issues.items():
            self._newest |= dict.fromkeys(issue.contributions, issued_at)
            self._count += len(issue.contributions)

    @property
    def is_overfull(self) -> bool:
        return self._count > MOST_CONTRIBUTIONS

    def add(self, forecast: Contribution, now: float) -> None:
        meter, issued_at = forecast.meter, forecast.issued_at
        self._newest[meter] = max(issued_at, self._newest.get(meter, 0))
        if issued_at <= self.closed_until:
            if meter not in self.earlier or self.earlier[meter].issued_at <= issued_at:
                self.earlier[meter] = forecast
            return
        if not (issue := self.issues.get(issued_at)):
            is_in_order = issued_at > next(reversed(self.issues), 0)
            issue = self.issues[issued_at] = Issue(now, now)
            self.issues = self.issues if is_in_order else dict(sorted(self.issues.items()))
        before = issue.contributions.get(meter)
        # A worker that has lost its partitions may still send a stale forecast after the real one.
        if before == forecast or (before and forecast.status == "stale" != before.status):
            return
        if forecast.is_published and not (issue.is_wanted or issue.issued_at):
            issue.opened_at = now
        issue.contributions[meter], issue.touched_at = forecast, now
        issue.is_wanted = issue.is_wanted or forecast.is_published or bool(issue.issued_at)
        self._count += before is None
        self.changed.add(issued_at)

    def drop(self, meter: str) -> None:
        """Forget a member's forecasts."""
        self.earlier.pop(meter, None)
        self._newest.pop(meter, None)
        for issued_at, issue in self.issues.items():
            if issue.contributions.pop(meter, None):
                self._count -= 1
                self.changed.add(issued_at)

    def has_reached(self, meter: str, issued_at: int) -> bool:
        """Whether there is nothing to wait for: the member has sent this issue, or has gone past it."""
        return self._newest.get(meter, 0) >= issued_at

    def latest_of(self, meter: str, issued_at: int) -> Contribution | None:
        """The member's forecast of this issue, or else its last one before."""
        if own := self.issues[issued_at].contributions.get(meter):
            return own
        for at in reversed(self.issues):
            if at < issued_at and (own := self.issues[at].contributions.get(meter)):
                return own
        return self.earlier.get(meter)

    def trim(self, now: float) -> None:
        """Let go of the oldest issues that are done with."""
        while len(self.issues) > NEWEST_KEPT:
            issued_at, issue = next(iter(self.issues.items()))
            if issue.is_wanted or (now - issue.touched_at < KEPT_SECONDS and not self.is_overfull):
                return
            del self.issues[issued_at]
            following = next(iter(self.issues.values())).contributions
            self.earlier = {
                id: each for id, each in (self.earlier | issue.contributions).items() if id not in following
            }
            self.closed_until = issued_at if issue.issued_at else self.closed_until
            self._count -= len(issue.contributions)
            self.changed.add(issued_at)
