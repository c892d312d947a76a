"""Save a round's states and their entries in the indexes, in one transaction that a stale worker cannot make.

The transaction watches the meters' keys and compares their versions with those that were loaded. A script could do
that in one command, but the server would then copy and hash every part twice more.

Only the parts that have changed are written. A large `arrays` part changes in many small places every hour, so it is
kept in a string beside the hash, where SETRANGE can overwrite just those.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from stream_app.worker.store.codec import ARRAYS, StateChange
from stream_app.worker.store.connection import RedisCommand, RedisKeys, RoundTrip, raise_errors
from stream_app.worker.store.loading import StoredState

# A longer `arrays` part gets a key of its own. A `light` meter's stays in the hash, and so loads in one round trip.
LARGEST_ARRAYS_IN_HASH = 16 * 1024
# What one more SETRANGE is taken to cost, in bytes. Changes that are closer together than this are written as one.
RANGE_COST_BYTES = 256
WORD_BYTES = 8

# Each key's version: empty if it has none, and 0 if the key is not a hash.
_VERSIONS = """
local versions = {}
for i, key in ipairs(KEYS) do
    local version = redis.pcall('HGET', key, 'version') or ''
    versions[i] = type(version) == 'table' and 0 or version
end
return versions
"""

# Overwrite ranges of the string KEYS[1]. ARGV: each range's start and stop as 32-bit numbers, and then all their bytes.
# A reading changes some two dozen ranges. A command for each would cost the worker more than this costs the server.
_OVERWRITE = b"""
local used = 0
for at = 1, #ARGV[1], 8 do
    local start, stop = struct.unpack('<I4I4', ARGV[1], at)
    redis.call('SETRANGE', KEYS[1], start, string.sub(ARGV[2], used + 1, used + stop - start))
    used = used + stop - start
end
"""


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
    # When the weather fetcher is to look at the meter, if it wants weather.
    wants_weather_at: float | None = None
    # These decide when the meter gets its next snapshot. The work is that of replaying the change, in hours learned.
    work: float = 0.0
    is_commanded: bool = False
    # Whether a record's Kafka timestamp was not believed, so that a later replay might make something else of it.
    is_misdated: bool = False


def write(
    keys: RedisKeys, updates: Mapping[str, StateUpdate], also: Sequence[RedisCommand], round_trip: RoundTrip
) -> set[str]:
    """Run the transaction, with the commands `also`. Return the meters left out of it for a version conflict."""
    while True:
        versions, arrays_lengths = _watch(keys, updates, round_trip)
        current: dict[str, StateUpdate] = {}
        conflicts: set[str] = set()
        for (meter, update), version in zip(updates.items(), versions, strict=True):
            if (version or b"") == update.loaded.version:
                current[meter] = update
            # Finding the new version in place means that this very write is being sent again after a lost answer.
            elif not update.change or version != update.change.version:
                conflicts.add(meter)
        commands: list[RedisCommand] = [("MULTI",)]
        for meter, update in current.items():
            if update.change:
                commands += _state_commands(keys, update.loaded, update.change, arrays_lengths.get(meter))
        results = raise_errors(round_trip([*commands, *_index_commands(keys, current), *also, ("EXEC",)]))[-1]
        # None says that a watched key was written in between, so the versions are compared again.
        if results is not None:
            raise_errors(results)
            return conflicts


def _watch(
    keys: RedisKeys, updates: Mapping[str, StateUpdate], round_trip: RoundTrip
) -> tuple[list[Any], dict[str, Any]]:
    """Watch the meters' keys. Return each meter's version, and for those with an arrays key what STRLEN says of it."""
    hashes = [keys.meter(meter) for meter in updates]
    strings = {meter: keys.arrays(meter) for meter, update in updates.items() if update.loaded.has_arrays_key}
    commands: list[RedisCommand] = [("WATCH", *hashes, *strings.values()), ("EVAL", _VERSIONS, len(hashes), *hashes)]
    answers = round_trip(commands + [("STRLEN", key) for key in strings.values()])
    _, versions = raise_errors(answers[:2])
    return versions, dict(zip(strings, answers[2:], strict=True))


def needs_arrays_key(arrays: bytes | None) -> bool:
    """Whether this `arrays` part is saved in a key of its own."""
    return arrays is not None and len(arrays) > LARGEST_ARRAYS_IN_HASH


def _state_commands(
    keys: RedisKeys, loaded: StoredState, change: StateChange, arrays_length: object
) -> list[RedisCommand]:
    """The commands that make one meter's change. They leave its `arrays` part in exactly one of its two keys."""
    hash_key, arrays_key = keys.meter(loaded.meter), keys.arrays(loaded.meter)
    written, dropped = dict(change.written), list(change.dropped)
    commands: list[RedisCommand] = []
    if change.is_whole:
        commands.append((b"DEL", hash_key, arrays_key))

    before = None if change.is_whole else loaded.fields.get(ARRAYS)
    after = None if ARRAYS in dropped else written.get(ARRAYS, before)
    if after is not None and needs_arrays_key(after):
        written.pop(ARRAYS, None)
        # SETRANGE would pad a key that has been lost with zeros, so the key's own length has to agree too.
        if before is not None and len(before) == len(after) == arrays_length:
            commands += _overwrite_changes(arrays_key, before, after)
        else:
            commands.append((b"SET", arrays_key, after))
            dropped.append(ARRAYS)
    elif loaded.has_arrays_key:
        commands.append((b"DEL", arrays_key))
        if after is not None:
            written[ARRAYS] = after

    commands.append((b"HSET", hash_key, *chain.from_iterable(written.items())))
    if dropped:
        commands.append((b"HDEL", hash_key, *dropped))
    return commands


def _overwrite_changes(key: str, before: bytes, after: bytes) -> list[RedisCommand]:
    ranges, view = changed_ranges(before, after), memoryview(after)
    pieces = [view[start:stop] for start, stop in ranges.tolist()]
    if not pieces:
        return []
    if sum(map(len, pieces)) + RANGE_COST_BYTES * len(pieces) >= len(after):
        return [(b"SET", key, after)]
    # The first goes by itself, so that an ACL against SETRANGE stops the whole transaction and not just the script.
    return [
        (b"SETRANGE", key, ranges.item(0), bytes(pieces[0])),
        (b"EVAL", _OVERWRITE, b"1", key, ranges[1:].astype("<u4").tobytes(), b"".join(pieces[1:])),
    ]


def changed_ranges(before: bytes, after: bytes) -> NDArray[np.int64]:
    """Rows of a start and a stop, which cover every difference between two strings of the same length."""
    words, rest = divmod(len(after), WORD_BYTES)
    # A margin that never changes at either end, so that every run of changed words has a first and a last edge.
    is_changed = np.zeros(words + 3, np.bool_)
    np.not_equal(np.frombuffer(before, np.uint64, words), np.frombuffer(after, np.uint64, words), is_changed[1:-2])
    is_changed[-2] = rest and before[-rest:] != after[-rest:]
    edges = np.flatnonzero(is_changed[1:] != is_changed[:-1]) * WORD_BYTES
    # Between a stop and the next start lies a gap. One that is not worth a further command loses both.
    is_kept = np.ones(len(edges), np.bool_)
    is_kept[1:-1:2] = is_kept[2::2] = edges[2::2] - edges[1:-1:2] >= RANGE_COST_BYTES
    ranges: NDArray[np.int64] = np.minimum(edges[is_kept], len(after)).reshape(-1, 2)
    return ranges


def _index_commands(keys: RedisKeys, updates: Mapping[str, StateUpdate]) -> list[RedisCommand]:
    """Keep the index of meters, the partitions' due times and the meters that want weather in step with the states."""
    commands: list[RedisCommand] = []
    additions: dict[str, list[Any]] = defaultdict(list)
    for meter, update in updates.items():
        change, due = update.change, update.due
        if change and change.head.removed:
            commands += ("ZREM", keys.index, meter), ("DEL", keys.alerts(meter))
        elif change and change.is_whole:
            additions[keys.index] += b"0", meter
        if update.wants_weather_at:
            additions[keys.wanting_weather] += update.wants_weather_at, meter
        if due.at is None:
            commands.append(("ZREM", keys.due(due.partition), meter))
        else:
            additions[keys.due(due.partition)] += due.at, meter
    return commands + [("ZADD", key, *members) for key, members in additions.items()]
