import time

import pytest

from tests.fetching.server import NOON, Provider


@pytest.fixture
def at_noon(monkeypatch):
    """Days turn, rounds fall due and limits end by the clock. This sets the process's clock far from any of that."""
    real_time = time.time
    shift = NOON - real_time()
    monkeypatch.setattr(time, "time", lambda: real_time() + shift)


@pytest.fixture
def provider(tmp_path, monkeypatch):
    """The local server, with an empty cache and no key."""
    monkeypatch.setenv("LOADSTREAM_WEATHER_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("LOADSTREAM_WEATHER_KEY", raising=False)
    with Provider() as server:
        yield server
