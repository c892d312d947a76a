"""A file as one series for each meter, still on the file's own clock and at its own rate."""

import dataclasses
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from models.arrays import Floats
from stream_app.config.files import FileSettings
from stream_app.config.settings import Settings
from stream_app.files import vocabulary
from stream_app.files.compared import read_compared, without_compared
from stream_app.files.input_names import WeatherUnit
from stream_app.files.input_values import InputValues, read_inputs
from stream_app.files.inputs import FORECAST, WEATHER, Inputs, rows_of
from stream_app.files.load_columns import PLAIN_LOAD
from stream_app.files.meter_rows import joined_spellings, labels_among, parts_of, rows_by_id
from stream_app.files.notes import Notes, listed
from stream_app.files.numbers import read_numbers
from stream_app.files.quality import badly_flagged
from stream_app.files.roles import Roles, find_roles, may_be_meter
from stream_app.files.row_units import RowUnits, active_rows, in_one_unit, units_of
from stream_app.files.selection import NoMatchError, chosen_tables, matching_rows, with_times
from stream_app.files.sheet import Column, RowPlaces, Sheet
from stream_app.files.spellings import is_stamp
from stream_app.files.stamp_columns import Stamps
from stream_app.files.stamp_ends import are_said_to_be_ends, days_end_at_midnight
from stream_app.files.temperatures import in_celsius
from stream_app.files.time_forms import Times
from stream_app.files.trimming import read_sheets
from stream_app.files.units import Unit
from stream_app.files.vocabulary import has_word

OWN_COLUMNS = {"timestamp", "meter", "load", "temperature", "quality"}


@dataclass(frozen=True)
class Form:
    """What a file says of all its series. `slot`, `counted` and `ends` are those of `Times`."""

    name: str
    slot: int | None = None
    counted: bool = False
    ends: bool | None = None
    # Whether `ends` is told only by where the days begin and end.
    ends_by_days: bool = False
    is_own: bool = False
    is_standard: bool = False
    names_meters: bool = True
    # Whether it speaks of energy, though no unit may settle it.
    may_be_energy: bool = False
    says_on_change: bool = False
    # The inputs that were turned from another unit, with that unit.
    input_units: tuple[tuple[str, WeatherUnit], ...] = ()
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
    inputs: Inputs
    unit: Unit | None = None
    # Under `--sum`, the label of this one among the meter's phases or registers.
    part: str = ""
    # Under `--compare`, that column, in the unit of the values.
    compared: Floats | None = None

    @property
    def is_energy(self) -> bool:
        return self.unit is not None and self.unit.kind == "energy"

    def only(self, rows: RowPlaces) -> "Series":
        return dataclasses.replace(
            self,
            stamps=self.stamps[rows],
            of_day=None if self.of_day is None else self.of_day[rows],
            values=self.values[rows],
            inputs=rows_of(self.inputs, rows),
            compared=None if self.compared is None else self.compared[rows],
        )


class _Share(NamedTuple):
    """Where one series lies in a sheet. `values` and `units` are those of all the sheet's rows."""

    meter: str
    part: str
    rows: RowPlaces
    values: Floats
    units: RowUnits


def read_series(paths: Iterable[Path], settings: Settings, notes: Notes) -> Iterator[Iterator[Series]]:
    """Those of each table of each file in turn."""
    has_rows, unmatched = False, []
    for path in paths:
        stem = re.sub(r"(\.\w+)?(\.gz|\.zip)?$", "", path.name, count=1)
        tables = chosen_tables(read_sheets(path, settings.files, is_stamp, notes), settings, notes)
        # They are taken out of the list, so that `series_of` can let go of their text.
        while tables:
            try:
                series = series_of(matching_rows(tables.pop(0), settings, notes), stem, settings, notes)
            except NoMatchError as error:
                unmatched.append(str(error))
                continue
            has_rows = True
            yield series
    if not has_rows:
        raise NoMatchError(unmatched[0])
    for line in unmatched:
        notes.add(line)


def series_of(sheet: Sheet, stem: str, settings: Settings, notes: Notes) -> Iterator[Series]:
    """`stem` is what `{file}` stands for in a meter's id."""
    files = settings.files
    sheet, times = with_times(sheet, settings, notes)
    sheet, column = without_compared(sheet, files.compare)
    roles = find_roles(sheet, times, settings, notes)
    compared = read_compared(sheet, column, roles, files, notes) if column else None
    loads, units, (inputs, input_units) = _read_values(sheet, roles, settings, notes)
    form = _form_of(sheet, times, roles, units, settings, notes)
    form = dataclasses.replace(form, input_units=tuple(input_units.items()))
    shares = _shares(sheet, times, roles, loads, units, {"file": stem, "sheet": sheet.title or stem}, files, notes)
    if not form.is_own and not form.is_standard:
        is_clear = bool(files.column) or not _unused(sheet, times, roles)
        is_clear &= not any(_is_guessed(name, column, files) for name, column in roles.inputs.items())
        notes.add(_described(sheet, times, roles, shares[0].meter), routine=is_clear)
    stamps, of_day, by_column = times.stamps, times.of_day, bool(times.day_columns)
    # The text is the larger part of the memory, and is not needed while the caller works.
    del sheet, times, roles, loads, column
    for meter, part, rows, all_values, all_units in shares:
        own_settings = settings.for_meter(meter)
        values, unit = in_one_unit(all_units, rows, all_values[rows], own_settings.sentinels, form.name, notes)
        if by_column and of_day is not None:
            days, parts = values.shape
            own_stamps, own_times = stamps[rows].repeat(parts), np.tile(of_day, days)
            yield Series(meter, form, own_stamps, own_times, values.ravel(), {}, unit, part)
        else:
            own = None if of_day is None else of_day[rows]
            wanted = (*WEATHER, *own_settings.own_inputs)
            own_inputs = {name: each[rows] for name, each in inputs.items() if name.removesuffix(FORECAST) in wanted}
            theirs = compared.in_unit(unit)[rows] if compared else None
            yield Series(meter, form, stamps[rows], own, values, own_inputs, unit, part, theirs)


def _is_guessed(name: str, column: Column, files: FileSettings) -> bool:
    """Whether a column was taken for irradiance, wind or humidity under another name than ours."""
    input = name.removesuffix(FORECAST)
    return input in WEATHER[1:] and column.name != name and not getattr(files, f"{input}_column")


def _read_values(
    sheet: Sheet, roles: Roles, settings: Settings, notes: Notes
) -> tuple[list[Floats], list[RowUnits], InputValues]:
    """Each column of loads with its units, and the inputs."""
    files = settings.files
    split = [column.without_units() for column in (*roles.loads, *filter(None, [roles.temperature]))]
    loads = read_numbers(sheet, [numbers for numbers, _ in split], files.decimal, notes)
    read = read_inputs(sheet, roles.inputs, settings, notes)
    if roles.temperature:
        values = loads.pop()
        values[np.isin(values, settings.meter.sentinels)] = np.nan
        temperatures = in_celsius(sheet, roles.temperature, values, files.temperature_unit, notes)
        read = read._replace(inputs={"temperature": temperatures} | read.inputs)
    _blank_the_flagged(sheet, roles, loads, files.good_quality, notes)
    units = [units_of(sheet, numbers, in_cells or roles.unit) for numbers, in_cells in split[: len(loads)]]
    return loads, units, read


def _form_of(sheet: Sheet, times: Times, roles: Roles, units: list[RowUnits], settings: Settings, notes: Notes) -> Form:
    # Under our own names, stamps are starts.
    has_own_names = [column.heading for column in (*times.used, *roles.loads)] == ["timestamp", "load"]
    ends, ends_by_days = times.ends, False
    if ends is None and are_said_to_be_ends(sheet, roles.loads):
        ends = True
    elif ends is None and not has_own_names and days_end_at_midnight(times, settings.meter.timezone):
        if not sheet.may_grow:
            ends = ends_by_days = True
        elif not sheet.lines[0] and not settings.gives("stamps"):
            notes.add(f"{sheet.name} ends at midnight, so its times may end their intervals; if so, give --stamps end")
    return Form(
        sheet.name,
        times.slot,
        times.counted,
        ends,
        ends_by_days,
        is_own=bool(roles.meter) and {*OWN_COLUMNS, *roles.inputs}.issuperset(each.heading for each in sheet.columns),
        is_standard=sheet.is_standard,
        names_meters=bool(roles.meter or (len(roles.loads) > 1 and not times.day_columns) or settings.files.meter),
        may_be_energy=units[0].is_disputed or all(has_word(each.heading, vocabulary.ENERGY) for each in roles.loads),
        says_on_change=any(has_word(column.name, vocabulary.CHANGED) for column in times.used),
        layout=None if units[0].column else _layout(sheet, times, roles, settings.files),
    )


def _shares(
    sheet: Sheet,
    times: Times,
    roles: Roles,
    loads: list[Floats],
    units: list[RowUnits],
    names: dict[str, str],
    files: FileSettings,
    notes: Notes,
) -> list[_Share]:
    if len(loads) > 1 and not times.day_columns:
        columns = zip(roles.loads, loads, units, strict=True)
        meters = [_Share(column.name, "", slice(None), values, own) for column, values, own in columns]
    else:
        values = np.stack(loads, 1) if times.day_columns else loads[0]
        ids = rows_by_id(sheet, roles.meter) if roles.meter else [(_sole_id(names, times, roles, files), slice(None))]
        meters = [_Share(id, "", rows, values, units[0]) for id, rows in joined_spellings(ids, times, notes)]
    labels = labels_among(_unused(sheet, times, roles))
    moments = times.moments() if labels else np.empty(0)
    shares = []
    for share in meters:
        active = active_rows(share.units, share.rows, sheet, notes)
        parts = parts_of(share.meter, active, labels, moments, share.values, files.sum, sheet.name)
        shares += [share._replace(part=part, rows=rows) for part, rows in parts]
    return shares


def _blank_the_flagged(sheet: Sheet, roles: Roles, loads: list[Floats], good: str | None, notes: Notes) -> None:
    if roles.quality and (bad := badly_flagged(sheet, roles.quality, good)).any():
        first = int(bad.argmax())
        example = f"{sheet.place(first)}, {roles.quality.cell(first)!r}"
        notes.count("Rows left out for their quality flag, unless --good-quality names it", int(bad.sum()), example)
        for values in loads:
            values[bad] = np.nan


def _sole_id(names: dict[str, str], times: Times, roles: Roles, files: FileSettings) -> str:
    if files.meter:
        return re.sub(r"\{(file|sheet)\}", lambda found: names[found[1]], files.meter)
    name = roles.loads[0].name
    is_plain = times.day_columns or vocabulary.is_only(name, PLAIN_LOAD) or re.fullmatch(r"column \d+", name)
    return "load" if is_plain else name


def _unused(sheet: Sheet, times: Times, roles: Roles) -> list[Column]:
    used = {*times.used, *roles.loads, roles.meter, *roles.inputs.values(), roles.quality, roles.unit}
    return [column for column in sheet.columns if column not in used]


def _layout(sheet: Sheet, times: Times, roles: Roles, files: FileSettings) -> tuple[tuple[str, ...], ...] | None:
    """Which column has the meters, how the day is numbered and what a comma means are told from all rows together."""
    knows_meter = files.meter_column or (roles.meter and roles.meter.name.casefold() == "meter")
    if not knows_meter and any(map(may_be_meter, _unused(sheet, times, roles))):
        return None
    has_commas = any(column.contains(",") for column in (*roles.loads, *roles.inputs.values()))
    if files.sum or times.of_day is not None or has_commas:
        return None
    by_role = times.used, roles.loads, [roles.meter], roles.inputs.values(), [roles.quality]
    return tuple(tuple(column.name for column in columns if column) for columns in by_role)


def _described(sheet: Sheet, times: Times, roles: Roles, first_id: str) -> str:
    parts = [f"time from {listed(column.name for column in times.used)}"]
    if times.day_columns:
        parts.append(f"a row per day with loads in {roles.loads[0].name!r} to {roles.loads[-1].name!r}")
    elif len(roles.loads) > 1:
        parts.append(f"a meter in each of {listed(column.name for column in roles.loads)} (--column picks one)")
    else:
        parts.append(f"load from {roles.loads[0].name!r}")
    others = {"meter": roles.meter, **roles.inputs, "quality": roles.quality, "unit": roles.unit}
    parts += [f"{role} from {column.name!r}" for role, column in others.items() if column]
    if not roles.meter and (times.day_columns or len(roles.loads) == 1):
        parts.append(f"the meter is called {first_id!r} (--meter)")
    if unused := _unused(sheet, times, roles):
        parts.append(f"not used: {listed(column.name for column in unused)}")
    return f"{sheet.name}: {'; '.join(parts)}"
