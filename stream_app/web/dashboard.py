"""Serve the dashboard's files. They hold no data: the page asks the API for that. docs/dashboard.md describes it."""

from pathlib import Path

from aiohttp import web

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
    """Serve the page at `/`, and the files that it needs under `/static/`."""
    files = {path.name: path for path in STATIC.glob("*") if path.suffix in _TYPES}

    async def get(request: web.Request) -> web.FileResponse:
        path = files.get(request.match_info.get("name", "index.html"))
        if path is None:
            raise web.HTTPNotFound
        return web.FileResponse(path, headers=_HEADERS | {"Content-Type": _TYPES[path.suffix]})

    app.router.add_get("/", get)
    app.router.add_get("/static/{name}", get)
