"""The archive's tables. Users query them, so a later release may add to them, and must keep what is here."""

from typing import NamedTuple

from stream_app.scoring.scores import TERMS

FORMAT = 1
# SQLite has no types for instants and dates, and holds them as text in RFC 3339.
TEXT, WHOLE, NUMBER, DATE, INSTANT = "text", "bigint", "double precision", "date", "timestamptz"
VALUES = ("forecast", "p05", "p10", "p90", "p95", "mean")


class Table(NamedTuple):
    name: str
    key: dict[str, str]
    others: dict[str, str]

    @property
    def columns(self) -> dict[str, str]:
        return self.key | self.others


METERS = Table(
    "meters",
    {"meter": TEXT},
    # The days before `open_day` are in `day_scores`. It is the local day of the meter's newest forecast.
    {"timezone": TEXT, "unit": TEXT, "model": TEXT, "delay_seconds": WHOLE, "open_day": DATE, "published_at": INSTANT},
)
LATEST = Table(
    "latest",
    {"meter": TEXT, "product": TEXT},
    {"issued_at": INSTANT, "published_at": INSTANT, "status": TEXT, "message": TEXT, "naive": TEXT},
)
GATES = Table(
    "gates",
    {"meter": TEXT, "day": DATE},
    {"issued_at": INSTANT, "published_at": INSTANT, "peak": NUMBER, "message": TEXT},
)
FORECASTS = Table(
    "forecasts",
    {"meter": TEXT, "day": DATE, "product": TEXT, "minutes": WHOLE, "timestamp": INSTANT},
    {"issued_at": INSTANT, "status": TEXT, **dict.fromkeys(VALUES, NUMBER), "naive": NUMBER, "further": TEXT},
)
LOADS = Table("loads", {"meter": TEXT, "day": DATE, "minutes": WHOLE, "timestamp": INSTANT}, {"load": NUMBER})
DAY_SCORES = Table("day_scores", {"meter": TEXT, "day": DATE, "product": TEXT}, dict.fromkeys(TERMS, NUMBER))
# How far the entries of each partition have been taken in.
POSITIONS = Table("positions", {"journal": TEXT, "journal_partition": WHOLE}, {"next_offset": WHOLE})
VERSION = Table("archive_format", {"format": WHOLE}, {})

BY_DAY = (GATES, FORECASTS, LOADS, DAY_SCORES)
TABLES = (METERS, LATEST, *BY_DAY, POSITIONS, VERSION)

# PostgreSQL's text cannot hold NUL, which an id can. U+FFFF is no character, and is free to escape it.
_ESCAPES = {0: "\uffff0", 0xFFFF: "\ufffff"}


def as_stored(text: str) -> str:
    return text.translate(_ESCAPES) if "\0" in text or "\uffff" in text else text


def from_stored(text: str) -> str:
    return text.replace("\uffff0", "\0").replace("\ufffff", "\uffff")
