"""A messy feed of quarter-hours over a clock change, with the wall clock running and a restart at every step."""

import datetime as dt

import msgspec
import numpy as np
import pytest

from stream_app.messages.outgoing import Extended, NextDay, NextInterval
from stream_app.messages.readings import Reading
from stream_app.meter.silence import due_at, publish_stale
from stream_app.meter.step import step
from stream_app.meter.weather import NO_WEATHER
from tests.meter.feeding import new_meter, only, reopened

CLOCKS = [
    ("Europe/Berlin", "2024-10-26T10:00Z"),
    ("Europe/Berlin", "2024-03-30T10:00Z"),
    ("Australia/Lord_Howe", "2024-04-06T00:00Z"),
    ("Pacific/Chatham", "2024-04-06T00:15Z"),
    ("America/Havana", "2024-11-02T14:00Z"),
]
FEEDS = [
    {},
    {"resolution": "30m", "grace": "2h"},
    {"quantity": "register"},
    {"quantity": "energy", "stamps": "end", "screening": False},
    {"interval": "5m", "hold": "3h", "resolution": "5m"},
    {"delay": "50m"},
    {"delay": "6h", "model": "naive"},
]


def arrivals(first, generator, is_register):
    """Readings with their times of receipt: some lost, late, repeated, wild, flagged or sent as whole hours."""
    sent, lost_until, total = [], 0, 0.0
    for n in range(130):
        stamp, load, luck = first + dt.timedelta(minutes=15 * n), 50 + 20 * np.sin(n / 15), generator.random()
        total += load / 4
        reading = Reading("m", stamp, float(total if is_register else load), temperature=n % 17)
        received = stamp.timestamp() + 900 + (int(generator.integers(20_000)) if luck < 0.1 else 0)
        if 0.1 < luck < 0.2:
            lost_until = max(lost_until, n + generator.choice([1, 1, 1, 3, 25]))
        elif 0.2 < luck < 0.25:
            reading.load = float(generator.choice([0, -9999, 1e15, -3]))
        elif 0.25 < luck < 0.28:
            reading.quality = "bad"
        elif 0.28 < luck < 0.4:
            parts = [None if generator.random() < 0.2 else float(load) for _ in range(generator.choice([2, 4, 7, 12]))]
            sent.append((Reading("m", stamp, float(load), hourly=True, intervals=parts), received + 2700))
        if n >= lost_until:
            sent += [(reading, received)] * (1 + (luck > 0.95))
    return sorted(sent, key=lambda each: each[1])


@pytest.mark.parametrize("seed", range(14))
def test_the_products_are_sound_and_the_same_across_restarts(seed):
    (zone, first), feed = CLOCKS[seed % len(CLOCKS)], FEEDS[seed % len(FEEDS)]
    settings = {"interval": "15m", "resolution": "15m", "days": 3, "quantiles": "0.01,0.6", "profile": "light"} | feed
    steady, restarted, found = new_meter(timezone=zone, **settings), new_meter(timezone=zone, **settings), []
    is_register = feed.get("quantity") == "register"
    for reading, now in arrivals(dt.datetime.fromisoformat(first), np.random.default_rng(seed), is_register):
        own, other = (
            [*publish_stale(meter, now - 1, NO_WEATHER), *step(meter, [(reading, now)])]
            for meter in (steady, restarted)
        )
        assert own == other
        restarted, found = reopened(restarted), found + own
    list(publish_stale(restarted, now, NO_WEATHER))
    assert due_at(restarted) > now

    assert only(NextInterval, found)
    assert only(Extended, found)
    for message in map(msgspec.to_builtins, only(NextDay | NextInterval | Extended, found)):
        for rows in filter(None, map(message.get, ("hours", "intervals"))):
            assert rows[0]["timestamp"] == message["issued_at"]
            values = [[row[name] for name in ("p01", "p05", "p10", "forecast", "p60", "p90", "p95")] for row in rows]
            assert (np.diff(values) >= 0).all()
