"""Listen for HTTP: `bind(service)`, then `listen(backend, bound, service)`. Both take the `ServiceSettings`."""

import contextlib
import os
import socket
from collections.abc import AsyncIterator

from aiohttp import web

from stream_app.config.access import AccessSettings
from stream_app.config.service import ServiceSettings
from stream_app.errors import LoadstreamError
from stream_app.web.backend import Backend
from stream_app.web.routes import build_app

FINISH_SECONDS = 5


def bind(service: ServiceSettings | str, port: int = 0) -> socket.socket:
    """Take the address, which is best done before anything slower is started. Port 0 picks a free one."""
    host, port = (service, port) if isinstance(service, str) else (service.host, service.port)
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "unknown host"
        raise LoadstreamError(f"cannot listen on {host}:{port}: {cause}; choose another --host or --port") from None


@contextlib.asynccontextmanager
async def listen(backend: Backend, bound: socket.socket, service: AccessSettings | None = None) -> AsyncIterator[str]:
    """Serve the routes and yield their base URL. On exit, requests under way get a few seconds to finish."""
    runner = web.AppRunner(build_app(backend), access_log=None, shutdown_timeout=FINISH_SECONDS)
    await runner.setup()
    try:
        await web.SockSite(runner, bound).start()
        host, port = bound.getsockname()[:2]
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        yield f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
    finally:
        await runner.cleanup()
