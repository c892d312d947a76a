import msgspec
import pytest

from stream_app.messages.outgoing import Alert, NextHour
from stream_app.meter.meter import Meter
from stream_app.meter.silence import due_at, publish_stale
from stream_app.meter.step import step
from stream_app.meter.weather import NO_WEATHER
from tests.meter.feeding import feed, hourly, new_meter, only
from tests.models.driving import city

READINGS = hourly(city(110))
END = READINGS[100].timestamp.timestamp()


def live_meter(**settings):
    meter = new_meter(**settings)
    feed(meter, READINGS[:100])
    return meter


def hours_after_end(messages):
    return [((message.issued_at.timestamp() - END) / 3600, message.status) for message in only(NextHour, messages)]


def test_a_silent_meter_gets_one_alert_and_a_stale_forecast_each_hour():
    meter, messages = live_meter(), []
    assert due_at(meter) == END + 3600 + 300
    for now in (END + 3800, END + 3900, END + 4000, END + 3 * 3600 + 400):
        messages += publish_stale(meter, now, NO_WEATHER)
        meter = Meter.restore("m", meter.settings, meter.parts())
        assert due_at(meter) > now
    assert [(alert.kind, alert.timestamp.timestamp()) for alert in only(Alert, messages)] == [("silent-meter", END)]
    assert hours_after_end(messages) == [(1, "stale"), (2, "stale"), (3, "stale")]


def test_having_been_waited_for_changes_nothing_once_the_readings_come():
    waited = live_meter()
    assert len(list(publish_stale(waited, END + 6 * 3600, NO_WEATHER))) == 11
    assert feed(waited, READINGS[100:]) == feed(live_meter(), READINGS[100:])


def test_stale_forecasts_stop_after_the_set_time():
    meter = live_meter(stale_for="2h")
    assert hours_after_end(publish_stale(meter, END + 10**7, NO_WEATHER)) == [(1, "stale"), (2, "stale")]
    assert due_at(meter) is None


@pytest.mark.parametrize(("history", "delay"), [(True, 3600), (False, 25 * 3600)])
def test_replayed_history_is_not_waited_for(history, delay):
    meter, reading = new_meter(), msgspec.structs.replace(READINGS[0], history=history)
    list(step(meter, [(reading, reading.timestamp.timestamp() + delay)]))
    assert due_at(meter) is None


def test_a_value_that_still_holds_is_no_silence():
    meter = live_meter(interval="1m", hold="3h", model="naive")
    messages = list(publish_stale(meter, END + 3 * 3600 + 300, NO_WEATHER))
    assert hours_after_end(messages)[-4:] == [(0, "warming"), (1, "warming"), (2, "warming"), (3, "stale")]
    assert [alert.timestamp.timestamp() for alert in only(Alert, messages)] == [END + 2 * 3600]
