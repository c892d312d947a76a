"""A connection to the archive for asyncio, with a thread for its calls."""

import asyncio
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Self, TypeVar

from stream_app.archive.database import ArchiveError, Database, open_database
from stream_app.config.service import ServiceSettings

Result = TypeVar("Result")


class ArchiveThread:
    """It connects at its first job. A database that hangs cannot keep the process from ending."""

    def __init__(self, service: ServiceSettings, patience_seconds: float) -> None:
        self._service, self._patience_seconds = service, patience_seconds
        self._jobs: queue.SimpleQueue[tuple[Callable[[Database], Any], Future[Any]] | None] = queue.SimpleQueue()

    def __enter__(self) -> Self:
        threading.Thread(target=self._work, name="archive", daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._jobs.put(None)

    async def run(self, job: Callable[[Database], Result]) -> Result:
        """Raises `ArchiveError`."""
        future: Future[Result] = Future()
        self._jobs.put((job, future))
        try:
            return await asyncio.wait_for(asyncio.wrap_future(future), self._patience_seconds)
        except TimeoutError:
            raise ArchiveError("the archive's database is not answering; check that it is up") from None

    async def read(self, query: Callable[[Database], Result]) -> Result:
        """As `run`, in a transaction that sees the archive as of one moment."""

        def job(database: Database) -> Result:
            with database.transaction(only_reads=True):
                return query(database)

        return await self.run(job)

    def _work(self) -> None:
        database: Database | None = None
        while task := self._jobs.get():
            job, future = task
            if not future.set_running_or_notify_cancel():
                continue
            try:
                database = database or open_database(self._service)
                future.set_result(job(database))
            except Exception as error:
                future.set_exception(error)
                if database:
                    database.close()
                database = None
        if database:
            database.close()
