"""`loadstream run`: the worker and its HTTP API, in one process."""

import asyncio
import contextlib
import signal
from collections.abc import Awaitable, Callable, Iterator
from functools import partial

import click

from stream_app.cli.compilation import watch_compilation
from stream_app.cli.logs import logging_as, tell
from stream_app.cli.options import METER, with_settings
from stream_app.config.service import ServiceSettings
from stream_app.config.settings import Settings
from stream_app.web.server import bind, listen
from stream_app.worker.service import Worker, open_worker

SERVICE = tuple(name for name in ServiceSettings.__struct_fields__ if name != "url")
SIGNALS = (signal.SIGINT, signal.SIGTERM)

Companion = Callable[[str], Awaitable[None]]


@click.command("run")
@with_settings(*SERVICE, *METER)
def command(settings: Settings) -> None:
    """Run the service: on Kafka and Redis if both are given, and otherwise embedded."""
    log_format = settings.service.log_format
    with logging_as(log_format), watch_compilation(partial(tell, log_format)) as compilation:
        asyncio.run(serve(settings, on_signal=compilation.abandon))


async def serve(
    settings: Settings, alongside: Companion | None = None, on_signal: Callable[[], None] = lambda: None
) -> None:
    """Run the service until SIGINT or SIGTERM, which first calls `on_signal`. A second signal ends the process at once.

    Once the service is ready, `alongside(base_url)` runs as a task. An error in it stops the service and is raised.
    """
    running = asyncio.create_task(_run(settings, alongside))
    with _cancelled_by_signals(running, on_signal):
        try:
            await running
        except asyncio.CancelledError:
            if (caller := asyncio.current_task()) and caller.cancelling():
                raise


async def _run(settings: Settings, alongside: Companion | None) -> None:
    with bind(settings.service) as bound:
        async with open_worker(settings) as worker, listen(worker, bound, settings.service) as url:
            tell(settings.service.log_format, f"Listening on {url}")
            tasks = [
                asyncio.create_task(job) for job in (worker.wait_for_failure(), _accompany(worker, url, alongside))
            ]
            try:
                await asyncio.gather(*tasks)
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks)


async def _accompany(worker: Worker, url: str, alongside: Companion | None) -> None:
    await worker.ready.wait()
    if alongside:
        await alongside(url)


@contextlib.contextmanager
def _cancelled_by_signals(task: asyncio.Task[None], on_signal: Callable[[], None]) -> Iterator[None]:
    loop = asyncio.get_running_loop()

    def stop() -> None:
        on_signal()
        task.cancel()
        for number in SIGNALS:
            signal.signal(number, signal.SIG_DFL)

    for number in SIGNALS:
        loop.add_signal_handler(number, stop)
    try:
        yield
    finally:
        for number in SIGNALS:
            loop.remove_signal_handler(number)
