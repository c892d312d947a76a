"""What `--redis` says: one server, or the Sentinels that know which server is the primary."""

import re
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from redis.connection import parse_url

from stream_app.config.access import AccessSettings
from stream_app.errors import SettingsError
from stream_app.worker.tls import TOO_STRICT, tls_context

SENTINEL_PORT = 26379
SENTINEL_FORM = "redis+sentinel://HOST:PORT[,HOST:PORT]/NAME"

_SENTINEL_URL = re.compile(
    r"(?P<scheme>rediss?)\+sentinel://(?P<user>[^/?#]*@)?(?P<hosts>[^/?#@]+)"
    r"/(?P<name>[^/?#@]+)(?:/(?P<db>\d*))?(?P<query>\?.*)?",
    re.IGNORECASE,
)

HostAndPort = tuple[str, int]


class Address(NamedTuple):
    """`arguments` are for redis-py's connections. With `sentinels`, they know the primary by `name`."""

    scheme: str
    arguments: dict[str, Any]
    sentinels: tuple[HostAndPort, ...] = ()
    name: str = ""


def parse_address(url: str) -> Address:
    """Raises `SettingsError`, which quotes no password.

    >>> address = parse_address("rediss+sentinel://worker@one:5000,two/forecasts/3")
    >>> address.scheme, address.sentinels, address.name, address.arguments["db"]
    ('rediss', (('one', 5000), ('two', 26379)), 'forecasts', 3)
    """
    try:
        if not (match := _SENTINEL_URL.fullmatch(url)):
            return Address(urlsplit(url).scheme, _arguments(url))
        sentinels = tuple(map(_host_and_port, match["hosts"].split(",")))
        parts = match.groupdict("")
        arguments = _arguments("{scheme}://{user}primary/{db}{query}".format_map(parts))
        return Address(parts["scheme"].lower(), arguments, sentinels, unquote(parts["name"]))
    except ValueError:
        raise not_an_address(url) from None


def not_an_address(url: str) -> SettingsError:
    """The error for a URL that cannot be used."""
    form = SENTINEL_FORM if "sentinel" in url.partition("://")[0].lower() or "," in shown(url) else "redis://HOST:PORT"
    return SettingsError(f"{shown(url)} is not a Redis address; write --redis {form}")


def shown(url: str) -> str:
    """The URL without its user, password and query."""
    # With an @ after a ?, either may be part of a password.
    hidden = r"(?<=//).*|^[^/]*@.*" if re.search(r"\?.*@", url) else r"(?<=//).*@|^[^/]*@|\?.*"
    return re.sub(hidden, "", url)


def redis_options(service: AccessSettings, *, allow_replica: bool = False) -> dict[str, Any]:
    """What the clients need beside the URL. The embedded store takes nothing.

    `allow_replica` is for commands that only read: they may be pointed at a replica, as to take a backup from it.
    """
    url = getattr(service, "redis", None)
    if not url:
        return {}
    address = parse_address(url)
    options: dict[str, Any] = {
        "password": service.secret("redis_password"),
        "prefix": getattr(service, "prefix", None),
        "allow_replica": allow_replica,
    }
    if address.sentinels:
        options["sentinel_username"] = service.redis_sentinel_user
        options["sentinel_password"] = service.secret("redis_sentinel_password")
    if address.scheme == "rediss":
        options["ssl_exclude_verify_flags"] = (TOO_STRICT,)
    if any(files := (service.redis_ca_file, service.redis_cert_file, service.redis_key_file)):
        if address.scheme != "rediss":
            form = SENTINEL_FORM.replace("redis", "rediss") if address.sentinels else "rediss://HOST:PORT"
            raise SettingsError(f"Redis's certificates need TLS; write --redis as {form}")
        tls_context("redis", *files)
        options |= zip(("ssl_ca_certs", "ssl_certfile", "ssl_keyfile"), files, strict=True)
    return {name: value for name, value in options.items() if value}


def _arguments(url: str) -> dict[str, Any]:
    arguments: dict[str, Any] = parse_url(url)  # type: ignore[no-untyped-call]
    arguments.pop("connection_class", None)
    return arguments


def _host_and_port(text: str) -> HostAndPort:
    parts = urlsplit(f"//{text.strip()}")
    if not parts.hostname:
        raise ValueError("no host")
    return parts.hostname, parts.port or SENTINEL_PORT
