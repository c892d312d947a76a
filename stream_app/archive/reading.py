"""What the archive is asked: a meter's day as it stood at the gate, the fleet's hours of a day, and the scores."""

import datetime as dt
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np

from stream_app.archive.database import Database
from stream_app.archive.day_scores import score_days
from stream_app.archive.tables import VALUES, as_stored, from_stored
from stream_app.archive.writing import REVISED, decode_message
from stream_app.meter.clock import EPOCH_DATE, clock_of, rfc3339
from stream_app.scoring.scores import DAY_AHEAD_HOURS, DAYS_PER_WEEK, TERMS, score_of

Fields = dict[str, Any]
# As a backtest shows them. The days after tomorrow come last.
_PRODUCTS = ("next-hour", "day-ahead", DAY_AHEAD_HOURS, "next-interval")


class Archived(NamedTuple):
    """A meter that the archive knows."""

    id: str
    stored_as: str
    timezone: str
    unit: str | None
    model: str
    open_day: str


def find_meters(database: Database, search: str) -> list[Archived]:
    """Those with this text in their ids, in any case, in the order of the ids."""
    text, found = search.casefold(), []
    for meter, timezone, unit, *rest in database.select(
        ["meter", "timezone", "unit", "model", "open_day"], "FROM meters"
    ):
        if text in (id := from_stored(meter)).casefold():
            found.append(Archived(id, meter, timezone, unit and from_stored(unit), *rest))
    return sorted(found)


def at_the_gate(database: Database, meter: str, day: dt.date) -> bytes | None:
    """The next-day message for a local day, with its `published_at`."""
    where = "FROM gates WHERE meter = ? AND day = ?"
    for message, at in database.select(
        ["message", database.seconds("published_at")], where, as_stored(meter), str(day)
    ):
        return f'{message[:-1]},"published_at":"{rfc3339(at)}"}}'.encode()
    return None


def hours_of_day(database: Database, meters: Sequence[Archived], day: dt.date, *, at_gate: bool) -> list[Fields]:
    """Each meter's hours as they were forecast at the gate, or else the last forecast of each."""
    hours: dict[str, dict[str, Fields]] = {each.stored_as: {} for each in meters}
    names = "timestamp", "issued_at", "status", *VALUES
    columns = "product", "meter", "further", *map(database.seconds, names[:2]), *names[2:]
    products = "('day-ahead')" if at_gate else f"('next-hour', '{REVISED}')"
    where = (
        f"FROM forecasts WHERE meter IN {database.EACH_METER} AND day = ? AND product IN {products} AND minutes = 60"
    )
    rows = database.select(columns, where, list(hours), str(day))
    for _, meter, further, start, issued_at, *values in sorted(rows, key=lambda row: row[0] == REVISED):
        fields: Fields = dict(
            zip(names, [rfc3339(start), rfc3339(issued_at), values[0], *map(float, values[1:])], strict=True)
        )
        hours[meter][fields["timestamp"]] = fields | (msgspec.json.decode(further) if further else {})
    if not at_gate:
        _add_coming_hours(database, [each for each in meters if each.open_day <= str(day)], day, hours)
    return [
        {"meter": each.id, "timestamp": timestamp, "unit": each.unit, **fields}
        for each in meters
        for timestamp, fields in sorted(hours[each.stored_as].items())
    ]


def _add_coming_hours(
    database: Database, meters: Sequence[Archived], day: dt.date, hours: dict[str, dict[str, Fields]]
) -> None:
    """From the latest next-day message, and beyond its end from the latest extended one."""
    clocks, number = {each.stored_as: clock_of(each.timezone) for each in meters}, (day - EPOCH_DATE).days
    where = f"FROM latest WHERE meter IN {database.EACH_METER}"
    latest = database.select(["product", "meter", "message"], where, list(clocks)) if meters else []
    for product, meter, text in sorted(latest, key=lambda row: row[0] == "extended"):
        message, clock = decode_message(text), clocks[meter]
        span = clock.span(int(message.issued_at.timestamp()), len(message.days) or 1)
        own = [row for row, start in zip(message.hours, span.starts, strict=False) if clock.day_of(start) == number]
        coming = {row["timestamp"]: row for row in message.rows(own)}
        hours[meter] = coming | hours[meter] if product == "extended" else hours[meter] | coming


def scores_between(database: Database, meters: Sequence[Archived], first: dt.date, last: dt.date) -> list[Fields]:
    """A row for each meter and product, over the local days from the first through the last."""
    period = [each.stored_as for each in meters], str(first), str(last)
    within = f"WHERE t.meter IN {database.EACH_METER} AND t.day BETWEEN ? AND ?"
    totals: dict[str, dict[str, Any]] = defaultdict(lambda: defaultdict(float))
    sums = "t.meter", "t.product", *(f"sum({term})" for term in TERMS)
    for meter, product, *terms in database.select(sums, f"FROM day_scores t {within} GROUP BY 1, 2", *period):
        totals[meter][product] = np.array(terms)

    # The days that are still open have no sums yet.
    starts = [(each.stored_as, max(each.open_day, str(first))) for each in meters if each.open_day <= str(last)]
    since = f"FROM {database.EACH_DAY} m CROSS JOIN loads t WHERE t.meter = m.meter AND t.day BETWEEN m.day AND ?"
    days = database.select(["t.meter", "t.day"], f"{since} GROUP BY 1, 2", starts, str(last)) if starts else []
    for meter, _, product, terms in score_days(database, [(meter, dt.date.fromisoformat(day)) for meter, day in days]):
        totals[meter][product] += np.array(terms)

    return [
        {"meter": each.id, **_defined(score_of(product, each.model, terms)._asdict()), "unit": each.unit}
        for each in meters
        for product, terms in sorted(totals[each.stored_as].items(), key=lambda item: _rank(item[0]))
    ]


def _rank(product: str) -> int:
    if product in _PRODUCTS:
        return _PRODUCTS.index(product) - len(_PRODUCTS)
    return DAYS_PER_WEEK if product == "week-ahead" else int(product.partition("-")[0])


def _defined(score: Fields) -> Fields:
    return {name: None if isinstance(value, float) and math.isnan(value) else value for name, value in score.items()}
