"""Which column is the meter, the load, the temperature and the quality."""

import re
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_app.config.files import FileSettings
from stream_app.errors import InvalidInputError
from stream_app.files import names
from stream_app.files.names import has_word, is_only, words_of
from stream_app.files.notes import Notes, listed
from stream_app.files.numbers import is_numeric
from stream_app.files.sheet import Column, Sheet
from stream_app.files.spellings import is_stamp
from stream_app.files.table import Floats
from stream_app.files.times import Times
from stream_app.messages import quality

GOOD = frozenset(("good", "ok", "valid", "a", "actual", "measured", "192", "정상"))
BAD = frozenset(("bad", "invalid", "uncertain", "questionable", "suspect", "error", "missing", "estimated"))
PLAIN_LOAD = names.LOAD | names.VALUE | names.POWER_UNITS | names.ENERGY_UNITS
# Air is never this warm in °C.
HOTTEST = 57


class Roles(NamedTuple):
    loads: list[Column]
    meter: Column | None
    temperature: Column | None
    quality: Column | None


def find_roles(sheet: Sheet, times: Times, settings: FileSettings) -> Roles:
    loads = times.day_columns or _given_loads(sheet, times, settings.column)
    rest = [column for column in sheet.columns if column not in times.used]
    if not settings.column or not settings.column.endswith("*") or times.day_columns:
        rest = [column for column in rest if column not in loads]
    temperature = None if times.day_columns else find_temperature(sheet, rest, settings.temperature_column)
    flags = [column for column in rest if _is_quality(column)]
    quality = _one(sheet, flags, settings.quality_column, "--quality-column", "quality")
    rest = [column for column in rest if column not in (temperature, quality, *flags)]
    meter = _find_meter(sheet, times, [column for column in rest if column not in loads], settings.meter_column)
    loads = [column for column in loads if column not in (meter, temperature, quality)]
    loads = loads or _find_loads(sheet, [column for column in rest if column is not meter], meter)
    if meter and len(loads) > 1 and not times.day_columns:
        raise InvalidInputError(f"{sheet.name} has its meters in {meter.name!r}; give --column a single column")
    return Roles(loads, meter, temperature, quality)


def find_temperature(sheet: Sheet, columns: list[Column], given: str | None) -> Column | None:
    found = [c for c in columns if has_word(c.name, names.TEMPERATURE) or re.search("°[CF]|[℃℉]", c.name)]
    return _one(sheet, found, given, "--temperature-column", "temperature")


def in_celsius(sheet: Sheet, column: Column, values: Floats, given: str | None, notes: Notes) -> Floats:
    """The header's unit or the given one; failing both, °C if the values allow it."""
    words = words_of(column.name.replace("℉", " f").replace("℃", " c"))
    named = "F" if words & {"f", "degf", "fahrenheit"} else "C" if words & {"c", "degc", "celsius"} else None
    unit, known = given or named, values[np.abs(values) < 400]
    if not unit and len(known) and (np.mean(known > HOTTEST) > 0.01 or np.median(known) > 42):
        problem = "is too warm for °C; give --temperature-unit F or C, or --temperature-column none"
        raise sheet.mistake(column, values == known.max(), problem)
    if unit == "F":
        notes.add(f"{sheet.name}: temperatures are turned from °F to °C")
        values = (values - 32) / 1.8
    elif not unit and column.name != "temperature":
        notes.add(f"{sheet.name}: temperatures are taken as °C; if not, give --temperature-unit F")
    if (wild := np.abs(values) > 100).any():
        notes.count("Temperatures beyond ±100 °C, left out", int(wild.sum()), sheet.place(int(wild.argmax())))
        values[wild] = np.nan
    return values


def badly_flagged(sheet: Sheet, column: Column, given: str | None) -> NDArray[np.bool_]:
    flags, codes = column.coded()
    present = {flag.casefold() for flag in flags} - {""}
    good = {flag.strip().casefold() for flag in given.split(",")} if given else set(filter(_is_good, present))
    if not good and present - BAD:
        raise InvalidInputError(
            f"{sheet.name}: {column.name!r} has the flags {listed(flags)};"
            " name the good ones with --good-quality, or give --quality-column none"
        )
    return np.array([flag.casefold() not in {"", *good} for flag in flags])[codes]


def _is_good(flag: str) -> bool:
    """As in a feed, except for zero: in a table it as often stands for "not good" as for "no fault"."""
    return flag in GOOD or (bool(flag.strip("0.")) and quality.read_quality(flag) == quality.GOOD)


def _one(sheet: Sheet, found: list[Column], given: str | None, flag: str, usual: str) -> Column | None:
    if given:
        return None if given.casefold() == "none" else sheet.named(given, flag)
    found = [column for column in found if column.name.casefold() == usual] or found
    if len(found) > 1:
        choice = listed(column.name for column in found)
        raise InvalidInputError(f"{sheet.name}: the {usual} may be any of {choice}; give {flag} one of them, or none")
    return found[0] if found else None


def _is_quality(column: Column) -> bool:
    is_worded = any(text.casefold() in GOOD | BAD for text in column.sample)
    return has_word(column.name, names.QUALITY) or (is_worded and has_word(column.name, names.MAYBE_QUALITY))


def _given_loads(sheet: Sheet, times: Times, given: str | None) -> list[Column]:
    if not given:
        return []
    if all(column.name.casefold() != given.casefold() for column in sheet.columns):
        matches = (column for column in sheet.columns if fnmatchcase(column.name.casefold(), given.casefold()))
        if found := [column for column in matches if column not in times.used and is_numeric(column)]:
            return found
    return [sheet.named(given, "--column")]


def _find_meter(sheet: Sheet, times: Times, rest: list[Column], given: str | None) -> Column | None:
    if given or any(column.name.casefold() == "meter" for column in rest):
        return _one(sheet, rest, given, "--meter-column", "meter")
    texts = [c for c in rest if c.sample and not is_numeric(c) and not is_stamp(c.sample[0])]
    texts = [column for column in texts if not has_word(column.name, names.CALENDAR | names.TIME - {"data"})]
    named = [c for c in rest if _is_id(c) or (c in texts and has_word(c.name, names.METER))]
    if not texts and not named:
        return None
    moments = times.stamps["wall"] + (0 if times.of_day is None or times.day_columns else times.of_day)
    distinct = len(np.unique(moments))
    if distinct > 0.9 * len(moments):
        # No column is needed to tell the rows apart, and one that differs in most rows only numbers them.
        named = [column for column in named if len(column.coded()[0]) <= max(len(moments) / 2, 1)]
        texts = []
    varied = [column for column in named if len(column.sample) > 1] or [c for c in texts if len(c.sample) > 1]
    return _one(sheet, varied or named[:1], None, "--meter-column", "meter")


def _is_id(column: Column) -> bool:
    """`zone_id` and `site` hold ids, and `zone 1` or `meter_a` the loads of one."""
    is_whole = not any(re.fullmatch(r"-?\d*[.,]\d+", text) for text in column.sample)
    is_named = has_word(column.name, frozenset({"id"})) or is_only(column.name, names.METER | {"no", "number", "code"})
    return bool(column.sample) and is_whole and is_named


def _find_loads(sheet: Sheet, rest: list[Column], meter: Column | None) -> list[Column]:
    plain = [column for column in rest if is_only(column.name, PLAIN_LOAD)]
    found = [
        column
        for column in rest
        if (is_numeric(column) or column in plain)
        and not has_word(column.name, names.NOT_LOAD | names.TEMPERATURE)
        and not is_only(column.name, names.CALENDAR | {"of"})
        and not _is_id(column)
        and not (sheet.has_header and re.fullmatch(r"column \d+|Unnamed: \d+|__index.*", column.name))
    ]
    if not found:
        choice = listed(column.name for column in sheet.columns)
        raise InvalidInputError(f"{sheet.name} has no column of loads among {choice}; name it with --column")
    if len(plain) == 1 and (has_word(plain[0].name, names.LOAD) or meter):
        return plain
    if len(found) == 1 or (not meter and sheet.has_header and not plain and _are_meters(found)):
        if len({column.name for column in found}) < len(found):
            raise InvalidInputError(f"{sheet.name} has columns of the same name; give each meter its own")
        return found
    every = "" if meter else ", or give --column '*' if each is a meter"
    choice = listed(column.name for column in found)
    raise InvalidInputError(f"{sheet.name}: the load may be any of {choice}; choose one with --column{every}")


def _are_meters(columns: list[Column]) -> bool:
    """Meters' columns differ in their names, and not in what they say is measured."""
    return len({words_of(column.name) & (PLAIN_LOAD | names.MEASURES) for column in columns}) == 1
