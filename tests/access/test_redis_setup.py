"""Servers that are set up in other ways than ours: each is accepted, warned of or refused, with its true cause."""

import asyncio
import contextlib
import re

import pytest
import redis

from deploy.local.server import free_port
from deploy.local.valkey import Valkey
from stream_app.config.service import ServiceSettings
from stream_app.errors import SettingsError
from stream_app.worker.store import codec, connection, server_check
from stream_app.worker.store.address import redis_options
from stream_app.worker.store.connection import connect, connect_blocking
from stream_app.worker.store.failures import StoreError
from stream_app.worker.store.server_check import check_server
from stream_app.worker.store.states import open_store
from stream_app.worker.store.writing import DueTime, StateUpdate
from tests.running import eventually
from tests.web.serving import in_loop


@pytest.fixture
def serve(tmp_path):
    """Start a server with these arguments, and give its URL and a client."""
    with contextlib.ExitStack() as stack:

        def start(*arguments):
            server = stack.enter_context(Valkey(tmp_path, arguments=["--appendonly", "no", *arguments]))
            return server.url, stack.enter_context(redis.Redis.from_url(server.url, protocol=2))

        yield start


def options_of(url, **given):
    return redis_options(ServiceSettings(redis=url), **given)


async def start_worker(url):
    await check_server(url, options_of(url), for_worker=True)


async def save(store, size=10):
    state = (await store.load(["m"]))["m"]
    change = codec.changes(state.checked_head(), {"notes": bytes(size)}, {}, state.fields)
    assert not await store.save({"m": StateUpdate(state, change, DueTime(0, None))})


@in_loop
async def test_a_server_with_the_defaults_gets_no_warning_and_is_left_as_it_was(serve, caplog):
    url, client = serve()
    await start_worker(url)
    async with connect(url, {}) as own:
        await server_check.check_writable(own, "loadstream:meters")
    assert (caplog.text, client.dbsize()) == ("", 0)


@pytest.mark.parametrize(
    ("setting", "value", "warning"),
    [
        ("maxmemory-policy", "volatile-lru", "evict weather.*maxmemory-policy to noeviction"),
        ("maxmemory-policy", "volatile-ttl", "evict weather.*maxmemory-policy to noeviction"),
        ("maxmemory-policy", "allkeys-lfu", "evict meters' states.*maxmemory-policy to noeviction"),
        ("proto-max-bulk-len", "1mb", "raise its proto-max-bulk-len"),
        ("client-query-buffer-limit", "2mb", "raise its client-query-buffer-limit"),
    ],
)
@in_loop
async def test_a_risky_setting_is_warned_of_once_and_the_worker_starts(serve, caplog, setting, value, warning):
    url, _ = serve(f"--{setting}", value)
    await start_worker(url)
    await start_worker(url)
    [message] = caplog.messages
    assert re.search(warning, message)


@in_loop
async def test_a_later_change_of_policy_and_an_eviction_are_logged(serve, caplog, monkeypatch):
    monkeypatch.setattr(server_check, "WATCH_SECONDS", 0.02)
    url, client = serve()
    client.set("weather", "warm", ex=1000)
    async with connect(url, {}) as own:
        watching = asyncio.create_task(server_check.watch_eviction(own))
        await asyncio.to_thread(eventually, lambda: "info" in [it["cmd"] for it in client.client_list()], "a look")
        client.config_set("maxmemory-policy", "volatile-lru")
        client.config_set("maxmemory", 1)
        await asyncio.to_thread(eventually, lambda: "has evicted 1 keys" in caplog.text, "the eviction's log")
        watching.cancel()
        await asyncio.wait([watching])
    assert "may evict weather" in caplog.text


@pytest.mark.parametrize(
    ("setting", "value", "cause"),
    [
        ("maxmemory", 1, "maxmemory.*more memory"),
        ("min-replicas-to-write", 1, "NOREPLICAS.*min-replicas-to-write"),
    ],
)
@in_loop
async def test_a_refused_save_names_the_setting(serve, setting, value, cause):
    url, client = serve()
    async with open_store(url, "loadstream", 0) as store:
        client.config_set(setting, value)
        for attempt in (server_check.check_writable(store.redis, store.keys.index), save(store)):
            with pytest.raises(StoreError, match=cause):
                await attempt


@in_loop
async def test_a_server_that_hangs_up_on_a_large_part_has_its_limit_named(serve, monkeypatch):
    monkeypatch.setattr(connection, "RETRIES", 1)
    url, _ = serve("--proto-max-bulk-len", "1mb")
    async with open_store(url, "loadstream", 0) as store:
        with pytest.raises(StoreError, match="proto-max-bulk-len"):
            await save(store, 2**20 + 1)


@in_loop
async def test_a_server_that_cannot_save_is_named_at_work_and_at_the_start(serve, tmp_path):
    url, client = serve("--save", "3600", "1")
    (tmp_path / "dump.rdb").mkdir()
    async with open_store(url, "loadstream", 0) as store:
        client.bgsave()
        eventually(lambda: client.info()["rdb_last_bgsave_status"] == "err", "the snapshot to fail")
        for attempt in (save(store), start_worker(url)):
            with pytest.raises(StoreError, match=r"MISCONF.*check its disk"):
                await attempt


@in_loop
async def test_another_client_s_endless_script_is_named(serve):
    url, client = serve("--lua-time-limit", "10")
    async with open_store(url, "loadstream", 0) as store:
        looping = client.connection_pool.get_connection()
        looping.send_command("EVAL", "while true do end", 0)
        for attempt in (start_worker(url), save(store)):
            with pytest.raises(StoreError, match=r"BUSY.*end it with SCRIPT KILL"):
                await attempt


@in_loop
async def test_a_server_with_too_many_clients_is_named(serve):
    url, client = serve()
    client.config_set("maxclients", 1)
    with pytest.raises(StoreError, match="raise its maxclients"):
        await start_worker(url)


@in_loop
async def test_connections_that_the_server_closes_for_idleness_are_opened_again(serve):
    url, client = serve("--timeout", "1")
    async with open_store(url, "loadstream", 0) as store:
        with connect_blocking(url, {}) as blocking:
            await save(store)
            assert await store.meter_count() == blocking.zcard(store.keys.index) == 1
            eventually(lambda: len(client.client_list()) == 1, "the server to close the connections")
            await save(store, 20)
            assert await store.meter_count() == blocking.zcard(store.keys.index) == 1


@pytest.mark.parametrize("command", ["ZMSCORE", "EVAL", "MULTI"])
@in_loop
async def test_a_command_that_is_renamed_or_too_new_for_the_server_is_named(serve, command):
    url, client = serve("--rename-command", command, "hidden")
    with pytest.raises(SettingsError, match=rf"does not know {command};.*6\.2 or later.*rename-command"):
        await start_worker(url)
    assert client.dbsize() == 0


@in_loop
async def test_a_server_that_hides_its_administration_can_be_used(serve, caplog):
    url, _ = serve(*(word for name in ("CONFIG", "INFO", "HELLO") for word in ("--rename-command", name, f"{name}2")))
    url += "?protocol=2"
    await start_worker(url)
    async with open_store(url, "loadstream", 0) as store:
        await save(store)
    [message] = caplog.messages
    assert "does not say whether it evicts" in message


@in_loop
async def test_a_worker_waits_at_a_replica_and_a_command_that_only_reads_may_use_it(serve, caplog):
    url, client = serve()
    client.zadd("loadstream:meters", {"m": 0})
    client.replicaof("127.0.0.1", free_port())
    with pytest.raises(StoreError, match=r"read-only replica.*the primary or its Sentinels"):
        await start_worker(url)
    async with open_store(url, "loadstream", 0, options_of(url, allow_replica=True)) as store:
        assert await store.meter_ids() == ["m"]
    assert "is a replica, and may be behind" in caplog.text
