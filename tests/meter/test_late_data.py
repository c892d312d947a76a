"""Any hour within reach takes samples, corrections, flags and weather, in any order. What is not taken is reported."""

import datetime as dt
from itertools import pairwise

import numpy as np
import pytest
from msgspec.structs import replace

from models.timeline import Verdict
from stream_app.messages.outgoing import Alert
from stream_app.messages.readings import Rejection
from stream_app.messages.weather import WeatherHour, WeatherIssue
from stream_app.meter.meter import Meter
from stream_app.meter.samples import Samples
from stream_app.meter.station import Station
from tests.meter.feeding import feed, hourly, kinds, new_meter, only, reopened, sampled, stored_loads
from tests.models.driving import city

HOURS = 120
POWER = np.repeat(city(HOURS), 12) + np.random.default_rng(0).normal(0, 3, 12 * HOURS)
LOADS = POWER.reshape(-1, 12).mean(axis=1)
QUARTERS = POWER.reshape(-1, 3).sum(axis=1) / 12
REGISTER = 9500 + np.cumsum([0, *QUARTERS])
FEEDS = {
    "power": (sampled(POWER, 5), {"interval": "5m"}),
    "energy": (sampled(QUARTERS, 15), {"interval": "15m", "quantity": "energy"}),
    "register": (sampled(REGISTER, 15), {"interval": "15m", "quantity": "register"}),
    "hourly register": (sampled(REGISTER[::4], 60), {"quantity": "register"}),
    "hourly": (sampled(LOADS, 60), {}),
}
ORDERS = {
    "newest first": lambda count: range(count)[::-1],
    "shuffled": lambda count: np.random.default_rng(1).permutation(count),
    "pieces, the latest first": lambda count: np.concatenate(np.array_split(np.arange(count), 7)[::-1]),
    "the buffer after an outage": lambda count: [*range(count // 5), count - 1, *range(count // 5, count - 1)],
    "history after the first sample": lambda count: [count - 1, *range(count - 1)],
}


@pytest.mark.parametrize("profile", ["full", "light"])
@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("kind", FEEDS)
def test_samples_give_the_same_hours_in_any_order(kind, order, profile):
    readings, settings = FEEDS[kind]
    readings = [readings[i] for i in ORDERS[order](len(readings))]
    meter, messages = new_meter(model="naive", profile=profile, **settings), []
    for first in range(0, len(readings), 97):
        messages += feed(meter, readings[first : first + 97])
        meter = reopened(meter)
    np.testing.assert_allclose(stored_loads(meter), LOADS, rtol=1e-6)
    assert not only(Rejection, messages)
    assert "late-readings" not in kinds(messages)


def test_a_buffer_that_comes_in_order_is_learned_as_if_it_had_come_on_time():
    readings, settings = FEEDS["power"]
    late = [*readings[:240], readings[-12], *readings[240:-12], *readings[-11:]]
    assert feed(new_meter(**settings), late) == feed(new_meter(**settings), readings)


@pytest.mark.parametrize("kind", FEEDS)
def test_a_corrected_period_replaces_hours_whose_samples_are_long_gone(kind):
    readings, settings = FEEDS[kind]
    meter = new_meter(model="naive", profile="light", **settings)
    feed(meter, [replace(each, load=2 * each.load) for each in readings])
    assert "late-readings" not in kinds(feed(meter, readings))
    np.testing.assert_allclose(stored_loads(meter), LOADS, rtol=1e-6)


@pytest.mark.parametrize(
    ("settings", "is_sent"),
    [({"interval": "5m"}, lambda i: i % 12 != 7), ({"interval": "5m", "hold": "30m"}, lambda i: i % 5 == 0)],
    ids=["with holes", "reported on change"],
)
def test_so_does_a_correction_of_a_feed_that_never_has_every_sample(settings, is_sent):
    readings = [each for i, each in enumerate(sampled(POWER, 5)) if is_sent(i)]
    orderly, meter = (new_meter(model="naive", profile="light", **settings) for _ in range(2))
    feed(orderly, readings)
    feed(meter, [replace(each, load=2 * each.load) for each in readings[:-24]])
    feed(meter, readings)
    np.testing.assert_allclose(stored_loads(meter)[1:], stored_loads(orderly)[1:], rtol=1e-6)


def test_part_of_an_hour_does_not_replace_the_whole_and_is_reported_as_the_next_hour_closes():
    readings, settings = FEEDS["power"]
    meter = new_meter(model="naive", **settings)
    feed(meter, readings[:-12])
    assert feed(meter, [replace(each, load=500.0) for each in readings[24:32]]) == []
    [alert] = only(Alert, feed(meter, readings[-12:]))
    assert (alert.kind, alert.timestamp) == ("late-readings", readings[24].timestamp)
    np.testing.assert_allclose(stored_loads(meter), LOADS, rtol=1e-6)


def test_a_sample_older_than_the_history_is_rejected():
    meter = new_meter(model="naive", profile="light", interval="5m")
    feed(meter, sampled(POWER[:24], 5, first=20 * 24 * 60))
    [rejection] = feed(meter, sampled([1.0], 5))
    assert "older than the history" in rejection.reason


@pytest.mark.parametrize("kind", ["power", "hourly"])
def test_a_flag_takes_a_past_hour_from_the_models_and_a_good_reading_gives_it_back(kind):
    readings, settings = FEEDS[kind]
    meter, per_hour = new_meter(model="naive", **settings), len(readings) // HOURS
    feed(meter, readings)
    hour = readings[5 * per_hour : 6 * per_hour]
    start = int(hour[0].timestamp.timestamp())
    feed(meter, [replace(each, quality="bad") for each in hour])
    assert meter.history[start].verdict is Verdict.BAD_QUALITY
    feed(meter, hour)
    assert meter.history[start].sound_load == pytest.approx(LOADS[5])


@pytest.mark.parametrize("kind", ["power", "hourly"])
def test_after_a_change_of_scale_the_same_readings_are_corrections(kind):
    readings, settings = FEEDS[kind]
    meter = new_meter(model="naive", **settings)
    feed(meter, readings)
    meter = reopened(meter, scale=0.001)
    feed(meter, readings)
    np.testing.assert_allclose(stored_loads(meter), LOADS / 1000, rtol=1e-6)


@pytest.mark.parametrize("factor", [1, 1.5], ids=["the same", "corrected"])
def test_sending_a_fast_feed_again_averages_each_hour_a_few_times_and_not_once_a_sample(factor, monkeypatch):
    power = 100 + np.random.default_rng(0).normal(0, 1, 3 * 3600)
    meter, averaged, hours = new_meter(model="naive", interval="1s"), [], Samples.hours
    feed(meter, sampled(power, 1 / 60))
    monkeypatch.setattr(Samples, "hours", lambda *arguments: averaged.append(1) or hours(*arguments))
    feed(meter, sampled([*factor * power, 100], 1 / 60))
    np.testing.assert_allclose(stored_loads(meter), factor * power.reshape(3, -1).mean(axis=1), rtol=1e-6)
    assert len(averaged) < 50


def test_one_corrected_sample_of_a_fast_feed_counts_at_once():
    meter, readings = new_meter(model="naive", interval="10s"), sampled(np.full(720, 100.0), 1 / 6)
    feed(meter, [*readings, replace(readings[400], load=460.0)])
    assert stored_loads(meter).tolist() == [100, 101]


def test_a_feed_that_is_always_a_little_late_and_lossy_keeps_a_bounded_number_of_samples():
    readings = sampled(np.repeat(city(600), 12), 5)
    hours = [readings[first : first + 12] for first in range(0, len(readings), 12)]
    meter, kept = new_meter(model="naive", profile="light", interval="5m"), []
    for before, hour in pairwise(hours):
        feed(meter, [*hour[2:], before[1], before[5]])
        kept.append(len(meter.samples.buckets))
    assert max(kept[100:]) < 50


def test_a_change_of_profile_says_how_much_history_it_cuts_off():
    readings, meter = hourly(city(502)), new_meter(model="naive")
    feed(meter, readings[:500])
    [alert] = only(Alert, feed(reopened(reopened(meter, profile="light")), readings[500:]))
    assert alert.kind == "history-shortened"
    assert "140 older hours" in alert.message
    assert kinds(feed(reopened(meter, model="dshw"), readings[500:])) == []


def test_weather_that_a_station_gets_late_reaches_the_history_once_it_is_issued():
    readings, temperatures = hourly(city(400)), (city(400, seed=1) / 9).round(1)
    past = [WeatherHour(each.timestamp, value) for each, value in zip(readings, temperatures.tolist(), strict=True)]
    station = Station.of([WeatherIssue("m", readings[390].timestamp + dt.timedelta(minutes=30), past[:390])])
    meter = new_meter()
    feed(meter, readings[:390], station)
    assert meter.timeline.inputs == {}
    assert "relearned" in kinds(feed(meter, readings[390:391], station))
    np.testing.assert_allclose(meter.timeline.temperatures(391)[:390], temperatures[:390], rtol=1e-6)


def test_phases_that_share_a_name_are_told_once_and_a_correction_is_not():
    settings, readings = {"model": "naive", "interval": "5m"}, sampled(POWER[:144], 5)
    phases = [replace(each, load=share * each.load) for each in readings for share in (0.3, 0.33, 0.37)]
    assert kinds(feed(new_meter(**settings), phases)).count("conflicting-readings") == 1
    corrected = [*readings, *(replace(each, load=1.1 * each.load) for each in readings)]
    assert kinds(feed(new_meter(**settings), corrected)) == []


def test_a_meter_stored_with_samples_waiting_goes_on_the_same():
    readings, settings = FEEDS["energy"]
    readings = [readings[i] for i in ORDERS["shuffled"](len(readings) - 8)] + readings[-8:]
    whole, meter, messages = new_meter(**settings), new_meter(**settings), []
    for first in range(0, len(readings), 7):
        messages += feed(meter, readings[first : first + 7])
        meter = Meter.restore("m", meter.settings, meter.parts())
    assert messages == feed(whole, readings)
