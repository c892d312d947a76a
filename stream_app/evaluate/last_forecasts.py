"""A meter's forecasts from the end of its readings, as messages and as one run of rows."""

import datetime as dt
from collections.abc import Iterable, Iterator
from decimal import Decimal
from typing import Any, NamedTuple

from msgspec import UNSET

from models.spec import LEADING_COLUMNS
from stream_app.config.durations import seconds_of
from stream_app.messages.outgoing import Extended, HourRow, NextDay, NextHour, NextInterval, ProductMessage, Tomorrow
from stream_app.meter.explanation import Explanation
from stream_app.meter.products import Product, messages

# Of a table of rows, after `timestamp` and before any that settings add.
COLUMNS = ("meter", *LEADING_COLUMNS, "status", "mean", "warnings")
# After all others, if there are groups.
OF_GROUPS = ("members", "late_members")


class ComingRow(NamedTuple):
    """An hour or an interval, and the message that it is taken from."""

    row: HourRow
    minutes: int
    message: ProductMessage

    def cell(self, column: str) -> Any:
        """None for a column that only other meters have."""
        if column == "minutes":
            return self.minutes
        if column == "warnings":
            return " ".join(self.message.warnings)
        value = getattr(
            self.message if column in ("meter", "status", *OF_GROUPS) else self.row, column.replace(".", "_"), None
        )
        return None if value is UNSET else value


class LastForecasts(NamedTuple):
    next_hour: NextHour
    next_day: NextDay
    next_interval: NextInterval | None
    extended: Extended | None

    @classmethod
    def of(cls, meter: str, products: Iterable[Product]) -> "LastForecasts":
        return cls.among([message for product in products for message in messages(meter, product)])

    @classmethod
    def among(cls, found: list[ProductMessage]) -> "LastForecasts":
        kinds = (NextHour, NextDay, NextInterval, Extended)
        return cls._make(next((each for each in found if isinstance(each, kind)), None) for kind in kinds)

    @property
    def days(self) -> list[Tomorrow]:
        return self.extended.days if self.extended else [self.next_day.tomorrow]

    def next_intervals(self) -> list[ComingRow]:
        if not (message := self.next_interval):
            return []
        return [ComingRow(row, seconds_of(message.resolution) // 60, message) for row in message.intervals]

    def rows(self) -> list[ComingRow]:
        """Intervals to the end of tomorrow if the meter has them, and hours from there on.

        In an hour that is under way, they begin with those of next-interval, which is then the later forecast.
        """
        day, rows = self.next_day, [ComingRow(row, 60, self.next_day) for row in self.next_day.hours]
        if day.intervals and day.resolution:
            rows = [ComingRow(row, seconds_of(day.resolution) // 60, day) for row in day.intervals]
        if self.next_interval and self.next_interval.issued_at > day.issued_at:
            rows = _continued(self.next_intervals(), rows)
        if self.extended:
            rows = _continued(rows, [ComingRow(row, 60, self.extended) for row in self.extended.hours])
        return rows

    def parts(self, explanation: Explanation) -> Iterator[dict[str, float] | None]:
        """For each of `rows`, parts that add up to its forecast. The days after tomorrow have none.

        An interval has those of its hour. Its place in the hour's curve is `usual`, and what the hour's first intervals
        have added to that is `recent`.
        """
        hours, at = explanation.hours, 0
        in_next_day = {row.timestamp: row.forecast for row in self.next_day.intervals or self.next_day.hours}
        for row, _, message in self.rows():
            if message is self.extended:
                yield None
                continue
            while at + 1 < len(hours) and hours[at + 1]["timestamp"] <= row.timestamp:
                at += 1
            hour = hours[at]
            planned = in_next_day.get(row.timestamp, hour["forecast"])
            usual = _moved(hour["usual"], hour["forecast"], planned)
            yield {**hour, "usual": usual, "recent": _moved(hour["recent"], planned, row.forecast)}


def _continued(rows: list[ComingRow], others: list[ComingRow]) -> list[ComingRow]:
    end = rows[-1].row.timestamp + dt.timedelta(minutes=rows[-1].minutes)
    return rows + [each for each in others if each.row.timestamp >= end]


def _moved(part: float, before: float, after: float) -> float:
    """In decimals, so that the result has no more digits than the three have."""
    return float(Decimal(repr(part)) + Decimal(repr(after)) - Decimal(repr(before)))
