"""A weather forecast for the hours after the readings: a table of times, temperatures and perhaps stations."""

import dataclasses
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from stream_app.config.meter import MeterSettings
from stream_app.config.settings import Settings
from stream_app.errors import InvalidInputError
from stream_app.files.meter_rows import rows_by_id
from stream_app.files.notes import Notes
from stream_app.files.numbers import read_numbers
from stream_app.files.placement import instants_of
from stream_app.files.roles import find_temperature
from stream_app.files.series import Form, Series
from stream_app.files.sheet import RowPlaces, Sheet
from stream_app.files.spellings import is_stamp
from stream_app.files.strays import stray_rows
from stream_app.files.table import ReadingTable
from stream_app.files.temperatures import in_celsius
from stream_app.files.time_forms import read_times
from stream_app.files.trimming import read_sheet
from stream_app.messages.weather import WeatherHour, WeatherIssue
from stream_app.meter.clock import SECONDS_PER_HOUR, instant
from stream_app.meter.station import Station
from stream_app.meter.weather import NO_WEATHER, Weather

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
    """The settings that name a column or a sheet are for the readings, and do not apply."""
    files = replace(settings.files, time_column=None)
    times = read_times(sheet, dataclasses.replace(settings, files=files), notes)
    if times.day_columns or not (column := find_temperature(sheet, sheet.columns, None)):
        raise InvalidInputError(f"{sheet.name} has no temperatures; give it the header timestamp,temperature[,station]")
    [values] = read_numbers(sheet, [column.without_units()[0]], files.decimal, notes)
    values = in_celsius(sheet, column, values, files.temperature_unit, notes)
    if (empty := np.isnan(values)).any():
        notes.count("Rows without a temperature, left out", int(empty.sum()), sheet.place(int(empty.argmax())))
    groups: list[tuple[str, RowPlaces]] = [(ANY_STATION, slice(None))]
    if any(each.name.casefold() == "station" for each in sheet.columns):
        groups = rows_by_id(sheet, sheet.named("station", "the station"), may_be_empty=True)
    form, stations = Form(sheet.name, times.slot, times.counted, times.ends), {}
    lag = (times.slot or SECONDS_PER_HOUR) if times.ends else 0
    for station, rows in groups:
        of_day = None if times.of_day is None else times.of_day[rows]
        series = Series(station, form, times.stamps[rows], of_day, values[rows], {})
        wall = series.stamps["wall"] + (0 if of_day is None else of_day)
        starts = instants_of(series, wall, np.full(len(wall), lag, np.int16) if lag else None, settings, notes) - lag
        known = np.isfinite(starts + series.values) & ~stray_rows(wall)
        pairs = zip(starts[known].tolist(), series.values[known].tolist(), strict=True)
        stations[station] = [WeatherHour(instant(start), temperature) for start, temperature in pairs]
    return stations


def weather_after(table: ReadingTable, settings: MeterSettings, coming: Coming) -> Weather:
    """For one meter's table. It is issued within the last hour, so that only the last forecast knows of it."""
    station, last = settings.station or table.meters[0], int(table.seconds[-1])
    hours = coming.get(station) or coming.get(ANY_STATION)
    if not hours:
        return NO_WEATHER
    return Station.of([WeatherIssue(station, instant(last + 1), hours)])


def check_coming_weather(tables: Iterable[ReadingTable], settings: Settings, coming: Coming) -> list[str]:
    """Name the meters that the weather forecast can do nothing for, and refuse one that is of use to none."""
    problems, is_useful = [], False
    for table in tables:
        meter, end = table.meters[0], int(table.seconds[-1]) + SECONDS_PER_HOUR
        if np.isnan(table.temperature).all():
            problems.append(f"{meter!r} has no temperatures to learn from; add a temperature column to its readings")
        elif weather_after(table, settings.for_meter(meter), coming).values("temperature", end, end) is None:
            problems.append(
                f"the weather forecast has nothing for station {settings.station_of(meter)!r} in the two days after"
                f" the last reading of {meter!r}; check its timestamps and --station"
            )
        else:
            is_useful = True
    if not is_useful:
        raise InvalidInputError(problems[0])
    return problems
