"""A running worker: its store, link and agent, started and stopped in order, and what HTTP may ask of it."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Coroutine
from concurrent.futures import Executor, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import faust

from stream_app.config.settings import Settings
from stream_app.errors import LoadstreamError, SettingsError
from stream_app.messages.outgoing import NextDay, NextHour
from stream_app.messages.readings import Reading, Refusal
from stream_app.messages.weather import WeatherIssue
from stream_app.meter.issues import LATEST_PART, latest_forecasts
from stream_app.worker.agent import Forecaster
from stream_app.worker.embedded import EmbeddedLink
from stream_app.worker.kafka import open_kafka
from stream_app.worker.link import Link, Listener
from stream_app.worker.silence import SilenceWatch
from stream_app.worker.store import Store, open_store
from stream_app.worker.valkey import run_valkey
from stream_app.worker.weather_store import WeatherStore, open_weather_store

log = logging.getLogger(__name__)

STALL_SECONDS = 300
ANSWER_SECONDS = 3
FINISH_SECONDS = 15
LEAVE_SECONDS = 5


class Worker:
    """Use `open_worker` to get one."""

    def __init__(self, settings: Settings, link: Link, store: Store, weather: WeatherStore, thread: Executor) -> None:
        self._link, self._store = link, store
        self._forecaster = Forecaster(settings, link, store, weather, thread)
        self.silence = SilenceWatch(settings, link, store, weather, thread, self._forecaster.floor)
        self.dialect = self._forecaster.dialect
        self._failure: asyncio.Future[Exception] = asyncio.Future()
        self._tasks: list[asyncio.Task[None]] = []
        self._agent: asyncio.Task[None] | None = None
        self.ready = asyncio.Event()
        link.app.agent(link.channel, name="forecaster", concurrency=1)(self._run_agent)

    def start(self) -> None:
        """Start consuming in the background. `ready` is set once that has begun."""
        jobs = self._run_app(), self._link.watch(), self._watch_silence()
        self._tasks = [asyncio.create_task(self._noting_failure(job)) for job in jobs]

    async def wait_for_failure(self) -> None:
        """Raise whatever ends the worker."""
        raise await asyncio.shield(self._failure)

    async def stop(self) -> None:
        """Finish the batch in hand, commit, and leave the group. A batch that takes too long is left for later."""
        self.ready.clear()
        for task in self._tasks:
            task.cancel()
        stopping = asyncio.create_task(self._link.app.stop())
        await asyncio.wait([stopping], timeout=FINISH_SECONDS)
        if self._agent:
            self._agent.cancel()
        await asyncio.wait([stopping], timeout=LEAVE_SECONDS)
        if not stopping.done() or stopping.exception():
            log.warning("stopped without a last commit; the next worker will skip the readings already applied")
            stopping.cancel()

    async def submit(self, readings: list[Reading]) -> list[Refusal]:
        """Take readings in, and return once they are durable, with those found unusable by then."""
        return await self._link.submit(readings)

    async def submit_weather(self, issues: list[WeatherIssue]) -> None:
        """Take weather in, and return once it is durable."""
        await self._link.submit_weather(issues)

    async def latest(self, meter: str) -> tuple[NextHour, NextDay] | None:
        """A meter's latest forecasts, whichever worker made them."""
        async with _promptly():
            part = await self._store.read_part(meter, LATEST_PART)
        return None if part is None else latest_forecasts(meter, part)

    def follow(self, listener: Listener) -> contextlib.AbstractAsyncContextManager[None]:
        """Pass on every forecast and alert that is published from entry to exit."""
        return self._link.follow(listener)

    async def check_health(self) -> None:
        """Raise if the worker needs restarting."""
        if self._failure.done():
            raise LoadstreamError(f"the worker has failed: {self._failure.result()}")
        if self._forecaster.stalled_seconds() > STALL_SECONDS:
            raise LoadstreamError(f"a batch has made no progress for {STALL_SECONDS} seconds; check Kafka and Redis")

    async def check_readiness(self) -> None:
        """Raise unless the worker is consuming and its store answers."""
        await self.check_health()
        if not self.ready.is_set():
            raise LoadstreamError("the worker is not consuming yet; try again shortly")
        async with _promptly():
            await self._store.ping()

    async def _run_app(self) -> None:
        app = self._link.app
        starting = asyncio.create_task(self._noting_failure(self._start_link()))
        try:
            await app.wait_until_stopped()
        finally:
            starting.cancel()
        raise LoadstreamError(f"the Kafka consumer stopped ({app.crash_reason!r}); check Kafka and start again")

    async def _start_link(self) -> None:
        await self._link.start()
        self.ready.set()

    async def _watch_silence(self) -> None:
        await self.ready.wait()
        await self.silence.run()

    async def _run_agent(self, stream: faust.StreamT[Any]) -> None:
        # Left to itself, Faust acknowledges a message as soon as the next is asked for, or the agent raises.
        stream.enable_acks = False
        self._agent = asyncio.current_task()
        try:
            await self._noting_failure(self._forecaster.agent(stream))
        except asyncio.CancelledError:
            if not self._agent or self._agent.cancelling():
                raise
            # The step was cut short ahead of a stop. Faust would take an agent that ends before then for a crash.
            self._link.abandon()
            await asyncio.Future()
        finally:
            self._link.abandon()

    async def _noting_failure(self, job: Coroutine[Any, Any, None]) -> None:
        try:
            await job
        except Exception as error:
            if not self._failure.done():
                self._failure.set_result(error)


@contextlib.asynccontextmanager
async def open_worker(settings: Settings) -> AsyncIterator[Worker]:
    """Connect to Kafka and Redis, or start the embedded store, and run the agent."""
    service = settings.service
    if bool(service.kafka) != bool(service.redis):
        raise SettingsError("--kafka and --redis go together; give both, or neither for the embedded service")
    async with contextlib.AsyncExitStack() as stack:
        url = service.redis or await stack.enter_async_context(run_valkey(Path(service.data_dir)))
        store = await stack.enter_async_context(open_store(url, service.prefix, service.cache_mb * 10**6))
        weather = stack.enter_context(open_weather_store(url, service))
        link: Link = (
            await stack.enter_async_context(open_kafka(service, weather))
            if service.kafka
            else EmbeddedLink(service.prefix, weather)
        )
        thread = ThreadPoolExecutor(1, "step")
        stack.callback(thread.shutdown, wait=False)
        worker = Worker(settings, link, store, weather, thread)
        worker.start()
        stack.push_async_callback(worker.stop)
        yield worker


@contextlib.asynccontextmanager
async def _promptly() -> AsyncIterator[None]:
    try:
        async with asyncio.timeout(ANSWER_SECONDS):
            yield
    except TimeoutError:
        raise LoadstreamError("the state store is not answering; check that it is up") from None
