"""Read a quarterly or monthly table: a period, a target and drivers in each row."""

import calendar
import csv
import io
import itertools
import math
import re
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from models.gmdh import History
from stream_app.errors import InvalidInputError

QUARTERS, MONTHS = 4, 12
MOST_DRIVERS = 20
LARGEST = 1e30
EMPTY = {"", "na", "n/a", "nan", "null", "-"}

_YEAR, _GAP = r"(?P<year>[12]\d{3})", r"[-/., ]*"
_QUARTER, _MONTH = r"(?P<part>[1-4])", r"(?P<part>0?[1-9]|1[0-2])"
_SPELLINGS = (
    (QUARTERS, rf"{_YEAR}{_GAP}q{_QUARTER}"),
    (QUARTERS, rf"{_YEAR}년?{_GAP}{_QUARTER}(q|/4|(/4)? ?분기)"),
    (QUARTERS, rf"q{_QUARTER}{_GAP}{_YEAR}"),
    (QUARTERS, rf"{_QUARTER}q{_GAP}{_YEAR}"),
    (MONTHS, rf"{_YEAR}년?{_GAP}m?{_MONTH}월?"),
    (MONTHS, rf"{_YEAR}[-/.]{_MONTH}[-/.]\d\d?([ t]\d\d:\d\d.*)?"),
    (MONTHS, rf"{_MONTH}[-/.]{_YEAR}"),
    (MONTHS, rf"(?P<part>[a-z]{{3,9}}){_GAP}{_YEAR}"),
    (MONTHS, r"(?P<part>[a-z]{3})-(?P<year>\d\d)"),
    (MONTHS, rf"{_YEAR}{_GAP}(?P<part>[a-z]{{3,9}})"),
)
_YEAR_LAST = re.compile(rf"(\d\d?)[-/.](\d\d?)[-/.]{_YEAR}")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")


@dataclass(frozen=True)
class PeriodTable:
    """`start` counts periods from year 0."""

    target: str
    drivers: list[str]
    start: int
    history: History

    def label(self, row: int) -> str:
        return _label(self.start + row, self.history.season)


def read_periods(path: Path, target: str | None = None) -> PeriodTable:
    """The first column is the period; the target is by default the second. Rows may come in any order."""
    try:
        rows = [[cell.strip() for cell in row] for row in _cells(path) if "".join(row).strip()]
    except OSError as error:
        raise InvalidInputError(f"cannot read {path}: {error.strerror}; check the path") from None
    except (UnicodeDecodeError, csv.Error):
        raise InvalidInputError(f"{path} is not CSV in UTF-8; save it as that") from None
    if len(rows) < 2 or len(rows[0]) < 2 or _period(rows[0][0]) or _YEAR_LAST.fullmatch(rows[0][0]):
        raise InvalidInputError(f"{path} needs a header and rows, separated by commas, as in quarter,demand,gdp")
    header, *rows = rows
    names = _names(header, target)
    for row in rows:
        if any(row[len(header) :]):
            raise InvalidInputError(f"the row {row[0]!r} has more cells than the header; quote numbers with commas")
    season, periods = _periods(_without_days([row[0] for row in rows]))
    ordered = sorted(zip(periods, rows, strict=True))
    labels = [_label(period, season) for period, _ in ordered]
    named = (dict(zip(header[1:], row[1:], strict=False)) for _, row in ordered)
    values = np.array(
        [[_number(row.get(name, ""), name, label) for name in names] for label, row in zip(labels, named, strict=True)]
    )
    known = int(np.flatnonzero(~np.isnan(values[:, 0])).max(initial=-1)) + 1
    if not known:
        raise InvalidInputError(f"the column {names[0]!r} is empty; name the target with --target")
    for at, column in np.argwhere(np.isnan(values)):
        if column or at < known:
            cure = "fill it in, or remove the column" if column else "only the last rows may leave the target empty"
            raise InvalidInputError(f"{names[column]!r} is empty in {labels[at]}; {cure}")
    if (low := np.flatnonzero(values[:known, 0] < 1 / LARGEST)).size:
        raise InvalidInputError(
            f"{names[0]!r} must be above zero, and is not in {labels[low[0]]}; leave it empty in periods to forecast"
        )
    return PeriodTable(names[0], names[1:], min(periods), History(values[:known, 0], values[:, 1:], season))


def _cells(path: Path) -> list[list[str]]:
    content = sys.stdin.buffer.read() if str(path) == "-" else path.read_bytes()
    return list(csv.reader(io.StringIO(content.decode("utf-8-sig"), newline="")))


def _names(header: list[str], target: str | None) -> list[str]:
    """The target, then the drivers. A column without a name is passed over."""
    names = [name for name in header[1:] if name]
    if not names or len(set(names)) < len(names):
        raise InvalidInputError("columns need different names; correct the header")
    if len(names) > MOST_DRIVERS + 1:
        raise InvalidInputError(f"the table has {len(names) - 1} drivers; keep at most {MOST_DRIVERS}")
    target = target or names[0]
    if target not in names:
        raise InvalidInputError(f"there is no column {target!r}; --target takes one of {', '.join(map(repr, names))}")
    return [target, *(name for name in names if name != target)]


def _period(text: str) -> tuple[int, int] | None:
    """The periods in a year, and this one's count from year 0."""
    for season, pattern in _SPELLINGS:
        if match := re.fullmatch(pattern, text.lower()):
            part, year = match["part"], int(match["year"])
            if year < 100:
                year += 1900 if year >= 70 else 2000
            named = (number for number, name in enumerate(calendar.month_name) if name.lower().startswith(part))
            if number := int(part) if part.isdigit() else next(named, 0):
                return season, year * season + number - 1
    return None


def _without_days(texts: list[str]) -> list[str]:
    """In dates such as 1/4/2024, the month is the number that stays within 12 and varies more down the column."""
    dates = [match for text in texts if (match := _YEAR_LAST.fullmatch(text))]
    if len(dates) < len(texts):
        return texts
    fields = ([int(date[group]) for date in dates] for group in (1, 2))
    months = max(fields, key=lambda field: (max(field) <= MONTHS, len(set(field))))
    return [f"{date['year']}-{month:02}" for date, month in zip(dates, months, strict=True)]


def _periods(texts: list[str]) -> tuple[int, list[int]]:
    season, periods = 0, []
    for text in texts:
        if not (parsed := _period(text)):
            raise InvalidInputError(f"{text!r} is not a quarter or a month; begin each row as in 2024Q1 or 2024-01")
        if season and parsed[0] != season:
            raise InvalidInputError(f"{texts[0]!r} and {text!r} mix quarters and months; use one or the other")
        season = parsed[0]
        periods.append(parsed[1])
    # Quarters are often dated by their first or last month.
    if season == MONTHS and len({period % 3 for period in periods}) == 1 < len(set(periods)):
        season, periods = QUARTERS, [period // 3 for period in periods]
    for before, after in itertools.pairwise(sorted(periods)):
        if after == before:
            raise InvalidInputError(f"{_label(after, season)} appears more than once; give one row for each period")
        if after > before + 1:
            raise InvalidInputError(f"{_label(before + 1, season)} is missing; add it, or remove the rows before it")
    return season, periods


def _label(period: int, season: int) -> str:
    year, part = divmod(period, season)
    return f"{year}Q{part + 1}" if season == QUARTERS else f"{year}-{part + 1:02}"


def _number(text: str, name: str, label: str) -> float:
    if text.lower() in EMPTY:
        return math.nan
    try:
        number = float(text.replace(",", "") if _GROUPED.fullmatch(text) else text)
    except ValueError:
        number = math.nan
    if not abs(number) < LARGEST:
        raise InvalidInputError(f"{name!r} in {label} is {text!r}; write a number such as 1234.5")
    return number
