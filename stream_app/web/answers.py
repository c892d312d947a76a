"""JSON responses."""

from typing import Any, Literal

import msgspec
from aiohttp import web

from stream_app.messages.readings import Rejection


class Done(msgspec.Struct):
    status: Literal["ok"] = "ok"


class Problem(msgspec.Struct):
    error: str


class Receipt(msgspec.Struct):
    """How many readings or weather issues were taken, and what was not."""

    accepted: int
    rejected: list[Rejection]


def json(body: Any, status: int = 200) -> web.Response:
    """Answer with anything that msgspec can encode."""
    return web.Response(body=msgspec.json.encode(body), status=status, content_type="application/json")


def error(message: str, status: int) -> web.Response:
    """Answer with one line that names the cause and the cure."""
    return json(Problem(message), status)


class RefusedError(Exception):
    """Raised in a route, this becomes the answer."""

    def __init__(self, message: str, status: int) -> None:
        super().__init__(message)
        self.status = status
