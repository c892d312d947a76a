import pytest

from tests.fetching.server import Provider


@pytest.fixture
def provider(tmp_path, monkeypatch):
    """The local server, with an empty cache and no key."""
    monkeypatch.setenv("LOADSTREAM_WEATHER_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("LOADSTREAM_WEATHER_KEY", raising=False)
    with Provider() as server:
        yield server
