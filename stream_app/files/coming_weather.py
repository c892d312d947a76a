"""Read a weather forecast: a table of times, temperatures and perhaps stations."""

import dataclasses
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from stream_app.config.settings import Settings
from stream_app.errors import InvalidInputError
from stream_app.files.notes import Notes
from stream_app.files.numbers import read_numbers
from stream_app.files.roles import find_temperature, in_celsius
from stream_app.files.samples import instants_of
from stream_app.files.series import Form, Rows, Series, rows_by_id
from stream_app.files.sheet import read_sheet
from stream_app.files.spellings import is_stamp
from stream_app.files.times import read_times
from stream_app.messages.weather import WeatherHour
from stream_app.meter.clock import HOUR, instant

# The station of rows that name none. They are for every meter whose station has no rows of its own.
ANY_STATION = ""


def read_coming_weather(path: Path, settings: Settings) -> dict[str, list[WeatherHour]]:
    """Each station's hours. The flags that name a column or a sheet are for the readings, and do not apply."""
    files, notes = replace(settings.files, time_column=None, sheet=None), Notes()
    sheet = read_sheet(path, files, is_stamp, notes)
    times = read_times(sheet, dataclasses.replace(settings, files=files), notes)
    if times.day_columns or not (column := find_temperature(sheet, sheet.columns, None)):
        raise InvalidInputError(f"{sheet.name} has no temperatures; give it the header timestamp,temperature[,station]")
    [values] = read_numbers(sheet, [column], files.decimal, notes)
    values = in_celsius(sheet, column, values, files.temperature_unit, notes)
    if (empty := np.isnan(values)).any():
        notes.count("Rows without a temperature, left out", int(empty.sum()), sheet.place(int(empty.argmax())))
    groups: list[tuple[str, Rows]] = [(ANY_STATION, slice(None))]
    if any(each.name.casefold() == "station" for each in sheet.columns):
        groups = rows_by_id(sheet, sheet.named("station", "the station"), may_be_empty=True)
    form, stations = Form(sheet.name, times.slot, times.counted, times.ends), {}
    lag = (times.slot or HOUR) if times.ends else 0
    for station, rows in groups:
        of_day = None if times.of_day is None else times.of_day[rows]
        series = Series(station, form, times.stamps[rows], of_day, values[rows], values[rows])
        wall = series.stamps["wall"] + (0 if of_day is None else of_day)
        starts = instants_of(series, wall, np.full(len(wall), lag, np.int16) if lag else None, settings, notes) - lag
        known = np.isfinite(starts + series.values)
        pairs = zip(starts[known].tolist(), series.values[known].tolist(), strict=True)
        stations[station] = [WeatherHour(instant(start), temperature) for start, temperature in pairs]
    notes.tell()
    return stations
