import datetime as dt
import math
from collections import defaultdict
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from msgspec.structs import replace

from stream_app.messages.outgoing import Alert, NextDay, NextHour, NextInterval
from stream_app.messages.readings import Reading
from stream_app.meter import commands
from stream_app.meter.explanation import what_if
from stream_app.meter.forecast import messages_of
from stream_app.meter.products import PARTS, IntervalForecast, messages, read_product
from stream_app.meter.rolling import products_for
from stream_app.meter.silence import due_at, publish_stale
from stream_app.meter.step import step, take_open_hour
from stream_app.meter.weather import NO_WEATHER
from tests.meter.feeding import START, feed, hourly, kinds, new_meter, only, reopened, sampled

QUARTERS = {"resolution": "15m", "interval": "15m", "profile": "light"}
MINUTE = dt.timedelta(minutes=1)


def loads(days, minutes=15):
    hours = np.arange(days * 24 * 60 // minutes) * minutes / 60
    return 100 + 30 * np.sin(2 * np.pi * hours / 24) + np.random.default_rng(1).normal(0, 0.5, len(hours))


READINGS = sampled(loads(20), 15)
# 10:30 on the 17th day.
NOW = 16 * 96 + 42
NOW_AT = READINGS[NOW].timestamp


@pytest.fixture(scope="module")
def learned():
    meter = new_meter(**QUARTERS)
    feed(meter, READINGS[:NOW])
    return meter


@pytest.fixture
def meter(learned):
    return learned.copy()


def issues(found, since=NOW_AT):
    return [((each.issued_at - since) // MINUTE, each.status) for each in only(NextInterval, found)]


def as_hours(readings, parts=4):
    hours = [readings[first : first + parts] for first in range(0, len(readings), parts)]
    return [
        Reading("m", own[0].timestamp, np.mean(values).item(), hourly=True, intervals=values)
        for own in hours
        if (values := [each.load for each in own])
    ]


def assert_intervals_make_up_the_hours(day, minutes):
    stamps = [row.timestamp for row in day.intervals]
    assert stamps[0] == day.issued_at
    assert set(np.diff(stamps)) == {minutes * MINUTE}
    assert stamps[-1] + minutes * MINUTE == day.hours[-1].timestamp + 60 * MINUTE
    by_hour = defaultdict(list)
    for row in day.intervals:
        by_hour[max(hour.timestamp for hour in day.hours if hour.timestamp <= row.timestamp)].append(row)
    for hour in day.hours:
        for name in ("forecast", "mean"):
            mean = np.mean([getattr(row, name) for row in by_hour[hour.timestamp]])
            assert mean == pytest.approx(getattr(hour, name), rel=2e-5)


def test_each_interval_issues_the_next_four_hours(meter):
    found = feed(meter, READINGS[NOW : NOW + 96])
    assert issues(found) == [(minutes, "ok") for minutes in range(15, 24 * 60 + 1, 15)]
    first = only(NextInterval, found)[0]
    assert (first.id, first.resolution) == ("m/next-interval/2024-01-17T10:45:00Z", "15m")
    assert [row.timestamp for row in first.intervals] == [each.timestamp for each in READINGS[NOW + 1 : NOW + 17]]
    forecasts = [each.intervals[0].forecast for each in only(NextInterval, found)]
    # Holding the last load would be 1.3 off.
    assert np.abs(forecasts - loads(20)[NOW + 1 : NOW + 97]).mean() < 0.8


def test_the_hourly_products_are_the_same_with_a_resolution_as_without():
    readings = [each for n, each in enumerate(READINGS[:600]) if n % 23 and not 200 < n < 230]
    plain, fine = (feed(new_meter(**QUARTERS | {"resolution": each}), readings) for each in ("1h", "15m"))
    assert only(NextHour, fine) == only(NextHour, plain)
    assert [day.hours for day in only(NextDay, fine)] == [day.hours for day in only(NextDay, plain)]
    assert not only(NextInterval, plain)


@pytest.mark.parametrize(
    ("zone", "first_day", "minutes", "lengths"),
    [
        ("Europe/Berlin", "2024-03-28", 15, {23, 24}),
        ("America/New_York", "2024-10-31", 30, {24, 25}),
        ("Asia/Kathmandu", "2024-01-01", 30, {24}),
        ("Australia/Adelaide", "2024-04-04", 5, {24, 25}),
        ("Pacific/Chatham", "2024-09-26", 15, {23, 24}),
    ],
)
def test_any_clock_has_every_interval_once(zone, first_day, minutes, lengths):
    first = dt.datetime.fromisoformat(first_day).replace(tzinfo=ZoneInfo(zone)).astimezone(dt.UTC)
    readings = [
        replace(each, timestamp=each.timestamp + (first - START)) for each in sampled(loads(4, minutes), minutes)
    ]
    meter = new_meter(timezone=zone, resolution=f"{minutes}m", interval=f"{minutes}m", profile="light")
    found = []
    for reading in readings:
        found += feed(meter, [reading])
        meter = reopened(meter)
    assert [at for at, _ in issues(found, first)] == list(range(60, 4 * 24 * 60 + 1, minutes))
    assert "stale" not in {each.status for each in only(NextInterval, found)}
    for day in only(NextDay, found)[::5]:
        assert_intervals_make_up_the_hours(day, minutes)
    dates = [[row.timestamp.astimezone(ZoneInfo(zone)).date() for row in day.intervals] for day in only(NextDay, found)]
    assert {own.count(own[-1]) * minutes / 60 for own in dates} == lengths
    assert found == feed(
        new_meter(timezone=zone, resolution=f"{minutes}m", interval=f"{minutes}m", profile="light"), readings
    )


@pytest.mark.parametrize("first", ["2024-04-05T13:00Z", "2024-10-04T13:30Z"])
def test_an_hour_of_ninety_minutes_has_six_quarters(first):
    shift = dt.datetime.fromisoformat(first) - START
    readings = [replace(each, timestamp=each.timestamp + shift) for each in READINGS[:130]]
    found = feed(new_meter(timezone="Australia/Lord_Howe", **QUARTERS), readings)
    for day in only(NextDay, found):
        assert_intervals_make_up_the_hours(day, 15)
    assert only(NextInterval, found)[-1].issued_at == readings[-1].timestamp + 15 * MINUTE


@pytest.mark.parametrize(
    ("settings", "readings"),
    [
        ({"interval": "5m"}, sampled(loads(3).repeat(3), 5)),
        ({"quantity": "energy", "scale": 2.0}, sampled(loads(3) / 8, 15)),
        ({"stamps": "end"}, sampled(loads(3), 15, first=15)),
        ({"quantity": "register"}, sampled(np.cumsum([1000, *loads(3) / 4]), 15)),
        ({"interval": None}, as_hours(READINGS[:288])),
        ({"interval": None}, as_hours(sampled(loads(3).repeat(3), 5), 12)),
    ],
)
def test_every_kind_of_reading_gives_the_same_intervals(settings, readings):
    expected, found = feed(new_meter(**QUARTERS), READINGS[:288]), feed(new_meter(**QUARTERS | settings), readings)
    assert issues(found) == issues(expected)
    values = [[each.intervals[0].forecast for each in only(NextInterval, run)] for run in (found, expected)]
    np.testing.assert_allclose(*values, rtol=1e-3)


def test_history_teaches_as_much_as_live_readings_and_publishes_nothing(learned):
    meter = new_meter(**QUARTERS)
    assert feed(meter, [replace(each, history=True) for each in READINGS[:NOW]]) == []
    assert feed(meter, READINGS[NOW : NOW + 4]) == feed(learned.copy(), READINGS[NOW : NOW + 4])


def test_an_hour_under_way_is_forecast_from_its_last_interval():
    whole, live = new_meter(**QUARTERS), new_meter(**QUARTERS)
    feed(whole, as_hours(READINGS[:96]))
    list(take_open_hour(whole, int(READINGS[96].timestamp.timestamp()), [each.load for each in READINGS[96:98]]))
    (last,) = messages("m", products_for(whole, 2e9)[1])
    assert last == only(NextInterval, feed(live, READINGS[:98]))[-1]


def test_a_missing_sample_makes_one_forecast_stale(meter):
    # The second is the last of its hour, which then waits out its grace.
    readings = [each for n, each in enumerate(READINGS[NOW : NOW + 9]) if n not in (2, 5)]
    assert issues(feed(meter, readings)) == [(15 * n, "stale" if n in (3, 6) else "ok") for n in range(1, 10)]


def test_the_first_sample_after_a_gap_is_forecast_from_the_right_hour(meter):
    back = NOW + 2 + 4 * 60
    (found,) = only(NextInterval, feed(meter, [READINGS[back]]))[-1:]
    assert found.issued_at == READINGS[back + 1].timestamp
    np.testing.assert_allclose([row.forecast for row in found.intervals], loads(20)[back + 1 : back + 17], atol=4)


@pytest.mark.parametrize("fault", [{"load": 9e6}, {"load": -9999.0}, {"load": 500.0, "quality": "bad"}])
def test_a_faulty_sample_does_not_reach_the_forecast(meter, fault):
    found = feed(meter, [replace(READINGS[NOW], **fault), *READINGS[NOW + 1 : NOW + 9]])
    forecasts = [each.intervals[0].forecast for each in only(NextInterval, found)]
    np.testing.assert_allclose(forecasts, loads(20)[NOW + 1 : NOW + 10], atol=4)
    assert issues(found)[0] == (15, "stale")


def test_a_late_sample_counts_in_the_next_forecast(meter):
    other, higher = meter.copy(), [replace(each, load=each.load + 3) for each in READINGS[NOW + 2 : NOW + 5]]
    before = [*READINGS[NOW : NOW + 2], higher[1]]
    with_late, without = feed(meter, [*before, higher[0], higher[2]]), feed(other, [*before, higher[2]])
    assert issues(with_late) == issues(without)
    assert only(NextInterval, with_late)[-1] != only(NextInterval, without)[-1]


def test_a_silent_meter_has_a_stale_forecast_for_each_interval(meter):
    at_once, found = meter.copy(), []
    assert due_at(meter) == (NOW_AT + 20 * MINUTE).timestamp()
    while (due := due_at(meter)) <= (end := (NOW_AT + 8 * 60 * MINUTE).timestamp() + 300):
        found += publish_stale(meter, due, NO_WEATHER)
        meter = reopened(meter)
    assert issues(found) == [(minutes, "stale") for minutes in range(15, 8 * 60 + 1, 15)]
    assert kinds(found) == ["silent-meter"]
    assert found == list(publish_stale(at_once, end, NO_WEATHER))
    last = only(NextInterval, found)[-1]
    of_day = only(NextDay, found)[-1].intervals[2:18]
    assert [row.p95 for row in last.intervals] == pytest.approx([row.p95 for row in of_day], rel=1e-5)
    assert messages("m", read_product("next-interval", meter.parts()[PARTS["next-interval"]])) == [last]


def test_having_been_waited_for_changes_nothing_once_the_samples_come(meter):
    waited = meter.copy()
    stale = only(NextInterval, publish_stale(waited, (NOW_AT + 200 * MINUTE).timestamp(), NO_WEATHER))
    assert feed(waited, READINGS[NOW : NOW + 8]) == feed(meter, READINGS[NOW : NOW + 8])
    assert messages("m", read_product("next-interval", waited.parts()[PARTS["next-interval"]])) == stale[-1:]


@pytest.mark.parametrize("delay", [20, 36 * 60])
def test_a_meter_with_a_delay_is_forecast_by_the_clock(learned, delay):
    meter, found = reopened(learned, delay=f"{delay}m"), []
    for reading in READINGS[NOW : NOW + 12]:
        now = (reading.timestamp + (15 + delay - 1) * MINUTE).timestamp()
        own = [*step(meter, [(reading, now)]), *publish_stale(meter, now, NO_WEATHER)]
        # It is for the interval that is under way, once that is past its grace.
        assert all(0 <= now - 300 - each.issued_at.timestamp() < 900 for each in only(NextInterval, own))
        found += own
    assert [status for _, status in issues(found)] == ["ok"] * 12
    later = publish_stale(meter, now + 3600, NO_WEATHER)
    assert [status for _, status in issues(later)][-1] == "stale"


def test_a_meter_that_is_read_too_seldom_is_told_so_and_keeps_its_hours():
    meter = new_meter(resolution="15m", profile="light")
    found = feed(meter, hourly(loads(2, 60)))
    (alert,) = only(Alert, found)
    assert (alert.kind, "resolution of 15m" in alert.message) == ("too-slow", True)
    assert only(NextDay, found) == only(NextDay, feed(new_meter(profile="light"), hourly(loads(2, 60))))
    assert not only(NextInterval, found)
    assert len(only(NextInterval, feed(reopened(meter, interval="15m"), READINGS[192:196]))) == 4


@pytest.mark.parametrize("readings", [as_hours(READINGS[:96:2], 2), READINGS[:96:2]])
def test_half_hours_are_too_slow_for_quarters(readings):
    found = feed(new_meter(**QUARTERS), readings)
    assert kinds(found) == ["too-slow"]
    assert not only(NextInterval, found[-10:])


def test_turning_it_on_and_off_loses_nothing():
    plain = new_meter(**QUARTERS | {"resolution": "1h"})
    feed(plain, READINGS[:NOW])
    meter, found = plain.copy(), []
    for n, resolution in enumerate(["15m", "30m", "1h"]):
        meter = reopened(meter, resolution=resolution)
        found += (own := feed(meter, READINGS[NOW + 8 * n :][:8]))
        assert {each.resolution for each in only(NextInterval, own)} == {resolution} - {"1h"}
    assert only(NextHour, found) == only(NextHour, feed(plain, READINGS[NOW : NOW + 24]))
    assert {each.status for each in only(NextInterval, found)} == {"ok"}
    assert meter.parts() == plain.parts()


def test_a_what_if_moves_the_intervals_with_their_hours():
    temperatures = 5 + 5 * np.sin(np.arange(len(READINGS)) / 150)
    readings = [
        replace(r, load=r.load - 2 * t, temperature=t) for r, t in zip(READINGS, temperatures.tolist(), strict=True)
    ]
    meter = new_meter(**QUARTERS)
    feed(meter, readings)
    _, day = messages_of("m", what_if(meter, meter.latest, NO_WEATHER, -5.0))
    assert not math.isclose(day.tomorrow.energy, messages_of("m", meter.latest)[1].tomorrow.energy)
    assert_intervals_make_up_the_hours(day, 15)


def test_relearning_in_mid_hour_issues_the_present_interval_again(meter):
    again = [each for output in commands.relearn(meter) for each in output if isinstance(each, IntervalForecast)]
    assert [each.issued_at for each in again] == [NOW_AT.timestamp()]
