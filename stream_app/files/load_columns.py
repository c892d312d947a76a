"""Which columns hold loads, where the user has not said, and which only look as if they did."""

import re

from stream_app.config.settings import Settings
from stream_app.errors import InvalidInputError
from stream_app.files import vocabulary
from stream_app.files.input_columns import temperatures_among, weather_in
from stream_app.files.input_names import is_about_weather, is_forecast, weather_named
from stream_app.files.notes import Notes, listed
from stream_app.files.numbers import is_numeric
from stream_app.files.sheet import Column, Sheet
from stream_app.files.vocabulary import has_word, is_only, words_of

PLAIN_LOAD = vocabulary.LOAD | vocabulary.VALUE | vocabulary.POWER_UNITS | vocabulary.ENERGY_UNITS


def loads_beside_weather(sheet: Sheet, rest: list[Column], meter: Column | None, settings: Settings) -> list[Column]:
    """Columns that could be weather are set aside only if the loads are not clear with them."""
    try:
        return _find_loads(sheet, rest, meter)
    except InvalidInputError:
        weather = [column for column in rest if is_about_weather(column.heading)]
        unclear = [c for c in rest if c not in weather and weather_in(sheet, c, settings, Notes())]
        unclear = [] if (settings.files.wind_column or "").casefold() == "none" else unclear
        if not weather and not unclear:
            raise
    loads = _find_loads(sheet, [column for column in rest if column not in (*weather, *unclear)], meter)
    for column in unclear if len(loads) > 1 and not settings.files.wind_unit else ():
        if column.name != "wind" and not is_forecast(column.name):
            raise InvalidInputError(
                f"{sheet.name}: {column.name!r} may be a meter or the wind's speed; give --wind-column"
                f" {column.name!r}, or --wind-column none"
            )
    return loads


def other_meters(
    sheet: Sheet, spare: list[Column], loads: list[Column], settings: Settings, notes: Notes
) -> list[Column]:
    """A zone called `Wind` does not become the weather when `--column` picks another zone."""
    unclear = [column for column in spare if (named := weather_named(column.heading)) and not named.is_clear]
    if not unclear or settings.files.wind_unit:
        return []
    try:
        meters = _find_loads(sheet, [*loads, *spare], None)
    except InvalidInputError:
        meters = [column for column in unclear if column.name != "wind"] if _are_wide(sheet, [*loads, *spare]) else []
    others = [column for column in unclear if column in meters]
    for column in others if not settings.files.wind_column else ():
        cure = f"if it is the weather, give --wind-column {column.name!r}"
        notes.add(f"{sheet.name}: {column.name!r} may be another meter, and is not used; {cure}")
    return others


def _are_wide(sheet: Sheet, columns: list[Column]) -> bool:
    """Whether several meters are left without all that may be weather."""
    rest = [column for column in columns if not (is_about_weather(column.heading) or weather_named(column.heading))]
    try:
        return len(_find_loads(sheet, rest, None)) > 1
    except InvalidInputError:
        return False


def tell_of_weather_among(loads: list[Column], sheet: Sheet, settings: Settings, notes: Notes) -> None:
    for column in loads if len(loads) > 1 else ():
        if (named := weather_named(column.heading)) and not getattr(settings.files, f"{named.input}_column"):
            cure = f"if it is the weather, give --{named.input}-column {column.name!r}"
            notes.add(f"{sheet.name}: {column.name!r} is read as a meter; {cure}")
        elif temperatures_among([column]) and is_forecast(column.name):
            notes.add(f"{sheet.name}: {column.name!r} is read as a meter; if it is the weather, narrow --column")


def is_id(column: Column) -> bool:
    """`zone_id` and `site` hold ids, and `zone 1` or `meter_a` the loads of one."""
    is_whole = not any(re.fullmatch(r"-?\d*[.,]\d+", text) for text in column.sample)
    is_named = has_word(column.name, frozenset({"id"})) or is_only(
        column.name, vocabulary.METER | {"no", "number", "code"}
    )
    return bool(column.sample) and is_whole and is_named


def _is_serial_number(column: Column, rows: int) -> bool:
    """No load is the same eight digits in every one of many rows."""
    return rows >= 24 and len(column.sample) == 1 and re.fullmatch(r"\d{8,}", column.sample[0]) is not None


def _find_loads(sheet: Sheet, rest: list[Column], meter: Column | None) -> list[Column]:
    plain = [column for column in rest if is_only(column.name, PLAIN_LOAD)]
    found = [
        column
        for column in rest
        if (is_numeric(column) or column in plain)
        and not has_word(column.name, vocabulary.NOT_LOAD | vocabulary.TEMPERATURE)
        and not is_only(column.name, vocabulary.CALENDAR | {"of"})
        and not is_id(column)
        and not (column not in plain and _is_serial_number(column, len(sheet.lines)))
        and not (sheet.has_header and re.fullmatch(r"column \d+|Unnamed: \d+|__index.*", column.name))
    ]
    if not found:
        choice = listed(column.name for column in sheet.columns)
        raise InvalidInputError(f"{sheet.name} has no column of loads among {choice}; name it with --column")
    if len(plain) == 1 and (has_word(plain[0].name, vocabulary.LOAD) or meter):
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
    return len({words_of(column.name) & (PLAIN_LOAD | vocabulary.MEASURES) for column in columns}) == 1
