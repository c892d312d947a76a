"""The cells of the weather and of the meters' own inputs, as numbers in each input's unit.

A fault in a column of irradiance, wind or humidity never stops a command, since the loads are good without it.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats
from models.inputs import input_named
from stream_app.config.settings import Settings
from stream_app.files.input_names import WeatherUnit, is_forecast, unit_in
from stream_app.files.inputs import FORECAST, WEATHER, Inputs, in_order
from stream_app.files.notes import Notes
from stream_app.files.numbers import numbers_of, read_numbers
from stream_app.files.sheet import Column, Sheet
from stream_app.files.temperatures import is_too_warm, temperature_unit

# A wet sensor reads a little over 100%.
WETTEST = 105
_FRACTION = WeatherUnit("fractions", 100)
_FAHRENHEIT = WeatherUnit("°F", 1 / 1.8)
_SWITCHES = {"true": "1", "yes": "1", "on": "1", "false": "0", "no": "0", "off": "0"}
_WITH_UNIT = re.compile(r"([-+−]?[\d.,]+) ?([^\d\s.,].*)")


class InputValues(NamedTuple):
    inputs: Inputs
    # Of the columns that were not in their input's own unit.
    units: dict[str, WeatherUnit]


def read_inputs(sheet: Sheet, columns: Mapping[str, Column], settings: Settings, notes: Notes) -> InputValues:
    """All but the observed temperature, which is read with the loads."""
    read = InputValues({}, {})
    for name in in_order(name for name in columns if name != "temperature"):
        column, input = columns[name], name.removesuffix(FORECAST)
        if input not in WEATHER:
            values, unit = _own_numbers(sheet, column, settings, notes), None
        else:
            values = numbers_in(sheet, column, input, settings)
            _leave_out(np.isinf(values), "Weather cells that are no number, left out", sheet, column, values, notes)
            unit = _unit_of(column, columns.get(input, column), input, values, settings)
            if input == "temperature" and not unit and is_too_warm(values):
                notes.add(f"{sheet.name}: {column.name!r} is too warm for °C, and is left out; give --temperature-unit")
                continue
            _tell_of_unit(sheet, column, input, unit, notes)
        if unit and (unit.factor != 1 or unit.is_energy):
            values, read.units[name] = (values - 32) / 1.8 if unit is _FAHRENHEIT else values * unit.factor, unit
        read.inputs[name] = _in_range(sheet, column, input, values, notes)
    return read


def numbers_in(sheet: Sheet, column: Column, input: str, settings: Settings) -> Floats:
    """A column of weather as it is written: NaN where it is missing, and infinite where it cannot be read."""
    has_units = any(map(_WITH_UNIT.fullmatch, column.sample))
    unit = cell_unit(column, input)

    def bare(text: str) -> str:
        """A cell in another unit than the column's first stays unreadable."""
        found = _WITH_UNIT.fullmatch(text)
        return found[1] if found and (input == "temperature" or (unit and unit_in(found[2], input) == unit)) else text

    def read(mark: str) -> Floats:
        return column.parsed(lambda texts: numbers_of(list(map(bare, texts)) if has_units else texts, mark))

    if settings.files.decimal or not column.contains(","):
        values = read(settings.files.decimal or "point")
    else:
        marks = ("point", "comma") if sheet.delimiter in (",", "") else ("comma", "point")
        values = min(map(read, marks), key=lambda each: np.count_nonzero(np.isinf(each)))
    values[np.isin(values, settings.meter.sentinels)] = np.nan
    return values


def cell_unit(column: Column, input: str) -> WeatherUnit | None:
    """That of the first cell such as `12 km/h`."""
    units = (unit_in(found[2], input) for found in map(_WITH_UNIT.fullmatch, column.sample) if found)
    return next(filter(None, units), None)


def _own_numbers(sheet: Sheet, column: Column, settings: Settings, notes: Notes) -> Floats:
    """The user has asked for this column, so a fault in it stops the command as one in the loads does."""
    numbers = column.without_units()[0]
    if any(text.casefold() in _SWITCHES for text in column.sample):
        numbers = numbers.rewritten(lambda text: _SWITCHES.get(text.casefold(), text))
    [values] = read_numbers(sheet, [numbers], settings.files.decimal, notes)
    values[np.isin(values, settings.meter.sentinels)] = np.nan
    return values


def _unit_of(column: Column, observed: Column, input: str, values: Floats, settings: Settings) -> WeatherUnit | None:
    """The given unit, or that of the cells or the heading. A forecast that names none has that of the `observed`."""
    files = settings.files
    if input == "temperature":
        letter = files.temperature_unit or temperature_unit(column) or temperature_unit(observed)
        return {"F": _FAHRENHEIT, "C": WeatherUnit("°C", 1), None: None}[letter]
    if input == "humidity" and 0 < np.fmax.reduce(values, initial=0) <= WETTEST / 100:
        return _FRACTION
    given = unit_in(files.wind_unit or "", input)
    stated = (cell_unit(each, input) or unit_in(each.heading, input) for each in (column, observed))
    return given or next(filter(None, stated), None)


def _tell_of_unit(sheet: Sheet, column: Column, input: str, unit: WeatherUnit | None, notes: Notes) -> None:
    own = input_named(input).unit
    if unit and unit.name != own:
        notes.add(f"{sheet.name}: {column.name!r} is turned from {unit.name} to {own}", routine=unit is not _FRACTION)
    elif not unit and input == "wind" and column.name not in ("wind", "wind" + FORECAST):
        notes.add(f"{sheet.name}: {column.name!r} is taken as m/s; if not, give --wind-unit")
    if column.name.startswith("shortwave_radiation") and "instant" not in column.name:
        notes.add(
            f"{sheet.name}: {column.name!r} is taken as the mean over its row's own interval. Open-Meteo stamps it at"
            " the end of the hour; if the loads are stamped at the start, move it up by an hour and call it"
            f" {input + FORECAST * is_forecast(column.name)!r}"
        )


def _in_range(sheet: Sheet, column: Column, input: str, values: Floats, notes: Notes) -> Floats:
    limits = input_named(input)
    if input == "humidity":
        values[(values > limits.highest) & (values <= WETTEST)] = limits.highest
    wild = (values < limits.lowest) | (values > limits.highest)
    what = f"Values of {input} outside {limits.lowest:g} to {limits.highest:g} {limits.unit}".rstrip()
    _leave_out(wild, f"{what}, left out", sheet, column, values, notes)
    return values


def _leave_out(wrong: NDArray[np.bool_], what: str, sheet: Sheet, column: Column, values: Floats, notes: Notes) -> None:
    if wrong.any():
        first = int(wrong.argmax())
        notes.count(what, int(wrong.sum()), f"{sheet.place(first)}, {column.cell(first)[:40]!r}")
        values[wrong] = np.nan
