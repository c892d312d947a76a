"""Signing in to Redis and its Sentinels, by password and over their own TLS."""

import asyncio

import pytest
import redis

from deploy.local.sentinel import Sentinel
from deploy.local.server import free_port
from deploy.local.valkey import Valkey
from stream_app.config.service import ServiceSettings
from stream_app.errors import LoadstreamError, SettingsError
from stream_app.worker.store.address import redis_options
from stream_app.worker.store.connection import connect_blocking
from stream_app.worker.store.states import open_store
from tests.access.accounts import REDIS_PASSWORD, SENTINEL_PASSWORD, WRONG
from tests.web.serving import in_loop


async def ping(url, **given):
    """With the asyncio client and with the blocking one."""
    options = redis_options(ServiceSettings(redis=url, **given))
    async with open_store(url, "access", 0, options) as store:
        await store.ping()
    with connect_blocking(url, options) as client:
        assert client.ping()


def tls_settings(pki, port):
    """The server then wants a client certificate."""
    files = {"cert": "server.crt", "key": "server.key", "ca-cert": "ca.crt"}
    return {"tls-port": str(port)} | {f"tls-{kind}-file": str(pki / name) for kind, name in files.items()}


@pytest.fixture(scope="module")
def tls_valkey(pki, tmp_path_factory):
    """The port on which a server with a password speaks TLS."""
    settings = tls_settings(pki, port := free_port()) | {"requirepass": REDIS_PASSWORD}
    arguments = [word for name, value in settings.items() for word in (f"--{name}", value)]
    with Valkey(tmp_path_factory.mktemp("tls"), arguments=arguments):
        yield port


@pytest.fixture
def certificates(pki):
    names = {"redis_ca_file": "ca.crt", "redis_cert_file": "client.crt", "redis_key_file": "client.key"}
    return {setting: str(pki / name) for setting, name in names.items()}


@pytest.mark.parametrize("password", ["", WRONG])
@in_loop
async def test_a_missing_or_wrong_password_is_refused_unquoted(locked_valkey, monkeypatch, password):
    monkeypatch.setenv("LOADSTREAM_REDIS_PASSWORD", password)
    with pytest.raises(SettingsError, match="LOADSTREAM_REDIS_PASSWORD") as caught:
        await ping(locked_valkey.url)
    assert WRONG not in str(caught.value)


@in_loop
async def test_tls_checks_the_server_and_shows_the_client_s_certificate(tls_valkey, certificates, pki, monkeypatch):
    monkeypatch.setenv("LOADSTREAM_REDIS_PASSWORD", REDIS_PASSWORD)
    url = f"rediss://127.0.0.1:{tls_valkey}"
    await ping(url, **certificates)
    with pytest.raises(SettingsError, match="not trusted"):
        await ping(url, **certificates | {"redis_ca_file": str(pki / "stranger.crt")})
    with pytest.raises(SettingsError, match="not trusted"):
        await ping(url.replace("127.0.0.1", "localhost"), **certificates)
    with pytest.raises(LoadstreamError, match="--redis-cert-file"):
        await ping(url, redis_ca_file=str(pki / "ca.crt"))
    for given in (certificates, {}):
        with pytest.raises(LoadstreamError, match="rediss://"):
            await ping(url.replace("rediss", "redis"), **given)


@in_loop
async def test_tls_reaches_the_sentinel_and_the_primary(tls_valkey, certificates, pki, tmp_path, monkeypatch):
    monkeypatch.setenv("LOADSTREAM_REDIS_PASSWORD", REDIS_PASSWORD)
    settings = tls_settings(pki, port := free_port()) | {"tls-replication": "yes"}
    lines = [f'{name} "{value}"' for name, value in settings.items()]
    url = f"rediss+sentinel://127.0.0.1:{port}/loadstream"
    with Sentinel(tmp_path, Valkey(tmp_path, tls_valkey), arguments=lines):
        await ping(url, **certificates)
        with pytest.raises(SettingsError, match="--redis-ca-file"):
            await ping(url, **certificates | {"redis_ca_file": str(pki / "stranger.crt")})


@in_loop
async def test_sentinels_take_the_primary_s_password_or_an_account_of_their_own(locked_valkey, tmp_path, monkeypatch):
    monkeypatch.setenv("LOADSTREAM_REDIS_PASSWORD", REDIS_PASSWORD)
    asker = f"user asker on >{SENTINEL_PASSWORD} +sentinel|get-master-addr-by-name"
    lines = [f'requirepass "{REDIS_PASSWORD}"', asker, f"user idler on >{SENTINEL_PASSWORD}"]
    with Sentinel(tmp_path, locked_valkey, arguments=lines) as sentinel:
        await ping(sentinel.url)
        monkeypatch.setenv("LOADSTREAM_REDIS_SENTINEL_PASSWORD", SENTINEL_PASSWORD)
        await ping(sentinel.url, redis_sentinel_user="asker")
        with pytest.raises(SettingsError, match=r"\+sentinel\|get-master-addr-by-name"):
            await ping(sentinel.url, redis_sentinel_user="idler")
        with pytest.raises(SettingsError, match="LOADSTREAM_REDIS_SENTINEL_PASSWORD") as sentinel_s:
            await ping(f"{sentinel.url}?sentinel_password={WRONG}")
        with pytest.raises(SettingsError, match="LOADSTREAM_REDIS_PASSWORD") as primary_s:
            await ping(sentinel.url.replace("//", f"//:{WRONG}@"), redis_sentinel_user="asker")
    assert WRONG not in f"{sentinel_s.value}{primary_s.value}"


@in_loop
async def test_a_sentinel_s_address_gives_the_database_and_each_mistake_in_it_is_named(tmp_path):
    with Valkey(tmp_path / "primary") as primary, Sentinel(tmp_path / "sentinel", primary) as sentinel:
        absent = f"127.0.0.1:{free_port()}"
        url = sentinel.url.replace("//", f"//{absent},")
        with connect_blocking(f"{url}/3", {}) as client, redis.Redis(port=primary.port, db=3) as direct:
            client.set("where", "3")
            assert direct.get("where") == b"3"
        mistakes = {
            url.replace("loadstream", "other"): "knows no primary named 'other'",
            f"{url}/99": "database number",
            f"redis+sentinel://127.0.0.1:{primary.port}/loadstream": "is not a Sentinel",
            f"redis://127.0.0.1:{sentinel.port}": r"is a Sentinel; write --redis redis\+sentinel",
        }
        for mistaken, words in mistakes.items():
            with pytest.raises(SettingsError, match=words):
                await ping(mistaken)
        with pytest.raises(LoadstreamError, match=r"cannot reach Redis.*start a Sentinel") as caught:
            await ping(f"redis+sentinel://{absent}/loadstream")
        assert not isinstance(caught.value, SettingsError)


@pytest.mark.parametrize(
    "url",
    [
        f"redis+sentinel://:{WRONG}@127.0.0.1:1",
        f"redis+sentinel://:{WRONG}@127.0.0.1:port/name",
        f"redis+sentinel://127.0.0.1:1,/name?password={WRONG}",
        f"redis+sentinel://127.0.0.1:1/name/first?password=a@{WRONG}",
        f"redis://:{WRONG}@127.0.0.1:1,127.0.0.1:2",
        f"redis://:{WRONG}@127.0.0.1:1?colour=red",
        f":{WRONG}@127.0.0.1:1",
    ],
)
def test_what_is_no_address_is_refused_without_its_password(url):
    with pytest.raises(SettingsError, match="is not a Redis address; write --redis redis") as caught:
        asyncio.run(ping(url))
    assert WRONG not in str(caught.value)
