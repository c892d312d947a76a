"""The clients for Redis or Valkey, and the names of the meters' keys.

Every client talks only to the primary (`primary`), which it may find through Sentinel (`address`, `sentinel`).
`server_check` tries a server before it is used, and `failures` explains its errors.
"""

import asyncio
import contextlib
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias, TypeVar

import hiredis
import redis.connection
from redis.asyncio import BlockingConnectionPool, Redis
from redis.asyncio.retry import Retry
from redis.backoff import ExponentialBackoff, NoBackoff
from redis.exceptions import ResponseError
from redis.retry import Retry as BlockingRetry

from stream_app.worker.store.failures import StoreError
from stream_app.worker.store.primary import pool_arguments

# About 25 seconds in all, enough for a restart or a failover.
RETRIES = 28
BACKOFF = ExponentialBackoff(cap=1, base=0.025)
THREADS = 4
READ_BYTES = 2**18

RedisCommand: TypeAlias = tuple[Any, ...]
# Sends commands together and returns their raw answers, errors among them.
RoundTrip: TypeAlias = Callable[[Sequence[RedisCommand]], list[Any]]
Result = TypeVar("Result")


class RedisKeys:
    """The names of the meters' keys under one prefix. docs/architecture.md says what each holds."""

    def __init__(self, prefix: str) -> None:
        self._prefix = prefix
        self.index = f"{prefix}:meters"

    def meter(self, meter: str) -> str:
        """The hash with a meter's state."""
        return f"{self._prefix}:meter:{meter}"

    def arrays(self, meter: str) -> str:
        """The string with the `arrays` part of a meter's state, if that is large."""
        return f"{self._prefix}:arrays:{meter}"

    def due(self, partition: int) -> str:
        """A partition's live meters, by the time at which each needs a stale forecast."""
        return f"{self._prefix}:due:{partition}"

    @property
    def commands(self) -> str:
        """The commands that wait for an embedded service."""
        return f"{self._prefix}:commands"

    def journal(self, name: str) -> str:
        """The records that wait for one of the embedded service's followers."""
        return f"{self._prefix}:journal:{name}"

    @property
    def journals(self) -> str:
        """The ids and the first offsets of those lists."""
        return f"{self._prefix}:journals"

    def group(self, group: str) -> str:
        """The hash with a group's state."""
        return f"{self._prefix}:group:{group}"

    def groups(self, partition: int) -> str:
        """Who owns the groups of a partition, and how far they have read."""
        return f"{self._prefix}:groups:{partition}"

    def fetch(self, name: str) -> str:
        """One of the weather fetcher's keys."""
        return f"{self._prefix}:fetch:{name}"

    @property
    def wanting_weather(self) -> str:
        """The meters whose histories lack weather that can be fetched, by the time at which to look at each."""
        return self.fetch("wanted")

    def alerts(self, meter: str | None = None) -> str:
        """A meter's recent alerts, or else the fleet's."""
        return f"{self._prefix}:alerts" if meter is None else f"{self._prefix}:alerts:{meter}"


def connect(url: str, options: Mapping[str, Any]) -> Redis:
    """A client that connects when it is first used, and rides out a short outage or a failover."""
    arguments = pool_arguments(url, options, blocking=False)
    return Redis.from_pool(BlockingConnectionPool(retry=Retry(BACKOFF, RETRIES), **arguments))


def connect_blocking(url: str, options: Mapping[str, Any]) -> redis.Redis:
    """As `connect`, for code that runs on a thread."""
    return redis.Redis.from_pool(_blocking_pool(url, options, BlockingRetry(BACKOFF, RETRIES)))


def _blocking_pool(url: str, options: Mapping[str, Any], retry: BlockingRetry) -> Any:
    pool_class: Any = redis.connection.BlockingConnectionPool
    return pool_class(retry=retry, **pool_arguments(url, options, blocking=True))


class BulkClient:
    """Sends many large commands at once. Use `open_bulk` to get one.

    redis-py's pipelines cost several times what the server does for each command, and its asyncio streams copy each
    answer five times. So these go over blocking connections, on threads that wait without the interpreter's lock.
    """

    def __init__(self, pool: Any, threads: ThreadPoolExecutor) -> None:
        self._pool, self._threads = pool, threads
        self._is_closed = threading.Event()

    def close(self) -> None:
        """End every wait for the server, and every retry. A thread that went on would keep the process from exiting."""
        self._is_closed.set()
        self._threads.shutdown(wait=False, cancel_futures=True)
        self._pool.disconnect()

    async def run(self, job: Callable[[RoundTrip], Result]) -> Result:
        """Run the job's round trips on one connection, and from its start again after an outage."""

        async def attempt() -> Result:
            return await asyncio.get_running_loop().run_in_executor(self._threads, self._run, job)

        return await Retry(BACKOFF, RETRIES).call_with_retry(attempt, lambda _: asyncio.sleep(0))

    def run_blocking(self, job: Callable[[RoundTrip], Result]) -> Result:
        """As `run`, but on the caller's thread."""
        return BlockingRetry(BACKOFF, RETRIES).call_with_retry(lambda: self._run(job), lambda _: None)

    def _run(self, job: Callable[[RoundTrip], Result]) -> Result:
        if self._is_closed.is_set():
            raise StoreError("the connection to the state store has been closed")
        connection = self._pool.get_connection()

        def round_trip(commands: Sequence[RedisCommand]) -> list[Any]:
            connection.send_packed_command([b"".join(map(hiredis.pack_command, commands))])
            answers = []
            for _ in commands:
                try:
                    answers.append(connection.read_response())
                except ResponseError as error:
                    answers.append(error)
            return answers

        try:
            return job(round_trip)
        except BaseException:
            # It may be in the middle of a transaction.
            connection.disconnect()
            raise
        finally:
            self._pool.release(connection)


@contextlib.contextmanager
def open_bulk(url: str, options: Mapping[str, Any]) -> Iterator[BulkClient]:
    """A client that connects when it is first used."""
    pool = _blocking_pool(url, {"socket_read_size": READ_BYTES, **options}, BlockingRetry(NoBackoff(), 0))
    with contextlib.closing(BulkClient(pool, ThreadPoolExecutor(THREADS, "redis"))) as client:
        yield client


def raise_errors(answers: list[Any]) -> list[Any]:
    """Raise the first error among the answers, or else return them."""
    for answer in answers:
        if isinstance(answer, ResponseError):
            raise answer
    return answers
