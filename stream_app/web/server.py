"""Listen for HTTP: `bind(service)`, then `listen(backend, bound, service)`. Both take the `ServiceSettings`."""

import asyncio
import contextlib
import logging
import os
import socket
from collections.abc import AsyncIterator

from aiohttp import web
from aiohttp.http import HttpProcessingError

from stream_app.config.access import AccessSettings
from stream_app.config.service import ServiceSettings
from stream_app.errors import LoadstreamError
from stream_app.web.backend import Backend
from stream_app.web.connections import Connections
from stream_app.web.guard import Guard
from stream_app.web.routes import build_app

FINISH_SECONDS = 5

log = logging.getLogger(__name__)
# aiohttp logs a malformed request with the line at fault, which may hold a token. Its sender has had a 400.
log.addFilter(
    lambda record: (
        not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError | web.RequestPayloadError))
    )
)


def bind(service: ServiceSettings) -> socket.socket:
    """Check the access rules and take the address, before anything slower is started. Port 0 picks a free one."""
    host, port = service.host, service.port
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        address = socket.getaddrinfo(host or "0.0.0.0", port, family, socket.SOCK_STREAM)[0][4]
        Guard(service, str(address[0]))
        return socket.create_server(address, family=family)
    except (OSError, UnicodeError) as error:
        number = getattr(error, "errno", None)
        cause = os.strerror(number) if number and not isinstance(error, socket.gaierror) else "unknown host"
        raise LoadstreamError(f"cannot listen on {host}:{port}: {cause}; choose another --host or --port") from None


@contextlib.asynccontextmanager
async def listen(backend: Backend, bound: socket.socket, service: AccessSettings) -> AsyncIterator[str]:
    """Serve the routes and yield their base URL. On exit, requests under way get a few seconds to finish."""
    host, port = bound.getsockname()[:2]
    app = build_app(backend, Guard(service, host))
    connections = Connections()
    app.middlewares.insert(0, connections.track)
    runner = web.AppRunner(app, access_log=None, logger=log, shutdown_timeout=FINISH_SECONDS)
    await runner.setup()
    assert runner.server
    async with contextlib.AsyncExitStack() as stack:
        protocol = stack.enter_context(connections.watching(runner.server))
        stack.push_async_callback(runner.cleanup)
        server = await asyncio.get_running_loop().create_server(protocol, sock=bound, backlog=128)
        stack.callback(server.close)
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        yield f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
