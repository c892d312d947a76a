"""The HTTP server in the test's own process, over a backend that only takes note."""

import asyncio
import contextlib
import functools
import socket
import tracemalloc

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
        self.monitor, self.fleet, self.metrics = self, self, b""
        self.events = RecentEvents()
        self.may_answer = asyncio.Event()
        self.may_answer.set()

    async def submit(self, readings):
        self.readings += readings
        await self.may_answer.wait()
        return []

    def note_rejected(self, what, count):
        return

    async def scrape(self):
        return bytes(bytearray(self.metrics))

    async def latest(self, meter):
        return None

    open = open_group = latest

    @contextlib.asynccontextmanager
    async def follow(self, listener):
        self.listeners.add(listener)
        try:
            async with self.events.follow(listener) as source:
                yield source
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


@contextlib.asynccontextmanager
async def raw_clients(backend):
    """Give a function that opens a socket and sends it these bytes. The client reads only when it is told to."""
    loop = asyncio.get_running_loop()
    with contextlib.ExitStack() as stack:

        async def connect(data=b""):
            client = stack.enter_context(socket.socket())
            client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 32 * 1024)
            client.setblocking(False)
            await loop.sock_connect(client, backend.address)
            await loop.sock_sendall(client, data)
            return client

        yield connect


async def receive(client, end=None):
    """What comes up to the end, or else until the server closes the connection."""
    received = bytearray()
    with contextlib.suppress(ConnectionError):
        while not (end and end in received) and (chunk := await asyncio.get_running_loop().sock_recv(client, 2**16)):
            received += chunk
    return bytes(received)


@contextlib.contextmanager
def traced_memory():
    """Give a function that tells how many bytes Python holds of those that it has allocated since entry."""
    tracemalloc.start()
    try:
        yield lambda: tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()


async def until(is_so):
    while not is_so():  # noqa: ASYNC110
        await asyncio.sleep(0.01)


def in_loop(test):
    """Run a coroutine function as a test."""

    @functools.wraps(test)
    def run(*args, **kwargs):
        asyncio.run(test(*args, **kwargs))

    return run
