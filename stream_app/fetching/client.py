"""Sending one request to the provider, within its limits, and saying what went wrong if it fails."""

import asyncio
import contextlib
import ipaddress
import time
from collections.abc import Awaitable, Callable
from http import HTTPStatus

import aiohttp
import msgspec
from yarl import URL

from stream_app.fetching import limits
from stream_app.fetching.errors import (
    AccessError,
    BadRequestError,
    LimitError,
    NoEndpointError,
    OutageError,
    WeatherFetchError,
)
from stream_app.fetching.limits import Limits, Period, Usage
from stream_app.fetching.open_meteo import Days, Request, Server, read_answer
from stream_app.meter.clock import instant

TIMEOUT = aiohttp.ClientTimeout(total=90, connect=10, sock_read=30)
LARGEST_ANSWER_BYTES = 32 * 2**20
MOST_REDIRECTS = 3
QUOTED_CHARACTERS = 200

_REDIRECTS = (301, 302, 303, 307, 308)
# Only the words of a 429 say which limit has been reached.
_PERIOD_BY_WORD: dict[str, Period] = {"minutely": "minute", "hourly": "hour", "daily": "day", "monthly": "month"}


class _Refusal(msgspec.Struct):
    reason: str


class Client:
    """Fetches from one server. `save` is awaited before each request and after a refusal, to keep `usage`."""

    def __init__(self, server: Server, usage: Usage, save: Callable[[], Awaitable[None]]) -> None:
        self.server, self.usage, self._save = server, usage, save
        self.limits = limits.PAID if server.key else limits.FREE

    async def fetch(self, request: Request, within: Limits | None = None) -> list[Days]:
        """Each cell's days. It tries once, and raises a `WeatherFetchError` whose class says what to do next.

        `within` are lower limits than the server's, for a request that is to leave room for others.
        """
        if period := self.usage.exhausted(request.cost, within or self.limits, time.time()):
            raise self._limit_reached(period)
        self.usage.add(request.cost, self.limits, time.time())
        await self._save()
        try:
            status, body = await self._get(self.server.url(request.endpoint).with_query(request.query))
        except (aiohttp.ClientError, OSError, ValueError) as error:
            if isinstance(error, aiohttp.ClientConnectorError):
                self.usage.add(-request.cost, self.limits, time.time())
            cause = "it took too long" if isinstance(error, TimeoutError) else str(error) or type(error).__name__
            cure = "check --weather-url and that server" if self.server.own_url else "check the network"
            raise OutageError(f"{self.server.name} does not answer ({self._quoted(cause)}); {cure}") from None
        if status != HTTPStatus.OK:
            # A request that fails costs one call, whatever it asked for.
            self.usage.add(1 - request.cost, self.limits, time.time())
            refusal = self._error_of(status, body, request)
            await self._save()
            raise refusal
        try:
            return await asyncio.to_thread(read_answer, body, request)
        except ValueError as error:
            # The provider streams its answer, so a failure on the way leaves a 200 that is not JSON.
            cause = self._quoted(str(error))
            raise OutageError(f"the answer of {self.server.name} is unreadable ({cause}); try again later") from None

    async def _get(self, url: URL) -> tuple[int, bytes]:
        """Follows redirects only within the server, so that neither the key nor a location goes anywhere else."""
        headers = {"User-Agent": "loadstream"} | ({"X-Api-Key": self.server.key} if self.server.key else {})
        async with aiohttp.ClientSession(timeout=TIMEOUT, headers=headers, trust_env=not _is_local(url)) as session:
            for _ in range(MOST_REDIRECTS + 1):
                async with session.get(url, allow_redirects=False) as response:
                    if response.status not in _REDIRECTS or "Location" not in response.headers:
                        return response.status, await _body_of(response)
                    target = url.join(URL(response.headers["Location"]))
                if (target.scheme, target.host, target.port) != (url.scheme, url.host, url.port):
                    where = self._quoted(f"{target.scheme}://{target.host}:{target.port}")
                    cure = "if you trust that server, give it as --weather-url"
                    raise AccessError(f"{self.server.name} redirects to {where}, which is not followed; {cure}")
                url = target
        raise AccessError(f"{self.server.name} redirects in a circle; check --weather-url")

    def _error_of(self, status: int, body: bytes, request: Request) -> WeatherFetchError:
        reason = body[:10_000].decode(errors="replace")
        with contextlib.suppress(ValueError, msgspec.DecodeError, RecursionError):
            reason = msgspec.json.decode(body, type=_Refusal).reason
        said, words = f"{self.server.name} answers {status} ({self._quoted(reason)})", reason.lower()

        if status == HTTPStatus.TOO_MANY_REQUESTS:
            period = next((period for word, period in _PERIOD_BY_WORD.items() if word in words), None)
            if period is None:
                return OutageError(f"{said}; try again later")
            self.usage.refused = period, limits.end_of(period, time.time())
            return self._limit_reached(period)
        if status >= HTTPStatus.INTERNAL_SERVER_ERROR or status == HTTPStatus.REQUEST_TIMEOUT:
            return OutageError(f"{said}; try again later")
        if status == HTTPStatus.UNAUTHORIZED or (status == HTTPStatus.BAD_REQUEST and "key" in words):
            return AccessError(f"{said}; set LOADSTREAM_WEATHER_KEY to a valid key")
        if status == HTTPStatus.BAD_REQUEST:
            return BadRequestError(f"{said}; check the location and the dates")
        if status == HTTPStatus.FORBIDDEN:
            return NoEndpointError(f"{said}; use a plan that covers the {request.endpoint.label} API")
        if status == HTTPStatus.NOT_FOUND:
            return NoEndpointError(f"{said}; check that --weather-url serves the {request.endpoint.label} API")
        return AccessError(f"{said}; check --weather-url and any proxy on the way")

    def _limit_reached(self, period: Period) -> LimitError:
        until = limits.end_of(period, time.time())
        cure = f"wait until {instant(until):%Y-%m-%d %H:%M} UTC"
        cure += "" if self.server.key else ", or set LOADSTREAM_WEATHER_KEY to the key of a plan"
        return LimitError(f"the limit of calls to {self.server.name} for this {period} is reached; {cure}", until)

    def _quoted(self, text: str) -> str:
        """Somebody else's text, fit for a log: short, on one line, and without the key, which a server may repeat."""
        text = text.replace(self.server.key, "***") if self.server.key else text
        text = "".join(each if each.isprintable() else " " for each in text[: 10 * QUOTED_CHARACTERS])
        return " ".join(text.split())[:QUOTED_CHARACTERS] or "no reason given"


async def _body_of(response: aiohttp.ClientResponse) -> bytes:
    body = bytearray()
    async for chunk in response.content.iter_any():
        body += chunk
        if len(body) > LARGEST_ANSWER_BYTES:
            raise ValueError("its answer has no end")
    return bytes(body)


def _is_local(url: URL) -> bool:
    """Such a server is reached directly, whatever `HTTP_PROXY` says."""
    try:
        return ipaddress.ip_address(url.host or "").is_loopback
    except ValueError:
        return url.host == "localhost"
