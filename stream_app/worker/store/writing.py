"""Save a round's states and their entries in the indexes, in one transaction that a stale worker cannot make.

The transaction watches the meters' keys and compares their versions with those that were loaded. A script could do
that in one command, but the server would then copy and hash every part twice more.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

import msgspec

from stream_app.worker.store import codec
from stream_app.worker.store.codec import Fields, Head, StateChange
from stream_app.worker.store.connection import RedisCommand, RedisKeys, RoundTrip, raise_errors

# Each key's version: empty if it has none, and 0 if the key is not a hash.
_VERSIONS = """
local versions = {}
for i, key in ipairs(KEYS) do
    local version = redis.pcall('HGET', key, 'version') or ''
    versions[i] = type(version) == 'table' and 0 or version
end
return versions
"""


class StoredState(msgspec.Struct, frozen=True):
    """A meter's state as it was loaded from Redis. Its parts have not been checked yet."""

    key: str
    # Empty for a meter that has no state.
    fields: Fields

    @property
    def version(self) -> bytes:
        return self.fields.get(b"version", b"")

    @property
    def is_absent(self) -> bool:
        return not self.fields

    def checked_head(self) -> Head:
        """Raises `DamagedStateError` if the head fails its checksum. A meter without a state has an empty one."""
        return codec.read_head(self.fields) if self.fields else Head()


class DueTime(msgspec.Struct, frozen=True, gc=False):
    """When a meter needs a stale forecast unless a reading comes first, and the partition that lists it."""

    partition: int
    # In epoch seconds, or None for never.
    at: float | None


class StateUpdate(msgspec.Struct, frozen=True):
    """What to save for a meter, provided that Redis still has the version that was loaded."""

    loaded: StoredState
    # None if only the due time changes.
    change: StateChange | None
    due: DueTime


def write(
    keys: RedisKeys, updates: Mapping[str, StateUpdate], also: Sequence[RedisCommand], round_trip: RoundTrip
) -> set[str]:
    """Run the transaction, with the commands `also`. Return the meters left out of it for a version conflict."""
    hashes = [update.loaded.key for update in updates.values()]
    while True:
        _, versions = raise_errors(round_trip([("WATCH", *hashes), ("EVAL", _VERSIONS, len(hashes), *hashes)]))
        current: dict[str, StateUpdate] = {}
        conflicts: set[str] = set()
        commands: list[RedisCommand] = [("MULTI",)]
        for (meter, update), version in zip(updates.items(), versions, strict=True):
            if (version or b"") == update.loaded.version:
                current[meter] = update
                if version == 0 and update.change:
                    commands.append(("DEL", update.loaded.key))
            # Finding the new version in place means that this very write is being sent again after a lost answer.
            elif not update.change or version != update.change.version:
                conflicts.add(meter)
        for update in current.values():
            commands += _state_commands(update)
        results = raise_errors(round_trip([*commands, *_index_commands(keys, current), *also, ("EXEC",)]))[-1]
        # None says that a watched key was written in between, so the versions are compared again.
        if results is not None:
            raise_errors(results)
            return conflicts


def _state_commands(update: StateUpdate) -> list[RedisCommand]:
    key, change = update.loaded.key, update.change
    if not change:
        return []
    commands: list[RedisCommand] = [(b"HSET", key, *chain.from_iterable(change.written.items()))]
    if change.dropped:
        commands.append(("HDEL", key, *change.dropped))
    return commands


def _index_commands(keys: RedisKeys, updates: Mapping[str, StateUpdate]) -> list[RedisCommand]:
    """Keep the index of meters, and the partitions' sets of due times, in step with the states."""
    commands: list[RedisCommand] = []
    additions: dict[str, list[Any]] = defaultdict(list)
    for meter, update in updates.items():
        change, due = update.change, update.due
        if change and change.head.removed:
            commands += ("ZREM", keys.index, meter), ("DEL", keys.alerts(meter))
        elif change and change.is_whole:
            additions[keys.index] += b"0", meter
        if due.at is None:
            commands.append(("ZREM", keys.due(due.partition), meter))
        else:
            additions[keys.due(due.partition)] += due.at, meter
    return commands + [("ZADD", key, *members) for key, members in additions.items()]
