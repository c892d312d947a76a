"""A group's forecast of one issue, and the messages made from it. They are a meter's, with a few more fields."""

import datetime as dt
from typing import NamedTuple

import msgspec

from models.arrays import Floats
from models.spec import STANDARD_QUANTILES, label_of
from stream_app.groups.contributions import Kind
from stream_app.messages.outgoing import ProductKind, ProductMessage, Status, WarningKind, decoder_of
from stream_app.meter.clock import rfc3339
from stream_app.meter.curves import Curve, Fields, significant, sum_up_day


class Day(NamedTuple):
    """A local day after today: where it lies among the hours, and the `STANDARD_QUANTILES` of its energy."""

    date: dt.date
    holiday: str | None
    hours: slice
    energies: list[float]


class Total(NamedTuple):
    """`members` is how many are in any of its rows, and `first_members` how many are in the first."""

    group: str
    kind: Kind
    issued_at: int
    status: Status
    warnings: list[WarningKind]
    unit: str | None
    timezone: str
    members: int
    late_members: int
    first_members: int
    first_late_members: int
    columns: tuple[str, ...]
    capacity: float | None
    hours: Curve | None
    days: list[Day]
    intervals: Curve | None
    minutes: int
    # For each of the hours of a next-day forecast.
    naive: Floats | None

    def published(self) -> list[tuple[ProductKind, bytes]]:
        """The messages as they are published, each with its kind."""
        hours, intervals = (curve and curve.rows(self.columns, self.capacity) for curve in (self.hours, self.intervals))
        within = {"resolution": f"{self.minutes}m", "intervals": intervals} if intervals else {}
        if not hours:
            return [self._message("next-interval", within)]
        days = [_day(day, hours[day.hours]) for day in self.days]
        if self.kind == "extended":
            return [self._message("extended", {"hours": hours, "days": days})]
        counts = {"members": self.first_members, "late_members": self.first_late_members}
        return [
            self._message("next-hour", counts | hours[0]),
            self._message("next-day", {"hours": hours, "tomorrow": days[0], **within}),
        ]

    def messages(self) -> list[ProductMessage]:
        """The messages as a subscriber reads them."""
        return [decoder_of(kind, self.columns)(text) for kind, text in self.published()]

    def _message(self, kind: ProductKind, content: Fields) -> tuple[ProductKind, bytes]:
        issued_at = rfc3339(self.issued_at)
        heading = {"schema": 1, "id": f"{self.group}/{kind}/{issued_at}", "meter": self.group, "issued_at": issued_at}
        about = {"status": self.status, "unit": self.unit, "warnings": self.warnings}
        counts = {"members": self.members, "late_members": self.late_members}
        return kind, msgspec.json.encode(heading | about | counts | content)


def _day(day: Day, hours: list[Fields]) -> Fields:
    summary = sum_up_day(hours)
    # The hours are rounded, so their sum may differ a little from the energy that the quantiles lie around.
    energies = {
        f"energy_{label_of(level)}": (min if level < 0.5 else max)(significant(energy), summary["energy"])
        for level, energy in zip(STANDARD_QUANTILES, day.energies, strict=True)
    }
    return {"date": day.date, "holiday": day.holiday, **summary, **energies}
