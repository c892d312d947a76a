import json
import random

import numpy as np
import pytest

from stream_app.messages.weather import WeatherHour, WeatherIssue, decode_weather
from stream_app.meter.clock import SECONDS_PER_HOUR, instant
from stream_app.meter.station import Memo, Station
from stream_app.meter.weather import WEATHER_HOURS

ORIGIN = 1_704_067_200
NAN = np.nan


def at(hour):
    return ORIGIN + int(hour * SECONDS_PER_HOUR)


def issue(issued, values, **extras):
    hours = [WeatherHour(instant(at(hour)), value, **extras) for hour, value in values.items()]
    return WeatherIssue("s", instant(at(issued)), hours)


def test_each_hour_takes_the_latest_issue_by_the_issue_time_whatever_the_order_and_duplicates():
    source = random.Random(0)
    told = {n: {hour: source.random() for hour in range(n - 2, n + source.randrange(1, 60))} for n in range(0, 99, 7)}
    issues = [issue(*each) for each in told.items()] * 2
    source.shuffle(issues)
    station = Station.of(issues)
    for now in range(100):
        known = {hour: value for n, values in told.items() if n <= now for hour, value in values.items()}
        expected = [known.get(now - 1 + k, NAN) for k in range(WEATHER_HOURS)]
        got = station.values("temperature", at(now - 1), at(now))
        np.testing.assert_array_equal(np.full(WEATHER_HOURS, NAN) if got is None else got, expected)
    assert station.values("temperature", at(0), at(0) - 1) is None


def test_the_same_issue_time_corrects_only_what_it_names():
    station = Station.of([issue(0, {0: 1, 1: 2}, wind=4), issue(0, {1: 9}, humidity=50)])
    np.testing.assert_array_equal(station.values("temperature", at(0), at(0))[:3], [1, 9, NAN])
    np.testing.assert_array_equal(station.values("wind", at(0), at(0))[:3], [4, 4, NAN])
    np.testing.assert_array_equal(station.values("humidity", at(0), at(0))[:3], [NAN, 50, NAN])


def test_short_holes_are_bridged_also_over_midnight_and_long_ones_are_not():
    station = Station.of([issue(0, {22: 0, 25: 6, 29: 1})])
    np.testing.assert_allclose(station.values("temperature", at(24), at(25))[:7], [4, 6, NAN, NAN, NAN, 1, NAN])
    np.testing.assert_allclose(station.values("temperature", at(21.5), at(25))[:5], [NAN, 1, 3, 5, NAN])


def test_meters_share_what_was_read_until_the_memo_is_full():
    reads, memo = [], Memo(20 * Memo.OVERHEAD_BYTES)

    def ask(hour):
        before = len(reads)
        station = Station(lambda day: reads.append(day) or [], memo, "edition", {"temperature": 0})
        station.values("temperature", at(hour), at(hour))
        return len(reads) - before

    assert (ask(12), ask(12), ask(13)) == (3, 0, 0)
    for day in range(5, 30):
        ask(24 * day)
    assert ask(12) == 3


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"temperature": 280}, "<= 140"),
        ({"humidity": -1}, "humidity"),
        ({"timestamp": "2024-01-01T00:00:00"}, "timezone"),
        ({"timestamp": "0001-01-01T00:00:00+09:00"}, "between 1970 and 2100"),
    ],
)
def test_a_bad_issue_is_refused_alone(change, reason):
    hour = {"timestamp": "2024-01-01T00:00:00Z", "temperature": 1}
    good = {"station": "s", "issued_at": hour["timestamp"], "hours": [hour]}
    bad = good | {"hours": [hour, hour | change]}
    issues, [rejection] = decode_weather(json.dumps([bad, good]).encode())
    assert issues == [issue(0, {0: 1})]
    assert reason in rejection.reason
    assert json.loads(rejection.payload) == bad
