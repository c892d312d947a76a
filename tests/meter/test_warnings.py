"""A forecast says when it is in doubt, and an alert says why, once an episode."""

import functools
import json

import numpy as np
import pytest
from msgspec.structs import replace

from stream_app.evaluate.recorded_weather import issues_ahead
from stream_app.messages.decoding import decode_readings
from stream_app.messages.outgoing import Alert, NextDay
from stream_app.meter.meter import Meter
from stream_app.meter.station import Station
from stream_app.meter.step import step
from tests.meter.feeding import feed, hourly, kinds, new_meter, only, sampled, stored_loads
from tests.models.driving import city

PAST, HOURS = 4 * 168, 6 * 168
SWING = 4 * np.sin(np.arange(HOURS) * np.pi / 12) + 3 * np.sin(np.arange(HOURS) / 50)
READINGS = hourly(city(HOURS) - SWING)
SECONDS = np.array([each.timestamp.timestamp() for each in READINGS])


def station(temperatures):
    return Station.of(issues_ahead("m", SECONDS[: len(temperatures)], {"temperature": temperatures}))


@functools.cache
def learned(normal):
    meter = new_meter(profile="light")
    assert kinds(feed(meter, READINGS[:PAST], station(normal + SWING))) == []
    return meter.settings, meter.parts()


def live(readings, *weather, normal=10):
    meter = Meter.restore("m", *learned(normal))
    messages = feed(meter, readings, *weather)
    return meter, only(NextDay, messages), kinds(messages)


def runs(days):
    """The warnings, without repeats."""
    return [day.warnings for i, day in enumerate(days) if not i or day.warnings != days[i - 1].warnings]


def test_a_load_that_turns_erratic_is_poorly_forecast_until_it_calms_down():
    noise = np.random.default_rng(0).uniform(0.9, 1.1, 72).tolist() + [1] * 200
    rough = [replace(each, load=each.load * factor) for each, factor in zip(READINGS[PAST:], noise, strict=False)]
    _, days, alerts = live(rough, station(10 + SWING))
    assert runs(days) == [(), ("poor-accuracy",), ()]
    assert alerts.count("poor-accuracy") == 1


def test_one_odd_hour_is_no_poor_accuracy():
    odd = [replace(READINGS[PAST], load=READINGS[PAST].load * 1.1), *READINGS[PAST + 1 : PAST + 60]]
    assert runs(live(odd, station(10 + SWING))[1]) == [()]


def test_a_weather_feed_that_stops_is_missed_until_it_is_back():
    temperatures = 10 + SWING
    temperatures[PAST + 50 : PAST + 150] = np.nan
    _, days, alerts = live(READINGS[PAST:-50], station(temperatures))
    assert (runs(days), alerts) == ([(), ("no-weather",), ()], ["no-weather"])


def test_a_meter_that_never_had_weather_does_not_miss_it():
    assert runs(only(NextDay, feed(new_meter(profile="light"), READINGS))) == [()]


@pytest.mark.parametrize("normal", [-12, 2, 10, 28])
@pytest.mark.parametrize("source", ["station", "thermometer"])
def test_fahrenheit_is_not_used_in_any_season_and_celsius_is_used_again_at_once(source, normal):
    celsius, hours = normal + SWING, slice(PAST, PAST + 100)

    def days_with(temperatures):
        if source == "station":
            first, _, alerts = live(READINGS[hours], station(temperatures), normal=normal)
        else:
            pairs = zip(READINGS[hours], temperatures[hours].tolist(), strict=True)
            sent = [replace(each, temperature=None if np.isnan(value) else value) for each, value in pairs]
            first, _, alerts = live(sent, normal=normal)
        return first, alerts

    (meter, alerts), (without, _) = days_with(1.8 * celsius + 32), days_with(celsius * np.nan)
    assert (alerts, meter.latest.warnings) == (["implausible-weather"], ("implausible-weather",))
    assert meter.latest.packed_rows == without.latest.packed_rows
    assert np.isnan(meter.timeline.temperatures(100)).all()
    feed(meter, READINGS[PAST + 100 : PAST + 103], station(celsius))
    assert meter.latest.warnings == ()
    np.testing.assert_allclose(meter.timeline.temperatures(3), celsius[PAST + 100 : PAST + 103], rtol=1e-6)


@pytest.mark.parametrize("change", [19, -25])
def test_a_heat_wave_and_a_cold_front_are_plausible(change):
    temperatures = 10 + SWING + change * np.clip((np.arange(HOURS) - PAST - 60) / 6, 0, 1)
    meter, _, alerts = live(READINGS[PAST : PAST + 100], station(temperatures))
    assert "implausible-weather" not in alerts
    np.testing.assert_allclose(meter.timeline.temperatures(100), temperatures[PAST : PAST + 100], rtol=1e-6)


@pytest.mark.parametrize("temperature", [-9999, 300, 1e300, "ERR", "Infinity", True, [1]])
def test_a_bad_temperature_never_costs_the_load_beside_it(temperature):
    rows = [
        {
            "meter": "m",
            "timestamp": each.timestamp.isoformat(),
            "load": each.load,
            "temperature": 5 if i % 2 else temperature,
        }
        for i, each in enumerate(sampled([10, 20, 30, 40] * 3, 15))
    ]
    readings, rejections = decode_readings(json.dumps(rows).encode(), 2e9)
    meter = new_meter(model="naive", interval="15m")
    messages = feed(meter, readings)
    assert (rejections, stored_loads(meter).tolist(), meter.timeline.temperatures(3).tolist()) == (
        [],
        [25] * 3,
        [5] * 3,
    )
    assert (kinds(messages), runs(only(NextDay, messages))) == (["implausible-weather"], [("implausible-weather",)])


def test_an_overload_is_told_once_a_spell_whether_or_not_it_is_screened_out():
    loads = city(400)
    loads[[300, 301, 350]] = 400, 410, 420
    alerts = only(Alert, feed(new_meter(profile="light", capacity=200), readings := hourly(loads)))
    assert {alert.kind for alert in alerts} == {"spike", "overload"}
    assert [it.timestamp for it in alerts if it.kind == "overload"] == [readings[i].timestamp for i in (300, 350)]


@pytest.mark.parametrize(
    ("late_by", "expected"), [(3600, ("no-weather",)), (30 * 86_400, ())], ids=["live", "replayed"]
)
def test_a_live_meter_whose_weather_has_never_been_fetched_says_so(late_by, expected):
    meter = new_meter(profile="light", location="50,8", weather_source="open-meteo")
    list(step(meter, [(each, each.timestamp.timestamp() + late_by) for each in hourly(city(200))]))
    assert meter.latest.warnings == expected
