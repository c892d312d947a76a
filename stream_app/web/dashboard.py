"""Serve the dashboard's files. They hold no data: the page asks the API for that. docs/dashboard.md describes it."""

from pathlib import Path

from aiohttp import web
from xxhash import xxh3_64_hexdigest

STATIC = Path(__file__).with_name("static")
# Named here, since the system's table of types may not know a module for a script.
_TYPES = {
    ".css": "text/css; charset=utf-8",
    ".html": "text/html; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".svg": "image/svg+xml",
    ".txt": "text/plain; charset=utf-8",
}
_POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "img-src 'self'",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    # The browser then refuses to parse any string as markup, so a meter's id can only be text.
    "require-trusted-types-for 'script'",
)
_HEADERS = {
    "Content-Security-Policy": "; ".join(_POLICY),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    # Checked against its ETag on each load, so that an upgrade never mixes old modules with new.
    "Cache-Control": "no-cache",
}


def add_dashboard(app: web.Application) -> None:
    """Serve the page at `/`, and the files that it needs under `/static/`.

    They are small, and are sent from memory. `FileResponse` writes past the transport, where no limit sees it stall.
    """
    files = {path.name: path.read_bytes() for path in STATIC.glob("*") if path.suffix in _TYPES}

    async def get(request: web.Request) -> web.Response:
        name = request.match_info.get("name", "index.html")
        if name not in files:
            raise web.HTTPNotFound
        etag = xxh3_64_hexdigest(files[name])
        headers = _HEADERS | {"ETag": f'"{etag}"'}
        if any(known.value == etag for known in request.if_none_match or ()):
            return web.Response(status=304, headers=headers)
        return web.Response(body=files[name], headers=headers | {"Content-Type": _TYPES[Path(name).suffix]})

    app.router.add_get("/", get)
    app.router.add_get("/static/{name}", get)
