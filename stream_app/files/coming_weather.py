"""A weather forecast for the hours after the readings: a table of times, any inputs, and perhaps stations."""

import dataclasses
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from models.arrays import Floats
from stream_app.config.meter import MeterSettings
from stream_app.config.settings import Settings
from stream_app.errors import InvalidInputError
from stream_app.files.input_columns import InputColumns, inferred_inputs, own_columns
from stream_app.files.input_names import unit_in
from stream_app.files.input_values import cell_unit, read_inputs
from stream_app.files.inputs import WEATHER, Inputs, forecasts, observed, rows_of
from stream_app.files.meter_rows import rows_by_id
from stream_app.files.notes import Notes
from stream_app.files.numbers import read_numbers
from stream_app.files.placement import instants_of
from stream_app.files.roles import find_temperature
from stream_app.files.samples import of_whole_hours
from stream_app.files.series import Form, Series
from stream_app.files.sheet import RowPlaces, Sheet
from stream_app.files.spellings import is_stamp
from stream_app.files.strays import stray_rows
from stream_app.files.table import ReadingTable
from stream_app.files.temperatures import in_celsius
from stream_app.files.time_forms import read_times
from stream_app.files.trimming import read_sheet
from stream_app.messages.weather import WeatherHour, WeatherIssue
from stream_app.meter.clock import SECONDS_PER_HOUR, clock_of, instant
from stream_app.meter.station import Station
from stream_app.meter.weather_hours import weather_hours

# The station of rows that name none. They are for every meter whose station has no rows of its own.
ANY_STATION = ""
# Each station's hours.
Coming = Mapping[str, list[WeatherHour]]


def read_coming_weather(path: Path, settings: Settings) -> Coming:
    notes = Notes()
    coming = coming_weather_of(read_sheet(path, replace(settings.files, sheet=None), is_stamp, notes), settings, notes)
    notes.tell()
    return coming


def coming_weather_of(sheet: Sheet, settings: Settings, notes: Notes) -> Coming:
    """The settings that name a column are for the readings. One for the weather counts if this sheet has it too."""
    given = {input: getattr(settings.files, f"{input}_column") for input in WEATHER}
    named = {input: each for input, name in given.items() for each in sheet.columns if each.name == name}
    files = replace(settings.files, time_column=None, **{f"{input}_column": None for input in WEATHER})
    settings = dataclasses.replace(settings, files=files)
    times = read_times(sheet, settings, notes)
    columns = {} if times.day_columns else own_columns(sheet, settings) | named
    spare = [] if times.day_columns else [each for each in sheet.columns if each not in columns.values()]
    if "temperature" not in columns and (temperature := find_temperature(sheet, spare, None)):
        columns["temperature"] = temperature
    columns |= inferred_inputs(
        sheet, [each for each in spare if each not in columns.values()], columns, settings, notes
    )
    if not columns:
        raise InvalidInputError(
            f"{sheet.name} has no temperatures or other weather; give it a header such as timestamp,temperature, with"
            " any of irradiance, wind, humidity, station and the names in --inputs"
        )
    inputs, form = _read(sheet, columns, Form(sheet.name, times.slot, times.counted, times.ends), settings, notes)
    stations = {}
    for station, rows in _rows_by_station(sheet):
        of_day = None if times.of_day is None else times.of_day[rows]
        own = rows_of(inputs, rows)
        any_value = np.fmax.reduce([np.full(len(times.stamps[rows]), np.nan), *own.values()])
        stations[station] = _hours_of(
            Series(station, form, times.stamps[rows], of_day, any_value, own), settings, notes
        )
    return stations


def _read(sheet: Sheet, columns: InputColumns, form: Form, settings: Settings, notes: Notes) -> tuple[Inputs, Form]:
    files, winds = settings.files, [column for name, column in columns.items() if name.startswith("wind")]
    if any(cell_unit(column, "wind") or unit_in(column.heading, "wind") for column in winds):
        settings = dataclasses.replace(settings, files=replace(files, wind_unit=None))
    inputs, units = read_inputs(sheet, columns, settings, notes)
    if column := columns.get("temperature"):
        [values] = read_numbers(sheet, [column.without_units()[0]], files.decimal, notes)
        inputs["temperature"] = in_celsius(sheet, column, values, files.temperature_unit, notes)
    if (empty := np.all([np.isnan(values) for values in inputs.values()], axis=0)).any():
        notes.count("Rows without any weather, left out", int(empty.sum()), sheet.place(int(empty.argmax())))
    return inputs, dataclasses.replace(form, input_units=tuple(units.items()))


def _rows_by_station(sheet: Sheet) -> list[tuple[str, RowPlaces]]:
    """A meter is its own station unless it names one, so a column of several meters will do as well."""
    names = {column.name.casefold(): column for column in sheet.columns}
    if "station" in names:
        return rows_by_id(sheet, sheet.named("station", "the station"), may_be_empty=True)
    if "meter" in names and len(names["meter"].sample) > 1:
        return rows_by_id(sheet, names["meter"], may_be_empty=True)
    return [(ANY_STATION, slice(None))]


def _hours_of(series: Series, settings: Settings, notes: Notes) -> list[WeatherHour]:
    wall = series.stamps["wall"] + (0 if series.of_day is None else series.of_day)
    gaps = np.diff(np.unique(wall))
    step = series.form.slot or (int(np.median(gaps)) if len(gaps) else SECONDS_PER_HOUR)
    length = min(step, SECONDS_PER_HOUR)
    lag = length if series.form.ends else 0
    starts = instants_of(series, wall, np.full(len(wall), lag, np.int16) if lag else None, settings, notes) - lag
    inputs = of_whole_hours(series, np.full(len(wall), length if step <= length else 0, np.int16), notes)
    seen = observed(inputs)
    inputs = seen | {name: np.where(np.isnan(seen[name]), each, seen[name]) for name, each in forecasts(inputs).items()}
    known = np.isfinite(starts + series.values) & ~stray_rows(wall)
    starts, inputs = starts[known], rows_of(inputs, known)
    if length < SECONDS_PER_HOUR:
        starts, inputs = _hourly_means(starts, inputs, settings.meter.timezone)
    return weather_hours(starts.tolist(), inputs)


def _hourly_means(starts: Floats, inputs: Inputs, timezone: str) -> tuple[Floats, Inputs]:
    clock, means = clock_of(timezone), {}
    hours, places = np.unique([clock.hour_start(int(start)) for start in starts.tolist()], return_inverse=True)
    for name, values in inputs.items():
        counts = np.bincount(places, np.isfinite(values))
        means[name] = np.bincount(places, np.nan_to_num(values)) / np.where(counts > 0, counts, np.nan)
    return hours.astype(np.float64), means


def hours_for(meter: str, settings: MeterSettings, coming: Coming) -> list[WeatherHour]:
    """Those of the meter's station, and of the rows without a station for each input that these lack."""
    own = coming.get(settings.station or meter) or coming.get(meter) or []
    has = {name for hour in own for name in hour.values()}
    shared = (
        WeatherHour.of(hour.timestamp, values)
        for hour in coming.get(ANY_STATION, ())
        if (values := {name: value for name, value in hour.values().items() if name not in has})
    )
    return [*own, *shared]


def check_coming_weather(tables: Iterable[ReadingTable], settings: Settings, coming: Coming) -> list[str]:
    """Name the meters that the weather forecast can do nothing for, and refuse one that is of use to none."""
    problems, is_useful = [], False
    for table in tables:
        meter, end = table.meters[0], int(table.seconds[-1]) + SECONDS_PER_HOUR
        own = settings.for_meter(meter)
        hours, learned = hours_for(meter, own, coming), {*observed(table.inputs), *WEATHER * own.has_weather_source}
        names = list(dict.fromkeys(name for hour in hours for name in hour.values()))
        station = Station.of([WeatherIssue(meter, instant(end), hours)] if hours else [])
        if names and learned.isdisjoint(names):
            what = "temperatures" if names[0] == "temperature" else names[0]
            problems.append(f"{meter!r} has no {what} to learn from; add a {names[0]} column to its readings")
        elif all(station.values(name, end, end) is None for name in learned.intersection(names)):
            problems.append(
                f"the weather forecast has nothing for station {own.station or meter!r} in the two days after"
                f" the last reading of {meter!r}; check its timestamps and --station"
            )
        else:
            is_useful = True
    if not is_useful:
        raise InvalidInputError(problems[0])
    return problems
