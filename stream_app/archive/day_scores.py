"""Each day's `TERMS`, from the forecasts as they were first published and the loads as they have been corrected."""

import datetime as dt
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from models.arrays import Floats
from stream_app.archive.database import Database
from stream_app.archive.tables import VALUES
from stream_app.scoring.loads import Loads, values_at
from stream_app.scoring.scores import DAY_AHEAD_HOURS, is_daily, terms_by_day

# A meter as it is stored, and one of its local days.
MeterDay = tuple[str, dt.date]
DAYS_AT_ONCE = 1000
# The days whose loads make the naive forecast of an interval or of a later day.
DAYS_BACK = (0, 1, 2, 3, 7, 14, 21)

# The numbers of a row, after its meter, its day and its product.
_MINUTES, _START, _ISSUED_AT, _NAIVE, _ACTUAL, _PEAK, _FIRST_VALUE = range(7)


def score_days(database: Database, days: Sequence[MeterDay]) -> Iterator[tuple[str, str, str, list[float]]]:
    """The meter, the day, the product and the terms, for whatever has a scored row."""
    columns = (
        *(
            "f.meter",
            "f.day",
            "f.product",
            "f.minutes",
            database.seconds("f.timestamp"),
            database.seconds("f.issued_at"),
        ),
        *("f.naive", "l.load", "g.peak", *(f"f.{name}" for name in VALUES)),
    )
    joined = f"""
        FROM {database.EACH_DAY} wanted CROSS JOIN forecasts f
        LEFT JOIN loads l ON l.meter = f.meter AND l.day = f.day AND l.minutes = f.minutes AND l.timestamp = f.timestamp
        LEFT JOIN gates g ON g.meter = f.meter AND g.day = f.day AND f.product = 'day-ahead' AND f.minutes = 60
        WHERE f.meter = wanted.meter AND f.day = wanted.day AND f.product <> 'revised'
    """
    for first in range(0, len(days), DAYS_AT_ONCE):
        if rows := database.select(columns, joined, list(days[first : first + DAYS_AT_ONCE])):
            yield from _score(database, rows)


def _score(database: Database, rows: list[list[Any]]) -> Iterator[tuple[str, str, str, list[float]]]:
    numbers = np.array([row[3:] for row in rows], np.float64)
    with_intervals = {
        (meter, day) for meter, day, product, minutes, *_ in rows if product == "day-ahead" and minutes < 60
    }
    places: dict[tuple[str, str, str], list[int]] = defaultdict(list)
    for place, (meter, day, product, minutes, *_) in enumerate(rows):
        are_its_hours = product == "day-ahead" and minutes == 60 and (meter, day) in with_intervals
        places[meter, day, DAY_AHEAD_HOURS if are_its_hours else product].append(place)
    # An hourly message brings its naive forecast. That of the others follows from the loads.
    further = {
        key: own for key, own in places.items() if rows[own[0]][3] < 60 or key[2].endswith(("week-ahead", "s-ahead"))
    }
    if further:
        _add_naive(database, further, numbers)

    groups, peaks = np.empty(len(rows), np.intp), np.full(len(places), np.inf)
    for group, ((_, _, product), own) in enumerate(places.items()):
        groups[own], peaks[group] = group, numbers[own[0], _PEAK] if is_daily(product) else np.inf
    actual, naive, hours = numbers[:, _ACTUAL], numbers[:, _NAIVE], numbers[:, _MINUTES] / 60
    terms = terms_by_day(groups, actual, numbers[:, _FIRST_VALUE:], naive, hours, peaks)
    yield from ((*key, own) for key, own in zip(places, terms.tolist(), strict=True) if own[0])


def _add_naive(database: Database, places: dict[tuple[str, str, str], list[int]], numbers: Floats) -> None:
    """As in a backtest, the intervals of an hour that was screened out are also left unscored here."""
    days = {(meter, dt.date.fromisoformat(day) - dt.timedelta(back)) for meter, day, _ in places for back in DAYS_BACK}
    columns = "l.meter", "l.minutes", database.seconds("l.timestamp"), "l.load"
    of_days = f"FROM {database.EACH_DAY} wanted CROSS JOIN loads l WHERE l.meter = wanted.meter AND l.day = wanted.day"
    found: dict[tuple[str, int], list[list[Any]]] = defaultdict(list)
    for meter, minutes, *load in database.select(columns, of_days, list(days)):
        found[meter, minutes].append(load)
    loads = {key: _as_loads(own, key[1], found.get((key[0], 60))) for key, own in found.items()}

    among = f"FROM meters WHERE meter IN {database.EACH_METER}"
    settings = database.select(["meter", "timezone", "delay_seconds"], among, list({meter for meter, _ in days}))
    zones, delays = ({row[0]: row[column] for row in settings} for column in (1, 2))
    for (meter, _, product), own in places.items():
        if known := loads.get((meter, int(numbers[own[0], _MINUTES]))):
            starts, known_until = numbers[own, _START], numbers[own, _ISSUED_AT] - delays[meter]
            numbers[own, _ACTUAL], _ = known.actual_and_screened(starts)
            numbers[own, _NAIVE] = (
                known.latest(known_until)
                if product == "next-interval"
                else known.same_time_before(starts, known_until, zones[meter])
            )


def _as_loads(rows: list[list[Any]], minutes: int, hours: list[list[Any]] | None) -> Loads:
    starts, read = np.array(sorted(rows), np.float64).T
    sound = read
    if minutes < 60 and hours:
        hour_starts, hour_loads = np.array(sorted(hours), np.float64).T
        own_hours = starts - (starts - hour_starts[0]) % 3600
        sound = np.where(values_at(own_hours, hour_starts, np.isnan(hour_loads).astype(np.float64)) == 1, np.nan, read)
    return Loads(starts, read, sound, 60 * minutes)
