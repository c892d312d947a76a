"""The HTTP server in the test's own process, over a backend that only takes note."""

import asyncio
import contextlib
import functools
import socket

import aiohttp

from stream_app.config.access import AccessSettings
from stream_app.messages.dialect import Dialect
from stream_app.web.server import listen
from stream_app.worker.embedded.recent_events import RecentEvents

LINE = b"power,meter=m load=1 1767571200"


class Notebook:
    dialect = Dialect()

    def __init__(self):
        self.readings, self.listeners = [], set()
        self.monitor = self
        self.may_answer = asyncio.Event()
        self.may_answer.set()

    async def submit(self, readings):
        self.readings += readings
        await self.may_answer.wait()
        return []

    def note_rejected(self, what, count):
        return

    async def latest(self, meter):
        return None

    @contextlib.asynccontextmanager
    async def follow(self, listener):
        self.listeners.add(listener)
        try:
            yield RecentEvents()
        finally:
            self.listeners.remove(listener)

    async def check_health(self):
        return

    check_readiness = check_health


@contextlib.asynccontextmanager
async def serving(**settings):
    """Give a client of the server, and its backend."""
    service, backend = AccessSettings(**settings), Notebook()
    options = {"cookie_jar": aiohttp.CookieJar(unsafe=True), "connector": aiohttp.TCPConnector(limit=0)}
    with socket.create_server(("127.0.0.1", 0)) as bound:
        async with (
            listen(backend, bound, service) as backend.url,
            aiohttp.ClientSession(backend.url, **options) as http,
        ):
            backend.address = bound.getsockname()
            yield http, backend


async def status(http, method, path, headers=None, body=LINE):
    async with http.request(method, path, headers=headers, data=body if method == "POST" else None) as response:
        return response.status


async def until(is_so):
    while not is_so():  # noqa: ASYNC110
        await asyncio.sleep(0.01)


def in_loop(test):
    """Run a coroutine function as a test."""

    @functools.wraps(test)
    def run(*args, **kwargs):
        asyncio.run(test(*args, **kwargs))

    return run
