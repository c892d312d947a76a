"""Read CSV files with the columns `timestamp,meter,load[,temperature]`."""

import csv
import datetime as dt
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from stream_app.config.settings import Settings
from stream_app.errors import InvalidInputError
from stream_app.files.table import ReadingTable

REQUIRED = ("timestamp", "meter", "load")


def read_readings(paths: Sequence[Path], settings: Settings) -> ReadingTable:
    """Read the files as one table. An empty load is a missing hour; any other row that cannot be read is an error."""
    rows = sorted((row for path in paths for row in _rows(path)), key=lambda row: row[1])
    if not rows:
        raise InvalidInputError(f"there are no readings in {', '.join(map(str, paths))}")
    meters, seconds, loads, temperatures = zip(*rows, strict=True)
    numbers = {meter: number for number, meter in enumerate(dict.fromkeys(meters))}
    index = np.array([numbers[meter] for meter in meters], np.int32)
    return ReadingTable(list(numbers), index, np.array(seconds), np.array(loads), np.array(temperatures))


def _rows(path: Path) -> Iterator[tuple[str, float, float, float]]:
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            reader = csv.DictReader(file, restval="")
            if not set(REQUIRED) <= set(reader.fieldnames or ()):
                raise InvalidInputError(f"{path} must have the header timestamp,meter,load[,temperature]")
            for row in reader:
                try:
                    if row["load"]:
                        yield _parse(row)
                except ValueError as error:
                    raise InvalidInputError(f"{path}, line {reader.line_num}: {error}") from None
    except OSError as error:
        raise InvalidInputError(f"cannot read {path}: {error.strerror}") from None
    except (UnicodeDecodeError, csv.Error) as error:
        raise InvalidInputError(f"{path} is not CSV in UTF-8: {error}") from None


def _parse(row: dict[str, str]) -> tuple[str, float, float, float]:
    stamp, load = dt.datetime.fromisoformat(row["timestamp"]), float(row["load"])
    if stamp.tzinfo is None:
        raise ValueError(f"{row['timestamp']!r} has no UTC offset; write it like 2026-01-05T09:00:00+09:00")
    if not math.isfinite(load):
        raise ValueError(f"the load {row['load']!r} is not a number; leave it empty if it is missing")
    return row["meter"], stamp.timestamp(), load, float(row.get("temperature") or "nan")
