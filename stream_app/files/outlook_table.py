"""Read a quarterly or monthly table: a period, a target and drivers in each row."""

import calendar
import itertools
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from models.gmdh import DemandHistory
from stream_app.config.files import FileSettings
from stream_app.errors import InvalidInputError
from stream_app.files.notes import Notes
from stream_app.files.numbers import read_numbers
from stream_app.files.sheet import Column, Sheet
from stream_app.files.trimming import read_sheet

QUARTERS, MONTHS = 4, 12
MOST_DRIVERS = 20
LARGEST = 1e30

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
_YEAR_LAST = re.compile(rf"(\d\d?)[-/.](\d\d?)[-/.]{_YEAR}(?: 0?0:00(?::00)?)?")


@dataclass(frozen=True)
class PeriodTable:
    """`start` counts periods from year 0."""

    target: str
    drivers: list[str]
    start: int
    history: DemandHistory

    def label(self, row: int) -> str:
        return _label(self.start + row, self.history.season)


def read_periods(path: Path, target: str | None = None, settings: FileSettings | None = None) -> PeriodTable:
    settings, notes = settings or FileSettings(), Notes()
    sheet = read_sheet(path, settings, lambda text: _period(text) or _YEAR_LAST.fullmatch(text), notes)
    table = periods_of(sheet, target, settings.decimal, notes)
    notes.tell()
    return table


def periods_of(sheet: Sheet, target: str | None, decimal: str | None, notes: Notes) -> PeriodTable:
    """The first column is the period; the target is by default the second. Rows may come in any order."""
    if not sheet.has_header or len(sheet.columns) < 2:
        raise InvalidInputError(f"{sheet.name} needs a header and rows, as in quarter,demand,gdp")
    columns = _columns(sheet, target)
    names = [column.name for column in columns]
    season, periods = _periods(_without_days(sheet.columns[0].cells()))
    labels = [_label(period, season) for period in sorted(periods)]
    numbers = read_numbers(sheet, columns, decimal, notes)
    for each, column_values in zip(columns, numbers, strict=True):
        if (huge := np.abs(column_values) >= LARGEST).any():
            raise sheet.mistake(each, huge, "is too large; correct it")
    values = np.stack(numbers, 1)[np.argsort(periods)]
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
    return PeriodTable(names[0], names[1:], min(periods), DemandHistory(values[:known, 0], values[:, 1:], season))


def _columns(sheet: Sheet, target: str | None) -> list[Column]:
    """The target, then the drivers. A column without a name is passed over."""
    columns = [column for column in sheet.columns[1:] if not re.fullmatch(r"column \d+", column.name)]
    if not columns or len({column.name for column in columns}) < len(columns):
        raise InvalidInputError("columns need different names; correct the header")
    if len(columns) > MOST_DRIVERS + 1:
        raise InvalidInputError(f"the table has {len(columns) - 1} drivers; keep at most {MOST_DRIVERS}")
    first = replace(sheet, columns=columns).named(target, "--target") if target else columns[0]
    return [first, *(column for column in columns if column is not first)]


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
