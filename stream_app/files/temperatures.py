"""A column of temperatures in °C, whichever unit it has."""

import numpy as np

from models.arrays import Floats
from stream_app.files.notes import Notes
from stream_app.files.sheet import Column, Sheet
from stream_app.files.vocabulary import words_of

# Air is never this warm in °C.
HOTTEST = 57
# From here on, a value is no temperature in any unit.
SENTINELS = 400


def temperature_unit(column: Column) -> str | None:
    """C or F, if the header or the cells say so."""
    words = words_of(" ".join([column.heading, *column.sample[:1]]))
    return "F" if words & {"f", "degf", "fahrenheit"} else "C" if words & {"c", "degc", "celsius"} else None


def is_too_warm(values: Floats) -> bool:
    """To be in °C."""
    known = values[np.abs(values) < SENTINELS]
    return bool(len(known) and (np.mean(known > HOTTEST) > 0.01 or np.median(known) > 42))


def in_celsius(sheet: Sheet, column: Column, values: Floats, given: str | None, notes: Notes) -> Floats:
    """By the given unit, or that of the header or the cells; failing both, °C if the values allow it."""
    unit = given or temperature_unit(column)
    if not unit and is_too_warm(values):
        problem = "is too warm for °C; give --temperature-unit F or C, or --temperature-column none"
        raise sheet.mistake(column, values == values[np.abs(values) < SENTINELS].max(), problem)
    if unit == "F":
        notes.add(f"{sheet.name}: temperatures are turned from °F to °C", routine=True)
        values = (values - 32) / 1.8
    elif not unit and column.name not in ("temperature", "temperature_forecast"):
        notes.add(f"{sheet.name}: temperatures are taken as °C; if not, give --temperature-unit F")
    if (wild := np.abs(values) > 100).any():
        notes.count("Temperatures beyond ±100 °C, left out", int(wild.sum()), sheet.place(int(wild.argmax())))
        values[wild] = np.nan
    return values
