"""The store against a Valkey that wants a password. It has no TLS of its own, so a proxy adds that."""

import asyncio
import contextlib
import ssl

import pytest
import redis

from stream_app.config.service import ServiceSettings
from stream_app.errors import LoadstreamError, SettingsError
from stream_app.worker.store import codec
from stream_app.worker.store.connection import redis_options
from stream_app.worker.store.states import open_store
from stream_app.worker.store.writing import DueTime, StateUpdate
from tests.access.accounts import REDIS_PASSWORD, WRONG
from tests.web.serving import in_loop


async def ping(url, **given):
    async with open_store(url, "access", 0, redis_options(ServiceSettings(redis=url, **given))) as store:
        await store.ping()


@contextlib.asynccontextmanager
async def behind_tls(valkey, pki):
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=pki / "ca.crt")
    context.verify_mode = ssl.CERT_REQUIRED
    # Python 3.13 sets this, and a Redis server does not.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    context.load_cert_chain(pki / "server.crt", pki / "server.key")

    async def copy(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while data := await reader.read(65536):
                writer.write(data)

    async def relay(reader, writer):
        answers, requests = await asyncio.open_connection("127.0.0.1", valkey.port)
        await asyncio.gather(copy(reader, requests), copy(answers, writer))

    async with await asyncio.start_server(relay, "127.0.0.1", 0, ssl=context) as server:
        yield f"rediss://127.0.0.1:{server.sockets[0].getsockname()[1]}"


@pytest.mark.parametrize("password", ["", WRONG])
@in_loop
async def test_a_missing_or_wrong_password_is_refused_unquoted(locked_valkey, monkeypatch, password):
    monkeypatch.setenv("LOADSTREAM_REDIS_PASSWORD", password)
    with pytest.raises(SettingsError, match="LOADSTREAM_REDIS_PASSWORD") as caught:
        await ping(locked_valkey.url)
    assert WRONG not in str(caught.value)


@in_loop
async def test_tls_checks_the_server_and_shows_the_client_s_certificate(locked_valkey, pki, monkeypatch):
    monkeypatch.setenv("LOADSTREAM_REDIS_PASSWORD", REDIS_PASSWORD)
    own = {"redis_cert_file": str(pki / "client.crt"), "redis_key_file": str(pki / "client.key")}
    async with behind_tls(locked_valkey, pki) as url:
        await ping(url, redis_ca_file=str(pki / "ca.crt"), **own)
        with pytest.raises(SettingsError, match="not trusted"):
            await ping(url, redis_ca_file=str(pki / "stranger.crt"), **own)
        with pytest.raises(LoadstreamError):
            await ping(url, redis_ca_file=str(pki / "ca.crt"))
    with pytest.raises(SettingsError, match="rediss://"):
        await ping(locked_valkey.url, **own)


@in_loop
async def test_a_user_with_the_keys_under_the_prefix_can_keep_a_large_state(locked_valkey, monkeypatch):
    with redis.Redis.from_url(locked_valkey.url, password=REDIS_PASSWORD) as admin:
        admin.execute_command(
            "ACL", "SETUSER", "worker", "on", f">{REDIS_PASSWORD}", "~access:*", "+@all", "-@dangerous"
        )
    monkeypatch.setenv("LOADSTREAM_REDIS_PASSWORD", REDIS_PASSWORD)
    url = locked_valkey.url.replace("//", "//worker@")
    async with open_store(url, "access", 0, redis_options(ServiceSettings(redis=url))) as store:
        for parts in ({"arrays": b"a" + bytes(50_000)}, {"arrays": b"b" + bytes(50_000)}, {}):
            state = (await store.load(["m"]))["m"]
            change = codec.changes(state.checked_head(), parts, {}, state.fields)
            assert not await store.save({"m": StateUpdate(state, change, DueTime(0, None))})
            state = (await store.load_whole(["m"]))["m"]
            assert codec.read_parts(state.checked_head(), state.fields) == parts
            assert state.has_arrays_key == bool(parts)
