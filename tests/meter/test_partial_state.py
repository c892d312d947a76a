"""A meter that is opened from only the parts that an hour needs."""

import pytest
from msgspec.structs import replace

from models.pages import FetchError
from stream_app.meter.meter import Meter
from stream_app.meter.rolling import stale_forecasts
from stream_app.meter.storage import HOURLY_PARTS
from tests.meter.feeding import feed, hourly, new_meter
from tests.models.driving import city

# Over a year, so that the days of a year ago are read. What follows has Christmas, and a page of history completes.
MATURE, MORE = 9200, 700
LOADS = city(MATURE + MORE)
READINGS = hourly(LOADS, "2023-11-25T00:00Z", temperatures=city(MATURE + MORE, seed=1) / 9)


@pytest.fixture(scope="module")
def mature():
    meter = new_meter(timezone="Europe/Berlin", holidays="DE")
    feed(meter, [replace(each, history=True) for each in READINGS[:MATURE]])
    return meter.settings, meter.parts()


class Store:
    """Stands for a worker: it opens the meter afresh for each reading, into a spare that has held another."""

    def __init__(self, settings, parts):
        self.settings, self.parts, self.needed_next = settings, dict(parts), []
        self.fetched_late = []
        self._spare = Meter("other", settings)
        feed(self._spare, hourly(city(1500, seed=5) * 7, meter="other", temperatures=city(1500) / 5))

    def open(self):
        at_hand = {name: self.parts[name] for name in [*HOURLY_PARTS, *self.needed_next]}
        return Meter.restore("m", self.settings, at_hand, self._spare, self.fetch)

    def fetch(self, names):
        self.fetched_late += names
        return {name: self.parts[name] for name in names}

    def feed(self, reading):
        meter, self.fetched_late = self.open(), []
        messages, (parts, unfetched, self.needed_next) = feed(meter, [reading]), meter.dump()
        self.parts = {name: self.parts[name] for name in unfetched} | {name: bytes(it) for name, it in parts.items()}
        return messages


def test_it_forecasts_and_stores_as_a_whole_one_and_seldom_needs_more(mature):
    whole, store, hours_that_fetched = Meter.restore("m", *mature), Store(*mature), 0
    correction = replace(READINGS[MATURE - 364 * 24 + 200], load=111.0, temperature=1.0)
    for reading in [*READINGS[MATURE : MATURE + 100], correction, *READINGS[MATURE + 100 :]]:
        assert store.feed(reading) == feed(whole, [reading])
        hours_that_fetched += bool(store.fetched_late)
    assert store.parts == whole.parts()
    assert 0 < hours_that_fetched < 0.05 * MORE


def test_so_do_the_stale_forecasts_of_a_silent_meter(mature):
    whole, partial = Meter.restore("m", *mature), Store(*mature).open()
    until = whole.position.closed_until + 30 * 3600
    forecasts = [[each.packed_rows for _, each in stale_forecasts(meter, until)] for meter in (whole, partial)]
    assert len(forecasts[0]) == 30
    assert forecasts[0] == forecasts[1]


def test_a_store_that_fails_stops_the_step_and_is_no_failure_of_a_model(mature):
    store, outage = Store(*mature), ConnectionError("the store is away")

    def fail(names):
        raise outage

    store.fetch = fail
    with pytest.raises(FetchError) as raised:
        store.feed(READINGS[MATURE])
    assert raised.value.__cause__ is outage
