"""`loadstream convert`."""

import functools
from collections.abc import Sequence
from pathlib import Path
from zoneinfo import ZoneInfo

import click
import numpy as np

from models.arrays import Floats
from stream_app.cli.options import FILE, with_settings
from stream_app.cli.outputs import check_outputs, print_lines
from stream_app.config.settings import Settings
from stream_app.files.reader import by_interval, read_readings
from stream_app.files.table import CHUNK_ROWS
from stream_app.messages.text import csv_cell
from stream_app.meter.clock import clock_of, instant


@click.command("convert")
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=click.Path(path_type=Path, allow_dash=True))
@with_settings(
    *FILE, "timezone", "holidays", "unit", "quantity", "stamps", "interval", "hold", "scale", "inputs", "resolution"
)
def command(files: Sequence[Path], settings: Settings) -> None:
    """Print FILE as the other commands read it: timestamp,meter,load and any weather, in time order.

    Each row is the mean power of the hour that starts at its stamp, or with --resolution of the interval. What was
    inferred or left out goes to stderr.
    """
    check_outputs({}, files, settings)
    table = by_interval(read_readings(files, settings))
    ids = [csv_cell(meter) for meter in table.meters]
    zones = [clock_of(settings.for_meter(meter).timezone).zone for meter in table.meters]
    print_lines([",".join(("timestamp", "meter", "load", *table.inputs))])
    for first in range(0, len(table), CHUNK_ROWS):
        rows = slice(first, first + CHUNK_ROWS)
        meters = table.meter_index[rows].tolist()
        stamps = map(_stamp, table.seconds[rows].tolist(), map(zones.__getitem__, meters))
        numbers = (table.load, *table.inputs.values())
        cells = zip(stamps, map(ids.__getitem__, meters), *(_texts(column[rows]) for column in numbers), strict=True)
        print_lines(list(map(",".join, cells)))


def _texts(numbers: Floats) -> list[str]:
    """Formatting takes much of a large file's time, so it is done in one call, for the distinct numbers only."""
    distinct, places = np.unique(numbers + 0.0, return_inverse=True)
    texts = ("%.15g," * len(distinct) % tuple(distinct.tolist())).replace("nan", "").split(",")
    return list(map(texts.__getitem__, places.tolist()))


@functools.lru_cache(64)
def _stamp(seconds: float, zone: ZoneInfo) -> str:
    return instant(seconds).astimezone(zone).isoformat()
