"""Read meters' states from Redis: what the next reading needs at once, and any other part when a meter asks for it.

A state may take several commands to read, and another worker may save it in between. So the last command reads the
version again. A transaction would do as well, but a server that is full refuses those even for reading.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import msgspec
from redis.exceptions import ResponseError

from stream_app.meter.storage import HOURLY_PARTS
from stream_app.worker.store import codec
from stream_app.worker.store.codec import ARRAYS, DamagedStateError, Fields, Head
from stream_app.worker.store.connection import RedisCommand, RedisKeys, RoundTrip

# The fields that every reading needs.
HOURLY_FIELDS = (*codec.HEADING, *map(str.encode, HOURLY_PARTS))
# What a key that is not a hash is read as. It fails the checks, like any other damage.
_NOT_A_HASH = {b"head": b""}


class VersionConflictError(Exception):
    """Somebody else has written a meter since it was loaded, so the parts that were not fetched then are gone."""


class StoredState(msgspec.Struct, frozen=True):
    """As much of a meter's state as was loaded from Redis. Its head has been checked, but its parts have not."""

    meter: str
    # Empty for a meter that has no state. The `arrays` part is among them, whichever key it came from.
    fields: Fields
    # None if it fails its checksum.
    head: Head | None
    # Whether `arrays` is in a key of its own, and not in the hash.
    has_arrays_key: bool = False

    @property
    def version(self) -> bytes:
        return self.fields.get(b"version", b"")

    @property
    def is_absent(self) -> bool:
        return not self.fields

    def checked_head(self) -> Head:
        """Raises `DamagedStateError` if the head fails its checksum. A meter without a state has an empty one."""
        return self.head or codec.read_head(self.fields)


def read_states(
    keys: RedisKeys, cached: Mapping[str, StoredState | None], round_trip: RoundTrip, *, whole: bool
) -> dict[str, StoredState]:
    """Read what each meter's next reading needs, or with `whole`, every part. A state of an older format is read whole.

    `cached` names the meters, each with the state that this worker saved last if it still has that.
    """
    states: dict[str, StoredState] = {}
    waiting = cached
    while waiting:
        begun = _read_hourly_fields(keys, waiting, round_trip, whole)
        states |= _read_further_parts(keys, begun, round_trip, whole)
        # These were written by somebody else since they were cached, or between the two round trips.
        waiting = {meter: None for meter in waiting if meter not in states}
    return {meter: states[meter] for meter in cached}


def _read_hourly_fields(
    keys: RedisKeys, cached: Mapping[str, StoredState | None], round_trip: RoundTrip, whole: bool
) -> list[StoredState]:
    """The first round trip, which is all that a `light` meter takes. Of a cached state it reads only the version."""
    commands: list[RedisCommand] = []
    for meter, state in cached.items():
        if state:
            commands.append((b"HGET", keys.meter(meter), b"version"))
        elif whole:
            commands.append((b"HGETALL", keys.meter(meter)))
        else:
            commands.append((b"HMGET", keys.meter(meter), *HOURLY_FIELDS))
    states = []
    for (meter, state), answer in zip(cached.items(), _answers(round_trip, commands), strict=True):
        if state:
            if answer == state.version:
                states.append(state)
        elif answer is None:
            states.append(StoredState(meter, _NOT_A_HASH, None))
        else:
            states.append(_state_of(meter, _all_fields(answer) if whole else _named_fields(HOURLY_FIELDS, answer)))
    return states


def _read_further_parts(
    keys: RedisKeys, begun: list[StoredState], round_trip: RoundTrip, whole: bool
) -> dict[str, StoredState]:
    """The second round trip, for the states that need more. Those whose version has changed meanwhile are left out."""
    states: dict[str, StoredState] = {}
    lacking: list[tuple[StoredState, list[bytes]]] = []
    commands: list[RedisCommand] = []
    for state in begun:
        names = _lacking_fields(state, whole)
        if not names:
            states[state.meter] = state
            continue
        lacking.append((state, names))
        if ARRAYS in names:
            commands.append((b"GET", keys.arrays(state.meter)))
        commands.append((b"HMGET", keys.meter(state.meter), b"version", *names))
    answers = _answers(round_trip, commands)
    for state, names in lacking:
        arrays = next(answers) if ARRAYS in names else None
        version, *values = next(answers) or [None]
        if version == state.version:
            fields = {**state.fields, **_named_fields(names, values)}
            if arrays is not None:
                fields[ARRAYS] = arrays
            has_arrays_key = state.has_arrays_key or arrays is not None
            states[state.meter] = StoredState(state.meter, fields, state.head, has_arrays_key)
    return states


def _lacking_fields(state: StoredState, whole: bool) -> list[bytes]:
    head = state.head
    if head is None:
        return []
    if whole or not codec.is_current(state.fields):
        wanted = list(map(str.encode, head.digests))
    else:
        wanted = [name.encode() for name in ("arrays", *head.needed_next) if name in head.digests]
    return [name for name in wanted if name not in state.fields]


def fetch_parts(keys: RedisKeys, state: StoredState, names: Sequence[str], round_trip: RoundTrip) -> dict[str, bytes]:
    """Read and check parts that were not loaded. Raises `VersionConflictError` or `DamagedStateError`."""
    [answer] = _answers(round_trip, [(b"HMGET", keys.meter(state.meter), b"version", *names)])
    version, *values = answer or [None]
    if version != state.version:
        raise VersionConflictError(f"meter {state.meter!r} has been written since it was loaded")
    fields = _named_fields([name.encode() for name in names], values)
    return {name: codec.read_part(state.checked_head(), name, fields) for name in names}


def read_heads(keys: RedisKeys, meters: Collection[str], round_trip: RoundTrip) -> dict[str, Head]:
    """Each meter's head alone, or an empty one where it is absent or damaged."""
    answers = _answers(round_trip, [(b"HMGET", keys.meter(meter), *codec.HEADING) for meter in meters])
    return {
        meter: codec.salvage_head(_named_fields(codec.HEADING, answer) if answer else _NOT_A_HASH)
        for meter, answer in zip(meters, answers, strict=True)
    }


def _state_of(meter: str, fields: Fields) -> StoredState:
    try:
        return StoredState(meter, fields, codec.read_head(fields) if fields else Head())
    except DamagedStateError:
        return StoredState(meter, fields, None)


def _answers(round_trip: RoundTrip, commands: list[RedisCommand]) -> Iterator[Any]:
    """The answers, with None for each key of the wrong type. That is damage to one meter, and no failure of Redis."""
    answers = round_trip(commands) if commands else []
    for number, answer in enumerate(answers):
        if isinstance(answer, ResponseError):
            if "WRONGTYPE" not in str(answer):
                raise answer
            answers[number] = None
    return iter(answers)


def _named_fields(names: Sequence[bytes], values: Sequence[bytes | None]) -> dict[bytes, bytes]:
    return {name: value for name, value in zip(names, values, strict=True) if value is not None}


def _all_fields(answer: dict[bytes, bytes] | list[bytes]) -> dict[bytes, bytes]:
    """The older protocol answers HGETALL with a list."""
    return dict(zip(answer[::2], answer[1::2], strict=True)) if isinstance(answer, list) else answer
