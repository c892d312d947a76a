"""Run a job for each meter of a file, on every core."""

import multiprocessing
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import TypeVar

import click

from stream_app.config.meter import MeterSettings
from stream_app.config.settings import Settings
from stream_app.evaluate.learning import Notice, notice_lines
from stream_app.files.table import ReadingTable

Result = TypeVar("Result")
# Below this, starting processes costs more than it saves.
PARALLEL_ROWS = 8000


def for_each_meter(
    job: Callable[[ReadingTable, MeterSettings], Result], table: ReadingTable, settings: Settings
) -> Iterator[Result]:
    """Call `job` with each meter's rows and settings, and give the results in the meters' order."""
    arguments = (map(table.only, table.meters), map(settings.for_meter, table.meters))
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    workers = min(cores, len(table.meters)) if len(table) >= PARALLEL_ROWS else 1
    if workers == 1:
        yield from map(job, *arguments)
        return
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        yield from pool.map(job, *arguments)


def report_notices(meter: str, notices: Sequence[Notice]) -> None:
    """Tell on stderr what the live service would have sent to the alerts and rejected topics."""
    for line in notice_lines(meter, notices):
        click.echo(line, err=True)
