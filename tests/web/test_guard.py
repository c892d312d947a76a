import asyncio
import logging

import pytest

from stream_app.config.access import AccessSettings
from stream_app.errors import SettingsError
from stream_app.web.guard import Guard
from tests.web.serving import in_loop, serving, status

READ, WRITE = "read-0123456789abcdef", "write-0123456789abcdef"


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


@pytest.fixture
def tokens(monkeypatch):
    monkeypatch.setenv("LOADSTREAM_READ_TOKEN", READ)
    monkeypatch.setenv("LOADSTREAM_WRITE_TOKEN", WRITE)


@pytest.mark.parametrize("address", ["0.0.0.0", "::", "192.0.2.7"])
def test_any_address_but_loopback_needs_a_token_or_the_opt_out(address, monkeypatch):
    with pytest.raises(SettingsError, match=r"LOADSTREAM_READ_TOKEN.*--allow-anonymous"):
        Guard(AccessSettings(), address)
    Guard(AccessSettings(allow_anonymous=True), address)
    monkeypatch.setenv("LOADSTREAM_WRITE_TOKEN", WRITE)
    Guard(AccessSettings(), address)


@pytest.mark.parametrize("token", ["brief", "with a space in the middle", "é" * 20, WRITE])
def test_a_weak_token_is_refused_unquoted(tokens, token, monkeypatch):
    monkeypatch.setenv("LOADSTREAM_READ_TOKEN", token)
    with pytest.raises(SettingsError, match="openssl rand") as caught:
        Guard(AccessSettings(), "127.0.0.1")
    assert token not in str(caught.value)


@in_loop
async def test_each_token_opens_only_its_own_routes(tokens):
    callers = [{}, bearer(READ[:-1]), bearer("é"), bearer(READ), bearer(WRITE)]
    expected = {
        ("POST", "/readings"): [401, 401, 401, 403, 202],
        ("POST", "/weather"): [401, 401, 401, 403, 400],
        ("GET", "/events"): [401, 401, 401, 200, 403],
        ("GET", "/meters/m/next-hour"): [401, 401, 401, 404, 403],
        ("GET", "/meters/m/adjustments"): [401, 401, 401, 404, 403],
        ("POST", "/meters/m/adjustments"): [401, 401, 401, 403, 400],
        ("DELETE", "/meters/m/adjustments/a"): [401, 401, 401, 403, 404],
        ("GET", "/openapi.json"): [401, 401, 401, 200, 403],
        ("GET", "/"): [200] * 5,
        ("GET", "/static/index.html"): [200] * 5,
        ("GET", "/healthz"): [200] * 5,
        ("GET", "/readyz"): [200] * 5,
    }
    async with serving() as (http, backend):
        assert {route: [await status(http, *route, each) for each in callers] for route in expected} == expected
        assert await status(http, "GET", "/events", bearer(READ) | {"Host": "any.example"}) == 200
    assert len(backend.readings) == 1


@pytest.mark.parametrize(("allow_anonymous", "reading"), [(False, 403), (True, 200)])
@in_loop
async def test_beside_one_token_the_other_right_is_closed_unless_opened(monkeypatch, allow_anonymous, reading):
    monkeypatch.setenv("LOADSTREAM_WRITE_TOKEN", WRITE)
    async with serving(allow_anonymous=allow_anonymous) as (http, _):
        assert await status(http, "GET", "/events", bearer("")) == reading
        assert await status(http, "POST", "/readings") == 401


@in_loop
async def test_a_browser_trades_the_read_token_for_a_cookie_that_only_reads(tokens):
    async with serving() as (http, _):
        assert await status(http, "POST", "/session") == 401
        async with http.post("/session", headers=bearer(READ)) as response:
            cookie = response.headers["Set-Cookie"]
        assert ("HttpOnly" in cookie, "SameSite=Strict" in cookie, READ in cookie) == (True, True, False)
        assert await status(http, "GET", "/events") == 200
        assert await status(http, "GET", "/events", {"Sec-Fetch-Site": "same-site"}) == 403
        assert await status(http, "POST", "/readings") == 401
        assert await status(http, "DELETE", "/session") == 200
        assert await status(http, "GET", "/events") == 401


@pytest.mark.parametrize(
    ("headers", "expected"),
    [
        ({"Origin": "https://other.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Origin": "http://localhost:3000", "Host": "localhost:6066"}, 403),
        ({"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}, 403),
        ({"Origin": "http://rebound.example", "Host": "rebound.example", "Sec-Fetch-Site": "same-origin"}, 403),
        ({"Host": "localhost.rebound.example"}, 403),
        ({"Host": "127.0.0.1.rebound.example:6066"}, 403),
        ({"Origin": "http://localhost:6066", "Host": "localhost:6066"}, 202),
        ({"Host": "[::1]:6066"}, 202),
        ({"Host": "Worker:6066"}, 202),
        ({"Host": "a.plant.example"}, 202),
        ({"Content-Type": "application/x-www-form-urlencoded"}, 202),
        ({"Content-Type": "text/plain"}, 202),
    ],
)
@in_loop
async def test_tools_can_post_to_a_local_service_and_other_sites_cannot(headers, expected):
    async with serving(allowed_hosts="worker, *.plant.example") as (http, backend):
        assert await status(http, "POST", "/readings", headers) == expected
    assert len(backend.readings) == (expected == 202)


@in_loop
async def test_a_link_may_be_followed_but_a_rebound_name_reads_only_the_probes():
    link = {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}
    async with serving() as (http, _):
        assert await status(http, "GET", "/events", link) == 200
        assert await status(http, "GET", "/events", link | {"Host": "rebound.example"}) == 403
        assert await status(http, "GET", "/healthz", {"Host": "rebound.example"}) == 200


@in_loop
async def test_a_malformed_request_does_not_put_its_token_in_the_log(tokens, caplog):
    caplog.set_level(logging.DEBUG)
    async with serving() as (_, backend):
        reader, writer = await asyncio.open_connection(*backend.address)
        writer.write(f"GET /events HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {READ}\r\r\n\r\n".encode())
        assert b" 400 " in await reader.readline()
        writer.close()
    assert READ not in caplog.text
