"""The archive as the routes ask it. Any worker can, whichever partitions it has."""

import asyncio
import contextlib
from collections.abc import AsyncIterator

from stream_app.archive.database import ArchiveError
from stream_app.archive.thread import ArchiveThread
from stream_app.config.service import ServiceSettings
from stream_app.errors import LoadstreamError
from stream_app.worker.followers.archive import NAME
from stream_app.worker.followers.following import is_failing
from stream_app.worker.store.journals import StoredJournal

MOST_CONNECTIONS = 8
PATIENCE_SECONDS = 30
CATCH_UP_SECONDS = 1.0


class ArchiveAccess:
    """`journal` is the embedded service's."""

    def __init__(self, service: ServiceSettings, journal: StoredJournal | None) -> None:
        self._service, self._journal = service, journal
        self._connections = asyncio.Semaphore(MOST_CONNECTIONS)

    @contextlib.asynccontextmanager
    async def connect(self) -> AsyncIterator[ArchiveThread]:
        """Embedded, it first waits a moment for what has been published, so that a request sees the one before it."""
        if self._journal and not is_failing(NAME):
            with contextlib.suppress(LoadstreamError):
                await self._journal.await_release(CATCH_UP_SECONDS)
        try:
            await asyncio.wait_for(self._connections.acquire(), PATIENCE_SECONDS)
        except TimeoutError:
            raise ArchiveError("too many requests are reading the archive; try again shortly") from None
        try:
            with ArchiveThread(self._service, PATIENCE_SECONDS) as thread:
                yield thread
        finally:
            self._connections.release()
