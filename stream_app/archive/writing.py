"""Take entries into the archive. What was published is never rewritten, so an entry that comes twice changes nothing.

The forecast that *stood at the gate* for a day is the first message that was issued for the gate's hour on the day
before. It is the last one before that if there was none, or if it came only once that hour was over.
"""

import datetime as dt
import math
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import msgspec
import numpy as np

from stream_app.archive import expiry
from stream_app.archive.database import Database, Row
from stream_app.archive.day_scores import MeterDay, score_days
from stream_app.archive.entries import Entry, Published
from stream_app.archive.tables import DAY_SCORES, FORECASTS, GATES, LATEST, LOADS, METERS, VALUES, as_stored
from stream_app.config.durations import seconds_of
from stream_app.groups.contributions import Gone, NewLoads
from stream_app.meter.clock import SECONDS_PER_HOUR, Clock, clock_of, date_of, rfc3339
from stream_app.meter.extended import SCORED_ISSUE_HOUR
from stream_app.meter.forecast import VALUE_TYPE
from stream_app.scoring.scores import TERMS, later_products

# The last word on a past hour, where that is not its first next-hour forecast. It is not scored.
REVISED = "revised"
# Of a meter whose readings jump ahead, so many days from its last forecast on can have anything to score.
LONGEST_REACH_DAYS = 16


# A fleet's meters have the same instants.
_stamp = lru_cache(4096)(rfc3339)


class Message(msgspec.Struct):
    """Of any product. Its rows are decoded only if they are wanted."""

    issued_at: dt.datetime
    status: str
    unit: str | None
    members: int | None = None
    late_members: int | None = None
    resolution: str = "1h"
    hours: list[msgspec.Raw] = []
    intervals: list[msgspec.Raw] = []
    days: list[msgspec.Raw] = []
    tomorrow: msgspec.Raw = msgspec.Raw()

    def rows(self, rows: Iterable[msgspec.Raw]) -> list[dict[str, Any]]:
        """Each with its `issued_at` and `status`, and of a group with its members."""
        about: dict[str, Any] = {"issued_at": _stamp(self.issued_at.timestamp()), "status": self.status}
        about |= {} if self.members is None else {"members": self.members, "late_members": self.late_members}
        return [about | msgspec.json.decode(row) for row in rows]


decode_message = msgspec.json.Decoder(Message).decode


class _Latest(NamedTuple):
    """A meter's newest message of a product. One from an earlier batch has no `entry` until that is needed."""

    issued_at: int
    published_at: int
    status: str
    entry: Published | None = None


def take_in(database: Database, entries: Sequence[tuple[float, Entry]], kept_days: int) -> None:
    """Each entry comes with the time at which it was published."""
    first = 0
    for number, (_, entry) in enumerate(entries):
        if isinstance(entry, Gone):
            _Batch(database, entries[first:number]).write(kept_days)
            expiry.erase(database, [entry.meter]) if entry.is_erased else expiry.withdraw(database, entry.meter)
            first = number + 1
    _Batch(database, entries[first:]).write(kept_days)


class _Batch:
    """Gathers the rows of some entries, so that each table is written once. Meters are named as they are stored."""

    def __init__(self, database: Database, entries: Sequence[tuple[float, Entry]]) -> None:
        self._database, self._entries = database, entries
        self._latest: dict[tuple[str, str], _Latest] = {}
        self._was_open: dict[str, dt.date] = {}
        # Rows by their keys.
        self._meters: dict[str, Row] = {}
        self._gates: dict[MeterDay, Row] = {}
        self._forecasts: dict[tuple[object, ...], Row] = {}
        self._revised: dict[tuple[object, ...], Row] = {}
        self._loads: dict[tuple[object, ...], Row] = {}

    def write(self, kept_days: int) -> None:
        if not self._entries:
            return
        self._look_up(list({as_stored(entry.meter) for _, entry in self._entries}))
        for published_at, entry in self._entries:
            if isinstance(entry, NewLoads):
                self._take_loads(entry)
            elif isinstance(entry, Published):
                self._take_message(entry, int(published_at))

        database = self._database
        database.insert(METERS, self._meters.values(), replace=True)
        database.insert(LATEST, [_latest_row(*key, it) for key, it in self._latest.items() if it.entry], replace=True)
        database.insert(GATES, self._gates.values(), replace=False)
        database.insert(FORECASTS, self._forecasts.values(), replace=False)
        database.insert(FORECASTS, self._revised.values(), replace=True)
        database.insert(LOADS, self._loads.values(), replace=True)
        self._close_days(kept_days)

    def _look_up(self, meters: list[str]) -> None:
        database, among = self._database, f"WHERE meter IN {self._database.EACH_METER}"
        columns = "meter", "product", database.seconds("issued_at"), database.seconds("published_at"), "status"
        for meter, product, *latest in database.select(columns, f"FROM latest {among}", meters):
            self._latest[meter, product] = _Latest(*latest)
        for meter, day in database.select(["meter", "open_day"], f"FROM meters {among}", meters):
            self._was_open[meter] = dt.date.fromisoformat(day)

    def _open_day(self, meter: str) -> dt.date:
        return self._meters[meter]["open_day"] if meter in self._meters else self._was_open.get(meter, dt.date.min)

    def _take_loads(self, entry: NewLoads) -> None:
        meter, clock = as_stored(entry.meter), clock_of(entry.timezone)
        for minutes, start, load in entry.loads:
            key = {"meter": meter, "day": date_of(clock.day_of(start)), "minutes": minutes, "timestamp": _stamp(start)}
            self._loads[meter, minutes, start] = key | {"load": load}

    def _take_message(self, entry: Published, published_at: int) -> None:
        meter, clock, message = as_stored(entry.meter), clock_of(entry.timezone), decode_message(entry.message)
        issued_at = int(message.issued_at.timestamp())
        self._meters[meter] = {
            "meter": meter,
            "timezone": entry.timezone,
            "unit": message.unit and as_stored(message.unit),
            "model": entry.model,
            "delay_seconds": entry.delay_seconds,
            "open_day": max(self._open_day(meter), date_of(clock.day_of(issued_at))),
            "published_at": _stamp(published_at),
        }
        if entry.kind == "next-interval":
            _add_rows(self._forecasts, entry, "next-interval", message, message.intervals[:1])
            return

        new, old = _Latest(issued_at, published_at, message.status, entry), self._latest.get((meter, entry.kind))
        # A worker that has lost its partitions may still send a stale forecast after the real one.
        is_late_copy = old and old.issued_at == issued_at and new.status == "stale" != old.status
        if entry.kind == "next-day":
            _add_rows(self._forecasts, entry, "next-hour", message, message.hours[:1], _naive_of(entry))
            if old and old.issued_at >= issued_at and not is_late_copy:
                _add_rows(self._revised, entry, REVISED, message, message.hours[:1])
            elif old and old.issued_at < issued_at:
                self._move_on(entry, old, new, clock)
            if clock.is_gate(issued_at, entry.gate_hour):
                self._close_gate(entry, published_at)
        elif clock.is_gate(issued_at, SCORED_ISSUE_HOUR):
            days = clock.later_days(clock.span(issued_at, len(message.days)))
            for product, ahead in later_products(len(days)).items():
                _add_rows(self._forecasts, entry, product, message, message.hours[days[ahead - 1]])
        if not old or (old.issued_at <= issued_at and not is_late_copy):
            self._latest[meter, entry.kind] = new

    def _move_on(self, entry: Published, old: _Latest, new: _Latest, clock: Clock) -> None:
        """The old message may be the last before its day's gate, and the last word on hours without an issue."""
        gate = clock.gate_on(clock.day_of(old.issued_at), entry.gate_hour)
        came_late = new.issued_at == gate and old.published_at < gate + SECONDS_PER_HOUR <= new.published_at
        stood_at_gate = old.issued_at < gate and (gate < new.issued_at or came_late)
        if not stood_at_gate and clock.hour_end(clock.hour_start(old.issued_at)) >= new.issued_at:
            return
        before = old.entry or self._stored_like(entry)
        if stood_at_gate:
            self._close_gate(before, old.published_at)
        message, starts = decode_message(before.message), clock.span(old.issued_at).starts
        _add_rows(self._revised, before, REVISED, message, message.hours[1 : sum(it < new.issued_at for it in starts)])

    def _stored_like(self, entry: Published) -> Published:
        where = "FROM latest WHERE meter = ? AND product = ?"
        [[message, naive]] = self._database.select(["message", "naive"], where, as_stored(entry.meter), entry.kind)
        return msgspec.structs.replace(entry, message=message.encode(), packed_naive=bytes.fromhex(naive))

    def _close_gate(self, entry: Published, published_at: int) -> None:
        message, meter = decode_message(entry.message), as_stored(entry.meter)
        tomorrow, issued_at = msgspec.json.decode(message.tomorrow), int(message.issued_at.timestamp())
        key = {"meter": meter, "day": dt.date.fromisoformat(tomorrow["date"])}
        times = {"issued_at": _stamp(issued_at), "published_at": _stamp(published_at)}
        row = key | times | {"peak": tomorrow["peak"], "message": entry.message.decode()}
        self._gates.setdefault((meter, dt.date.fromisoformat(tomorrow["date"])), row)

        clock = clock_of(entry.timezone)
        midnight = clock.span(issued_at).midnight
        _add_rows(self._forecasts, entry, "day-ahead", message, message.hours[midnight:], _naive_of(entry)[midnight:])
        if message.intervals:
            midnight = clock.interval_span(issued_at, seconds_of(message.resolution) // 60).midnight
            _add_rows(self._forecasts, entry, "day-ahead", message, message.intervals[midnight:], are_intervals=True)

    def _close_days(self, kept_days: int) -> None:
        """Score the past days that have changed or have just ended, and let the oldest go."""
        changed = {(row["meter"], row["day"]) for rows in (self._forecasts, self._loads) for row in rows.values()}
        moved = {meter: day for meter in self._meters if (day := self._open_day(meter)) != self._was_open.get(meter)}
        for meter in moved.keys() & self._was_open.keys():
            changed |= {(meter, self._was_open[meter] + dt.timedelta(days)) for days in range(LONGEST_REACH_DAYS)}
        closed = [(meter, day) for meter, day in changed if day < self._open_day(meter)]
        if closed:
            self._database.execute(f"DELETE FROM day_scores WHERE (meter, day) IN {self._database.EACH_DAY}", closed)
            rows = [
                {"meter": meter, "day": day, "product": product, **dict(zip(TERMS, terms, strict=True))}
                for meter, day, product, terms in score_days(self._database, closed)
            ]
            self._database.insert(DAY_SCORES, rows, replace=True)
        expiry.drop_days(self._database, {meter: day - dt.timedelta(kept_days) for meter, day in moved.items()})


def _naive_of(entry: Published) -> list[float]:
    naive: list[float] = np.frombuffer(entry.packed_naive, VALUE_TYPE).tolist()
    return naive


def _latest_row(meter: str, product: str, latest: _Latest) -> Row:
    assert latest.entry
    times = {"issued_at": _stamp(latest.issued_at), "published_at": _stamp(latest.published_at)}
    content = {"message": latest.entry.message.decode(), "naive": latest.entry.packed_naive.hex()}
    return {"meter": meter, "product": product, "status": latest.status} | times | content


def _add_rows(
    table: dict[tuple[object, ...], Row],
    entry: Published,
    product: str,
    message: Message,
    rows: Sequence[msgspec.Raw],
    naive: Sequence[float] = (),
    *,
    are_intervals: bool = False,
) -> None:
    """The first of a key stands, but of those that are `REVISED` the last."""
    meter, clock = as_stored(entry.meter), clock_of(entry.timezone)
    minutes = seconds_of(message.resolution) // 60 if are_intervals or product == "next-interval" else 60
    for number, fields in enumerate(message.rows(rows)):
        row = {name: fields.pop(name) for name in ("timestamp", "issued_at", "status", *VALUES)}
        day = date_of(clock.day_of(int(dt.datetime.fromisoformat(row["timestamp"]).timestamp())))
        row |= {"meter": meter, "day": day, "product": product, "minutes": minutes}
        row["naive"] = naive[number] if number < len(naive) else math.nan
        row["further"] = msgspec.json.encode(fields).decode() if fields else None
        key = meter, product, minutes, row["timestamp"]
        table[key] = row if product == REVISED else table.get(key, row)
