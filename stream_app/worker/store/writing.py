"""Write a round's states and their entries in the indexes, in one transaction that no stale worker can make.

A script could check and write in one command, but the server would then copy and hash every page twice more.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

from stream_app.worker.store.bulk import Command, Exchange, checked
from stream_app.worker.store.keys import Keys
from stream_app.worker.store.state import State

# Each key's version: empty if it has none, and 0 if the key is not a hash.
_VERSIONS = """
local versions = {}
for i, key in ipairs(KEYS) do
    local version = redis.pcall('HGET', key, 'version') or ''
    versions[i] = type(version) == 'table' and 0 or version
end
return versions
"""


def write(keys: Keys, states: Mapping[str, State], sign: Sequence[Command], exchange: Exchange) -> set[str]:
    """Return the meters that somebody else has written since they were loaded, and which are left as they are."""
    hashes = [state.key for state in states.values()]
    while True:
        _, versions = checked(exchange([("WATCH", *hashes), ("EVAL", _VERSIONS, len(hashes), *hashes)]))
        current, overtaken = {}, set()
        commands: list[Command] = [("MULTI",)]
        for (meter, state), version in zip(states.items(), versions, strict=True):
            if (version or b"") == state.version:
                current[meter] = state
                commands += [("DEL", state.key)] if version == 0 and state.change else []
            # Finding the new version in place means that this very write is being sent again after a lost answer.
            elif not state.change or version != state.change.version:
                overtaken.add(meter)
        outcomes = checked(exchange([*commands, *_commands(keys, current), *sign, ("EXEC",)]))[-1]
        if outcomes is not None:
            checked(outcomes)
            return overtaken


def _commands(keys: Keys, states: Mapping[str, State]) -> list[Command]:
    commands: list[Command] = []
    additions: dict[str, list[Any]] = defaultdict(list)
    for meter, state in states.items():
        if change := state.change:
            commands.append((b"HSET", state.key, *chain.from_iterable(change.written.items())))
            if change.dropped:
                commands.append(("HDEL", state.key, *change.dropped))
            if change.head.removed:
                commands += ("ZREM", keys.index, meter), ("DEL", keys.alerts(meter))
            elif not state.head.digests:
                additions[keys.index] += b"0", meter
        if state.due and state.due.at is not None:
            additions[keys.due(state.due.home)] += state.due.at, meter
        elif state.due:
            commands.append(("ZREM", keys.due(state.due.home), meter))
    return commands + [("ZADD", key, *members) for key, members in additions.items()]
