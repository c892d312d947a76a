import asyncio
import gzip
import itertools
from types import SimpleNamespace

import pytest

from stream_app.messages.limits import LARGEST_MESSAGE_BYTES
from stream_app.web import bodies, events
from tests.web.serving import LINE, in_loop, serving, status, until


@pytest.mark.parametrize(("headers", "expected"), [({"Content-Encoding": "gzip"}, 413), ({}, 400)])
@in_loop
async def test_gzip_may_not_unpack_to_more_than_a_body_may_be(headers, expected):
    packed = gzip.compress(LINE.ljust(LARGEST_MESSAGE_BYTES + 1))
    async with serving() as (http, _), http.post("/readings", data=packed, headers=headers) as response:
        assert (response.status, "send less" in await response.text()) == (expected, True)


@pytest.mark.parametrize(("length", "expected"), [(LARGEST_MESSAGE_BYTES + 1, b" 413 "), (10, b" 408 ")])
@in_loop
async def test_a_body_that_is_only_announced_is_not_waited_for(monkeypatch, length, expected):
    monkeypatch.setattr(bodies, "SILENCE_SECONDS", 0.01)
    async with serving() as (_, backend):
        reader, writer = await asyncio.open_connection(*backend.address)
        writer.write(b"POST /readings HTTP/1.0\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n" % length)
        assert expected in await reader.readline()
        writer.write(b" " * length)
        await reader.read()
        writer.close()


@in_loop
async def test_posts_are_turned_away_while_too_much_is_in_hand(monkeypatch):
    monkeypatch.setattr(bodies, "IN_HAND_BYTES", len(LINE))
    async with serving() as (http, backend):
        backend.may_answer.clear()
        first = asyncio.create_task(status(http, "POST", "/readings"))
        await until(lambda: backend.readings)
        assert await status(http, "POST", "/readings") == 429
        backend.may_answer.set()
        assert await first == await status(http, "POST", "/readings") == 202


@in_loop
async def test_one_subscriber_too_many_is_refused_until_another_leaves():
    async with serving() as (http, _):
        streams = [await http.get("/events") for _ in range(events.MOST_SUBSCRIBERS + 1)]
        assert [each.status for each in streams] == [200] * events.MOST_SUBSCRIBERS + [429]
        assert "close one" in (await streams[-1].json())["error"]
        streams[0].close()
        assert await status(http, "GET", "/healthz") == await status(http, "GET", "/events") == 200


@pytest.mark.parametrize(("rate", "expected"), [(10**6, b" 408 "), (1, b" 202 ")])
@in_loop
async def test_a_body_that_never_pauses_for_long_still_has_to_keep_up_a_rate(monkeypatch, rate, expected):
    monkeypatch.setattr(bodies, "LEAST_BYTES_PER_SECOND", rate)
    # By this clock, each byte takes a second.
    seconds = itertools.count()
    monkeypatch.setattr(bodies, "time", SimpleNamespace(monotonic=lambda: next(seconds)))
    body = LINE.ljust(3 * bodies.SILENCE_SECONDS)
    async with serving() as (_, backend):
        reader, writer = await asyncio.open_connection(*backend.address)
        writer.write(b"POST /readings HTTP/1.0\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n" % len(body))
        for byte in body:
            writer.write(bytes([byte]))
            await asyncio.sleep(0.001)
        assert expected in await reader.readline()
        writer.close()
