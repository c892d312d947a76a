"""The clients for Redis or Valkey, the names of the meters' keys, and the errors that the store gives."""

import asyncio
import contextlib
import logging
import re
import threading
from collections.abc import AsyncIterator, Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias, TypeVar

import hiredis
import redis.connection
from redis.asyncio import BlockingConnectionPool, Redis
from redis.asyncio.retry import Retry
from redis.backoff import ExponentialBackoff, NoBackoff
from redis.exceptions import AuthenticationError, NoPermissionError, RedisError, ResponseError
from redis.retry import Retry as BlockingRetry

from stream_app.config.access import AccessSettings
from stream_app.errors import LoadstreamError, SettingsError
from stream_app.worker.tls import TOO_STRICT, tls_context

log = logging.getLogger(__name__)

# About 25 seconds in all, enough for a restart or a failover.
RETRIES = 28
BACKOFF = ExponentialBackoff(cap=1, base=0.025)
TIMEOUTS: Mapping[str, Any] = {"socket_connect_timeout": 5, "socket_timeout": 60, "timeout": None}
ANSWER_SECONDS = 3
THREADS = 4
READ_BYTES = 2**18

RedisCommand: TypeAlias = tuple[Any, ...]
# Sends commands together and returns their raw answers, errors among them.
RoundTrip: TypeAlias = Callable[[Sequence[RedisCommand]], list[Any]]
Result = TypeVar("Result")


class StoreError(LoadstreamError):
    """The server has failed, which is no meter's fault."""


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


@contextlib.asynccontextmanager
async def answer_promptly() -> AsyncIterator[None]:
    """Give up on the store before a request's sender would."""
    try:
        async with asyncio.timeout(ANSWER_SECONDS):
            yield
    except TimeoutError:
        raise LoadstreamError("the state store is not answering; check that it is up") from None


@contextlib.contextmanager
def as_store_errors() -> Iterator[None]:
    """Turn the client's errors into one that a user can act on."""
    try:
        yield
    except RedisError as error:
        # A pipeline's error starts by quoting the command, parts and all.
        cause = str(error).rpartition("caused error: ")[2]
        raise StoreError(f"the state store failed ({cause}); check that it is up and has memory") from None


def connect(url: str, options: Mapping[str, Any], retries: int = RETRIES) -> Redis:
    """A client that connects when it is first used, and rides out a short outage."""
    try:
        pool = BlockingConnectionPool.from_url(url, retry=Retry(BACKOFF, retries), **TIMEOUTS, **options)
    except ValueError:
        raise SettingsError(f"{_shown(url)} is not a Redis address; write --redis redis://HOST:PORT") from None
    return Redis.from_pool(pool)


def connect_blocking(url: str, options: Mapping[str, Any]) -> redis.Redis:
    """As `connect`, for code that runs on a thread."""
    retry = BlockingRetry(BACKOFF, RETRIES)
    return redis.Redis.from_pool(redis.BlockingConnectionPool.from_url(url, retry=retry, **TIMEOUTS, **options))


async def check_server(url: str, options: Mapping[str, Any]) -> None:
    """Raise at once unless the server answers: `SettingsError` if it is there and will not have us."""
    try:
        async with connect(url, options, retries=0) as probe:
            await probe.ping()
            await _check_setup(probe, url)
    except (AuthenticationError, NoPermissionError):
        cure = "check the user in --redis, and LOADSTREAM_REDIS_PASSWORD or --redis-password-file"
        raise SettingsError(f"Redis at {_shown(url)} refused the password; {cure}") from None
    except (RedisError, OSError) as error:
        if "certificate verify failed" in str(error):
            cure = "check --redis-ca-file, and that the certificate names this host"
            raise SettingsError(f"the certificate of Redis at {_shown(url)} is not trusted; {cure}") from None
        raise LoadstreamError(f"cannot reach Redis at {_shown(url)} ({error}); start it or correct --redis") from None


def _shown(url: str) -> str:
    return re.sub(r"(?<=//).*@|^[^/]*@|\?.*", "", url)


async def _check_setup(client: Redis, url: str) -> None:
    # Some hosted servers do not let clients ask.
    with contextlib.suppress(ResponseError):
        info = await client.info()
        if info.get("cluster_enabled"):
            raise SettingsError(f"Redis at {_shown(url)} is in cluster mode; give --redis a server that is not")
        if info.get("maxmemory") and str(info.get("maxmemory_policy")).startswith("allkeys"):
            log.warning("Redis may evict meters' states when it is full; set its maxmemory-policy to noeviction")


def redis_options(service: AccessSettings) -> dict[str, Any]:
    """Keyword arguments for redis-py's `from_url`, blocking or not. The embedded store takes none."""
    url = getattr(service, "redis", None)
    if not url:
        return {}
    files = service.redis_ca_file, service.redis_cert_file, service.redis_key_file
    options: dict[str, Any] = {"password": service.secret("redis_password")}
    if url.startswith("rediss://"):
        options["ssl_exclude_verify_flags"] = [TOO_STRICT]
    if any(files):
        if not url.startswith("rediss://"):
            raise SettingsError("Redis's certificates need TLS; write --redis as rediss://HOST:PORT")
        tls_context("redis", *files)
        options |= zip(("ssl_ca_certs", "ssl_certfile", "ssl_keyfile"), files, strict=True)
    return {name: value for name, value in options.items() if value}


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
    once = BlockingRetry(NoBackoff(), 0)
    pool = redis.connection.BlockingConnectionPool.from_url(
        url, retry=once, socket_read_size=READ_BYTES, **TIMEOUTS, **options
    )
    with contextlib.closing(BulkClient(pool, ThreadPoolExecutor(THREADS, "redis"))) as client:
        yield client


def raise_errors(answers: list[Any]) -> list[Any]:
    """Raise the first error among the answers, or else return them."""
    for answer in answers:
        if isinstance(answer, ResponseError):
            raise answer
    return answers
