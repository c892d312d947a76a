"""Read a weather forecast from a CSV file with the columns `timestamp,temperature[,station]`."""

import csv
import datetime as dt
from collections import defaultdict
from pathlib import Path

from stream_app.errors import InvalidInputError
from stream_app.messages.weather import WeatherHour

# The station of rows that name none. They are for every meter whose station has no rows of its own.
ANY_STATION = ""


def read_coming_weather(path: Path) -> dict[str, list[WeatherHour]]:
    """Each station's hours. A row with an empty temperature is left out."""
    stations = defaultdict(list)
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            reader = csv.DictReader(file, restval="")
            if not {"timestamp", "temperature"} <= set(reader.fieldnames or ()):
                raise InvalidInputError(f"{path} must have the header timestamp,temperature[,station]")
            for row in reader:
                try:
                    if row["temperature"]:
                        stations[row.get("station", ANY_STATION)].append(_parse(row))
                except ValueError as error:
                    raise InvalidInputError(f"{path}, line {reader.line_num}: {error}") from None
    except OSError as error:
        raise InvalidInputError(f"cannot read {path}: {error.strerror}; check --weather-forecast") from None
    except (UnicodeDecodeError, csv.Error) as error:
        raise InvalidInputError(f"{path} is not CSV in UTF-8: {error}") from None
    return dict(stations)


def _parse(row: dict[str, str]) -> WeatherHour:
    stamp, temperature = dt.datetime.fromisoformat(row["timestamp"]), float(row["temperature"])
    if stamp.tzinfo is None or not 1970 < stamp.year < 2100:
        raise ValueError(f"{row['timestamp']!r} needs a UTC offset and a likely year, as in 2026-01-05T09:00:00+09:00")
    if not -100 <= temperature <= 100:
        raise ValueError(f"the temperature {row['temperature']!r} is not between -100 and 100; give it in °C")
    return WeatherHour(stamp, temperature)
