"""Ask the Sentinels which server is the primary.

redis-py's own Sentinel pools ask only when they connect. They would go on writing to a former primary that has not
heard of its replacement, and they report a wrong password or name as a primary that is missing.
"""

import functools
import logging
import math
import threading
import time
from collections import deque
from collections.abc import Mapping
from concurrent.futures import Future
from typing import Any

from redis import Redis
from redis.backoff import NoBackoff
from redis.exceptions import AuthenticationError, NoPermissionError, RedisError, ResponseError
from redis.retry import Retry

from stream_app.worker.store.address import Address, HostAndPort
from stream_app.worker.store.failures import TRUST_CURE, NoPrimaryError, cause_of, cure_for

log = logging.getLogger(__name__)

ANSWER_SECONDS = 2
ASK_EVERY_SECONDS = 1

_PASSWORD_CURE = "check --redis-sentinel-user, and LOADSTREAM_REDIS_SENTINEL_PASSWORD or --redis-sentinel-password-file"


class _Sentinel:
    """One Sentinel. If it wants a password and has been given none of its own, it gets the primary's."""

    def __init__(self, host: str, port: int, arguments: Mapping[str, Any]) -> None:
        self._shown = f"the Sentinel at {host}:{port}"
        tls = {name: value for name, value in arguments.items() if name.startswith("ssl")}
        timeouts: dict[str, Any] = {"socket_timeout": ANSWER_SECONDS, "socket_connect_timeout": ANSWER_SECONDS}
        client = functools.partial(Redis, host, port, retry=Retry(NoBackoff(), 0), protocol=2, **timeouts, **tls)
        user, password = arguments.get("sentinel_username"), arguments.get("sentinel_password")
        if password:
            accounts = [(user, password)]
        elif user:
            accounts = [(user, arguments.get("password"))]
        else:
            accounts = [
                (None, None),
                *((name, arguments.get("password")) for name in (arguments.get("username"), None)),
            ]
        self._clients = deque(client(username=name, password=secret) for name, secret in dict.fromkeys(accounts))

    def primary(self, name: str) -> HostAndPort:
        """Raises `NoPrimaryError`."""
        try:
            answer = self._signed_in_ask(name)
        except AuthenticationError:
            raise NoPrimaryError(f"{self._shown} refused the password", _PASSWORD_CURE, is_lasting=True) from None
        except NoPermissionError:
            cure = "grant its user +sentinel|get-master-addr-by-name"
            raise NoPrimaryError(f"{self._shown} may not be asked for the primary", cure, is_lasting=True) from None
        except RedisError as error:
            cause, cure = cause_of(error), cure_for(error) or "start a Sentinel or correct --redis"
            if isinstance(error, ResponseError) and "unknown command" in cause:
                cure = "give --redis the Sentinels' ports, or write redis://HOST:PORT"
                raise NoPrimaryError(f"{self._shown} is not a Sentinel", cure, is_lasting=True) from None
            raise NoPrimaryError(f"{self._shown}: {cause}", cure, is_lasting=cure == TRUST_CURE) from None
        if not answer:
            cure = "end --redis with the name in its `sentinel monitor` line"
            raise NoPrimaryError(f"{self._shown} knows no primary named {name!r}", cure, is_lasting=True)
        return answer[0].decode(), int(answer[1])

    def _signed_in_ask(self, name: str) -> Any:
        for remaining in reversed(range(len(self._clients))):
            client: Any = self._clients[0]
            try:
                return client.execute_command("SENTINEL", "GET-MASTER-ADDR-BY-NAME", name)
            except AuthenticationError:
                self._clients.rotate(-1)
                if not remaining:
                    raise


class Sentinels:
    """A primary's Sentinels. They are asked on a thread, so that one that is silent holds up no command and no exit."""

    def __init__(self, places: tuple[HostAndPort, ...], name: str, arguments: Mapping[str, Any]) -> None:
        self._sentinels = deque(_Sentinel(host, port, arguments) for host, port in places)
        self._name = name
        self._primary: HostAndPort | None = None
        self._answer: Future[HostAndPort] | None = None
        self._answered_at = -math.inf
        self._are_away = self._is_doubted = False
        self._lock = threading.Lock()

    def ask(self) -> Future[HostAndPort]:
        """The primary, or `NoPrimaryError`. While no Sentinel answers, it is the one that was named last."""
        with self._lock:
            if not self._answer or self._answer.done():
                self._answer = Future()
                # Others may wait for the same answer, so none of them can cancel it.
                self._answer.set_running_or_notify_cancel()
                threading.Thread(target=self._fulfil, args=[self._answer], name="sentinel", daemon=True).start()
            return self._answer

    def latest(self) -> HostAndPort | None:
        """The last answer, without waiting. If that is old, a new one is asked for."""
        if time.monotonic() - self._answered_at > ASK_EVERY_SECONDS:
            self.ask()
        return self._primary

    def doubt(self) -> None:
        """The server that was named is a replica. That Sentinel may be cut off from the others, so ask the next."""
        self._is_doubted = True

    def _fulfil(self, answer: Future[HostAndPort]) -> None:
        try:
            answer.set_result(self._find())
        except Exception as error:
            answer.set_exception(error)
        self._answered_at = time.monotonic()

    def _find(self) -> HostAndPort:
        if self._is_doubted:
            self._is_doubted = False
            self._sentinels.rotate(-1)
        errors = []
        for _ in range(len(self._sentinels)):
            try:
                primary = self._sentinels[0].primary(self._name)
            except NoPrimaryError as error:
                errors.append(error)
                self._sentinels.rotate(-1)
                continue
            if self._primary not in (None, primary):
                log.warning("the Sentinels name a new primary, %s:%d", *primary)
            self._primary, self._are_away = primary, False
            return primary
        # A Sentinel that has answered says more about the cause than one that has not.
        telling = max(errors, key=lambda error: error.is_lasting)
        if not self._primary:
            raise telling
        if not self._are_away:
            self._are_away = True
            log.warning("no Sentinel names the primary, so a failover would be missed (%s); %s", telling, telling.cure)
        return self._primary


def sentinels_of(address: Address, arguments: Mapping[str, Any]) -> Sentinels:
    """The same object for all of a process's clients, so that they agree on the primary."""
    accounts = "username", "password", "sentinel_username", "sentinel_password"
    used = {name: value for name, value in arguments.items() if name in accounts or name.startswith("ssl_")}
    used = {name: tuple(value) if isinstance(value, list) else value for name, value in used.items()}
    return _shared(address.sentinels, address.name, ssl=address.scheme == "rediss", **used)


@functools.cache
def _shared(places: tuple[HostAndPort, ...], name: str, **arguments: Any) -> Sentinels:
    return Sentinels(places, name, arguments)
