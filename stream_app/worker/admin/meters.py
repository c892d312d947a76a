"""Stored meters from outside the service: reading them, and having commands carried out on them."""

import asyncio
import contextlib
import fcntl
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple, get_args

import msgspec

from stream_app.archive import expiry
from stream_app.archive.database import open_database
from stream_app.config.service import SQLITE, ServiceSettings
from stream_app.errors import InvalidInputError, LoadstreamError, SettingsError
from stream_app.groups.contributions import Gone
from stream_app.worker.admin.purging import purge_readings
from stream_app.worker.embedded.valkey import run_valkey
from stream_app.worker.kafka.sender import may_have_workers, send_commands
from stream_app.worker.records import Journal, OutputRecord
from stream_app.worker.store import codec, commands
from stream_app.worker.store.address import redis_options
from stream_app.worker.store.command_queue import CommandQueue
from stream_app.worker.store.erasing import delete_own_weather, delete_state, rewrite_append_only_file
from stream_app.worker.store.journals import StoredJournal
from stream_app.worker.store.states import StateStore, open_store
from stream_app.worker.store.writing import DueTime, StateUpdate

ROUND_METERS = 50
POLL_SECONDS = 0.1

# Given a meter and a command's id, whether that command has taken effect.
_IsDone = Callable[[str, str], Awaitable[bool]]


class CommandReport(NamedTuple):
    """The meters whose commands have taken effect, and those whose commands still wait."""

    applied: list[str]
    queued: list[str]


class Admin:
    """Reads a service's stored meters, and has commands carried out on them. Use `open_admin` to get one."""

    def __init__(self, service: ServiceSettings, store: StateStore, *, is_stopped: bool = False) -> None:
        self._service, self._store = service, store
        # Whether it is an embedded service that is not running.
        self._is_stopped = is_stopped

    async def states(self, meters: Sequence[str] = ()) -> AsyncIterator[tuple[str, codec.Fields]]:
        """The fields of the named meters, each of which must exist, or else of all, in the order of their ids."""
        for meter in meters:
            # An argument that is not UTF-8 can be no meter's id.
            fields = await self._fields(meter) if meter == meter.encode(errors="replace").decode() else {}
            if not _exists(fields):
                where = f"under the prefix {self._service.prefix}"
                raise InvalidInputError(f"there is no meter {meter!r} {where}; see `loadstream meters list`")
            yield meter, fields
        after = ""
        while not meters and (page := await self._store.meter_ids(after, ROUND_METERS)):
            states = await self._store.load_whole(page)
            after = page[-1]
            for meter in page:
                if _exists(states[meter].fields):
                    yield meter, states[meter].fields

    async def carry_out(
        self, meter_commands: Iterable[commands.MeterCommand], patience_seconds: float
    ) -> CommandReport:
        """Wait for the workers until they have applied no further command for `patience_seconds`."""
        return await self._carry_out(meter_commands, patience_seconds, self._has_had)

    async def _carry_out(
        self, meter_commands: Iterable[commands.MeterCommand], patience_seconds: float, is_done: _IsDone
    ) -> CommandReport:
        report, sent = CommandReport(applied=[], queued=[]), {}
        if not self._service.redis:
            for command in meter_commands:
                if command.replaces_state:
                    report.applied.append(await self._write(command))
                else:
                    await CommandQueue(self._store).add(commands.encode(command))
                    sent[command.meter] = command.id
            patience_seconds = 0 if self._is_stopped else patience_seconds
        elif not self._service.kafka:
            raise SettingsError("changes go through the readings topic; give --kafka HOST:PORT as well as --redis")
        else:
            sent = send_commands(self._service, meter_commands)
            if patience_seconds and not may_have_workers(self._service):
                patience_seconds = 0
        deadline = time.monotonic() + patience_seconds
        for meter, command_id in sent.items():
            is_applied = await _comes_true(partial(is_done, meter, command_id), deadline)
            if is_applied and not report.queued:
                deadline = time.monotonic() + patience_seconds
            (report.applied if is_applied else report.queued).append(meter)
        return report

    async def erase(self, meters: Sequence[str], patience_seconds: float, *, keep_weather: bool) -> CommandReport:
        """As `carry_out`. It has taken effect once Redis has nothing of a meter, which comes after its tombstone."""
        erasures = [commands.new_command("erase", meter) for meter in meters]
        report = await self._carry_out(erasures, patience_seconds, self._is_erased)
        for meter in meters:
            if not keep_weather:
                await delete_own_weather(self._store, self._service.prefix, meter)
            if not self._service.redis:
                await delete_state(self._store, meter, 0)
        if not self._service.redis:
            if not await self._erase_from_embedded_archive(meters, patience_seconds):
                report = CommandReport(applied=[], queued=list(meters))
            await rewrite_append_only_file(self._store)
        return report

    async def purge_readings(self, patience_seconds: float) -> None:
        """Delete every meter's applied readings from Kafka."""
        await purge_readings(self._service, self._store, patience_seconds)

    async def is_stored(self, meter: str) -> bool:
        """Whether anything is, even of a removed meter."""
        return meter == meter.encode(errors="replace").decode() and bool(await self._fields(meter))

    async def _fields(self, meter: str) -> codec.Fields:
        return (await self._store.load_whole([meter]))[meter].fields

    async def _has_had(self, meter: str, command_id: str) -> bool:
        return (await self._store.heads([meter]))[meter].command == command_id

    async def _is_erased(self, meter: str, command_id: str) -> bool:
        """Unless a later reading has started the meter afresh, its head goes too."""
        head = (await self._store.heads([meter]))[meter]
        return (head.command == command_id and not head.erased) or not await self._fields(meter)

    async def _write(self, command: commands.MeterCommand) -> str:
        """Change the embedded store as a worker would, so that a running service sees a version it does not have."""
        meter, parts = command.meter, commands.parts_after(command)
        while True:
            state = (await self._store.load([meter]))[meter]
            head = commands.head_after(command, codec.salvage_head(state.fields))
            change = codec.changes(head, parts, head.applied_offsets, state.fields)
            # The true time depends on the service's settings. It corrects one that is too early.
            due = DueTime(0, time.time() if parts else None)
            if not await self._store.save({meter: StateUpdate(state, change, due)}):
                break
        gone = msgspec.msgpack.encode(Gone(meter, is_erased=command.action == "erase"))
        for name in get_args(Journal):
            if await (journal := StoredJournal(self._store, name)).is_in_use():
                await journal.add([OutputRecord(name, b"", gone)])
        return meter

    async def _erase_from_embedded_archive(self, meters: Sequence[str], patience_seconds: float) -> bool:
        """A running service does that by its journal. Returns False if it is still to be done."""
        service, journal = self._service, StoredJournal(self._store, "archive")
        if not await journal.is_in_use():
            return True
        if not self._is_stopped:
            return (
                await journal.await_release(patience_seconds if service.has_archive else 0) or not service.has_archive
            )
        if service.has_archive and (
            service.archive or await asyncio.to_thread(Path(service.archive_url.removeprefix(SQLITE)).exists)
        ):
            await asyncio.to_thread(_erase_from_archive, service, meters)
        return True


def _erase_from_archive(service: ServiceSettings, meters: Sequence[str]) -> None:
    with contextlib.closing(open_database(service)) as database:
        with database.transaction():
            expiry.erase(database, meters)
        database.after_erasing()


async def _comes_true(condition: Callable[[], Awaitable[bool]], deadline: float) -> bool:
    while not await condition():
        if time.monotonic() >= deadline:
            return False
        await asyncio.sleep(POLL_SECONDS)
    return True


def _exists(fields: codec.Fields) -> bool:
    return bool(fields) and not codec.salvage_head(fields).removed


@contextlib.asynccontextmanager
async def open_admin(
    service: ServiceSettings, *, may_create: bool = False, only_reads: bool = False
) -> AsyncIterator[Admin]:
    """Connect to Redis or to a running embedded service's store, or start the store of one that is stopped."""
    if service.kafka and not service.redis:
        raise SettingsError("the meters are kept in Redis; give --redis URL as well as --kafka")
    async with contextlib.AsyncExitStack() as stack:
        data_dir = Path(service.data_dir)
        url = service.redis or _running_store(data_dir, may_create)
        is_stopped = not url
        url = url or await stack.enter_async_context(run_valkey(data_dir))
        options = redis_options(service, allow_replica=only_reads)
        store = await stack.enter_async_context(open_store(url, service.prefix, 0, options))
        yield Admin(service, store, is_stopped=is_stopped)


def _running_store(data_dir: Path, may_create: bool) -> str | None:
    """Only the lock tells whether the address holds: a killed service leaves one, and so does copying a directory."""
    try:
        with (data_dir / "lock").open() as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        try:
            return (data_dir / "address").read_text().strip()
        except OSError:
            raise LoadstreamError(f"the service in {data_dir} is starting or stopping; try again shortly") from None
    except (FileNotFoundError, NotADirectoryError):
        if not may_create and not (data_dir / "appendonlydir").is_dir():
            raise SettingsError(f"{data_dir} holds no state; correct --data-dir, or give --kafka and --redis") from None
    except OSError as error:
        raise LoadstreamError(f"cannot read {data_dir}: {error.strerror}; run this as the service's user") from None
    return None
