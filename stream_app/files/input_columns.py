"""Which columns of a sheet hold the weather and the meters' own inputs."""

import re
from collections.abc import Iterable

import numpy as np

from stream_app.config.files import FileSettings
from stream_app.config.settings import Settings
from stream_app.errors import InvalidInputError
from stream_app.files import vocabulary
from stream_app.files.input_names import SOURCES, is_about_weather, is_forecast, key_of, weather_named
from stream_app.files.input_values import cell_unit, numbers_in
from stream_app.files.inputs import FORECAST, WEATHER
from stream_app.files.notes import Notes, listed
from stream_app.files.sheet import Column, Sheet
from stream_app.files.vocabulary import has_word

# By the name that each is known under from here on, such as `wind_forecast`.
InputColumns = dict[str, Column]
# A column that says no more than `wind` is no speed if over this share of it is below zero or above a storm's m/s.
STORM, MOST_STORMY = 40, 0.1


def given_inputs(sheet: Sheet, settings: Settings) -> InputColumns:
    """The columns that the user has named, apart from the temperature, and their forecasts."""
    found = own_columns(sheet, settings)
    for input in WEATHER[1:]:
        if (given := _flag(settings.files, input)) and given.casefold() != "none":
            found[input] = sheet.named(given, f"--{input}-column")
            found |= _called(sheet, input + FORECAST, key_of(given) + FORECAST)
    return found


def own_columns(sheet: Sheet, settings: Settings) -> InputColumns:
    names = [name + suffix for name in settings.own_inputs for suffix in ("", FORECAST)]
    return {name: column for each in names for name, column in _called(sheet, each, each).items()}


def _called(sheet: Sheet, name: str, key: str) -> InputColumns:
    found = [column for column in sheet.columns if column.name == key]
    found = found or [column for column in sheet.columns if key_of(column.name) == key_of(key)]
    if len(found) > 1:
        choice = listed(column.name for column in found)
        raise InvalidInputError(f"{sheet.name}: the input {name!r} may be any of {choice}; call one of them {key!r}")
    return {name: found[0]} if found else {}


def _flag(files: FileSettings, input: str) -> str | None:
    given: str | None = getattr(files, f"{input}_column")
    return given


def temperatures_among(columns: Iterable[Column]) -> list[Column]:
    return [c for c in columns if has_word(c.name, vocabulary.TEMPERATURE) or re.search("°[CF]|[℃℉]", c.name)]


def inferred_inputs(
    sheet: Sheet, spare: list[Column], known: InputColumns, settings: Settings, notes: Notes
) -> InputColumns:
    """The weather among the `spare` columns, other than what is `known`. The observed temperature is not looked for."""
    files, candidates = settings.files, dict[str, list[Column]]()
    for column in spare:
        input = "temperature" if temperatures_among([column]) else weather_in(sheet, column, settings, notes)
        if input and (given := (_flag(files, input) or "").casefold()) != "none":
            name = input + FORECAST * is_forecast(column.name)
            if name not in known and name != "temperature" and not (given and name == input):
                candidates.setdefault(name, []).append(column)
    found = {name: min(columns, key=lambda column: _rank(column, name)) for name, columns in candidates.items()}
    for name, column in found.items():
        if len(candidates[name]) > 1 and column.name.casefold() != name:
            cure = f"call it {name!r}" if name.endswith(FORECAST) else f"give --{name}-column"
            choice = listed(each.name for each in candidates[name])
            notes.add(f"{sheet.name}: of {choice}, the {name} is taken from {column.name!r}; for another, {cure}")
    return found


def _rank(column: Column, name: str) -> tuple[bool, bool, bool]:
    """Our own name goes first, then a mean on level ground, and then the usual height of a wind gauge."""
    key = key_of(column.name)
    return key != name, bool(re.search("tilt|poa|plane|instant", key)), bool(re.search(r"(?<!\d)(?!10_?m)\d+_?m", key))


def weather_in(sheet: Sheet, column: Column, settings: Settings, notes: Notes) -> str | None:
    """The input that a column holds, if it is irradiance, wind or humidity."""
    named = weather_named(column.heading)
    if not named or (cell_unit(column, named.input) is None and column.without_units()[1]):
        return None
    if named.is_clear or cell_unit(column, "wind") or settings.files.wind_unit:
        return named.input
    values = numbers_in(sheet, column, "wind", settings)
    values = values[np.isfinite(values)]
    others = (each for each in sheet.columns if not is_about_weather(each.heading))
    is_power = any(has_word(each.name, SOURCES) for each in others)
    if is_power or np.count_nonzero((values < 0) | (values > STORM)) > MOST_STORMY * len(values):
        if not settings.files.wind_column:
            cure = "if it is a speed, give --wind-unit"
            notes.add(f"{sheet.name}: {column.name!r} looks like wind power, and is not taken as weather; {cure}")
        return None
    return "wind"
