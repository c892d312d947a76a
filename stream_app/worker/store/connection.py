"""Connections to Redis or Valkey."""

import contextlib
import logging
import re
from collections.abc import Mapping
from typing import Any

from redis.asyncio import BlockingConnectionPool, Redis
from redis.asyncio.retry import Retry
from redis.backoff import ExponentialBackoff
from redis.exceptions import AuthenticationError, NoPermissionError, RedisError, ResponseError

from stream_app.config.access import AccessSettings
from stream_app.errors import LoadstreamError, SettingsError
from stream_app.worker.tls import TOO_STRICT, tls_context

log = logging.getLogger(__name__)

# About 25 seconds in all, enough for a restart or a failover.
RETRIES = 28
BACKOFF = ExponentialBackoff(cap=1, base=0.025)
TIMEOUTS: Mapping[str, Any] = {"socket_connect_timeout": 5, "socket_timeout": 60, "timeout": None}


def connect(url: str, options: Mapping[str, Any], retries: int = RETRIES) -> Redis:
    """A client that connects when it is first used, and rides out a short outage."""
    try:
        pool = BlockingConnectionPool.from_url(url, retry=Retry(BACKOFF, retries), **TIMEOUTS, **options)
    except ValueError:
        raise SettingsError(f"{_shown(url)} is not a Redis address; write --redis redis://HOST:PORT") from None
    return Redis.from_pool(pool)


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


async def _check_setup(redis: Redis, url: str) -> None:
    # Some hosted servers do not let clients ask.
    with contextlib.suppress(ResponseError):
        info = await redis.info()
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
