import pytest

from stream_app.messages.outgoing import NextDay
from stream_app.meter.inspection import model_reports, recent_hours
from stream_app.meter.meter import Meter
from tests.meter.feeding import feed, hourly, new_meter, only
from tests.models.driving import city


@pytest.mark.parametrize(("profile", "hours"), [("full", 336), ("light", 48)])
def test_recent_hours_show_what_was_read_published_and_screened(profile, hours):
    loads = city(500)
    loads[-5] = 0
    meter, readings = new_meter(profile=profile, holidays="US"), hourly(loads, temperatures=city(500) / 9)
    days = only(NextDay, feed(meter, readings))
    recent = recent_hours(Meter.restore("m", meter.settings, meter.parts()))
    assert [hour.timestamp for hour in recent] == [reading.timestamp for reading in readings[-hours:]]
    next_hour = {day.issued_at: day.hours[0].forecast for day in days}
    day_ahead = {row.timestamp: row.forecast for day in days if day.issued_at.hour == 10 for row in day.hours[14:]}
    for hour, reading in zip(recent, readings[-hours:], strict=True):
        assert (hour.load, hour.fault, hour.screened_load) == (
            (pytest.approx(reading.load), None, None) if reading.load else (None, "dropout", 0)
        )
        expected = (next_hour[hour.timestamp], day_ahead[hour.timestamp], reading.temperature)
        assert (hour.next_hour, hour.day_ahead, hour.temperature) == pytest.approx(expected, rel=1e-4)
        assert (hour.holiday is not None) == (hour.timestamp.day == 15)


def test_weights_add_up_and_the_naive_model_errs_most_for_the_next_hour():
    meter = new_meter(profile="light")
    feed(meter, hourly(city(900)))
    regression, naive = model_reports(Meter.restore("m", meter.settings, meter.parts()))
    assert regression.next_hour.weight + naive.next_hour.weight == pytest.approx(1)
    assert regression.next_hour.weight > 0.6
    assert regression.next_hour.error < naive.next_hour.error


@pytest.mark.parametrize(("profile", "most"), [("full", 490_000), ("light", 14_800)])
def test_the_state_leaves_room_for_the_stores_overhead(profile, most):
    meter = new_meter(profile=profile)
    feed(meter, hourly(city(100), temperatures=city(100) / 9))
    assert sum(map(len, meter.parts().values())) < most
