"""The HTTP API as the commands use it."""

import asyncio
import contextlib
import time
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Collection, Sequence
from http import HTTPStatus
from typing import Self, TypeVar
from urllib.parse import quote

import aiohttp
import msgspec
from yarl import URL

from stream_app.errors import InvalidInputError, LoadstreamError, SettingsError
from stream_app.messages.limits import LARGEST_MESSAGE_BYTES
from stream_app.messages.outgoing import NextDay, NextHour, ProductKind
from stream_app.messages.readings import Reading, Rejection
from stream_app.messages.weather import WeatherIssue
from stream_app.web.answers import Problem, Receipt
from stream_app.web.tokens import NO_TOKENS, Tokens

Body = TypeVar("Body")

CONNECT_SECONDS = 10
# An answer to readings waits for the models, which on a first run have yet to be compiled.
ANSWER_SECONDS = 600
# The event stream carries a comment every 15 seconds.
SILENCE_SECONDS = 60
RETRY_SECONDS, PAUSE_SECONDS = 30, 0.5
_DENIED = HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN
_PASSING = {
    HTTPStatus.REQUEST_TIMEOUT,
    HTTPStatus.TOO_MANY_REQUESTS,
    HTTPStatus.BAD_GATEWAY,
    HTTPStatus.SERVICE_UNAVAILABLE,
    HTTPStatus.GATEWAY_TIMEOUT,
}


class ServiceClient:
    """A connection to one service. `taken` counts the readings that it accepted; `on_rejection` hears of the others."""

    def __init__(
        self,
        url: str,
        on_rejection: Callable[[Rejection], None] | None = None,
        retry_seconds: float = RETRY_SECONDS,
        tokens: Tokens = NO_TOKENS,
    ) -> None:
        self.taken = 0
        self._base = _checked(url)
        if tokens != NO_TOKENS and (self._base.user or self._base.password):
            raise SettingsError("a request cannot carry both a token and a password; take the password out of --url")
        self._tokens = tokens
        self._shown = str(self._base.with_user(None)).rstrip("/")
        self._on_rejection = on_rejection
        self._retry_seconds = retry_seconds
        self._has_answered = False

    async def __aenter__(self) -> Self:
        timeout = aiohttp.ClientTimeout(sock_connect=CONNECT_SECONDS, sock_read=ANSWER_SECONDS)
        self._session = aiohttp.ClientSession(timeout=timeout)
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._session.close()

    async def send(self, readings: Sequence[Reading]) -> None:
        """Post the readings, and return once the service has stored or refused each."""
        status, body = await self._request("POST", "readings", msgspec.json.encode(readings))
        receipt = self._decode(status, body, Receipt)
        self.taken += receipt.accepted
        if self._on_rejection:
            for rejection in receipt.rejected:
                self._on_rejection(rejection)

    async def send_weather(self, issues: Sequence[WeatherIssue]) -> None:
        """Post the issues, and return once they are durable."""
        receipt = self._decode(*await self._request("POST", "weather", msgspec.json.encode(issues)), Receipt)
        if receipt.rejected:
            raise InvalidInputError(f"the service refused weather ({receipt.rejected[0].reason!r}); correct the file")

    async def flush(self) -> None:
        """Nothing is left to confirm once `send` has returned."""

    async def latest(self, meter: str) -> tuple[NextHour, NextDay] | None:
        """A meter's latest hourly forecasts, if it has any, with the standard quantiles only."""
        next_hour = await self.latest_json(meter, "next-hour")
        if next_hour is None or (next_day := await self.latest_json(meter, "next-day")) is None:
            return None
        return self._decode(HTTPStatus.OK, next_hour, NextHour), self._decode(HTTPStatus.OK, next_day, NextDay)

    async def latest_json(self, meter: str, kind: ProductKind) -> bytes | None:
        """A meter's latest message of any product, if it has one, with every field."""
        status, body = await self._request("GET", f"meters/{quote(meter, safe='')}/{kind}")
        if status not in (HTTPStatus.OK, HTTPStatus.NOT_FOUND):
            raise self._unexpected(status, body)
        return body if status == HTTPStatus.OK else None

    @contextlib.asynccontextmanager
    async def follow(
        self, meters: Collection[str], kinds: Collection[str] = (), notify: Callable[[str], None] | None = None
    ) -> AsyncIterator[AsyncIterator[tuple[str, bytes]]]:
        """Give (kind, JSON) for all that is published from entry on, of these meters and kinds or else of all.

        With `notify`, a stream that ends is resumed for as long as that takes, and `notify` is told of it.
        """
        query = [*(("meter", meter) for meter in meters), *(("kind", kind) for kind in kinds)]
        url = self._url("events").with_query(query)
        async with (
            await self._subscribe(url, "") as response,
            contextlib.aclosing(self._events(url, response, notify)) as events,
        ):
            yield events

    async def _subscribe(self, url: URL, last_id: str) -> aiohttp.ClientResponse:
        timeout = aiohttp.ClientTimeout(sock_connect=CONNECT_SECONDS, sock_read=SILENCE_SECONDS)
        headers = self._authorization("GET") | ({"Last-Event-ID": last_id} if last_id else {})
        try:
            # aiohttp refuses a line that is over twice its buffer, and a message is one line.
            response = await self._session.get(
                url, timeout=timeout, headers=headers, read_bufsize=LARGEST_MESSAGE_BYTES // 2
            )
            if response.content_type == "text/event-stream":
                return response
            failure = self._unexpected(response.status, await response.read())
        except aiohttp.ClientError as error:
            raise self._unreachable(error) from None
        # A token that is refused will be refused again.
        raise SettingsError(str(failure)) if response.status in _DENIED else failure

    async def _events(
        self, url: URL, response: aiohttp.ClientResponse, notify: Callable[[str], None] | None
    ) -> AsyncGenerator[tuple[str, bytes], None]:
        last_id = ""
        while True:
            async with response:
                async for id, kind, data in _frames(response):
                    last_id = id or last_id
                    if data:
                        yield kind, data
            ended = f"{self._shown} ended the stream: it has stopped, or this reader fell too far behind"
            if not notify:
                raise LoadstreamError(ended)
            notify(f"{ended}. Trying again until it is back.")
            response = await self._subscribe_again(url, last_id)
            notify("Watching again.")

    async def _subscribe_again(self, url: URL, last_id: str) -> aiohttp.ClientResponse:
        while True:
            await asyncio.sleep(PAUSE_SECONDS)
            try:
                return await self._subscribe(url, last_id)
            except SettingsError:
                raise
            except LoadstreamError:
                continue

    async def _request(self, method: str, route: str, body: bytes | None = None) -> tuple[int, bytes]:
        """Wait out a busy or restarting service. That is safe, since a reading that arrives twice changes nothing."""
        headers = {"Content-Type": "application/json"} | self._authorization(method)
        deadline = None
        while True:
            try:
                async with self._session.request(method, self._url(route), data=body, headers=headers) as response:
                    answer = response.status, await response.read()
            except aiohttp.ClientError as error:
                failure = self._unreachable(error)
            else:
                self._has_answered = True
                if response.status not in _PASSING:
                    return answer
                failure = self._unexpected(*answer)
            deadline = deadline or time.monotonic() + self._retry_seconds
            if not self._has_answered or time.monotonic() >= deadline:
                raise failure
            await asyncio.sleep(PAUSE_SECONDS)

    def _authorization(self, method: str) -> dict[str, str]:
        token = self._tokens.read if method == "GET" else self._tokens.write
        return {"Authorization": f"Bearer {token}"} if token else {}

    def _url(self, route: str) -> URL:
        return URL(f"{str(self._base).rstrip('/')}/{route}", encoded=True)

    def _decode(self, status: int, body: bytes, expected: type[Body]) -> Body:
        try:
            return msgspec.json.decode(body, type=expected)
        except (msgspec.DecodeError, UnicodeDecodeError):
            raise self._unexpected(status, body) from None

    def _unexpected(self, status: int, body: bytes) -> LoadstreamError:
        try:
            problem = msgspec.json.decode(body, type=Problem).error
        except (msgspec.DecodeError, UnicodeDecodeError):
            return LoadstreamError(f"{self._shown} answered {status}, but not as Loadstream does; check --url")
        cure = "; check --url" if status == HTTPStatus.NOT_FOUND else ""
        return LoadstreamError(f"{self._shown} answered {status}: {problem!r}{cure}")

    def _unreachable(self, error: aiohttp.ClientError) -> LoadstreamError:
        cause = f" ({error})" if isinstance(error, aiohttp.ClientSSLError) else ""
        return LoadstreamError(f"no answer from {self._shown}{cause}; start `loadstream run` or correct --url")


async def _frames(response: aiohttp.ClientResponse) -> AsyncIterator[tuple[str, str, bytes]]:
    """The id, the name and the data of each whole server-sent event. Any of them may be empty."""
    fields: dict[bytes, list[bytes]] = {}
    with contextlib.suppress(aiohttp.ClientError):
        async for line in response.content:
            if line.strip():
                name, _, value = line.partition(b":")
                fields.setdefault(name, []).append(value.strip())
                continue
            id, kind = (fields.get(name, [b""])[-1].decode(errors="replace") for name in (b"id", b"event"))
            yield id, kind, b"\n".join(fields.get(b"data", []))
            fields = {}


def _checked(url: str) -> URL:
    with contextlib.suppress(ValueError):
        parsed = URL(url)
        if parsed.scheme in ("http", "https") and parsed.host:
            return parsed.with_query(None).with_fragment(None)
    raise SettingsError("--url is not an HTTP address; write it like http://127.0.0.1:6066")
