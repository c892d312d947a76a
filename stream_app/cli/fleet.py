"""Run a job for each meter of a file, on every core.

The workers are plain processes with a pipe each. The standard library's pools can hang if a worker is ended while it
sends a result, and their workers outlive a parent that is killed.
"""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection, wait
from typing import Any, TypeVar

import click

from stream_app.cli.interrupts import ending_at_ctrl_c
from stream_app.config.settings import Settings
from stream_app.errors import LoadstreamError
from stream_app.evaluate.learning import Notice, notice_lines
from stream_app.files.table import ReadingTable
from stream_app.messages.text import terminal_text

Result = TypeVar("Result")
# Below this, starting processes costs more than it saves.
PARALLEL_ROWS = 8000


def for_each_meter(
    job: Callable[..., Result], table: ReadingTable, settings: Settings, *more: Mapping[str, object]
) -> Iterator[Result]:
    """Call `job` with each meter's rows, its settings and its part of each of `more`. Results come in order."""
    tasks = (
        (job, table.only(meter), settings.for_meter(meter), *(each[meter] for each in more)) for meter in table.meters
    )
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    count = min(cores, len(table.meters)) if len(table) >= PARALLEL_ROWS else 1
    with ending_at_ctrl_c():
        if count == 1:
            yield from (job(*task[1:]) for task in tasks)
            return
        with contextlib.ExitStack() as stack:
            yield from _share_out(tasks, [stack.enter_context(_worker()) for _ in range(count)])


def _share_out(tasks: Iterator[tuple[Any, ...]], idle: list[Connection]) -> Iterator[Any]:
    """Each task goes to the next worker that is free."""
    numbered, given = enumerate(tasks), 0
    busy: dict[Any, int] = {}
    finished: dict[int, Any] = {}
    while True:
        try:
            while idle and (task := next(numbered, None)):
                busy[idle[-1]] = task[0]
                idle.pop().send(task[1])
            if not busy:
                return
            for pipe in wait(list(busy)):
                assert isinstance(pipe, Connection)
                finished[busy.pop(pipe)] = pipe.recv()
                idle.append(pipe)
        except (EOFError, OSError):
            raise LoadstreamError("a worker process ended before its meter was done; is memory short?") from None
        while given in finished:
            if isinstance(result := finished.pop(given), LoadstreamError):
                raise result
            yield result
            given += 1


@contextlib.contextmanager
def _worker() -> Iterator[Connection]:
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("spawn").Process(target=_work, args=(theirs,), daemon=True)
    # A terminal sends Ctrl-C to the workers too. They inherit a mask that blocks it, so that the parent alone acts.
    # Starting the tracker clears that mask, so it goes first.
    resource_tracker.ensure_running()
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        process.start()
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        theirs.close()
    try:
        yield ours
    finally:
        process.kill()
        process.join()
        ours.close()


def _work(pipe: Connection) -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            job, *arguments = pipe.recv()
            try:
                pipe.send(job(*arguments))
            except LoadstreamError as error:
                pipe.send(error)


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def report_notices(meter: str, notices: Sequence[Notice]) -> None:
    """Tell on stderr what the live service would have sent to the alerts and rejected topics."""
    for line in notice_lines(meter, notices):
        click.echo(line, err=True)


def tell(line: str) -> None:
    """On stderr. The line may quote a server."""
    click.echo(terminal_text(line), err=True)
