"""From samples at any rate to hours."""

import datetime as dt

import numpy as np
import pytest

from stream_app.messages.outgoing import NextHour
from stream_app.messages.readings import Reading, Rejection
from stream_app.meter.clock import clock_of
from stream_app.meter.hourly import Sampling, hourly_loads
from stream_app.meter.meter import Meter
from stream_app.meter.step import step
from tests.meter.feeding import START, feed, hourly, kinds, new_meter, only, sampled
from tests.models.driving import city

# Twelve hours of power, five minutes apart.
POWER = city(144) + np.random.default_rng(0).normal(0, 5, 144)
HOURS = POWER.reshape(-1, 12).mean(axis=1)
QUARTERS = POWER.reshape(-1, 3).sum(axis=1) / 12
REGISTER = 9500 + np.cumsum([0, *QUARTERS])


def run(readings, **settings):
    """The loads in the meter's history, and the messages. The state is stored and reopened after each reading."""
    meter, messages = new_meter(model="naive", **settings), []
    for reading in readings:
        messages += feed(meter, [reading])
        meter = Meter.restore("m", meter.settings, meter.parts())
    return meter.timeline.loads(10_000), messages


@pytest.mark.parametrize("profile", ["full", "light"])
@pytest.mark.parametrize(
    ("readings", "settings"),
    [
        (sampled(POWER, 5), {"interval": "5m"}),
        (sampled(POWER, 5, first=5), {"interval": "5m", "stamps": "end"}),
        (sampled(POWER * 1000, 5, first=0.03), {"interval": "5m", "scale": 0.001}),
        (sampled(QUARTERS, 15), {"interval": "15m", "quantity": "energy"}),
        (sampled(HOURS, 60, first=60), {"quantity": "energy", "stamps": "end"}),
        (sampled(HOURS, 60, first=-0.2), {}),
        (sampled(REGISTER, 15), {"interval": "15m", "quantity": "register"}),
        (sampled(REGISTER % 10_000, 15), {"interval": "15m", "quantity": "register"}),
        (sampled(REGISTER[::4] % 5000, 60), {"quantity": "register", "rollover": 5000}),
    ],
)
def test_every_kind_of_feed_gives_the_same_hours_each_as_soon_as_it_is_complete(readings, settings, profile):
    loads, messages = run(readings, profile=profile, **settings)
    np.testing.assert_allclose(loads, HOURS, rtol=1e-6)
    assert [m.issued_at for m in only(NextHour, messages)] == [START + dt.timedelta(hours=h + 1) for h in range(12)]
    assert kinds(messages) == []


@pytest.mark.parametrize(
    ("register", "expected"),
    [
        ([381, 389, 397, 0, 413, 421], [8, 8, 8, 8, 8]),
        ([381, 389, 397, 0, 0, 421, 429], [8, 8, 8, 8, 8, 8]),
        ([381, 389, 397, 55_000, 413, 421], [8, 8, 8, 8, 8]),
        ([381, 389, 397, 7, 15, 23], [8, 8, 7, 8, 8]),
        ([381, 389, 397, 0, 8, 16], [8, 8, np.nan, 8, 8]),
        ([381, 389, 397, 200, 208, 216], [8, 8, np.nan, 8, 8]),
        ([65_520, 65_528, 0, 8, 16], [8, 8, 8, 8]),
        ([381, 389, 397, 392, 386, 390], [8, 8, -5, -6, 4]),
    ],
)
def test_a_register_is_followed_through_zeros_glitches_resets_and_running_backwards(register, expected):
    np.testing.assert_allclose(run(sampled(register, 60), quantity="register")[0], expected)
    begins, values = START.timestamp() + 3600.0 * np.arange(len(register)), np.array(register, float)
    at_once = hourly_loads(begins, values, values * np.nan, Sampling("register", hold=10_800), clock_of("UTC"))
    np.testing.assert_allclose(at_once.load[: len(expected)], expected)


def test_a_feed_that_reports_on_change_holds_its_value_up_to_the_limit():
    readings = [*sampled([10, 40], 45), *sampled([20], 0, first=210), *sampled([5], 0, first=600)]
    loads, messages = run(readings, interval="1m", hold="3h")
    np.testing.assert_allclose(loads, [17.5, 40, 40, 30, 20, 20, 20])
    assert len(only(NextHour, messages)) == 7


def test_hours_follow_a_clock_that_is_half_an_hour_off():
    loads, _ = run(sampled(POWER, 5, first=30), interval="5m", timezone="Asia/Kolkata")
    np.testing.assert_allclose(loads, HOURS, rtol=1e-6)


def test_an_hour_with_too_little_coverage_is_missing_and_told_once():
    readings = sampled(POWER, 5)
    loads, messages = run(readings[:26] + readings[46:61] + readings[65:], interval="5m")
    assert np.isnan(loads[2:4]).all()
    assert loads[5] == pytest.approx(np.mean([POWER[60], *POWER[65:72]]))
    assert kinds(messages) == ["incomplete"]


@pytest.mark.parametrize("profile", ["full", "light"])
def test_shuffled_and_repeated_samples_land_in_their_hours(profile):
    rng, readings = np.random.default_rng(1), sampled(POWER, 5)
    jumbled = [readings[i] for i in np.argsort(np.arange(144) + rng.uniform(0, 4, 144))]
    again = [readings[i] for i in rng.integers(0, 144, 60)]
    loads, messages = run(jumbled + again, interval="5m", profile=profile)
    np.testing.assert_allclose(loads, HOURS, rtol=1e-6)
    assert len(only(NextHour, messages)) == 12


def test_an_outage_that_is_filled_in_later_and_a_correction_change_the_history():
    readings = sampled(POWER, 5)
    correction = Reading("m", readings[130].timestamp, readings[130].load + 12)
    loads, _ = run([*readings[:12], *readings[48:], *readings[12:48], correction], interval="5m")
    np.testing.assert_allclose(loads, HOURS + (np.arange(12) == 10), rtol=1e-6)


def test_a_lone_correction_to_an_hour_whose_samples_are_gone_is_reported():
    readings = sampled(POWER, 5)
    loads, messages = run(
        [*readings[:72], *sampled([500], 0, first=20), *readings[72:]], interval="5m", profile="light"
    )
    np.testing.assert_allclose(loads, HOURS, rtol=1e-6)
    assert kinds(messages) == ["late-readings"]


def test_samples_faster_than_the_interval_are_told_once_and_still_averaged():
    loads, messages = run(sampled(POWER, 5))
    np.testing.assert_allclose(loads[:12], HOURS, rtol=1e-6)
    assert kinds(messages) == ["interval-mismatch"]


@pytest.mark.parametrize("minutes", [15, 60])
def test_local_stamps_pass_twice_through_the_repeated_hour(minutes):
    zone, first = clock_of("Europe/Berlin").zone, (dt.datetime(2024, 10, 26, 20, tzinfo=dt.UTC) - START).total_seconds()
    aware = sampled(POWER[:40], minutes, first / 60)
    local = [Reading("m", r.timestamp.astimezone(zone).replace(tzinfo=None, fold=0), r.load) for r in aware]
    settings = {"timezone": "Europe/Berlin", "interval": f"{minutes}m", "model": "naive"}
    assert list(step(new_meter(**settings), [(r, 2e9) for r in local])) == feed(new_meter(**settings), aware)


def test_a_local_stamp_that_spring_skips_is_refused():
    reading = Reading("m", dt.datetime.fromisoformat("2024-03-31T02:30"), 1.0)
    (rejection,) = step(new_meter(timezone="Europe/Berlin"), [(reading, 2e9)])
    assert "does not exist in Europe/Berlin" in rejection.reason


def test_a_stamp_in_the_future_is_refused_and_does_not_block_the_meter():
    readings, meter = hourly([1, 2]), new_meter(model="naive")
    arrivals = [readings[0], *hourly([9], "2024-01-02T00:00Z"), readings[1]]
    messages = list(step(meter, [(reading, START.timestamp() + 7200) for reading in arrivals]))
    assert ["future" in rejection.reason for rejection in only(Rejection, messages)] == [True]
    assert [message.forecast for message in only(NextHour, messages)] == [1, 2]


def test_an_hourly_reading_is_taken_as_it_is_whatever_the_settings():
    readings = [Reading("m", r.timestamp, r.load, hourly=True) for r in hourly(HOURS)]
    np.testing.assert_allclose(run(readings, quantity="register", interval="5m", scale=7)[0], HOURS, rtol=1e-6)
