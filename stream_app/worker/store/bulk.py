"""Many large commands to Redis at once.

The client's pipelines cost several times what the server does for each command, and its asyncio streams copy each
answer five times. So these go over blocking connections, on threads that wait without the interpreter's lock.
"""

import asyncio
import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias, TypeVar

import hiredis
from redis import BlockingConnectionPool
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import ResponseError
from redis.retry import Retry as BlockingRetry

from stream_app.worker.store.connection import BACKOFF, RETRIES, TIMEOUTS

THREADS = 4
READ_BYTES = 2**18

Command: TypeAlias = tuple[Any, ...]
# Sends commands together and returns their raw answers, errors among them.
Exchange: TypeAlias = Callable[[Sequence[Command]], list[Any]]
Result = TypeVar("Result")


class Bulk:
    """Use `open_bulk` to get one."""

    def __init__(self, pool: Any, threads: ThreadPoolExecutor) -> None:
        self._pool, self._threads = pool, threads

    async def send(self, commands: Sequence[Command]) -> list[Any]:
        return await self.converse(lambda exchange: exchange(commands)) if commands else []

    async def converse(self, talk: Callable[[Exchange], Result]) -> Result:
        """Run `talk` on one connection, and from its start again after an outage."""

        async def attempt() -> Result:
            return await asyncio.get_running_loop().run_in_executor(self._threads, self._converse, talk)

        return await Retry(BACKOFF, RETRIES).call_with_retry(attempt, lambda _: asyncio.sleep(0))

    def _converse(self, talk: Callable[[Exchange], Result]) -> Result:
        connection = self._pool.get_connection()

        def exchange(commands: Sequence[Command]) -> list[Any]:
            connection.send_packed_command([b"".join(map(hiredis.pack_command, commands))])
            answers = []
            for _ in commands:
                try:
                    answers.append(connection.read_response())
                except ResponseError as error:
                    answers.append(error)
            return answers

        try:
            return talk(exchange)
        except BaseException:
            # It may be in the middle of a transaction.
            connection.disconnect()
            raise
        finally:
            self._pool.release(connection)


@contextlib.contextmanager
def open_bulk(url: str, options: Mapping[str, Any]) -> Iterator[Bulk]:
    """Closing the connections also ends any wait for a server that hangs."""
    once = BlockingRetry(NoBackoff(), 0)
    pool = BlockingConnectionPool.from_url(url, retry=once, socket_read_size=READ_BYTES, **TIMEOUTS, **options)
    threads = ThreadPoolExecutor(THREADS, "redis")
    try:
        yield Bulk(pool, threads)
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        pool.disconnect()


def checked(answers: list[Any]) -> list[Any]:
    """Raise the first error among the answers."""
    for answer in answers:
        if isinstance(answer, ResponseError):
            raise answer
    return answers
