"""Irradiance, wind, humidity and a user's own inputs reach a meter's history as soundly as the temperature does."""

import csv
import datetime as dt
import io
import itertools

import numpy as np
import pytest
from msgspec.structs import replace

from stream_app.messages.inputs import UNREADABLE
from stream_app.messages.outgoing import Alert, NextDay
from stream_app.messages.weather import WeatherHour, WeatherIssue
from stream_app.meter import commands
from stream_app.meter.inspection import recent_hours
from stream_app.meter.station import Station
from stream_app.web.download import csv_download
from tests.meter.feeding import feed, hourly, kinds, new_meter, only, reopened, sampled, stored_loads
from tests.models.driving import city

HOURS, HOUR = 900, dt.timedelta(hours=1)
WEATHER = ("temperature", "irradiance", "wind", "humidity")
# The clock is set back in the 626th hour.
READINGS = hourly(city(HOURS), "2024-09-30T23:00Z")
# In quarters, which the history's single precision holds exactly.
WAVE = (4 * np.sin(np.arange(HOURS) / 7)).round() / 4
VALUES = {
    "temperature": 9 + 5 * WAVE,
    "irradiance": 300 + 300 * WAVE,
    "wind": 6 - 4 * WAVE,
    "humidity": 60 + 20 * WAVE,
    "price": 40 * WAVE,
}


def quick_meter(**settings):
    return new_meter(**{"model": "naive", "timezone": "Europe/Berlin", "inputs": "price"} | settings)


def carrying(names, hours, values=VALUES):
    """Readings with these inputs on them."""
    others = [name for name in names if name != "temperature"]
    return [
        replace(
            READINGS[n],
            temperature=values["temperature"].item(n) if "temperature" in names else None,
            inputs={name: values[name].item(n) for name in others} or None,
        )
        for n in hours
    ]


def issue(issued, names, hours, values=VALUES):
    rows = [WeatherHour.of(READINGS[n].timestamp, {name: values[name].item(n) for name in names}) for n in hours]
    return WeatherIssue("m", READINGS[0].timestamp + issued * HOUR, rows)


def kept(meter, name):
    return [hour.inputs.get(name) for _, hour in reopened(meter).history.hours(meter.position.closed_until)]


def warnings_of(messages):
    return [warnings for warnings, _ in itertools.groupby(day.warnings for day in only(NextDay, messages))]


# On time


def test_inputs_on_readings_are_kept_for_every_hour_and_through_relearning():
    meter = quick_meter()
    feed(meter, carrying(VALUES, range(700)))
    expected = {name: values[:700].tolist() for name, values in VALUES.items()}
    assert {name: kept(meter, name) for name in VALUES} == expected
    list(commands.relearn(meter))
    assert {name: kept(meter, name) for name in VALUES} == expected


def test_a_readings_own_value_goes_before_the_stations_whose_forecast_still_counts():
    meter, station = quick_meter(), Station.of([issue(0, ["irradiance", "price"], range(700))])
    own = {"irradiance": VALUES["irradiance"] + 1}
    feed(meter, [*READINGS[:600], *carrying(["irradiance"], range(600, 640), own)], station)
    assert kept(meter, "irradiance") == [*VALUES["irradiance"][:600], *own["irradiance"][600:640]]
    assert kept(meter, "price") == VALUES["price"][:640].tolist()
    # It is being fitted to the meter's own sensor.
    assert meter.timeline.input("irradiance").expected[:48] == pytest.approx(VALUES["irradiance"][640:688], abs=1.5)
    assert "temperature" not in meter.timeline.inputs


def test_another_meters_input_is_not_kept():
    meter = quick_meter(inputs=None)
    feed(meter, carrying(["price"], range(5)), Station.of([issue(0, ["price"], range(5))]))
    assert meter.timeline.inputs == {}


def test_samples_are_averaged_over_the_time_that_they_cover_also_across_a_restart():
    # 100 stands for 30 minutes, 400 for 15, and the last sample has none.
    first, _, third, fourth = sampled([10, 20, 30, 40], 15)
    meter = new_meter(model="naive", interval="15m", hold="30m")
    feed(meter, [replace(first, inputs={"irradiance": 100, "wind": 2}), replace(third, inputs={"irradiance": 400})])
    feed(meter := reopened(meter), [fourth])
    assert (kept(meter, "irradiance"), kept(meter, "wind")) == ([200], [2])
    feed(meter, [replace(third, inputs={"irradiance": 700})])
    assert kept(meter, "irradiance") == [300]


# Implausible values


@pytest.mark.parametrize(
    ("name", "bad"), [("irradiance", 2.5e6), ("wind", -1), ("humidity", UNREADABLE), ("price", -9999)]
)
def test_a_bad_value_is_left_out_of_its_hour_and_named_once(name, bad):
    readings = sampled([10, 20, 30, 40] * 3, 15)
    readings = [replace(each, inputs={name: 5 if n % 2 else bad}) for n, each in enumerate(readings)]
    meter = new_meter(model="naive", interval="15m", inputs="price")
    messages = feed(meter, readings)
    assert (stored_loads(meter).tolist(), kept(meter, name)) == ([25] * 3, [5] * 3)
    [alert] = only(Alert, messages)
    assert (alert.kind, warnings_of(messages)) == ("implausible-weather", [("implausible-weather",)])
    assert f"value of {name} " in alert.message


def test_each_input_has_an_episode_of_its_own():
    readings = [replace(each, inputs={"wind": -1}) for each in READINGS[:6]]
    readings[4].temperature = 300
    wind, temperature = only(Alert, feed(quick_meter(), readings))
    assert ("wind" in wind.message, "temperature" in temperature.message) == (True, True)


@pytest.mark.parametrize("issued", [0, 640.5], ids=["on time", "late"])
def test_a_stations_irradiance_in_joules_is_not_used_and_its_temperature_is(issued):
    joules = VALUES | {"irradiance": 3600 * VALUES["irradiance"]}
    meter, station = quick_meter(), Station.of([issue(issued, WEATHER[:2], range(660), joules)])
    alerts = kinds(feed(meter, READINGS[600:650], station))
    assert alerts.count("implausible-weather") == 1
    assert (kept(meter, "irradiance"), kept(meter, "temperature")) == ([None] * 50, [*joules["temperature"][600:650]])


def test_zero_is_a_value_of_an_input_even_where_it_is_a_sentinel_of_the_load():
    meter = quick_meter(sentinels=(0,))
    assert kinds(feed(meter, [replace(READINGS[0], inputs={"irradiance": 0})])) == []
    assert kept(meter, "irradiance") == [0]


# Missing forecasts


@pytest.mark.parametrize(
    ("in_use", "expected"), [({"irradiance"}, [(), ("no-weather",), ()]), (set(), [()])], ids=["in use", "idle"]
)
def test_only_an_input_that_matters_is_missed_until_its_forecast_is_back(monkeypatch, in_use, expected):
    monkeypatch.setattr("models.ensemble.ensemble.Ensemble.inputs_in_use", lambda _: in_use)
    sunshine = issue(0, ["irradiance"], [*range(200), *range(240, 320)])
    station = Station.of([issue(0, ["temperature"], range(320)), sunshine])
    messages = feed(quick_meter(model="kalman", profile="light"), carrying(["wind"], range(260)), station)
    assert warnings_of(messages) == expected
    said = [alert.message for alert in only(Alert, messages) if alert.kind == "no-weather"]
    assert ["goes by irradiance, but" in message for message in said] == [True] * len(in_use)


# Late


def test_readings_that_are_sent_again_with_inputs_fill_the_history_and_the_meter_relearns():
    meter = quick_meter()
    feed(meter, READINGS[:700])
    assert feed(meter, carrying(VALUES, range(620, 630))) == []
    assert "relearned" not in kinds(feed(meter, READINGS[700:701])), "an hour counts once, whatever its inputs"
    feed(meter, carrying(VALUES, range(701)))
    assert kinds(feed(meter, READINGS[701:702])) == ["relearned"]
    assert all(kept(meter, name) == [*values[:701], None] for name, values in VALUES.items())


@pytest.mark.parametrize(("change", "alerts"), [(0.25, []), (300, ["relearned"])])
def test_a_corrected_input_counts_by_its_size(change, alerts):
    meter, corrected = quick_meter(), {"irradiance": VALUES["irradiance"] + change}
    feed(meter, carrying(["irradiance"], range(100)) + carrying(["irradiance"], range(100), corrected))
    assert kinds(feed(meter, READINGS[100:101])) == alerts
    assert kept(meter, "irradiance")[:100] == corrected["irradiance"][:100].tolist()


@pytest.mark.parametrize("order", ["history first", "old readings first", "live first"])
@pytest.mark.parametrize("thermometer", [False, True])
def test_fetched_past_weather_is_all_taken_at_the_next_live_hour_with_one_relearning(order, thermometer):
    """Whether the weather was stored before or after the readings makes no difference: only its issue time does."""
    own, meter = {"temperature": VALUES["temperature"] + 1}, quick_meter()
    readings = carrying(["temperature"] * thermometer, range(760), own)
    past = [replace(each, history=order == "history first") for each in readings[:750]]
    # It has a hole of four days, and the last five are not in the archive yet.
    fetched = [*range(200), *range(300, 630)]
    station = Station.of([issue(750.5, WEATHER, fetched), issue(750.5, WEATHER, range(750, 800))])
    feed(meter, past[-1:] + past[:-1] if order == "live first" else past, station)
    assert list(meter.timeline.inputs) == ["temperature"] * thermometer

    messages = feed(meter := reopened(meter), readings[750:751], station)
    assert [getattr(each, "kind", "forecast") for each in messages] == ["relearned", "forecast", "forecast"]
    for name in WEATHER:
        expected = [value if n in {*fetched, 750} else None for n, value in enumerate(VALUES[name][:751].tolist())]
        assert kept(meter, name) == (own[name][:751].tolist() if thermometer and name in own else expected)
    assert kinds(feed(meter, readings[751:], station)) == []


def test_a_meter_that_got_its_weather_late_forecasts_as_one_that_had_it_on_its_readings():
    late, timely = (quick_meter(model="blend", profile="light") for _ in range(2))
    got = feed(late, READINGS[:305], Station.of([issue(300.5, WEATHER, range(300))]))
    expected = feed(timely, carrying(WEATHER, range(300)) + READINGS[300:305])
    assert [day.hours for day in only(NextDay, got)[-5:]] == [day.hours for day in only(NextDay, expected)[-5:]]


def test_a_station_with_the_past_of_one_input_alone_fills_only_its_gaps():
    meter, own = quick_meter(), {"wind": VALUES["wind"] + 1}
    station = Station.of([issue(200.5, ["wind"], range(200))])
    alerts = kinds(feed(meter, [*READINGS[:90], *carrying(["wind"], range(90, 110), own), *READINGS[110:201]], station))
    assert (alerts, list(meter.timeline.inputs)) == (["relearned"], ["wind"])
    assert kept(meter, "wind") == [*VALUES["wind"][:90], *own["wind"][90:110], *VALUES["wind"][110:200], None]


@pytest.mark.parametrize("sensors", [WEATHER[:1], WEATHER])
def test_old_gaps_are_filled_when_a_station_starts_long_after_the_sensors(sensors):
    meter, station = quick_meter(), Station.of([issue(500.5, WEATHER, range(560))])
    alerts = kinds(feed(meter, READINGS[:100] + carrying(sensors, range(100, 502)), station))
    assert alerts == ["relearned"]
    assert all(kept(meter, name) == VALUES[name][:502].tolist() for name in WEATHER)


# Cost, and what users see


def test_a_station_is_not_asked_for_what_it_lacks_or_has_not_issued_yet():
    station, asked = Station.of([issue(0, ["temperature"], range(99)), issue(500, ["wind"], range(99))]), set()
    values = station.values
    station.values = lambda name, *times: asked.add(name) or values(name, *times)
    feed(quick_meter(), READINGS[:99], station)
    assert asked == {"temperature"}


def test_the_download_has_the_inputs_after_the_released_columns():
    meter = quick_meter(inputs="price,unit")
    feed(meter, [replace(READINGS[0], inputs={"irradiance": 410, "price": 3.2, "unit": 7})])
    [hour] = recent_hours(meter)
    assert (hour.irradiance, hour.wind, hour.inputs) == (410, None, {"price": 3.2, "unit": 7})
    header, past, *_ = csv.reader(io.StringIO(csv_download(meter.id, meter.settings, [hour], []).text))
    assert header[-6:] == ["mean", "irradiance", "wind", "humidity", "price", "inputs.unit"]
    assert past[-5:] == ["410.0", "", "", "3.2", "7.0"]
