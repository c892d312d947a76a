"""A file as one series for each meter, still on the file's own clock and at its own rate."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats
from stream_app.config.files import FileSettings
from stream_app.config.settings import Settings
from stream_app.files import vocabulary
from stream_app.files.notes import Notes, listed
from stream_app.files.numbers import read_numbers
from stream_app.files.quality import badly_flagged
from stream_app.files.roles import PLAIN_LOAD, Roles, find_roles, may_be_meter
from stream_app.files.sheet import Column, Sheet
from stream_app.files.spellings import is_stamp
from stream_app.files.stamp_columns import Stamps
from stream_app.files.temperatures import in_celsius
from stream_app.files.time_forms import Times, read_times
from stream_app.files.trimming import read_sheets
from stream_app.messages.text import from_csv_text

OWN_COLUMNS = {"timestamp", "meter", "load", "temperature", "quality"}
Rows = NDArray[np.intp] | slice


@dataclass(frozen=True)
class Form:
    """What a file says of all its series. `slot`, `counted` and `ends` are those of `Times`."""

    name: str
    slot: int | None = None
    counted: bool = False
    ends: bool | None = None
    is_own: bool = False
    names_meters: bool = True
    is_energy: bool = False
    # The names of the columns in each role. None if further rows might lead to another reading of these ones.
    layout: tuple[tuple[str, ...], ...] | None = None


@dataclass(frozen=True)
class Series:
    """One meter's rows of one file, in the file's order."""

    meter: str
    form: Form
    stamps: Stamps
    of_day: Floats | None
    values: Floats
    temperatures: Floats


def read_series(paths: Iterable[Path], settings: Settings, notes: Notes) -> Iterator[Iterator[Series]]:
    """Those of each sheet of each file in turn."""
    for path in paths:
        stem = re.sub(r"(\.\w+)?(\.gz|\.zip)?$", "", path.name, count=1)
        sheets = read_sheets(path, settings.files, is_stamp, notes)
        while sheets:
            yield series_of(sheets.pop(0), stem, settings, notes)


def series_of(sheet: Sheet, stem: str, settings: Settings, notes: Notes) -> Iterator[Series]:
    """`stem` is what `{file}` stands for in a meter's id."""
    files = settings.files
    times = read_times(sheet, settings, notes)
    roles = find_roles(sheet, times, files)
    loads = read_numbers(sheet, [*roles.loads, *filter(None, [roles.temperature])], files.decimal, notes)
    temperatures = np.broadcast_to(np.nan, len(sheet.lines))
    if roles.temperature:
        values = loads.pop()
        values[np.isin(values, settings.meter.sentinels)] = np.nan
        temperatures = in_celsius(sheet, roles.temperature, values, files.temperature_unit, notes)
    _blank_the_flagged(sheet, roles, loads, files.good_quality, notes)
    is_wide = len(roles.loads) > 1 and not times.day_columns
    form = Form(
        sheet.name,
        times.slot,
        times.counted,
        times.ends,
        is_own=OWN_COLUMNS.issuperset(column.heading for column in sheet.columns) and roles.meter is not None,
        names_meters=bool(roles.meter or is_wide or files.meter),
        is_energy=all(vocabulary.has_word(column.heading, vocabulary.ENERGY_UNITS) for column in roles.loads),
        layout=_layout(sheet, times, roles, files),
    )
    names = {"file": stem, "sheet": sheet.title or stem}
    groups: list[tuple[str, Rows, Floats]]
    if is_wide:
        groups = [(column.name, slice(None), each) for column, each in zip(roles.loads, loads, strict=True)]
    else:
        values = np.stack(loads, 1) if times.day_columns else loads[0]
        meters = (
            rows_by_id(sheet, roles.meter) if roles.meter else [(_sole_id(names, times, roles, settings), slice(None))]
        )
        groups = [(meter, rows, values) for meter, rows in meters]
    if not form.is_own:
        is_clear = bool(files.column) or not _unused(sheet, times, roles)
        notes.add(_described(sheet, times, roles, groups[0][0]), routine=is_clear)
    stamps, of_day, by_column = times.stamps, times.of_day, bool(times.day_columns)
    has_temperatures = roles.temperature is not None
    # The text is the larger part of the memory, and is not needed while the caller works.
    del sheet, times, roles, loads
    for meter, rows, values in groups:
        if by_column and of_day is not None:
            days, parts = values[rows].shape
            unknown = np.full(days * parts, np.nan)
            yield Series(meter, form, stamps[rows].repeat(parts), np.tile(of_day, days), values[rows].ravel(), unknown)
        else:
            own = None if of_day is None else of_day[rows]
            loads_of_meter = values[rows]
            degrees = temperatures[rows] if has_temperatures else temperatures[: len(loads_of_meter)]
            yield Series(meter, form, stamps[rows], own, loads_of_meter, degrees)


def rows_by_id(sheet: Sheet, column: Column, *, may_be_empty: bool = False) -> list[tuple[str, Rows]]:
    ids, codes = column.coded()
    if "" in ids and not may_be_empty:
        raise sheet.mistake(column, codes == ids.index(""), "is no meter id; fill it in")
    if len(ids) == 1:
        return [(from_csv_text(ids[0]), slice(None))]
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return list(zip(map(from_csv_text, ids), rows, strict=True))


def _blank_the_flagged(sheet: Sheet, roles: Roles, loads: list[Floats], good: str | None, notes: Notes) -> None:
    if roles.quality and (bad := badly_flagged(sheet, roles.quality, good)).any():
        first = int(bad.argmax())
        example = f"{sheet.place(first)}, {roles.quality.cell(first)!r}"
        notes.count("Rows left out for their quality flag, unless --good-quality names it", int(bad.sum()), example)
        for values in loads:
            values[bad] = np.nan


def _sole_id(names: dict[str, str], times: Times, roles: Roles, settings: Settings) -> str:
    if settings.files.meter:
        return re.sub(r"\{(file|sheet)\}", lambda found: names[found[1]], settings.files.meter)
    name = roles.loads[0].name
    is_plain = times.day_columns or vocabulary.is_only(name, PLAIN_LOAD) or re.fullmatch(r"column \d+", name)
    return "load" if is_plain else name


def _unused(sheet: Sheet, times: Times, roles: Roles) -> list[Column]:
    used = {*times.used, *roles.loads, roles.meter, roles.temperature, roles.quality}
    return [column for column in sheet.columns if column not in used]


def _layout(sheet: Sheet, times: Times, roles: Roles, files: FileSettings) -> tuple[tuple[str, ...], ...] | None:
    """Which column has the meters, how the day is numbered and what a comma means are told from all rows together."""
    knows_meter = files.meter_column or (roles.meter and roles.meter.name.casefold() == "meter")
    if not knows_meter and any(map(may_be_meter, _unused(sheet, times, roles))):
        return None
    if times.of_day is not None or any(column and column.contains(",") for column in (*roles.loads, roles.temperature)):
        return None
    by_role = times.used, roles.loads, [roles.meter], [roles.temperature], [roles.quality]
    return tuple(tuple(column.name for column in columns if column) for columns in by_role)


def _described(sheet: Sheet, times: Times, roles: Roles, first_id: str) -> str:
    parts = [f"time from {listed(column.name for column in times.used)}"]
    if times.day_columns:
        parts.append(f"a row per day with loads in {roles.loads[0].name!r} to {roles.loads[-1].name!r}")
    elif len(roles.loads) > 1:
        parts.append(f"a meter in each of {listed(column.name for column in roles.loads)} (--column picks one)")
    else:
        parts.append(f"load from {roles.loads[0].name!r}")
    others = {"meter": roles.meter, "temperature": roles.temperature, "quality": roles.quality}
    parts += [f"{role} from {column.name!r}" for role, column in others.items() if column]
    if not roles.meter and (times.day_columns or len(roles.loads) == 1):
        parts.append(f"the meter is called {first_id!r} (--meter)")
    if unused := _unused(sheet, times, roles):
        parts.append(f"not used: {listed(column.name for column in unused)}")
    return f"{sheet.name}: {'; '.join(parts)}"
