import datetime as dt
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from msgspec.structs import replace

from stream_app.config.meter import SpecialDay
from stream_app.messages.outgoing import Extended, NextDay, NextHour
from stream_app.messages.weather import WeatherHour, WeatherIssue
from stream_app.meter import commands
from stream_app.meter.meter import Meter
from stream_app.meter.products import PARTS, ExtendedForecast, messages, read_product
from stream_app.meter.silence import publish_stale
from stream_app.meter.station import Station
from stream_app.meter.step import step
from stream_app.meter.storage import HOURLY_PARTS
from stream_app.meter.weather import NO_WEATHER
from tests.meter.feeding import START, feed, hourly, new_meter, only, reopened
from tests.models.driving import city

WEEK = {"days": 7, "profile": "light"}
READINGS = hourly(city(24 * 30))
# Noon on the 21st day.
NOW = 20 * 24 + 12
NOW_AT = READINGS[NOW].timestamp.timestamp()


def as_history(readings):
    return [replace(each, history=True) for each in readings]


def after_history(**settings):
    meter = new_meter(**WEEK | settings)
    assert feed(meter, as_history(READINGS[:NOW])) == []
    return meter


def issue_hours(found, zone="UTC"):
    return [each.issued_at.astimezone(ZoneInfo(zone)).hour for each in only(Extended, found)]


def test_it_is_issued_four_times_a_day_and_with_the_first_forecast_after_history():
    meter = after_history()
    assert issue_hours(feed(meter, READINGS[NOW : NOW + 24])) == [13, 16, 22, 4, 10]
    feed(meter, as_history(READINGS[NOW + 24 : NOW + 25]))
    assert issue_hours(feed(meter, READINGS[NOW + 25 : NOW + 30])) == [14, 16]


@pytest.mark.parametrize(
    ("zone", "start", "days", "lengths"),
    [
        ("Europe/Berlin", "2024-03-20T00:00Z", 14, {23, 24}),
        ("America/St_Johns", "2024-10-29T00:30Z", 7, {24, 25}),
        ("Asia/Kathmandu", "2024-01-01T00:15Z", 2, {24}),
    ],
)
def test_it_has_every_hour_of_its_days_and_begins_as_the_next_day_does(zone, start, days, lengths):
    found = feed(new_meter(timezone=zone, days=days, profile="light"), hourly(city(72), start))
    assert set(issue_hours(found, zone)[1:]) == {4, 10, 16, 22}
    for extended in only(Extended, found):
        (next_day,) = [each for each in only(NextDay, found) if each.issued_at == extended.issued_at]
        assert extended.hours[: len(next_day.hours)] == next_day.hours
        assert extended.days[0] == next_day.tomorrow
        assert set(np.diff([row.timestamp for row in extended.hours])) == {dt.timedelta(hours=1)}
        dates = [row.timestamp.astimezone(ZoneInfo(zone)).date() for row in extended.hours]
        assert [day.date for day in extended.days] == [dates[0] + dt.timedelta(n + 1) for n in range(days)]
        assert dates[-1] == extended.days[-1].date
        assert {dates.count(day.date) for day in extended.days} == lengths
        for day in extended.days[1:]:
            own = [row for row, date in zip(extended.hours, dates, strict=True) if date == day.date]
            top = max(own, key=lambda row: row.forecast)
            assert (day.peak, day.peak_at) == (top.forecast, top.timestamp)
            assert day.energy == pytest.approx(sum(row.mean for row in own))


def test_a_later_day_has_its_holiday():
    (extended,) = only(Extended, feed(after_history(holidays="AU"), READINGS[NOW : NOW + 1]))
    assert [(str(day.date), day.holiday) for day in extended.days if day.holiday] == [("2024-01-26", "Australia Day")]


def test_a_known_shutdown_shows_a_week_ahead():
    shut = tuple(SpecialDay("works closed", dt.date(2024, 1, day)) for day in (17, 26))
    meter = new_meter(**WEEK, special_days=shut)
    readings = [replace(each, load=5.0) if each.timestamp.day == 17 else each for each in READINGS[: NOW + 4]]
    extended = only(Extended, feed(meter, readings))[-1]
    assert [day.date.day for day in extended.days if day.peak == 5] == [26]


def test_it_goes_by_the_weather_of_its_far_days():
    hours = np.arange(24 * 70)
    temperatures = 4 + 6 * np.sin(hours / 37) + 3 * np.sin(hours / 11)
    readings = hourly(city(len(hours)) * (1.5 - 0.03 * temperatures), temperatures=temperatures)[: 24 * 60 + 10]

    def last_day(colder_by):
        told = temperatures - colder_by * (hours >= 24 * 65)
        rows = [WeatherHour(START + dt.timedelta(hours=n), value) for n, value in enumerate(told.tolist())]
        meter = new_meter(days=7, model="regression")
        weather = Station.of([WeatherIssue("m", START, rows)])
        feed(meter, as_history(readings[:-1]), weather)
        return only(Extended, feed(meter, readings[-1:], weather))[0].days[-1].energy

    assert last_day(5) > 1.05 * last_day(0)


def test_turning_it_on_changes_no_other_forecast_and_uses_the_history():
    plain = after_history(days=1)
    feed(plain, READINGS[NOW : NOW + 1])
    meter = reopened(plain, days=7)
    found = feed(meter, READINGS[NOW + 1 : NOW + 3])
    assert only(NextHour | NextDay, found) == feed(plain, READINGS[NOW + 1 : NOW + 3])
    (extended,) = only(Extended, found)
    loads = np.array([each.load for each in READINGS[NOW + 2 :][: len(extended.hours)]])
    assert np.abs([row.forecast for row in extended.hours] / loads - 1).mean() < 0.05
    assert reopened(meter, days=1).parts() == plain.parts()
    assert len(only(Extended, feed(reopened(meter, days=9), READINGS[NOW + 4 : NOW + 5]))[0].days) == 9


def test_a_silent_meter_has_stale_ones():
    meter = after_history()
    feed(meter, READINGS[NOW : NOW + 1])
    found = list(publish_stale(meter, NOW_AT + 24 * 3600, NO_WEATHER))
    assert issue_hours(found) == [16, 22, 4, 10]
    assert {each.status for each in only(Extended, found)} == {"stale"}
    # Its readings' own replace those, but the latest stays the latest.
    assert issue_hours(feed(meter, READINGS[NOW + 1 : NOW + 6])) == [16]
    assert messages("m", read_product("extended", meter.parts()[PARTS["extended"]])) == only(Extended, found)[-1:]


def test_a_meter_with_a_delay_has_them_by_the_clock():
    meter, now = after_history(delay="36h"), NOW_AT + 36 * 3600 + 600
    found = [*step(meter, [(READINGS[NOW], now)]), *publish_stale(meter, now, NO_WEATHER)]
    assert [(each.issued_at.timestamp(), each.status) for each in only(Extended, found)] == [(now - 600, "ok")]
    assert issue_hours(publish_stale(meter, now + 5 * 3600, NO_WEATHER)) == [4]


def test_the_latest_survives_unfetched_and_is_issued_again_after_relearning():
    meter = after_history()
    feed(meter, READINGS[NOW : NOW + 1])
    parts = meter.parts()
    hourly_parts = {name: parts[name] for name in HOURLY_PARTS}
    meter = Meter.restore("m", meter.settings, hourly_parts, fetch=lambda names: {name: parts[name] for name in names})
    feed(meter, READINGS[NOW + 1 : NOW + 2])
    assert PARTS["extended"] in meter.dump().unfetched
    assert meter.copy().parts()[PARTS["extended"]] == parts[PARTS["extended"]]
    again = [each for output in commands.relearn(meter) for each in output if isinstance(each, ExtendedForecast)]
    assert [each.issued_at for each in again] == [NOW_AT + 2 * 3600]
