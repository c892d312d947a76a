"""Subscribers that stop reading: what they cost together, and that they lose nothing in silence."""

import asyncio
import re

import pytest

from stream_app.web import connections, events
from stream_app.worker.embedded import recent_events
from tests.web.serving import in_loop, raw_clients, receive, serving, traced_memory, until

MEBIBYTE = 2**20
SIZE = 50_000


def subscription(query=""):
    return f"GET /events?{query} HTTP/1.0\r\nHost: localhost\r\n\r\n".encode()


def publish(backend, number, meter="m"):
    backend.events.publish("alert", meter, b"%d" % number + b" " * SIZE + b"end of %d" % number)


def whole_events(received):
    """Each one's id and number. As for a browser, an event that is cut short does not count."""
    found = re.findall(rb"id: (\S+)\nevent: alert\ndata: (\d+) +end of \2\n\n", received)
    return [(cursor.decode(), int(number)) for cursor, number in found]


@pytest.mark.parametrize("meters", [1, 20])
@in_loop
async def test_stuck_subscribers_share_one_limit_and_a_healthy_one_misses_nothing(monkeypatch, meters):
    monkeypatch.setattr(events, "WINDOW_BYTES", 4 * MEBIBYTE)
    monkeypatch.setattr(recent_events, "KEPT_BYTES", 0)
    async with serving() as (_, backend), raw_clients(backend) as connect:
        for query in [f"meter=m{number % meters}" for number in range(20)] + [""]:
            healthy = await connect(subscription(query))
            await receive(healthy, b": connected")
        with traced_memory() as held:
            for number in range(500):
                publish(backend, number, f"m{number % meters}")
                assert b"data: %d " % number in await receive(healthy, b"end of %d\n\n" % number)
                assert held() < 10 * MEBIBYTE


@in_loop
async def test_a_subscriber_that_is_cut_off_resumes_with_every_event_once():
    count = events.BACKLOG_BYTES // SIZE + 40
    async with serving() as (_, backend), raw_clients(backend) as connect:
        client = await connect(subscription())
        await receive(client, b": connected")
        for number in range(count):
            publish(backend, number)
            await asyncio.sleep(0)
        before = whole_events(await receive(client))
        client = await connect(subscription(f"last_event_id={before[-1][0]}"))
        received = await receive(client, b": connected")
        publish(backend, count)
        after = whole_events(received + await receive(client, b"end of %d\n\n" % count))
    assert len(before) < 40
    assert [number for _, number in before + after] == list(range(count + 1))


@in_loop
async def test_subscribers_that_stop_while_resuming_hold_little_of_what_they_missed():
    async with serving() as (_, backend), raw_clients(backend) as connect:
        start = backend.events.cursor()
        for number in range(200):
            publish(backend, number)
        with traced_memory() as held:
            for _ in range(10):
                await receive(await connect(subscription(f"last_event_id={start}")), b"end of 0")
            assert held() < 10 * MEBIBYTE


@in_loop
async def test_a_subscriber_that_stalls_within_its_backlog_is_dropped(monkeypatch):
    monkeypatch.setattr(connections, "STALL_SECONDS", 0.05)
    monkeypatch.setattr(connections, "CHECK_SECONDS", 0.01)
    async with serving() as (_, backend), raw_clients(backend) as connect:
        await receive(await connect(subscription()), b": connected")
        backend.events.publish("alert", "m", bytes(events.BACKLOG_BYTES - 100))
        await until(lambda: not backend.listeners)
