"""The history holds every hour as it was read, with a verdict."""

import csv
import datetime as dt
import io

import numpy as np
import pytest
from msgspec.structs import replace

from models.timeline import Verdict
from stream_app.config.meter import MeterSettings
from stream_app.messages.weather import WeatherHour, WeatherIssue
from stream_app.meter.inspection import recent_hours
from stream_app.meter.meter import Meter
from stream_app.meter.station import Station
from stream_app.meter.storage.arrays import Shapes
from stream_app.web.download import csv_download
from tests.meter.feeding import feed, hourly, new_meter, reopened
from tests.models.driving import city


def recorded(meter, reading):
    hour = meter.history[int(reading.timestamp.timestamp())]
    return pytest.approx(hour.load), hour.verdict


def test_faulty_hours_keep_their_loads_and_verdicts_for_as_long_as_the_history():
    readings = hourly(city(2500))
    faults = {
        400: (Verdict.SPIKE, {"load": 900.0}),
        500: (Verdict.DROPOUT, {"load": 0.0}),
        600: (Verdict.BAD_QUALITY, {"quality": "bad"}),
        700: (Verdict.SENTINEL, {"load": -9999.0}),
        **{hour: (Verdict.FLATLINE, {"load": readings[800].load}) for hour in range(801, 806)},
    }
    for hour, (_, fields) in faults.items():
        readings[hour] = replace(readings[hour], **fields)
    meter = new_meter(model="naive", sentinels=(-9999.0,))
    feed(meter, readings)
    meter = reopened(meter)
    expected = [(each.load, faults.get(hour, [Verdict.SOUND])[0]) for hour, each in enumerate(readings)]
    assert [recorded(meter, each) for each in readings] == expected
    assert np.flatnonzero(np.isnan(meter.timeline.loads(2500))).tolist() == list(faults)


def test_the_last_word_on_an_hour_stands_but_a_sentinel_takes_no_load_away():
    readings, meter = hourly(city(300)), new_meter(model="naive")
    feed(meter, readings[:200] + readings[202:])
    feed(meter, [replace(readings[197], load=-9999.0)])
    feed(meter, [replace(readings[hour], load=5000.0) for hour in (199, 200)])
    feed(meter, [replace(readings[hour], quality="bad") for hour in (198, 201)])
    assert [recorded(meter, each) for each in readings[197:202]] == [
        (readings[197].load, Verdict.SOUND),
        (readings[198].load, Verdict.BAD_QUALITY),
        (5000, Verdict.SPIKE),
        (5000, Verdict.SPIKE),
        (readings[201].load, Verdict.BAD_QUALITY),
    ]
    feed(meter, readings[198:202])
    np.testing.assert_allclose(meter.timeline.loads(300), city(300), rtol=1e-6)


AUTUMNS = [
    ("America/New_York", "2026-11-01", 25),
    ("Europe/Berlin", "2026-10-25", 25),
    ("America/Havana", "2026-11-01", 25),
    ("Antarctica/Troll", "2026-10-25", 26),
]


def around(day):
    first = dt.datetime.fromisoformat(day) - dt.timedelta(days=1)
    return hourly(100 + np.arange(60.0), f"{first:%Y-%m-%d}T00:00Z", temperatures=np.arange(60.0) / 2)


@pytest.mark.parametrize(("zone", "day", "hours"), AUTUMNS)
@pytest.mark.parametrize("profile", ["light", "full"])
def test_both_of_autumns_repeated_hours_are_shown_from_the_moment_they_close(zone, day, hours, profile):
    readings, meter = around(day), new_meter(timezone=zone, profile=profile)
    for count, reading in enumerate(readings, 1):
        feed(meter, [reading])
        meter = reopened(meter)
        shown = [(each.timestamp, each.load, each.temperature) for each in recent_hours(meter)]
        read = [(each.timestamp, each.load, each.temperature) for each in readings[:count]]
        assert shown[-48:] == read[-48:]
    rows = list(csv.DictReader(io.StringIO(csv_download(meter.id, meter.settings, recent_hours(meter), []).text)))
    assert sum(row["local_time"].startswith(day) for row in rows) == hours


def test_each_of_the_repeated_hours_is_corrected_by_itself():
    readings, meter = around("2026-10-25"), new_meter(timezone="Europe/Berlin", model="naive")
    feed(meter, readings)
    first, second = readings[24:26]
    feed(meter, [replace(first, load=90.0)])
    assert [recorded(reopened(meter), each)[0] for each in (first, second)] == [90, second.load]
    feed(meter, [replace(second, load=80.0)])
    assert [recorded(reopened(meter), each)[0] for each in (first, second)] == [90, 80]


def test_no_hour_is_lost_on_the_way_through_other_time_zones():
    readings, meter = hourly(city(400), "2026-10-20T00:00Z"), new_meter(timezone="Europe/Berlin", model="naive")
    feed(meter, readings)
    for zone in ("UTC", "America/New_York", "Europe/Berlin"):
        meter = reopened(meter, timezone=zone)
        assert [recorded(meter, each)[0] for each in readings] == [each.load for each in readings]


def test_late_temperatures_for_a_meter_that_had_none_survive_a_save():
    meter, warm = new_meter(profile="light"), hourly(city(100), temperatures=np.full(100, 21.5))
    feed(meter, hourly(city(100)) + warm[60:80])
    np.testing.assert_array_equal(reopened(meter).timeline.temperatures(40), [21.5] * 20 + [np.nan] * 20)


@pytest.mark.parametrize("profile", ["full", "light"])
def test_a_meter_keeps_the_inputs_that_it_receives_and_pays_for_no_others(profile):
    readings, settings = hourly(city(50)), MeterSettings(profile=profile)
    hours = [WeatherHour(each.timestamp, 5.0, wind=hour / 2) for hour, each in enumerate(readings)]
    windy, bare = Meter("m", settings), Meter("m", settings)
    feed(windy, readings, Station.of([WeatherIssue("m", readings[0].timestamp, hours)]))
    feed(bare, readings)
    at_hour_7 = reopened(windy).history[int(readings[7].timestamp.timestamp())]
    assert at_hour_7.inputs == {"temperature": 5, "wind": 3.5}
    assert reopened(bare).timeline.inputs == {}
    stored = [{each.name.split(".")[0] for each in Shapes.decode(m.parts()["shapes"]).arrays} for m in (windy, bare)]
    assert stored[0] - stored[1] == {"temperature", "wind", "effect", "effects", "weather-risk"}
