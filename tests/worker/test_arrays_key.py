"""The second key of a large state, and reads that take more than one command."""

import asyncio
import itertools
import random
import threading

import pytest
import redis
from hypothesis import given
from hypothesis import strategies as st

from deploy.local.server import free_port
from deploy.local.valkey import Valkey
from stream_app.worker.store import codec, loading
from stream_app.worker.store.codec import DamagedStateError
from stream_app.worker.store.connection import open_bulk
from stream_app.worker.store.failures import StoreError
from stream_app.worker.store.loading import VersionConflictError
from stream_app.worker.store.states import open_store
from stream_app.worker.store.writing import RANGE_COST_BYTES, DueTime, StateUpdate, changed_ranges
from tests.worker.stored import keys_of, stored_parts

LARGE = random.Random(0).randbytes(100_003)
HASH, ARRAYS = keys_of("loadstream", "m")


@pytest.fixture(scope="module")
def valkey(tmp_path_factory):
    """A server of its own, since these tests count its commands and fill it."""
    with Valkey(tmp_path_factory.mktemp("valkey"), arguments=["--appendonly", "no"]) as server:
        yield server


@pytest.fixture
def server(valkey):
    with redis.Redis.from_url(valkey.url) as client:
        client.config_set("maxmemory", 0)
        client.flushall()
        yield client


@pytest.fixture
def with_store(valkey, server):
    async def run(scenario, cache_bytes):
        async with open_store(valkey.url, "loadstream", cache_bytes) as store:
            await scenario(store)

    return lambda scenario, cache_bytes=0: asyncio.run(run(scenario, cache_bytes))


def edited(content, *places):
    result = bytearray(content)
    for place in places:
        result[place] ^= 0xFF
    return bytes(result)


async def update_to(store, parts, **options):
    state = (await store.load(["m"]))["m"]
    change = codec.changes(state.checked_head(), parts, {}, state.fields, **options)
    return {"m": StateUpdate(state, change, DueTime(0, None))}


async def write(store, parts, **options):
    assert not await store.save(await update_to(store, parts, **options))


def calls(server, command):
    return server.info("commandstats").get(f"cmdstat_{command}", {"calls": 0})["calls"]


@given(st.integers(1, 3000), st.lists(st.integers(0, 2999)))
def test_the_changed_ranges_turn_the_old_bytes_into_the_new_and_none_is_needless(length, places):
    before = LARGE[:length]
    after, patched = edited(before, *(place % length for place in places)), bytearray(before)
    ranges = changed_ranges(before, after)
    for start, stop in ranges:
        assert before[start:stop] != after[start:stop]
        patched[start:stop] = after[start:stop]
    assert patched == after
    assert all(start - stop >= RANGE_COST_BYTES for (_, stop), (start, _) in itertools.pairwise(ranges))


@pytest.mark.parametrize("cache_bytes", [0, 10**6])
def test_large_arrays_are_overwritten_only_where_they_change(with_store, server, cache_bytes):
    steps = [
        (LARGE, 1, 0),
        (edited(LARGE, 0, 9, 50_000, -1), 0, 3),
        (edited(LARGE, 0, 9, 50_000, -1), 0, 0),
        (LARGE[::-1], 1, 0),
        (LARGE[:-8], 1, 0),
        (b"small", 0, 0),
        (LARGE, 1, 0),
    ]

    async def scenario(store):
        for number, (arrays, sets, ranges) in enumerate(steps):
            parts = {"arrays": arrays, "notes": b"%d" % number}
            server.config_resetstat()
            await write(store, parts)
            assert (calls(server, "set"), calls(server, "setrange")) == (sets, ranges)
            assert stored_parts(server, "loadstream", "m") == parts
            assert server.exists(ARRAYS) == (arrays != b"small")
        await write(store, {"notes": b"alone"})
        assert not server.exists(ARRAYS)

    with_store(scenario, cache_bytes)


def test_a_user_who_may_not_overwrite_ranges_is_told_so_and_the_state_stays_whole(with_store, server):
    parts = {"arrays": LARGE, "notes": b"1"}

    async def scenario(store):
        await write(store, parts)
        server.execute_command("ACL", "SETUSER", "default", "-setrange")
        try:
            with pytest.raises(StoreError, match="setrange"):
                await write(store, {"arrays": edited(LARGE, 0, 50_000), "notes": b"2"})
        finally:
            server.execute_command("ACL", "SETUSER", "default", "+setrange")
        assert stored_parts(server, "loadstream", "m") == parts

    with_store(scenario)


def test_arrays_in_the_hash_open_and_move_at_the_next_write_even_if_unchanged(with_store, server):
    server.hset(HASH, mapping=codec.changes(codec.Head(), {"arrays": LARGE, "notes": b"1"}, {}).written)

    async def scenario(store):
        assert (await store.load(["m"]))["m"].fields[b"arrays"] == LARGE
        await write(store, {"arrays": LARGE, "notes": b"2"})
        assert server.get(ARRAYS) == LARGE
        assert stored_parts(server, "loadstream", "m") == {"arrays": LARGE, "notes": b"2"}

    with_store(scenario)


def test_small_arrays_in_their_own_key_open_and_move_to_the_hash_even_if_unchanged(with_store, server):
    fields = codec.changes(codec.Head(), {"arrays": b"small", "notes": b"1"}, {}).written
    server.set(ARRAYS, fields.pop(b"arrays"))
    server.hset(HASH, mapping=fields)

    async def scenario(store):
        await write(store, {"arrays": b"small", "notes": b"2"})
        assert not server.exists(ARRAYS)
        assert stored_parts(server, "loadstream", "m") == {"arrays": b"small", "notes": b"2"}

    with_store(scenario)


def test_the_meters_that_lack_either_key_are_found_without_those_that_need_only_one(with_store, server):
    def put(meter, parts, **replaced):
        fields = codec.changes(codec.Head(), parts, {}).written | {n.encode(): v for n, v in replaced.items()}
        server.hset(keys_of("loadstream", meter)[0], mapping=fields)

    put("small", {"notes": b"n", "arrays": b"a"})
    put("reset", {})
    put("format 1", {"notes": b"n", "arrays:0": b"a"}, format=b"1")
    put("no arrays", {"notes": b"n"})
    server.set(keys_of("loadstream", "no hash")[1], LARGE)
    server.set(keys_of("loadstream", "wrong type")[0], b"text")

    async def scenario(store):
        await write(store, {"notes": b"n", "arrays": LARGE})
        server.config_set("maxmemory", 1)
        meters = ["no arrays", "m", "small", "reset", "format 1", "no hash", "wrong type", "neither"]
        assert await store.lacking_a_key(meters) == ["no arrays", "no hash", "neither"]
        assert await store.lacking_a_key([]) == []

    with_store(scenario)


HARMS = {
    "lost": lambda server: server.delete(ARRAYS),
    "short": lambda server: server.set(ARRAYS, "rotten"),
    "no string": lambda server: server.delete(ARRAYS) and server.lpush(ARRAYS, "rotten"),
}


@pytest.mark.parametrize("harm", HARMS)
def test_an_arrays_key_that_is_harmed_is_damage_before_a_load_and_is_written_whole_after_one(with_store, server, harm):
    async def scenario(store):
        await write(store, {"arrays": LARGE})
        updates = await update_to(store, {"arrays": edited(LARGE, 5)})
        HARMS[harm](server)
        state = (await store.load(["m"]))["m"]
        with pytest.raises(DamagedStateError):
            codec.read_part(state.checked_head(), "arrays", state.fields)
        assert not await store.save(updates)
        assert stored_parts(server, "loadstream", "m") == {"arrays": edited(LARGE, 5)}

    with_store(scenario)


def test_a_stale_worker_overwrites_no_range(with_store, server):
    async def scenario(store):
        await write(store, {"arrays": LARGE})
        stale = await update_to(store, {"arrays": edited(LARGE, 5)})
        await write(store, {"arrays": edited(LARGE, 9000)})
        assert await store.save(stale) == {"m"}
        assert server.get(ARRAYS) == edited(LARGE, 9000)

    with_store(scenario)


def test_only_the_hourly_parts_and_those_needed_next_are_loaded_and_the_rest_stay_stored(with_store, server):
    parts = {"arrays": LARGE, "notes": b"n", "next": b"1", "rare": b"2", "gone": b"3"}

    async def scenario(store):
        await write(store, parts, needed_next=["next"])
        state = (await store.load(["m"]))["m"]
        assert set(state.fields) == {*codec.HEADING, b"arrays", b"notes", b"next"}
        assert store.fetch_parts(state, ["rare"]) == {"rare": b"2"}
        await write(store, {"arrays": LARGE, "notes": b"N"}, unfetched=["next", "rare"], needed_next=["rare"])
        assert stored_parts(server, "loadstream", "m") == {"arrays": LARGE, "notes": b"N", "next": b"1", "rare": b"2"}
        assert set((await store.load(["m"]))["m"].fields) == {*codec.HEADING, b"arrays", b"notes", b"rare"}
        for name in ("rare", "gone"):
            with pytest.raises(VersionConflictError):
                store.fetch_parts(state, [name])

    with_store(scenario, 10**6)


@pytest.mark.parametrize(("arrays", "count"), [(b"small", 1), (LARGE, 2)], ids=["small", "large"])
def test_a_small_state_loads_in_one_round_trip_and_a_large_one_in_two(with_store, arrays, count):
    trips = []

    def counting(store, round_trip):
        loading.read_states(store.keys, {"m": None}, lambda it: trips.append(it) or round_trip(it), whole=False)

    async def scenario(store):
        await write(store, {"arrays": arrays, "rare": b"1"})
        await store._bulk.run(lambda round_trip: counting(store, round_trip))

    with_store(scenario)
    assert len(trips) == count


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("moment", [1, 2], ids=["before the arrays", "after the arrays"])
def test_a_write_between_two_commands_of_a_load_gives_the_new_state_and_no_mixture(with_store, server, whole, moment):
    new = {"arrays": edited(LARGE, 5), "notes": b"new", "next": b"new"}

    async def scenario(store):
        await write(store, new, needed_next=["next"])
        dumps = {key: server.dump(key) for key in (HASH, ARRAYS)}
        await write(store, {"arrays": LARGE, "notes": b"old", "next": b"old"}, needed_next=["next"])
        sent = []

        def one_by_one(commands, round_trip):
            for command in commands:
                for key, dump in dumps.items() if len(sent) == moment else ():
                    server.restore(key, 0, dump, replace=True)
                sent.append(command)
                yield from round_trip([command])

        def load(round_trip):
            return loading.read_states(store.keys, {"m": None}, lambda it: [*one_by_one(it, round_trip)], whole=whole)

        state = (await store._bulk.run(load))["m"]
        assert codec.read_parts(state.checked_head(), state.fields) == new

    with_store(scenario)


def test_a_full_server_still_gives_whole_states(with_store, server):
    async def scenario(store):
        await write(store, {"arrays": LARGE, "rare": b"1"})
        server.config_set("maxmemory", 1)
        state = (await store.load_whole(["m"]))["m"]
        assert codec.read_parts(state.checked_head(), state.fields) == {"arrays": LARGE, "rare": b"1"}

    with_store(scenario)


def test_blanking_a_state_or_starting_it_afresh_leaves_no_arrays_key(with_store, server):
    async def scenario(store):
        await write(store, {"arrays": LARGE})
        await store.blank(["m"], lambda pipeline: None)
        assert not server.exists(ARRAYS)
        await write(store, {"arrays": LARGE})
        server.delete(HASH)
        await write(store, {"arrays": b"small"})
        assert not server.exists(ARRAYS)

    with_store(scenario)


def test_closing_the_client_ends_a_blocking_fetch_that_waits_for_the_server():
    with open_bulk(f"redis://127.0.0.1:{free_port()}", {}) as bulk:
        threading.Timer(0.2, bulk.close).start()
        with pytest.raises(StoreError, match="has been closed"):
            bulk.run_blocking(lambda round_trip: round_trip([("PING",)]))
