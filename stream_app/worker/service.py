"""A running worker: one session after another for as long as it takes, and what HTTP may ask of it."""

import asyncio
import contextlib
import ctypes
import gc
import logging
import random
import time
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from pathlib import Path

from stream_app.config.settings import Settings
from stream_app.errors import LoadstreamError, SettingsError
from stream_app.messages.adjustments import Adjustment
from stream_app.messages.events import EventSource
from stream_app.messages.outgoing import NextDay, NextHour, ProductKind
from stream_app.messages.readings import Reading, Rejection
from stream_app.messages.weather import WeatherIssue
from stream_app.meter.columns import further_columns
from stream_app.meter.forecast import LATEST_PART, latest_forecasts
from stream_app.meter.storage.notes import NOTES_PART, adjustment_ids
from stream_app.meter.weather import Weather
from stream_app.worker.agent.batch import Agent
from stream_app.worker.agent.interfaces import Gateway, Listener, Recovery
from stream_app.worker.agent.journals import journals_of
from stream_app.worker.agent.routing import dialect_of
from stream_app.worker.agent.session import Job, Session
from stream_app.worker.embedded.transport import EmbeddedGateway
from stream_app.worker.embedded.valkey import run_valkey
from stream_app.worker.fetcher.fetcher import Fetcher
from stream_app.worker.followers.all import followed_by, followers_of
from stream_app.worker.followers.questions import ArchiveAccess
from stream_app.worker.health import Health
from stream_app.worker.kafka.gateway import KafkaGateway
from stream_app.worker.kafka.recovery import KafkaRecovery
from stream_app.worker.kafka.topics import Topics
from stream_app.worker.kafka.transport import KafkaTransport
from stream_app.worker.monitoring import WorkerMonitor, compare_settings
from stream_app.worker.store.address import redis_options
from stream_app.worker.store.checkpoint import StoreBehindError
from stream_app.worker.store.codec import NewerStateError
from stream_app.worker.store.commands import MeterCommand, new_command
from stream_app.worker.store.connection import connect, open_bulk
from stream_app.worker.store.failures import StoreError, answer_promptly
from stream_app.worker.store.fleet import StoredFleet
from stream_app.worker.store.groups import latest_totals, read_group
from stream_app.worker.store.journals import StoredJournal
from stream_app.worker.store.products import further_products, has_product, read_further
from stream_app.worker.store.server_check import check_server, check_writable, watch_eviction
from stream_app.worker.store.states import StateStore
from stream_app.worker.store.weather import WeatherStore, open_weather_store

log = logging.getLogger(__name__)

FIRST_PAUSE_SECONDS = 0.25
LONGEST_PAUSE_SECONDS = 15
# How long a request waits for its command to be applied, and how often it looks.
COMMAND_SECONDS, POLL_SECONDS = 15, 0.05

# The parameters of glibc's `mallopt`.
_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -2, -3, -8
MEBIBYTE = 2**20
YOUNG_OBJECTS = 50_000


class Worker:
    """Keeps a session going, starting another after any error, and is the backend of the HTTP routes.

    Use `open_worker` to get one.
    """

    def __init__(
        self, settings: Settings, gateway: Gateway, store: StateStore, weather: WeatherStore, thread: Executor
    ) -> None:
        self._settings, self._gateway, self._thread = settings, gateway, thread
        self._store, self._weather = store, weather
        self._health = Health()
        self._running: asyncio.Task[None] | None = None
        self._peers: asyncio.Task[None] | None = None
        self._evictions: asyncio.Task[None] | None = None
        # Whether the gateway has ever been connected, and whether it has taken everything since it last was.
        self._has_intake = self._is_intake_sound = False
        self._fetcher = Fetcher(settings, gateway, store) if settings.fetched() else None
        self._fetching: asyncio.Task[None] | None = None
        self.dialect = dialect_of(settings.service, settings.own_inputs)
        self.further_columns = further_columns(settings.all_meters(), with_minutes=False)
        journal = None if settings.service.kafka else StoredJournal(store, "archive")
        self.archive = ArchiveAccess(settings.service, journal) if settings.service.has_archive else None
        self._followers = followers_of(settings)
        self.fleet = StoredFleet(settings, store)
        self.monitor = WorkerMonitor(store, self.fleet.cache, self._health, self._lag)
        self.topics = Topics(settings.service.prefix, further_products(settings)).by_payload()
        self.session: Session | None = None
        self.ready = asyncio.Event()

    async def start(self) -> None:
        """Start in the background, or raise if the settings cannot work. `ready` is set while readings are consumed."""
        began = time.monotonic()
        try:
            first: Session | LoadstreamError = await self._connect()
        except LoadstreamError as error:
            if isinstance(error, SettingsError) or not self._settings.service.start_seconds:
                raise
            first = error
        self._running = asyncio.create_task(self._keep_going(first, began + self._settings.service.start_seconds))
        self._fetching = asyncio.create_task(self._fetcher.run(self.ready)) if self._fetcher else None
        # Only a task that has begun can close its session when it is cancelled.
        await asyncio.sleep(0)

    async def wait_for_failure(self) -> None:
        """Raise what trying again cannot cure."""
        assert self._running
        await asyncio.shield(self._running)

    async def stop(self) -> None:
        """Finish the batch in hand, commit, and leave the group."""
        self.fleet.cache.close()
        tasks = [task for task in (self._running, self._peers, self._evictions, self._fetching) if task]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    async def submit(self, readings: list[Reading]) -> list[Rejection]:
        """Take readings in, and return once they are durable, with those found unusable by then."""
        with self._watching_intake():
            return await self._gateway.submit(readings)

    async def submit_weather(self, issues: list[WeatherIssue]) -> None:
        """Take weather in, and return once it is durable."""
        with self._watching_intake():
            await self._gateway.submit_weather(issues)

    async def adjust(self, meter: str, adjustment: Adjustment) -> bool:
        """Take an adjustment in, as a reading is. Waits a little for the meter to have it, and says if it has."""
        return await self._carry_out(new_command("adjust", meter, adjustment=adjustment), adjustment.id)

    async def take_back(self, meter: str, adjustment_id: str) -> bool:
        """Likewise, to undo one."""
        return await self._carry_out(new_command("take-back", meter, adjustment_id=adjustment_id), adjustment_id)

    async def _carry_out(self, command: MeterCommand, adjustment_id: str) -> bool:
        with self._watching_intake():
            await self._gateway.submit_commands([command])
        with contextlib.suppress(TimeoutError, LoadstreamError):
            async with asyncio.timeout(COMMAND_SECONDS):
                while True:
                    notes = await self._store.read_part(command.meter, NOTES_PART)
                    if (adjustment_id in adjustment_ids(notes)) == (command.action == "adjust"):
                        return True
                    await asyncio.sleep(POLL_SECONDS)
        return False

    async def latest(self, meter: str) -> tuple[NextHour, NextDay] | None:
        """A meter's latest forecasts, whichever worker made them."""
        async with answer_promptly():
            if meter in self._settings.groups:
                return await latest_totals(self._store, meter)
            part = await self._store.read_part(meter, LATEST_PART)
        return None if part is None else latest_forecasts(meter, part)

    async def latest_further(self, meter: str, kind: ProductKind) -> bytes | None:
        """Likewise its next-interval or extended message, as JSON. One that outlasts its setting is not given."""
        if meter in self._settings.groups:
            async with answer_promptly():
                return await read_group(self._store, meter, kind)
        if not has_product(self._settings.for_meter(meter), kind):
            return None
        async with answer_promptly():
            return await read_further(self._store, meter, kind)

    async def weather_of(self, meter: str) -> Weather:
        """The weather of a meter's station, for a thread other than the one that steps."""
        return await asyncio.to_thread(self._weather.station_apart, self._settings.station_of(meter))

    def follow(self, listener: Listener) -> contextlib.AbstractAsyncContextManager[EventSource]:
        """Pass on every forecast and alert that is published from entry to exit."""
        return self._gateway.follow(listener)

    async def check_health(self) -> None:
        """Raise if readings are waiting, or may be, and none has been got through for a long time."""
        most = self._settings.service.stall_seconds
        if self._health.stalled_seconds() > most:
            cause = self._health.last_error or "check Kafka and Redis"
            raise LoadstreamError(f"the worker has made no progress for {most:g} seconds: {cause}")

    async def check_readiness(self) -> None:
        """Raise unless the worker is consuming and its store answers and is whole."""
        await self.check_health()
        if not self.ready.is_set():
            raise LoadstreamError(f"the worker is not consuming yet: {self._health.last_error or 'try again shortly'}")
        if self._health.rebuilding:
            raise LoadstreamError(f"the worker is {self._health.rebuilding}")
        async with answer_promptly():
            await self._store.ping()

    async def check_intake_health(self) -> None:
        """As `check_health`, but with Kafka a stall that is Redis's doing passes: a restart would only end intake."""
        try:
            await self.check_health()
        except LoadstreamError:
            if not (self._settings.service.kafka and await self._is_held_up_by_store()):
                raise

    async def check_intake_readiness(self) -> None:
        """Raise unless posted readings and weather are taken. With Kafka they are, whatever Redis is doing."""
        if not self._settings.service.kafka:
            await self.check_readiness()
        elif not self._has_intake:
            cause = self._health.last_error or "try again shortly"
            raise LoadstreamError(f"the worker is not connected to Kafka yet: {cause}")
        await self.check_intake_health()

    @contextlib.contextmanager
    def _watching_intake(self) -> Iterator[None]:
        """Without a session, nothing else notices that the topics are gone or that the producer has failed."""
        try:
            yield
        except LoadstreamError:
            self._is_intake_sound = False
            raise

    async def _is_held_up_by_store(self) -> bool:
        """Once Redis is back, the worker has `stall_seconds` to get going, and at least its longest pause."""
        most = max(self._settings.service.stall_seconds, 2 * LONGEST_PAUSE_SECONDS)
        if self._health.seconds_since_store_failure() > most:
            try:
                await check_writable(self._store.redis, self._store.keys.index)
            except StoreError:
                self._health.note_store_failure()
        return self._health.seconds_since_store_failure() <= most

    async def _lag(self) -> int | None:
        return await self.session.lag() if self.session else None

    async def _keep_going(self, first: Session | LoadstreamError, start_by: float) -> None:
        """Run sessions one after the other, with growing pauses while they fail without getting anything done."""
        pause = FIRST_PAUSE_SECONDS
        outcome = await first.run() if isinstance(first, Session) else first
        while True:
            has_started = self.session is not None
            if isinstance(outcome, NewerStateError):
                raise outcome
            # Once the settings have worked, being denied access is the servers' doing, and may pass.
            if not has_started and isinstance(outcome, SettingsError):
                raise outcome
            # A worker that takes readings into Kafka is of use, for however long Redis is away.
            if not has_started and not self._has_intake and time.monotonic() > start_by:
                raise outcome
            if isinstance(outcome, StoreError):
                self._health.note_store_failure()
            pause = min(2 * pause, LONGEST_PAUSE_SECONDS) if self._health.last_error else FIRST_PAUSE_SECONDS
            if isinstance(outcome, StoreBehindError):
                outcome = LoadstreamError("Redis has lost a write, or another worker has taken over, during a long job")
            is_known = isinstance(outcome, LoadstreamError)
            description = str(outcome) if is_known else repr(outcome)
            if description != self._health.last_error:
                log.warning("%s. Trying again", description, exc_info=None if is_known else outcome)
            self._health.last_error = description
            await asyncio.sleep(pause * random.uniform(0.5, 1))
            try:
                session = await self._connect()
                outcome = await session.run()
            except Exception as error:
                outcome = error

    async def _connect(self) -> Session:
        settings, service, store = self._settings, self._settings.service, self._store
        if service.redis:
            await self._check_redis(service.redis)
            self._evictions = self._evictions or asyncio.create_task(watch_eviction(store.redis))
        if not self.session:
            settings.check_groups(await store.indexed(list(settings.groups)))
        transport = await self._gateway.connect()
        self._has_intake = self._is_intake_sound = True
        recovery, jobs = Recovery(), list[Job]()
        if isinstance(transport, KafkaTransport):
            recovery = KafkaRecovery(settings, transport, store, self._weather, self._thread, self._health)
            jobs = [recovery.take_snapshots, recovery.correct_late_copies]
            self._peers = self._peers or asyncio.create_task(compare_settings(store.redis, settings))
        agent = Agent(settings, transport, store, self._weather, self._thread, recovery, self._health)
        self.session = Session(agent, self.ready, [*jobs, *self._followers])
        return self.session

    async def _check_redis(self, url: str) -> None:
        """Raise unless Redis can be used. If the worker is going to wait for it, first see to intake."""
        service = self._settings.service
        try:
            await check_server(url, redis_options(service), for_worker=True)
        except LoadstreamError as error:
            self._health.note_store_failure()
            will_wait = self.session is not None or (isinstance(error, StoreError) and service.start_seconds > 0)
            if will_wait and not self._is_intake_sound:
                await self._open_intake(error)
            raise

    async def _open_intake(self, redis_error: LoadstreamError) -> None:
        """Connect the gateway without joining the group, whose partitions may go to workers that do reach Redis."""
        try:
            transport = await self._gateway.connect()
        except LoadstreamError as error:
            raise type(error)(f"{error}. Also, {redis_error}") from None
        self._has_intake = self._is_intake_sound = True
        await transport.close()


@contextlib.asynccontextmanager
async def open_worker(settings: Settings) -> AsyncIterator[Worker]:
    """Connect to Kafka and Redis, or start the embedded store, and run the agent."""
    service = settings.service
    if bool(service.kafka) != bool(service.redis):
        raise SettingsError("--kafka and --redis go together; give both, or neither for the embedded service")
    tune_memory()
    async with contextlib.AsyncExitStack() as stack:
        url = service.redis or await stack.enter_async_context(run_valkey(Path(service.data_dir)))
        redis = await stack.enter_async_context(connect(url, redis_options(service)))
        bulk = stack.enter_context(open_bulk(url, redis_options(service)))
        store = StateStore(redis, bulk, service.prefix, service.cache_mb * 10**6)
        weather = stack.enter_context(open_weather_store(url, service, settings.own_inputs))
        gateway: Gateway = (
            KafkaGateway(service, weather, (*further_products(settings), *journals_of(settings)))
            if service.kafka
            else EmbeddedGateway(service.prefix, weather, store, followed_by(settings))
        )
        stack.push_async_callback(gateway.close)
        thread = ThreadPoolExecutor(1, "step")
        stack.callback(thread.shutdown, wait=False)
        worker = Worker(settings, gateway, store, weather, thread)
        stack.push_async_callback(worker.stop)
        await worker.start()
        yield worker


def tune_memory() -> None:
    """Keep freed memory for the next round, since faulting it in again takes as long as stepping a meter does.

    Parts that one thread has fetched are replaced by parts that another has made, so the threads share one heap.
    A round's objects are short-lived and free themselves, so the collector can also wait longer between its passes.
    """
    with contextlib.suppress(AttributeError, OSError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_TRIM_THRESHOLD, 256 * MEBIBYTE)
        mallopt(_TOP_PAD, 64 * MEBIBYTE)
        mallopt(_MMAP_THRESHOLD, 32 * MEBIBYTE)
        mallopt(_ARENA_MAX, 1)
    gc.set_threshold(YOUNG_OBJECTS)
