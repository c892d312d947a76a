"""Whether a server can be the store: refuse what cannot work, and warn of what may go wrong later."""

import asyncio
import contextlib
import logging
from collections.abc import Mapping
from typing import Any

from redis.asyncio import BlockingConnectionPool, Redis
from redis.exceptions import AuthenticationError, NoPermissionError, RedisError, ResponseError

from stream_app.errors import LoadstreamError, SettingsError
from stream_app.worker.store.address import SENTINEL_FORM, shown
from stream_app.worker.store.failures import (
    PASSWORD_CURE,
    TRUST_CURE,
    NoPrimaryError,
    StoreError,
    answer_promptly,
    as_store_errors,
    cause_of,
    cure_for,
)
from stream_app.worker.store.primary import hello_fields, pool_arguments
from stream_app.worker.store.rights import find_lacks

log = logging.getLogger(__name__)

CHECK_SECONDS = 10
WATCH_SECONDS = 30
MEBIBYTE = 2**20
# A round of states, which is saved in one transaction, has up to 20 MB.
LEAST_BYTES = {"proto-max-bulk-len": 16 * MEBIBYTE, "client-query-buffer-limit": 64 * MEBIBYTE}

_EVICTION_CURE = "set its maxmemory-policy to noeviction"
# The warnings in force for each server. Each is logged when it first applies.
_warnings: dict[str, list[str]] = {}


async def check_server(url: str, options: Mapping[str, Any], *, for_worker: bool = False) -> None:
    """Raise at once unless a primary answers: `SettingsError` if it is there and will not do, or else `StoreError`.

    A worker needs every right. A command may need only a few, and is told of a missing one when it gets there.
    """
    server = f"Redis at {shown(url)}"
    pool = BlockingConnectionPool(**pool_arguments(url, options, blocking=False))
    try:
        async with asyncio.timeout(CHECK_SECONDS), Redis.from_pool(pool) as probe:
            warnings = await _check_setup(probe, server, for_worker)
            if for_worker:
                warnings += await _check_rights(pool, server, options["prefix"])
    except (RedisError, OSError) as error:
        raise _explained(error, server, url) from None
    for warning in warnings:
        if warning not in _warnings.get(server, ()):
            log.warning("%s", warning)
    _warnings[server] = warnings


async def check_writable(redis: Redis, index: str) -> None:
    """Raise `StoreError` unless the server would take a write now. XX adds nothing to the index of meters."""
    async with answer_promptly():
        with as_store_errors():
            await redis.zadd(index, {"": 0}, xx=True)


async def watch_eviction(redis: Redis) -> None:
    """Warn when the policy changes for the worse, as it can with a failover, and whenever keys have been evicted."""
    before: Mapping[str, Any] = {}
    while True:
        with contextlib.suppress(RedisError):
            try:
                info = await redis.info()
            except NoPermissionError:
                return
            before = before or info
            if (risk := _eviction_risk(info)) and risk != _eviction_risk(before):
                log.warning("%s", risk)
            evicted = info.get("evicted_keys", 0) - before.get("evicted_keys", 0)
            if evicted > 0 and info.get("run_id") == before.get("run_id"):
                loss = f"Redis has evicted {evicted} keys, so forecasts may lack weather"
                log.error("%s; give it more memory, and %s", loss, _EVICTION_CURE)
            before = info
        await asyncio.sleep(WATCH_SECONDS)


def _eviction_risk(info: Mapping[str, Any]) -> str | None:
    """This goes by the policy alone, since some hosted servers have a limit that they do not report."""
    policy = str(info.get("maxmemory_policy", ""))
    if policy.startswith("allkeys"):
        return f"Redis may evict meters' states when it is full; {_EVICTION_CURE}"
    if policy.startswith("volatile"):
        loss = f"Redis may evict weather when it is full ({policy}), and forecasts would then be made without it"
        return f"{loss}; {_EVICTION_CURE}"
    return None


async def _check_setup(probe: Redis, server: str, for_worker: bool) -> list[str]:
    warnings, hello, info = [], {}, {}
    # Some hosted servers do not let clients ask.
    with contextlib.suppress(ResponseError):
        hello = hello_fields(await probe.execute_command("HELLO"))  # type: ignore[no-untyped-call]
    if hello.get("mode") == "sentinel":
        raise SettingsError(f"{server} is a Sentinel; write --redis {SENTINEL_FORM}")
    # A worker's lack of this right is named together with any others.
    with contextlib.suppress(*([NoPermissionError] if for_worker else [])):
        await probe.ping()
    with contextlib.suppress(ResponseError):
        info = await probe.info()
    if hello.get("mode") == "cluster" or info.get("cluster_enabled"):
        raise SettingsError(f"{server} is in cluster mode; give --redis a server that is not")
    if hello.get("role") == "replica":
        warnings.append(f"{server} is a replica, and may be behind; for the latest states, give --redis the primary")
    if risk := _eviction_risk(info):
        warnings.append(risk)
    elif "maxmemory_policy" not in info and for_worker:
        warnings.append(f"{server} does not say whether it evicts keys; grant its user +info, and {_EVICTION_CURE}")
    return warnings + (await _check_limits(probe, server) if for_worker else [])


async def _check_limits(probe: Redis, server: str) -> list[str]:
    """Past one of these, the server may close the connection without saying why."""
    warnings = []
    # Few users may ask, since CONFIG GET also shows passwords.
    with contextlib.suppress(ResponseError):
        for name, least in LEAST_BYTES.items():
            if int((await probe.config_get(name)).get(name) or least) < least:
                warnings.append(f"{server} may refuse large saves; raise its {name} to {least // MEBIBYTE}mb or more")
    return warnings


async def _check_rights(pool: Any, server: str, prefix: str) -> list[str]:
    connection = await pool.get_connection()
    try:
        lacks = await find_lacks(connection, prefix)
    finally:
        await connection.disconnect(nowait=True)
        await pool.release(connection)
    if lacks.are_essential:
        raise SettingsError(f"{server} {'. It also '.join(lacks.descriptions)}")
    return [f"some work will fail, since {server} {each}" for each in lacks.descriptions]


def _explained(error: Exception, server: str, url: str) -> LoadstreamError:
    cause, cure = cause_of(error), cure_for(error)
    if isinstance(error, NoPrimaryError):
        kind = SettingsError if error.is_lasting else StoreError
        return kind(f"cannot reach {server} ({cause}); {cure}")
    if isinstance(error, AuthenticationError):
        return SettingsError(f"{server} refused the password; {PASSWORD_CURE}")
    if cure == TRUST_CURE:
        return SettingsError(f"the certificate of {server} is not trusted; {cure}")
    if isinstance(error, NoPermissionError) or "DB index" in cause or "unknown command" in cause:
        return SettingsError(f"{server} refused a command ({cause}); {cure}")
    if cure:
        return StoreError(f"{server} cannot be used now ({cause}); {cure}")
    cure = "start it or correct --redis"
    # Either side of a disagreement about TLS sees only a connection that ends or is silent.
    has_hung_up = any(words in cause.lower() for words in ("reset", "closed", "lost", "broken pipe"))
    if has_hung_up or any(words in cause.lower() for words in ("ssl", "timeout", "in time")):
        has_tls = url.lower().startswith("rediss")
        cure += ", and check that it has TLS and takes --redis-cert-file" if has_tls else ", with rediss:// for TLS"
    if has_hung_up:
        cure += ", or raise its maxclients"
    return StoreError(f"cannot reach {server} ({cause}); {cure}")
