import asyncio
import random

import pytest
import redis
from hypothesis import given
from hypothesis import strategies as st

from deploy.local.server import free_port
from deploy.local.valkey import Valkey
from stream_app.errors import LoadstreamError, SettingsError, StateError
from stream_app.worker.store import codec
from stream_app.worker.store.codec import Head
from stream_app.worker.store.connection import connect
from stream_app.worker.store.loading import StoredState
from stream_app.worker.store.states import OVERHEAD_BYTES, StateCache, open_store
from stream_app.worker.store.writing import DueTime, StateUpdate

LARGE = random.Random(0).randbytes(600_000)


@pytest.fixture
def server(redis_url):
    with redis.Redis.from_url(redis_url) as client:
        yield client


@pytest.fixture
def with_stores(redis_url, prefix):
    """Run a scenario with the stores of two workers."""

    async def run(scenario):
        async with open_store(redis_url, prefix, 10**6) as one, open_store(redis_url, prefix, 10**6) as other:
            await scenario(one, other)

    return lambda scenario: asyncio.run(run(scenario))


async def changed(store, parts, meter="m", due_at=None):
    state = (await store.load([meter]))[meter]
    change = codec.changes(codec.salvage_head(state.fields), parts, {}, state.fields)
    return {meter: StateUpdate(state, change, DueTime(1, due_at))}


async def write(store, parts, meter="m"):
    assert not await store.save(await changed(store, parts, meter))


some_parts = st.dictionaries(st.sampled_from(["a", "a:1", "b"]), st.binary(max_size=2))


@given(st.lists(some_parts, min_size=1))
def test_any_run_of_changes_leaves_exactly_the_last_state(states):
    fields, head = {}, Head()
    for parts in states:
        change = codec.changes(head, parts, {}, fields)
        fields = change.applied_to(fields)
        head = codec.read_head(fields)
        assert {name: codec.read_part(head, name, fields) for name in head.digests} == parts
        assert fields == codec.changes(Head(), parts, {}).written


@pytest.mark.parametrize("meter", ["m", "{a}:b*\r\n/é "])
def test_a_state_that_shrinks_leaves_nothing_behind(with_stores, server, prefix, meter):
    async def scenario(one, other):
        await write(one, {"large": LARGE, "gone": b"x"}, meter)
        assert await other.read_part(meter, "large") == LARGE
        await write(one, {"large": b"now small"}, meter)
        assert await other.read_part(meter, "large") == b"now small"
        assert await other.read_part(meter, "gone") is None

    with_stores(scenario)
    assert set(server.hkeys(f"{prefix}:meter:{meter}")) == {b"large", *codec.HEADING}


@pytest.mark.parametrize("exists", [False, True])
def test_a_stale_worker_cannot_overwrite_a_newer_state(with_stores, exists):
    async def scenario(stale, other):
        if exists:
            await write(stale, {"part": b"first"})
        late = await changed(stale, {"part": b"stale"}) | await changed(stale, {"part": b"fine"}, "bystander")
        await write(other, {"part": b"newer"})
        assert await stale.save(late) == {"m"}
        assert await stale.read_part("m", "part") == b"newer"
        assert await stale.read_part("bystander", "part") == b"fine"

    with_stores(scenario)


def test_a_write_that_is_sent_twice_succeeds_twice(with_stores):
    async def scenario(one, _):
        states = await changed(one, {"part": b"once"})
        assert not await one.save(states)
        assert not await one.save(states)

    with_stores(scenario)


def test_a_cached_state_is_used_only_while_it_is_current(with_stores, server):
    async def scenario(one, other):
        await write(one, {"notes": b"first"})
        await write(one, {"notes": b"second"})
        server.hset(one.keys.meter("m"), "notes", b"not fetched")
        assert (await one.load(["m"]))["m"].fields[b"notes"] == b"second"
        await write(other, {"notes": b"third"})
        assert (await one.load(["m"]))["m"].fields[b"notes"] == b"third"

    with_stores(scenario)


def test_a_key_that_is_not_a_hash_is_damage_that_a_write_replaces(with_stores, server):
    async def scenario(one, _):
        server.set(one.keys.meter("m"), "text")
        states = await one.load(["m"])
        with pytest.raises(StateError):
            codec.read_head(states["m"].fields)
        await write(one, {"part": b"new"})
        assert await one.read_part("m", "part") == b"new"

    with_stores(scenario)


@pytest.mark.parametrize("field", ["part", "head", "version", "format"])
def test_damage_to_any_field_is_noticed(with_stores, server, field):
    async def scenario(one, _):
        await write(one, {"part": b"sound"})
        server.hset(one.keys.meter("m"), field, b"rotten")
        with pytest.raises(StateError, match="damaged"):
            await one.read_part("m", "part")

    with_stores(scenario)


def test_a_newer_format_raises(with_stores, server):
    async def scenario(one, _):
        server.hset(one.keys.meter("m"), "format", codec.FORMAT + 1)
        with pytest.raises(LoadstreamError, match="upgrade"):
            await one.load(["m"])

    with_stores(scenario)


def test_a_server_in_cluster_mode_is_refused_at_the_start(tmp_path):
    async def connect(url):
        async with open_store(url, "loadstream", 0):
            pass

    arguments = ["--cluster-enabled", "yes", "--cluster-port", str(free_port())]
    with Valkey(tmp_path, None, arguments) as server, pytest.raises(SettingsError, match="cluster mode"):
        asyncio.run(connect(server.url))


def test_meter_ids_are_paged_in_order(with_stores):
    async def scenario(one, other):
        for meter in ("é", "b", "(", "b", "a"):
            await write(one, {"part": random.randbytes(8)}, meter)
        assert await other.meter_ids(most=3) == ["(", "a", "b"]
        assert await other.meter_ids(after="b") == ["é"]

    with_stores(scenario)


def test_a_write_with_a_version_conflict_cannot_put_off_or_cancel_a_due_time(with_stores):
    async def due(store, at):
        return await changed(store, {"part": str(at).encode()}, due_at=at)

    async def scenario(stale, other):
        late = [await due(stale, 300), await due(stale, None)]
        await other.save(await due(other, 200))
        for states in late:
            assert await stale.save(states) == {"m"}
        assert [await other.overdue([0, 1], now, 9) for now in (199, 200)] == [{}, {"m": 1}]
        await other.save(await due(other, None))
        assert not await other.overdue([1], 999, 9)

    with_stores(scenario)


@pytest.mark.parametrize(
    ("writes", "kept"), [("aabbccddb", "bcd"), ("abcabc", "abc"), ("abcdabcdabcd", ""), ("ab", "")]
)
def test_the_cache_keeps_the_latest_meters_that_fit_and_have_come_back(writes, kept):
    change = codec.changes(Head(), {"notes": bytes(1000)}, {})
    cache = StateCache(3 * (1100 + OVERHEAD_BYTES))
    for meter in writes:
        cache.note(StoredState(meter, {}, Head()), change)
    assert {meter: state.fields for meter in "abcd" if (state := cache.get(meter))} == dict.fromkeys(
        kept, change.written
    )


def test_a_task_that_is_using_redis_ends_at_whichever_moment_it_is_cancelled(redis_url):
    async def ping_for_ever(client):
        while True:
            await client.ping()

    async def cancel_at_each_turn_of_the_loop():
        async with connect(redis_url, {}) as client:
            for turns in range(30):
                await client.ping()
                task = asyncio.create_task(ping_for_ever(client))
                for _ in range(turns):
                    await asyncio.sleep(0)
                task.cancel()
                await asyncio.wait([task], timeout=10)
                assert task.cancelled()
            assert await client.echo("in step") == b"in step"

    asyncio.run(cancel_at_each_turn_of_the_loop())
