"""Time `loadstream convert` on made-up files of two sizes, and check that it is linear and within its memory.

Run as `python -m benchmarks.convert`.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import click
import numpy as np

MOST_BYTES = 2e9
# Of the time for ten times the rows, as a multiple of the time for the few.
MOST_GROWTH = 13
# The number of meters, and the seconds between readings.
SHAPES = {"fleet": (1000, 3600), "scada": (1, 10)}
BLOCK_ROWS = 100_000


def write(path: Path, rows: int, meters: int, interval: int) -> None:
    random = np.random.default_rng(0)
    with path.open("w") as file:
        file.write("timestamp,meter,load,temperature\n")
        for first in range(0, rows, BLOCK_ROWS):
            steps, ids = np.divmod(np.arange(first, min(first + BLOCK_ROWS, rows)), meters)
            stamps = np.datetime_as_string(np.datetime64("2020-01-01T00:00:00") + steps * interval)
            columns = (stamps, ids, random.uniform(50, 5000, len(ids)), random.uniform(-5, 30, len(ids)))
            cells = zip(*(column.tolist() for column in columns), strict=True)
            file.writelines(f"{stamp}Z,m{meter},{load:.3f},{degrees:.1f}\n" for stamp, meter, load, degrees in cells)


def measure(path: Path) -> tuple[float, int]:
    """CPU seconds, and the peak of resident bytes."""
    command = [Path(sys.executable).with_name("loadstream"), "convert", path]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise click.ClickException("convert failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


@click.command()
@click.option("--rows", default=10_000_000, show_default=True, help="Rows of the larger file.")
@click.option("--shape", "shapes", type=click.Choice(list(SHAPES)), multiple=True, default=list(SHAPES))
def main(rows: int, shapes: list[str]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        for shape in shapes:
            path, times = Path(folder) / "loads.csv", []
            for count in (rows // 10, rows):
                write(path, count, *SHAPES[shape])
                seconds, peak = measure(path)
                times.append(seconds)
                click.echo(f"{shape:6}{count:12,} rows {seconds:7.1f} CPU s {peak / 1e6:7,.0f} MB")
            if peak > MOST_BYTES or times[1] > MOST_GROWTH * times[0]:
                raise click.ClickException(f"{shape} takes over 2 GB, or more than linear time")


if __name__ == "__main__":
    main()
