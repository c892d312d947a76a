"""Delete from the archive: days that are too old, forecasts that no longer stand, and meters that are erased.

A day's age goes by its meter's own newest forecast, so that a replay of an earlier year is kept too. Once the meter
stops, it goes on by the wall clock.
"""

import datetime as dt
from collections import defaultdict
from collections.abc import Mapping, Sequence

from models.spec import MOST_DAYS
from stream_app.archive.database import Database
from stream_app.archive.tables import BY_DAY, LATEST, METERS, as_stored, from_stored
from stream_app.meter.clock import SECONDS_PER_DAY, rfc3339


def drop_days(database: Database, first_kept: Mapping[str, dt.date]) -> None:
    """For meters as they are stored."""
    by_day = defaultdict(list)
    for meter, day in first_kept.items():
        by_day[day.isoformat()].append(meter)
    for first, meters in by_day.items():
        for table in BY_DAY:
            database.execute(
                f"DELETE FROM {table.name} WHERE meter IN {database.EACH_METER} AND day < ?", meters, first
            )


def drop_days_of_stopped_meters(database: Database, kept_days: int, now: float) -> None:
    columns = "meter", "open_day", database.seconds("published_at")
    first_kept, expired = {}, []
    for meter, day, at in database.select(
        columns, "FROM meters WHERE published_at < ?", rfc3339(int(now) - SECONDS_PER_DAY)
    ):
        days_on = (int(now) - at) // SECONDS_PER_DAY - kept_days
        first_kept[meter] = dt.date.fromisoformat(day) + dt.timedelta(days_on)
        expired += [from_stored(meter)] * (days_on > MOST_DAYS)
    drop_days(database, first_kept)
    erase(database, expired)


def withdraw(database: Database, meter: str) -> None:
    """The meter has been reset or removed. Its past stays, and it has no forecast for the hours to come."""
    database.execute("DELETE FROM latest WHERE meter = ?", as_stored(meter))


def erase(database: Database, meters: Sequence[str]) -> None:
    for table in (METERS, LATEST, *BY_DAY) if meters else ():
        database.execute(f"DELETE FROM {table.name} WHERE meter IN {database.EACH_METER}", list(map(as_stored, meters)))
