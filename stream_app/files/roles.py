"""Which column is the meter, the load, the weather, the quality and the unit."""

from typing import NamedTuple

import numpy as np

from stream_app.config.settings import Settings
from stream_app.errors import InvalidInputError
from stream_app.files import vocabulary
from stream_app.files.input_columns import InputColumns, given_inputs, inferred_inputs, temperatures_among
from stream_app.files.input_names import is_forecast
from stream_app.files.inputs import FORECAST, in_order
from stream_app.files.load_columns import is_id, loads_beside_weather, other_meters, tell_of_weather_among
from stream_app.files.notes import Notes, listed
from stream_app.files.numbers import is_numeric
from stream_app.files.quality import BAD, GOOD
from stream_app.files.sheet import Column, Sheet
from stream_app.files.spellings import is_stamp
from stream_app.files.time_forms import Times
from stream_app.files.units import unit_of
from stream_app.files.vocabulary import has_word


class Roles(NamedTuple):
    loads: list[Column]
    meter: Column | None
    inputs: InputColumns
    quality: Column | None
    unit: Column | None

    @property
    def temperature(self) -> Column | None:
        return self.inputs.get("temperature")


def find_roles(sheet: Sheet, times: Times, settings: Settings, notes: Notes) -> Roles:
    """The loads are found first, and the weather among what is left. So no load is ever taken for weather."""
    files = settings.files
    inputs = {} if times.day_columns else given_inputs(sheet, settings)
    loads = times.day_columns or _given_loads(sheet, times, files.column)
    rest = [column for column in sheet.columns if column not in (*times.used, *inputs.values())]
    if not files.column or not files.column.endswith("*") or times.day_columns:
        rest = [column for column in rest if column not in loads]
    if not times.day_columns and (temperature := find_temperature(sheet, rest, files.temperature_column)):
        inputs["temperature"] = temperature
    flags = [column for column in rest if _is_quality(column)]
    quality = _one(sheet, flags, files.quality_column, "--quality-column", "quality")
    unit = next((column for column in rest if column not in loads and _is_unit(column)), None)
    rest = [column for column in rest if column not in (*inputs.values(), quality, unit, *flags)]
    meter = _find_meter(sheet, times, [column for column in rest if column not in loads], files.meter_column)
    rest = [column for column in rest if column is not meter]
    loads = [column for column in loads if column not in (meter, quality, *inputs.values())]
    loads = loads or loads_beside_weather(sheet, rest, meter, settings)
    if meter and len(loads) > 1 and not times.day_columns:
        raise InvalidInputError(f"{sheet.name} has its meters in {meter.name!r}; give --column a single column")
    if not times.day_columns:
        spare = [column for column in rest if column not in loads]
        others = other_meters(sheet, spare, loads, settings, notes) if files.column and not meter else []
        inputs |= inferred_inputs(sheet, [column for column in spare if column not in others], inputs, settings, notes)
        if "temperature" in inputs and is_forecast(inputs["temperature"].name):
            inputs.setdefault("temperature" + FORECAST, inputs["temperature"])
        tell_of_weather_among(loads, sheet, settings, notes)
    return Roles(loads, meter, {name: inputs[name] for name in in_order(inputs)}, quality, unit)


def may_be_meter(column: Column) -> bool:
    """Whether other rows could show that the column tells meters apart."""
    return not is_numeric(column) or is_id(column)


def find_temperature(sheet: Sheet, columns: list[Column], given: str | None) -> Column | None:
    """A forecast counts only where nothing was observed."""
    found = temperatures_among(columns)
    found = [column for column in found if not is_forecast(column.name)] or found
    return _one(sheet, found, given, "--temperature-column", "temperature")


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
    return has_word(column.name, vocabulary.QUALITY) or (is_worded and has_word(column.name, vocabulary.MAYBE_QUALITY))


def _is_unit(column: Column) -> bool:
    """Under any other heading, a lone letter such as W or A is more likely a flag."""
    units = [unit_of(text) for text in column.sample]
    is_named = has_word(column.name, vocabulary.UNIT)
    is_told = any(unit and unit.kind != "other" and (is_named or unit.name != "W") for unit in units)
    return is_told and (is_named or all(units))


def _given_loads(sheet: Sheet, times: Times, given: str | None) -> list[Column]:
    if not given:
        return []
    found = [column for column in sheet.matching(given) if column not in times.used and is_numeric(column)]
    is_glob = all(column.name.casefold() != given.casefold() for column in found)
    return found if found and is_glob else [sheet.named(given, "--column")]


def _find_meter(sheet: Sheet, times: Times, rest: list[Column], given: str | None) -> Column | None:
    if given or any(column.name.casefold() == "meter" for column in rest):
        return _one(sheet, rest, given, "--meter-column", "meter")
    texts = [c for c in rest if c.sample and not is_numeric(c) and not is_stamp(c.sample[0])]
    texts = [column for column in texts if not has_word(column.name, vocabulary.CALENDAR | vocabulary.TIME - {"data"})]
    named = [c for c in rest if is_id(c) or (c in texts and has_word(c.name, vocabulary.METER))]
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
