"""The commands and keys that Loadstream uses, and a check that the server allows them which changes nothing.

Redis checks a command's name and its user's rights when the command is queued in a transaction. So each is queued,
and the transaction is never run.
"""

from typing import NamedTuple

from redis.asyncio.connection import AbstractConnection
from redis.exceptions import ResponseError

from stream_app.worker.store.failures import COMMAND_CURE, RIGHTS_CURE

# An example of each command. KEY stands for a meter's key. Without any of the first group, no reading can be stored.
_UNQUEUED = "PING", "WATCH KEY", "EXEC", "MULTI"
_ESSENTIAL_COMMANDS = (
    *("EVAL return 0", "DEL KEY", "HGET KEY f", "HMGET KEY f", "HSET KEY f v"),
    *("ZADD KEY 0 m", "ZREM KEY m", "ZMSCORE KEY m"),
    *("APPEND KEY v", "GETRANGE KEY 0 0", "EXPIRE KEY 1", "HINCRBYFLOAT KEY f 1"),
)
_FURTHER_COMMANDS = (
    *("EVALSHA 0 0", "SCRIPT LOAD return", "SCRIPT EXISTS 0"),
    *("EXISTS KEY", "SCAN 0"),
    *("GET KEY", "SET KEY v", "SETRANGE KEY 0 v", "STRLEN KEY"),
    *("HDEL KEY f", "HEXISTS KEY f", "HGETALL KEY", "HLEN KEY"),
    *("HSETNX KEY f v", "HVALS KEY"),
    *("ZCARD KEY", "ZRANGE KEY 0 0", "ZRANGEBYLEX KEY - +", "ZRANGEBYSCORE KEY 0 0"),
    *("ZREMRANGEBYLEX KEY - +", "ZREMRANGEBYRANK KEY 0 0", "ZREVRANGEBYLEX KEY + -", "ZSCORE KEY m"),
)
# After the prefix and its colon.
_ESSENTIAL_KEYS = "meter:*", "meters", "ledger", "due:*", "fingerprints:*", "snapshots", "snapshots:*"
_FURTHER_KEYS = (
    "arrays:*",
    "alerts",
    "alerts:*",
    "weather:*",
    "fetch:*",
    "workers",
    "unconfirmed",
    "group:*",
    "groups:*",
)


class Lacks(NamedTuple):
    """What the server does not allow, with the cures. Lacks that are not essential stop only some of the work."""

    descriptions: list[str]
    are_essential: bool


async def find_lacks(connection: AbstractConnection, prefix: str) -> Lacks:
    """This leaves the connection in a transaction, so close it afterwards."""

    async def refusal(*words: str) -> str:
        await connection.send_command(*words, check_health=False)
        try:
            await connection.read_response()
        except ResponseError as error:
            return str(error).lower()
        return ""

    async def try_commands(examples: tuple[str, ...]) -> dict[str, str]:
        key = f"{prefix}:meter:*"
        return {_name(each): await refusal(*(key if it == "KEY" else it for it in each.split())) for each in examples}

    async def is_denied(key: str) -> bool:
        # A key may be granted for reading or for writing alone.
        return "permissions to access" in await refusal("HGET", key, "f") + await refusal("DEL", key)

    async def denied_keys(names: tuple[str, ...]) -> list[str]:
        return [key for key in (f"{prefix}:{name}" for name in names) if await is_denied(key)]

    commands = await try_commands(_UNQUEUED)
    if commands["multi"]:
        # Outside a transaction, the examples would be carried out.
        return Lacks(_describe(commands, []) or [f"refuses MULTI ({commands['multi']})"], are_essential=True)
    commands |= await try_commands(_ESSENTIAL_COMMANDS)
    keys = await denied_keys(_ESSENTIAL_KEYS)
    are_essential = bool(_describe(commands, keys))
    commands |= await try_commands(_FURTHER_COMMANDS)
    return Lacks(_describe(commands, keys + await denied_keys(_FURTHER_KEYS)), are_essential)


def _name(example: str) -> str:
    """As an ACL rule has it."""
    words = example.lower().split()
    return "|".join(words[:2]) if words[0] == "script" else words[0]


def _describe(refusals: dict[str, str], keys: list[str]) -> list[str]:
    lacks = []
    if unknown := [name.upper().replace("|", " ") for name, words in refusals.items() if "unknown command" in words]:
        lacks.append(f"does not know {', '.join(unknown)}; {COMMAND_CURE}")
    denied = [f"+{name}" for name, words in refusals.items() if "no permissions to run" in words]
    if rules := denied + [f"~{key}" for key in keys]:
        lacks.append(f"denies its user {' '.join(rules)}; add that with ACL SETUSER, or {RIGHTS_CURE}")
    return lacks
