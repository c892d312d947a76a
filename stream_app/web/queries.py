"""Read a query string into a struct."""

from typing import TypeVar, get_args

import msgspec
from aiohttp import web

from stream_app.web.answers import RefusedError

Query = TypeVar("Query", bound=msgspec.Struct)


def read_query(request: web.Request, kind: type[Query]) -> Query:
    """An empty parameter counts as absent, and one whose field is a list may be repeated."""
    given = {}
    for field in msgspec.structs.fields(kind):
        if values := [value for value in request.query.getall(field.encode_name, ()) if value]:
            # In a query, the plus sign of a number stands for a space.
            values = [value.strip(" +") for value in values] if get_args(field.type)[:1] == (float,) else values
            given[field.encode_name] = values if field.default_factory is list else values[-1]
    try:
        return msgspec.convert(given, kind, strict=False)
    except msgspec.ValidationError as error:
        cause = str(error).replace("`$.", "`")
        raise RefusedError(f"the query cannot be used ({cause:.300}); see /openapi.json for its values", 400) from None
