"""How the store fails, in words that a user can act on."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Iterator

from redis.exceptions import RedisError

from stream_app.errors import LoadstreamError

ANSWER_SECONDS = 3


class StoreError(LoadstreamError):
    """The server has failed, which is no meter's fault."""


class NewerStateError(LoadstreamError):
    """A later release has written to the store."""


@contextlib.asynccontextmanager
async def promptly() -> AsyncIterator[None]:
    """Give up on the store before a request's sender would."""
    try:
        async with asyncio.timeout(ANSWER_SECONDS):
            yield
    except TimeoutError:
        raise LoadstreamError("the state store is not answering; check that it is up") from None


@contextlib.contextmanager
def reported() -> Iterator[None]:
    """Turn the client's errors into one that a user can act on."""
    try:
        yield
    except RedisError as error:
        # A pipeline's error starts by quoting the command, pages and all.
        cause = str(error).rpartition("caused error: ")[2]
        raise StoreError(f"the state store failed ({cause}); check that it is up and has memory") from None
