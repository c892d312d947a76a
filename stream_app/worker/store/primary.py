"""Connections that talk only to the primary, and find it again after a failover.

A former primary keeps its clients and goes on answering their reads, with data that may no longer change. So a
connection asks the server for its role when it is opened, and again when it is taken from its pool and a second has
passed. It asks with HELLO, which unlike ROLE and INFO needs no right. A replica's answer, or a write that is refused as
a replica refuses it, counts as a lost connection: the clients connect afresh and send their commands again.
"""

import asyncio
import contextlib
import functools
import math
import re
import time
from collections.abc import Mapping
from typing import Any

import redis.asyncio.connection
import redis.connection
from redis.exceptions import MasterDownError, ReadOnlyError, RedisError, ResponseError

from stream_app.worker.store.address import not_an_address, parse_address
from stream_app.worker.store.failures import NoPrimaryError
from stream_app.worker.store.sentinel import Sentinels, sentinels_of

CHECK_ROLE_SECONDS = 1
TIMEOUTS = {"socket_connect_timeout": 5, "socket_timeout": 60}
# A primary that falls silent is being replaced, so it is not waited for as long.
SENTINEL_TIMEOUTS = {"socket_connect_timeout": 2, "socket_timeout": 10}

# What a replica says, also from within a script or an aborted transaction.
_FROM_A_REPLICA = re.compile(r"\b(READONLY|MASTERDOWN|UNBLOCKED)\b|read.only replica|on a stale replica")
_KEY_DENIED = re.compile(r"access (a key|one of the keys|at least one of the keys)")
_CLASS_NAMES = {"redis": "Connection", "rediss": "SSLConnection", "unix": "UnixDomainSocketConnection"}


class Primary:
    """What one client's connections know of the server that they are meant to reach."""

    def __init__(self, sentinels: Sentinels | None, prefix: str | None, *, allow_replica: bool) -> None:
        self.sentinels, self._prefix = sentinels, prefix
        self._allows_replica = allow_replica and not sentinels

    def has_moved(self, connection: Any) -> bool:
        """Whether the Sentinels now name another server than this connection's."""
        return self.sentinels is not None and self.sentinels.latest() != (connection.host, connection.port)

    def check_role(self, hello: Any) -> None:
        """Raise `NoPrimaryError` if this answer to HELLO is a replica's."""
        role = hello_fields(hello).get("role")
        if role == "master":
            # A client that began on a primary is to follow it.
            self._allows_replica = False
        elif role == "replica" and not self._allows_replica:
            raise self._replica_error()

    def translate(self, error: ResponseError) -> RedisError:
        """The error to raise in place of the server's."""
        if isinstance(error, ReadOnlyError | MasterDownError) or _FROM_A_REPLICA.search(str(error)):
            return self._replica_error()
        if self._prefix and _KEY_DENIED.search(str(error)):
            # The server does not say which key it was.
            return type(error)(f"{error}, under {self._prefix}:*")
        return error

    def check_transaction(self, results: Any) -> None:
        """A script's error comes among EXEC's results, and is not raised."""
        for result in results if isinstance(results, list) else ():
            if isinstance(result, ResponseError) and isinstance(error := self.translate(result), NoPrimaryError):
                raise error

    def _replica_error(self) -> NoPrimaryError:
        if self.sentinels:
            self.sentinels.doubt()
            return NoPrimaryError("the server that the Sentinels name is a replica", "wait for the failover to end")
        cure = "wait for the failover to end, or give --redis the primary or its Sentinels"
        return NoPrimaryError("the server is a read-only replica", cure)


def hello_fields(answer: Any) -> dict[str, str]:
    """Those with text, such as `role` and `mode`. The older protocol gives them as a list."""
    pairs = answer.items() if isinstance(answer, dict) else zip(answer[::2], answer[1::2], strict=True)
    return {name.decode(): value.decode() for name, value in pairs if isinstance(value, bytes)}


class _BlockingToPrimary(redis.connection.AbstractConnection):
    def __init__(self, primary: Primary, **arguments: Any) -> None:
        super().__init__(**arguments)
        self._primary, self._checked_at, self._is_in_transaction = primary, -math.inf, False

    def connect(self) -> None:
        """The pool calls this whenever it hands the connection out. Older redis-py would retry only the socket."""
        connection: Any = super()
        self.retry.call_with_retry(self.connect_check_health, lambda _: connection.disconnect())

    def connect_check_health(self, check_health: bool = True, retry_socket_connect: bool = True) -> None:
        """Connect to the primary, or check that this is still it. A command that is sent again comes here too."""
        connection: Any = super()
        if self._sock and self._primary.has_moved(self):
            connection.disconnect()
        if self._sock and time.monotonic() - self._checked_at < CHECK_ROLE_SECONDS:
            return
        if not self._sock and self._primary.sentinels:
            self.host, self.port = self._primary.sentinels.ask().result()
        # Every try has to look the primary up again, so retries are left to the caller.
        connection.connect_check_health(check_health, retry_socket_connect=False)
        try:
            # Some proxies have no HELLO. A refused write still shows a replica behind them.
            with contextlib.suppress(ResponseError):
                connection.send_command("HELLO", check_health=False)
                self._primary.check_role(self.read_response())
        except BaseException:
            connection.disconnect()
            raise
        self._checked_at = time.monotonic()

    def read_response(self, *arguments: Any, **options: Any) -> Any:
        connection: Any = super()
        try:
            try:
                answer = connection.read_response(*arguments, **options)
            except ResponseError as error:
                raise self._primary.translate(error) from None
            if self._is_in_transaction:
                self._primary.check_transaction(answer)
        except NoPrimaryError:
            connection.disconnect()
            raise
        self._is_in_transaction = answer == b"QUEUED"
        return answer


class _AsyncToPrimary(redis.asyncio.connection.AbstractConnection):
    """The same as `_BlockingToPrimary`, for asyncio."""

    def __init__(self, primary: Primary, **arguments: Any) -> None:
        super().__init__(**arguments)
        self._primary, self._checked_at, self._is_in_transaction = primary, -math.inf, False

    async def connect(self) -> None:
        await self.retry.call_with_retry(self.connect_check_health, lambda _: self.disconnect(nowait=True))

    async def connect_check_health(self, check_health: bool = True, retry_socket_connect: bool = True) -> None:
        if self.is_connected and self._primary.has_moved(self):
            await self.disconnect(nowait=True)
        if self.is_connected and time.monotonic() - self._checked_at < CHECK_ROLE_SECONDS:
            return
        if not self.is_connected and self._primary.sentinels:
            self.host, self.port = await asyncio.wrap_future(self._primary.sentinels.ask())
        await super().connect_check_health(check_health, retry_socket_connect=False)
        try:
            with contextlib.suppress(ResponseError):
                await self.send_command("HELLO", check_health=False)
                self._primary.check_role(await self.read_response())
        except BaseException:
            await self.disconnect(nowait=True)
            raise
        self._checked_at = time.monotonic()

    async def send_packed_command(self, command: Any, check_health: bool = True) -> None:
        """Python 3.11's `wait_for` drops a cancellation that comes just as the write ends, and the task would go on."""
        task: Any = asyncio.current_task()
        cancellations = task.cancelling()
        await super().send_packed_command(command, check_health)
        if task.cancelling() > cancellations:
            await self.disconnect(nowait=True)
            raise asyncio.CancelledError

    async def read_response(self, *arguments: Any, **options: Any) -> Any:
        try:
            try:
                answer = await super().read_response(*arguments, **options)
            except ResponseError as error:
                raise self._primary.translate(error) from None
            if self._is_in_transaction:
                self._primary.check_transaction(answer)
        except NoPrimaryError:
            await self.disconnect(nowait=True)
            raise
        self._is_in_transaction = answer == b"QUEUED"
        return answer


def pool_arguments(url: str, options: Mapping[str, Any], *, blocking: bool) -> dict[str, Any]:
    """Keyword arguments for one of redis-py's pools. What the URL says wins over `redis_options`."""
    address = parse_address(url)
    arguments: dict[str, Any] = {**(SENTINEL_TIMEOUTS if address.sentinels else TIMEOUTS), **options}
    arguments |= address.arguments
    connection_class = _connection_class(address.scheme, blocking=blocking)
    try:
        sentinels = sentinels_of(address, arguments) if address.sentinels else None
        primary = Primary(sentinels, arguments.pop("prefix", None), allow_replica=arguments.pop("allow_replica", False))
        arguments = {name: value for name, value in arguments.items() if not name.startswith("sentinel_")}
        # redis-py finds an unknown parameter of the URL only when it makes a connection.
        connection_class(
            primary, **{name: arguments[name] for name in arguments.keys() - {"max_connections", "timeout"}}
        )
    except TypeError:
        raise not_an_address(url) from None
    return {"timeout": None, **arguments, "connection_class": connection_class, "primary": primary}


@functools.cache
def _connection_class(scheme: str, *, blocking: bool) -> type:
    ours, module = (_BlockingToPrimary, redis.connection) if blocking else (_AsyncToPrimary, redis.asyncio.connection)
    return type(_CLASS_NAMES[scheme], (ours, getattr(module, _CLASS_NAMES[scheme])), {})
