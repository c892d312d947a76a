"""Redis's errors as users are told of them, each with its cause and its cure."""

import asyncio
import contextlib
import re
from collections.abc import AsyncIterator, Iterator

import redis.exceptions
from redis.exceptions import AuthenticationError, RedisError

from stream_app.errors import LoadstreamError

ANSWER_SECONDS = 3

PASSWORD_CURE = "check the user in --redis, and LOADSTREAM_REDIS_PASSWORD or --redis-password-file"
RIGHTS_CURE = "grant the rights in docs/security.md"
COMMAND_CURE = "use Valkey, or Redis 6.2 or later, and do not hide the command with rename-command"
TRUST_CURE = "check --redis-ca-file, and that the certificate names this host"
# Past one of these limits the server hangs up, and its reason rarely arrives.
_LIMITS_CURE = "check that it is up, and its proto-max-bulk-len and its limits on clients' buffers"

# By the error's words, since its code is lost when it comes from within a script or a transaction.
_CURES = {
    r"no permissions|NOPERM|user executing the script|ACL failure": f"{RIGHTS_CURE}; Redis's ACL LOG has the details",
    r"unknown (redis )?command": COMMAND_CURE,
    r"maxmemory": "give it more memory",
    r"NOREPLICAS": "bring its replicas back, or lower its min-replicas-to-write",
    r"MISCONF": "it takes no writes while it cannot save (stop-writes-on-bgsave-error), so check its disk and its log",
    r"\bBUSY\b": "wait for that script, or end it with SCRIPT KILL",
    r"loading the dataset": "wait until it has loaded its data",
    r"max number of clients": "raise its maxclients",
    r"invalid bulk length|exceeds maximum allowed size": "raise its proto-max-bulk-len",
    r"protected mode": "set a password on it, as its protected-mode asks",
    r"DB index is out of range": "correct the database number in --redis",
    r"No matching script": "it has been restarted or replaced, and is sent the script again at the next try",
    r"WRONGTYPE": "something else has written a key under the prefix; delete that key, or choose another --prefix",
    r"certificate verify failed": TRUST_CURE,
    r"certificate required|alert (unknown ca|bad certificate)": "check --redis-cert-file and --redis-key-file",
}


class StoreError(LoadstreamError):
    """The server has failed, which is no meter's fault."""


class NoPrimaryError(redis.exceptions.ConnectionError):
    """No primary is to be had just now. The clients retry this, as they do a lost connection.

    `is_lasting` says that the settings are wrong, so that waiting will not help.
    """

    def __init__(self, cause: str, cure: str, *, is_lasting: bool = False) -> None:
        super().__init__(cause)
        self.cure, self.is_lasting = cure, is_lasting


def cause_of(error: BaseException) -> str:
    """The server's or the client's own words."""
    # A pipeline's error starts by quoting the command, parts and all.
    words = str(error).rpartition("caused error: ")[2]
    # The server quotes an unknown command's arguments, which for HELLO and AUTH include the password.
    return words.partition(", with args beginning")[0].rstrip(". ") or "no answer in time"


def cure_for(error: BaseException) -> str | None:
    """None if the error does not say more than that something failed."""
    if isinstance(error, NoPrimaryError):
        return error.cure
    if isinstance(error, AuthenticationError):
        return PASSWORD_CURE
    cause = cause_of(error)
    return next((cure for words, cure in _CURES.items() if re.search(words, cause, re.IGNORECASE)), None)


@contextlib.contextmanager
def as_store_errors() -> Iterator[None]:
    """Turn the client's errors into one that a user can act on."""
    try:
        yield
    except RedisError as error:
        cause, cure = cause_of(error), cure_for(error)
        if not cure and isinstance(error, redis.exceptions.ConnectionError | redis.exceptions.TimeoutError):
            cure = _LIMITS_CURE if re.search("reset|closed|Broken pipe", cause) else "check that it is up"
            cause = f"cannot reach Redis: {cause}"
        raise StoreError(f"the state store failed ({cause}); {cure or 'read its log'}") from None


@contextlib.asynccontextmanager
async def answer_promptly() -> AsyncIterator[None]:
    """Give up on the store before a request's sender would."""
    try:
        async with asyncio.timeout(ANSWER_SECONDS):
            yield
    except TimeoutError:
        raise StoreError("the state store is not answering; check that it is up, and is the primary") from None
