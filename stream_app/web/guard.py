"""Decide which requests reach the routes. A route is guarded by its method: GET reads, and any other writes."""

import hashlib
import hmac
import ipaddress
import re
from fnmatch import fnmatchcase

from aiohttp import web
from aiohttp.typedefs import Handler

from stream_app.config.access import AccessSettings
from stream_app.errors import SettingsError
from stream_app.web.answers import Done, error, json
from stream_app.web.tokens import Tokens

# These hold no data, and anyone may GET them.
OPEN_PATHS = frozenset({"/", "/healthz", "/readyz"})
OPEN_FOLDER = "/static/"
SESSION_PATH = "/session"
COOKIE = "loadstream-read"

_READING = ("GET", "HEAD")
_PORT = re.compile(r":[0-9]*$")


class Guard:
    """The rules for a service on this IP address. Raises `SettingsError` if they would leave it open by accident."""

    def __init__(self, access: AccessSettings, address: str) -> None:
        self._tokens = tokens = Tokens.of(access)
        has_token = bool(tokens.read or tokens.write)
        self._is_open = access.allow_anonymous or (not has_token and ipaddress.ip_address(address).is_loopback)
        if not has_token and not self._is_open:
            raise SettingsError(
                f"others could reach {address}; set LOADSTREAM_READ_TOKEN and LOADSTREAM_WRITE_TOKEN, "
                "or give --allow-anonymous"
            )
        named = (access.allowed_hosts or "").split(",")
        self._hosts = ["localhost", "*.localhost", *(_host_name(name.strip()) for name in named if name.strip())]
        # Browsers send a cookie to every port of a host, so it is not the token itself.
        self._cookie = tokens.read and hmac.new(tokens.read.encode(), COOKIE.encode(), "sha256").hexdigest()

    @web.middleware
    async def check(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Refuse a request before its body is read, or pass it on."""
        if request.method in _READING and _is_open_route(request):
            return await handler(request)
        refusal = self._refusal(request)
        return await handler(request) if refusal is None else refusal

    async def sign_in(self, request: web.Request) -> web.Response:
        """Trade the read token for a cookie, since a browser's `EventSource` cannot send a header."""
        response = json(Done())
        if self._cookie:
            is_https = request.headers.get("Origin", "").startswith("https://")
            response.set_cookie(COOKIE, self._cookie, httponly=True, samesite="Strict", secure=is_https)
        return response

    async def sign_out(self, request: web.Request) -> web.Response:
        """Have the browser drop the cookie."""
        response = json(Done())
        response.del_cookie(COOKIE)
        return response

    def _refusal(self, request: web.Request) -> web.Response | None:
        if _is_from_another_origin(request):
            return error("a page on another origin may not use this service; call it from a server", 403)
        is_read = request.method in _READING or request.path == SESSION_PATH
        right, other = ("read", "write") if is_read else ("write", "read")
        token, bearer = getattr(self._tokens, right), _bearer(request)
        if _matches(bearer, token) or (is_read and _matches(request.cookies.get(COOKIE, ""), self._cookie)):
            return None
        if not token and self._is_open:
            if self._is_known(host := _host_name(request.host)):
                return None
            return error(f"the host name {host[:255]!r} is not this service's; add it to --allowed-hosts", 403)
        variable = f"LOADSTREAM_{right.upper()}_TOKEN"
        if not token:
            return error(f"this service has no {right} token; start it with {variable}", 403)
        if _matches(bearer, getattr(self._tokens, other)):
            return error(f"the {other} token cannot {right}; send the {right} token", 403)
        problem = "wrong" if bearer else "missing"
        response = error(f"the {right} token is {problem}; send {variable} as `Authorization: Bearer TOKEN`", 401)
        response.headers["WWW-Authenticate"] = "Bearer"
        return response

    def _is_known(self, host: str) -> bool:
        """Another site can point a name of its own at this service, and so share its origin. An address it cannot."""
        try:
            ipaddress.ip_address(host)
        except ValueError:
            return any(fnmatchcase(host, known) for known in self._hosts)
        return True


def is_open(route: str) -> bool:
    """Whether anyone may GET this route."""
    return route in OPEN_PATHS or route.startswith(OPEN_FOLDER)


def _is_open_route(request: web.Request) -> bool:
    """It goes by the route that matched, so no way of writing a path can open another."""
    resource = request.match_info.route.resource
    return is_open(resource.canonical if resource else request.path)


def _is_from_another_origin(request: web.Request) -> bool:
    """Only browsers send these headers, and a page cannot change them. Following a link here is allowed."""
    headers = request.headers
    if request.method in _READING and headers.get("Sec-Fetch-Dest") == "document":
        return False
    if "Sec-Fetch-Site" in headers:
        return headers["Sec-Fetch-Site"] not in ("same-origin", "none")
    return "Origin" in headers and headers["Origin"].partition("://")[2].lower() != request.host.lower()


def _host_name(host: str) -> str:
    return _PORT.sub("", host).strip("[]").lower().removesuffix(".")


def _bearer(request: web.Request) -> str:
    scheme, _, token = request.headers.get("Authorization", "").partition(" ")
    return token.strip() if scheme.lower() == "bearer" else ""


def _matches(given: str, secret: str | None) -> bool:
    """Digests are compared, so that the time taken tells nothing of the secret, not even its length."""
    if not secret:
        return False
    return hmac.compare_digest(*(hashlib.sha256(text.encode(errors="replace")).digest() for text in (given, secret)))
