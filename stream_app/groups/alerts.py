"""Tell the operator of every change in what a group's total is made of."""

from collections.abc import Collection

import msgspec

from models.spec import FORECAST
from stream_app.groups.messages import Total
from stream_app.messages.outgoing import Alert
from stream_app.meter.alerts import alert

NAMES_SHOWN = 5


class Watch(msgspec.Struct):
    """How things stood at the group's newest hourly total. `members` is None before the first."""

    members: set[str] | None = None
    late: set[str] = set()
    missing: set[str] = set()
    failure: str | None = None
    is_over_capacity: bool = False

    def of_total(self, total: Total, members: set[str], late: set[str], missing: set[str]) -> list[Alert]:
        """`members` are those of its first hour."""
        before = members if self.members is None else self.members
        changes = {
            "member-joined": (members - before, "The total now includes {}"),
            "member-left": (
                before - members,
                "The total no longer includes {}, after a removal, an `until` date or a silence beyond `stale_for`",
            ),
            "late-member": (
                late - self.late,
                "The total goes on with earlier forecasts for {}; check the feed, or end the membership with `until`",
            ),
            "missing-member": (
                missing - self.missing,
                "The total lacks {}, for want of any forecast; check the id, and send readings",
            ),
        }
        alerts = [
            alert(total.group, kind, total.issued_at, words.format(_named(meters)), about=min(meters))
            for kind, (meters, words) in changes.items()
            if meters
        ]
        top = float(total.hours.values[:, FORECAST].max()) if total.hours else 0.0
        is_over = total.capacity is not None and top > total.capacity
        if is_over and not self.is_over_capacity:
            words = f"The forecast goes up to {top:g}, above {total.capacity:g}"
            alerts.append(alert(total.group, "over-capacity", total.issued_at, words))
        self.members, self.late, self.missing, self.failure = members, late, missing, None
        self.is_over_capacity = is_over
        return alerts

    def of_failure(self, group: str, issued_at: int, failure: str) -> list[Alert]:
        is_news, self.failure = failure != self.failure, failure
        return [alert(group, "group-failure", issued_at, f"No total is issued, since {failure}")] * is_news


def _named(meters: Collection[str]) -> str:
    names = ", ".join(map(repr, sorted(meters)[:NAMES_SHOWN]))
    return names if len(meters) <= NAMES_SHOWN else f"{names} and {len(meters) - NAMES_SHOWN:,} more"
