"""Clients that are slow to send, slow to read, or too many."""

import asyncio
import contextlib
import json

import pytest

from stream_app.web import connections
from tests.web.serving import LINE, in_loop, raw_clients, receive, serving, status, traced_memory, until

HALF = b"GET /healthz HTTP/1.1\r\nHost: loc"
PROBE, OK = HALF + b"alhost\r\n\r\n", b'{"status":"ok"}'
METRICS = b"GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n"
MEBIBYTE = 2**20


@pytest.fixture(autouse=True)
def set_limit(monkeypatch):
    monkeypatch.setattr(connections, "CHECK_SECONDS", 0.005)
    return lambda name, value: monkeypatch.setattr(connections, name, value)


@pytest.mark.parametrize("earlier_requests", [0, 1])
@in_loop
async def test_a_half_sent_header_is_answered_with_408(set_limit, earlier_requests):
    async with serving() as (http, backend), raw_clients(backend) as connect:
        client = await connect(PROBE * earlier_requests)
        if earlier_requests:
            await receive(client, OK)
        client.send(HALF)
        assert await status(http, "GET", "/healthz") == 200
        set_limit("HEADER_SECONDS", 0)
        head, body = (await receive(client)).split(b"\r\n\r\n")
    assert head.startswith(b"HTTP/1.1 408 ")
    assert "send the request again" in json.loads(body)["error"]


@in_loop
async def test_a_header_that_trickles_gains_no_time(set_limit):
    set_limit("HEADER_SECONDS", 0.1)
    async with serving() as (_, backend), raw_clients(backend) as connect:
        client = await connect(HALF)
        with pytest.raises(ConnectionError):  # noqa: PT012
            for _ in range(2000):
                client.send(b"a")
                await asyncio.sleep(0.005)


@in_loop
async def test_a_connection_that_sends_nothing_is_closed_without_an_answer(set_limit):
    set_limit("HEADER_SECONDS", 0)
    async with serving() as (_, backend), raw_clients(backend) as connect:
        assert await receive(await connect()) == b""


@in_loop
async def test_a_header_is_limited_in_size_and_the_body_behind_it_is_not():
    fields = b"".join(b"X-%d: %b\r\n" % (number, b"a" * 8000) for number in range(9))
    body = LINE.ljust(3 * connections.LARGEST_HEADER_BYTES)
    post = b"POST %b HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n"
    async with serving() as (_, backend), raw_clients(backend) as connect:
        assert (await receive(await connect(HALF + b"\r\n" + fields))).startswith(b"HTTP/1.1 431 ")
        assert b" 202 " in await receive(await connect(post % (b"/readings", len(body)) + body), b"\r\n")
        refused = await connect(post % (b"/nowhere", len(body)))
        assert b" 404 " in await receive(refused, b"}")
        await asyncio.get_running_loop().sock_sendall(refused, body + PROBE)
        assert OK in await receive(refused, OK)


@in_loop
async def test_the_deadline_of_headers_spares_slow_answers_and_idle_connections(set_limit):
    post = b"POST /readings HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n%b" % (len(LINE), LINE)
    async with serving() as (_, backend), raw_clients(backend) as connect:
        backend.may_answer.clear()
        idle, waiting = await connect(PROBE), await connect(post)
        await receive(idle, OK)
        await until(lambda: backend.readings)
        set_limit("HEADER_SECONDS", 0)
        await receive(await connect())
        set_limit("HEADER_SECONDS", 60)
        idle.send(PROBE)
        assert OK in await receive(idle, OK)
        set_limit("IDLE_SECONDS", 0)
        assert await receive(idle) == b""
        set_limit("IDLE_SECONDS", 60)
        backend.may_answer.set()
        assert b" 202 " in await receive(waiting, b"\r\n")


@in_loop
async def test_connections_that_say_nothing_make_way_for_one_that_does(set_limit):
    set_limit("MOST_CONNECTIONS", 10)
    set_limit("HEADER_SECONDS", 3600)
    async with serving() as (http, backend), raw_clients(backend) as connect:
        stuck = [await connect(HALF) for _ in range(30)]
        assert await status(http, "POST", "/readings") == 202
        assert [await receive(client) for client in stuck[:21]] == [b""] * 21
        stuck[21].send(PROBE.removeprefix(HALF))
        assert OK in await receive(stuck[21], OK)


@in_loop
async def test_requests_under_way_leave_room_for_the_probes(set_limit):
    set_limit("MOST_CONNECTIONS", 10)
    async with serving() as (http, backend):
        backend.may_answer.clear()
        posts = [asyncio.create_task(status(http, "POST", "/readings")) for _ in range(9)]
        await until(lambda: len(backend.readings) == 9)
        assert await status(http, "POST", "/readings") == 503
        assert await status(http, "GET", "/healthz") == await status(http, "GET", "/readyz") == 200
        backend.may_answer.set()
        assert await asyncio.gather(*posts) == [202] * 9


@pytest.mark.parametrize("asked", [METRICS, METRICS.replace(b"metrics", b"static/uPlot.iife.min.js") * 20])
@in_loop
async def test_a_client_that_takes_none_of_its_answers_is_closed(set_limit, asked):
    set_limit("STALL_SECONDS", 0)
    async with serving() as (_, backend), raw_clients(backend) as connect:
        backend.metrics = bytes(MEBIBYTE)
        client = await connect(asked)
        with contextlib.suppress(ConnectionError):
            while client.send(b"\r\n"):  # noqa: ASYNC110
                await asyncio.sleep(0.01)
        # The kernel has not taken it all either.
        assert len(await receive(client)) < MEBIBYTE / 2


@in_loop
async def test_answers_that_nobody_reads_are_limited_in_sum_and_make_way_for_one_that_is_read(set_limit):
    set_limit("UNSENT_BYTES", 4 * MEBIBYTE)
    async with serving() as (http, backend), raw_clients(backend) as connect:
        backend.metrics = bytes(range(256)) * 4096
        with traced_memory() as held:
            for _ in range(30):
                await receive(await connect(METRICS), b" 200 ")
            await status(http, "GET", "/healthz")
            assert held() < 8 * MEBIBYTE
        backend.metrics *= 5
        async with http.get("/metrics") as response:
            assert response.content_type == "text/plain"
            assert await response.read() == backend.metrics


@in_loop
async def test_an_idle_connection_does_not_hold_its_last_answer():
    async with serving() as (_, backend), raw_clients(backend) as connect:
        backend.metrics = bytes(MEBIBYTE) + b"the end"
        with traced_memory() as held:
            for _ in range(10):
                await receive(await connect(METRICS), b"the end")
            assert held() < 3 * MEBIBYTE


@in_loop
async def test_a_file_of_the_dashboard_is_sent_again_only_if_it_differs():
    async with serving() as (http, _), http.get("/static/main.js") as response:
        known = {"If-None-Match": response.headers["ETag"]}
        assert await status(http, "GET", "/static/main.js", known) == 304
        assert await status(http, "GET", "/static/api.js", known) == 200
