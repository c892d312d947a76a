"""A meter learns again when its past changes, and then forecasts as one that had that past all along."""

import datetime as dt
import functools
from itertools import chain

import numpy as np
import pytest
from msgspec.structs import replace

from models.timeline import Verdict
from stream_app.config.meter import MeterSettings
from stream_app.errors import InvalidInputError
from stream_app.evaluate.recorded_weather import issues_ahead
from stream_app.messages.outgoing import Alert, NextDay
from stream_app.messages.weather import WeatherHour, WeatherIssue
from stream_app.meter import commands
from stream_app.meter.forecast import Forecast
from stream_app.meter.inspection import recent_hours
from stream_app.meter.meter import Meter
from stream_app.meter.station import Station
from tests.meter.feeding import feed, hourly, kinds, new_meter, only, reopened, stored_loads
from tests.models.driving import city

PAST = 5 * 168
# In quarters of a degree, which the history's single precision holds exactly.
TEMPERATURES = (city(PAST + 96, seed=1, noise=0.05) / 2).round() / 4
LOADS = (city(PAST + 96) - TEMPERATURES).round(2)
READINGS = hourly(LOADS, temperatures=TEMPERATURES)


def scaled(readings, factor):
    return [replace(each, load=each.load * factor) for each in readings]


def forecasts(messages):
    return [day.hours for day in only(NextDay, messages)]


def run(stages):
    return list(chain.from_iterable(stages))


@functools.cache
def orderly(first=0):
    """The forecasts of the last four days, by a meter that had no trouble."""
    return forecasts(feed(new_meter(), READINGS[first:]))[-96:]


TROUBLES = {
    "a corrected fortnight": [*READINGS[:500], *scaled(READINGS[500:PAST], 2), *READINGS[500:PAST]],
    "a wrong unit": [*scaled(READINGS[:PAST], 1000), *READINGS[:PAST]],
    "a unit that is too small": [*scaled(READINGS[:PAST], 0.001), *READINGS[:PAST]],
    "history after going live": [*READINGS[PAST - 48 : PAST], *READINGS[: PAST - 48]],
    "late temperatures": [*hourly(LOADS[:PAST]), *READINGS[:PAST]],
    "a day that comes newest first": [*READINGS[: PAST - 24], *READINGS[PAST - 1 : PAST - 25 : -1]],
}


@pytest.mark.parametrize("trouble", TROUBLES)
def test_after_a_change_that_matters_it_relearns_once_and_forecasts_exactly_as_an_orderly_meter(trouble):
    meter = new_meter()
    feed(meter, TROUBLES[trouble])
    assert meter.latest.is_superseded
    messages = feed(reopened(meter), READINGS[PAST:])
    assert kinds(messages).count("relearned") == 1
    assert forecasts(messages) == orderly()


def test_the_same_history_gives_the_same_forecasts_under_another_id():
    assert forecasts(feed(Meter("other", MeterSettings()), READINGS))[-96:] == orderly()


def test_a_small_change_is_taken_without_relearning():
    meter = new_meter()
    feed(meter, READINGS[:300] + READINGS[303:PAST])
    messages = feed(meter, READINGS[300:303] + scaled(READINGS[400:500], 1.002) + READINGS[PAST : PAST + 9])
    assert kinds(messages) == []


def test_while_history_keeps_coming_it_rests_between_times_and_says_that_it_is_in_doubt():
    meter, said = new_meter(), []
    feed(meter, hourly(LOADS)[400:PAST])
    for hour in range(10):
        messages = feed(meter, [*hourly(LOADS)[360 - 40 * hour : 400 - 40 * hour], hourly(LOADS)[PAST + hour]])
        said.append(("relearned" in kinds(messages), messages[-1].warnings))
    waiting = (False, ("poor-accuracy",))
    assert said == [*[(True, ())] * 3, *[waiting] * 5, (True, ()), waiting]


@pytest.mark.parametrize(
    ("hours", "factor"), [(1, 1000), (1, 2e6), (72, 1000), (72, 0.001), (72, 10), (30, 0), (72, 3)]
)
def test_a_wrong_start_heals_by_itself(hours, factor):
    meter = new_meter()
    messages = feed(meter, [*scaled(READINGS[:hours], factor), *READINGS[hours:]])
    got, expected = (
        [[row.forecast for row in day[:24]] for day in it[-96:]] for it in (forecasts(messages), orderly(hours))
    )
    np.testing.assert_allclose(got, expected, rtol=0.02)
    assert (
        "far from all later ones" in [alert for alert in only(Alert, messages) if alert.kind == "relearned"][-1].message
    )
    verdicts = [meter.history[int(each.timestamp.timestamp())].verdict for each in READINGS]
    assert verdicts == [Verdict.WRONG_START] * hours + [Verdict.SOUND] * (len(READINGS) - hours)


@pytest.mark.parametrize("first_day", ["2024-01-01", "2024-01-05", "2024-01-06"])
def test_a_factory_that_rests_at_weekends_has_no_wrong_start_whatever_day_it_starts_on(first_day):
    readings = hourly(city(600), f"{first_day}T00:00Z")
    readings = [each if each.timestamp.weekday() < 5 else replace(each, load=each.load / 8) for each in readings]
    assert "relearned" not in kinds(feed(new_meter(model="naive"), readings))


def test_a_meter_that_is_far_worse_than_the_naive_forecast_publishes_that_and_relearns():
    meter = new_meter(model="light-regression")
    feed(meter, hourly(LOADS[:PAST]))
    forecast = meter.ensemble.models[0].advance

    def broken(timeline, out):
        forecast(timeline, out)
        out *= 3

    meter.ensemble.models[0].advance = broken
    messages = feed(meter, hourly(LOADS)[PAST:])
    days = only(NextDay, messages)
    [(at, fallback)] = [(at, day) for at, day in enumerate(days) if day.status == "fallback"]
    assert fallback.warnings == ("poor-accuracy",)
    assert [hour.forecast for hour in fallback.hours[:9]] == pytest.approx(LOADS[PAST + at + 1 - 168 :][:9], rel=1e-5)
    assert kinds(messages).count("relearned") == 1
    assert days[at + 1].hours[0].forecast == pytest.approx(LOADS[PAST + at + 2], rel=0.05)


@pytest.mark.parametrize("zone", ["UTC", "Europe/Berlin"])
@pytest.mark.parametrize("has_station", [False, True])
def test_relearning_an_untroubled_meter_changes_no_forecast(zone, has_station):
    readings = hourly(LOADS, "2024-10-01T00:00Z", temperatures=TEMPERATURES)
    seconds = np.array([each.timestamp.timestamp() for each in readings])
    weather = [Station.of(issues_ahead("m", seconds, {"temperature": TEMPERATURES}))] * has_station
    readings[400], readings[500] = replace(readings[400], quality="bad"), replace(readings[500], load=900.0)
    del readings[600:610]
    meter = new_meter(timezone=zone)
    feed(meter, readings[:-30], *weather)
    before, untouched = recent_hours(meter), reopened(meter)
    alert, *_, forecast = run(commands.relearn(meter, *weather))
    assert (alert.kind, forecast.issued_at) == ("relearned", untouched.latest.issued_at)
    assert recent_hours(meter) == before
    got, expected = (forecasts(feed(each, readings[-30:], *weather)) for each in (reopened(meter), untouched))
    assert got == expected


def test_relearning_by_hand_takes_in_all_the_weather_that_the_station_has_got_since():
    meter = new_meter(model="naive")
    feed(meter, hourly(LOADS[:PAST]))
    hours = [WeatherHour(each.timestamp, each.temperature) for each in READINGS[200:300]]
    run(commands.relearn(meter, Station.of([WeatherIssue("m", READINGS[PAST].timestamp, hours)])))
    np.testing.assert_allclose(meter.timeline.temperatures(PAST)[200:300], TEMPERATURES[200:300], rtol=1e-6)


def test_an_excluded_period_is_as_if_it_had_not_been_read_until_that_is_undone():
    switched = [*READINGS[:700], *scaled(READINGS[700:760], 1.1), *READINGS[760:]]
    period = READINGS[700].timestamp + dt.timedelta(minutes=20), READINGS[759].timestamp + dt.timedelta(minutes=1)
    meter, flagged = new_meter(), new_meter()
    feed(meter, switched[:PAST])
    feed(flagged, [replace(each, quality="bad") if 700 <= i < 760 else each for i, each in enumerate(switched[:PAST])])
    untouched = reopened(meter)

    alert, *_, forecast = run(commands.exclude(meter, *period))
    assert (alert.kind, type(forecast)) == ("relearned", Forecast)
    assert [hour.fault for hour in recent_hours(meter)].count("excluded") == 60
    np.testing.assert_allclose(stored_loads(meter), [each.load for each in switched[:PAST]], rtol=1e-6)
    assert forecasts(feed(reopened(meter), switched[PAST:])) == forecasts(feed(flagged, switched[PAST:]))

    assert run(commands.exclude(meter, *period)) == []
    run(commands.exclude(meter, *period, undo=True))
    assert forecasts(feed(meter, switched[PAST:])) == forecasts(feed(untouched, switched[PAST:]))


def test_a_coming_period_is_excluded_on_the_meters_own_clock_without_relearning():
    meter = new_meter(model="naive", timezone="Asia/Seoul")
    feed(meter, READINGS[:100])
    period = (dt.datetime.fromisoformat(f"2024-01-05T{hour}:00") for hour in (20, 23))
    assert run(commands.exclude(meter, *period)) == []
    feed(meter := reopened(meter), READINGS[100:120])
    assert [hour.timestamp for hour in recent_hours(meter) if hour.fault] == [
        each.timestamp for each in READINGS[107:110]
    ]


def test_excluding_everything_loses_nothing():
    meter, period = new_meter(), (READINGS[0].timestamp, READINGS[100].timestamp)
    feed(meter, READINGS[:100])
    assert [alert.kind for alert in run(commands.exclude(meter, *period))] == ["relearned"]
    meter = reopened(meter)
    assert len(only(NextDay, feed(meter, READINGS[100:103]))) == 3
    run(commands.exclude(meter, *period, undo=True))
    np.testing.assert_allclose(meter.timeline.loads(999), LOADS[:103], rtol=1e-6)


def test_a_period_that_ends_before_it_starts_is_refused():
    with pytest.raises(InvalidInputError, match="end after"):
        run(commands.exclude(new_meter(), READINGS[1].timestamp, READINGS[0].timestamp))
