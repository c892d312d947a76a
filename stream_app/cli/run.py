"""`loadstream run`: the worker and its HTTP API, in one process."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from functools import partial

import click

from stream_app.cli.compilation import Compilation, watch_compilation
from stream_app.cli.logs import logging_as, tell
from stream_app.cli.options import METER, with_settings
from stream_app.cli.stop_signals import stop_signals
from stream_app.config.service import ServiceSettings
from stream_app.config.settings import Settings
from stream_app.web.server import bind, listen
from stream_app.worker.service import Worker, open_worker

SERVICE = tuple(name for name in ServiceSettings.__struct_fields__ if name != "url")

Companion = Callable[[str], Awaitable[None]]


@click.command("run")
@with_settings(*SERVICE, *METER, "group")
def command(settings: Settings) -> None:
    """Run the service: on Kafka and Redis if both are given, and otherwise embedded."""
    log_format = settings.service.log_format
    with logging_as(log_format), watch_compilation(partial(tell, log_format)) as compilation:
        asyncio.run(serve(settings, compilation=compilation))


async def serve(settings: Settings, alongside: Companion | None = None, compilation: Compilation | None = None) -> None:
    """Run the service until SIGINT or SIGTERM. A second signal ends the process at once.

    The first lets a service that is at work finish its batch. One that has yet to consume, or is waiting for the
    `compilation` of its kernels, has nothing to finish, and its process ends within two seconds.

    Once the service is ready, `alongside(base_url)` runs as a task. An error in it stops the service and is raised.
    """
    loop, has_begun = asyncio.get_running_loop(), asyncio.Event()

    def stop() -> None:
        if compilation:
            compilation.abandon()
        # The loop is closed if the service has just failed.
        with contextlib.suppress(RuntimeError):
            loop.call_soon_threadsafe(running.cancel)

    with stop_signals() as signals:
        running = asyncio.create_task(_run(settings, alongside, has_begun))
        signals.has_work_to_finish = lambda: has_begun.is_set() and not (compilation and compilation.is_waited_for)
        signals.stop = stop
        try:
            await running
        except asyncio.CancelledError:
            if (caller := asyncio.current_task()) and caller.cancelling():
                raise
            # Faust may have left tasks that ignore their cancellation, and asyncio would wait for them for ever.
            has_begun.clear()


async def _run(settings: Settings, alongside: Companion | None, has_begun: asyncio.Event) -> None:
    with bind(settings.service) as bound:
        async with open_worker(settings) as worker, listen(worker, bound, settings.service) as url:
            tell(settings.service.log_format, f"Listening on {url}")
            jobs = worker.wait_for_failure(), _accompany(worker, url, alongside, has_begun)
            tasks = [asyncio.create_task(job) for job in jobs]
            try:
                await asyncio.gather(*tasks)
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks)


async def _accompany(worker: Worker, url: str, alongside: Companion | None, has_begun: asyncio.Event) -> None:
    await worker.ready.wait()
    has_begun.set()
    if alongside:
        await alongside(url)
