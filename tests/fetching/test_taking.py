"""What a meter does on the fetcher's command."""

import math

import numpy as np
import pytest

from stream_app.config.meter import MeterSettings
from stream_app.messages.weather import WeatherHour, WeatherIssue
from stream_app.meter.clock import instant
from stream_app.meter.commands import relearn, take_weather
from stream_app.meter.meter import Meter
from stream_app.meter.outlook import warnings_of
from stream_app.meter.station import Station
from stream_app.meter.weather import NO_WEATHER
from stream_app.worker.agent.fetched_weather import caught_up
from stream_app.worker.fetcher.backfill import days_lacking
from tests.fetching import server
from tests.fetching.server import DAY, HOUR

END = 20_000 * DAY
STARTS = np.arange(END - 20 * DAY, END + 3 * DAY, HOUR)
TEMPERATURES = server.temperature(52.5, 13.4, STARTS)
FETCHED_AT = END + 900


def station(issued_at):
    hours = [WeatherHour(instant(start), value) for start, value in zip(STARTS.tolist(), TEMPERATURES, strict=True)]
    return Station.of([WeatherIssue("s", instant(issued_at), hours)])


def learned(weather=NO_WEATHER, until=END, **settings):
    meter = Meter("feeder", MeterSettings(model="regression", **settings))
    for start, temperature in zip(STARTS[until > STARTS].tolist(), TEMPERATURES, strict=False):
        meter.close_hour(start, 180 - 4 * temperature, math.nan, weather)
    return meter


def told(meter, weather):
    """Whether the meter has relearned."""
    outputs = take_weather(meter, caught_up(weather, FETCHED_AT), FETCHED_AT)
    return any(getattr(result, "kind", None) == "relearned" for output in outputs for result in output)


@pytest.mark.parametrize("has_relearned_alone", [False, True])
def test_it_forecasts_like_a_meter_that_has_always_had_weather_and_relearns_once(has_relearned_alone):
    weather = station(END - HOUR if has_relearned_alone else FETCHED_AT)
    meter = learned(weather)
    if has_relearned_alone:
        list(relearn(meter, weather))
    assert told(meter, weather)
    assert not warnings_of(meter)
    assert meter.ensemble.rows[:, 0] == pytest.approx(learned(station(0)).ensemble.rows[:, 0], rel=0.02)
    assert not told(meter, weather)


def test_a_history_that_ended_long_ago_gets_its_past_and_not_its_future():
    meter = learned(until=END - DAY)
    assert told(meter, station(FETCHED_AT))
    assert meter.history[END - 2 * DAY].inputs["temperature"] == pytest.approx(TEMPERATURES[18 * 24])
    assert warnings_of(meter) == ("no-weather",)


def test_the_days_that_a_history_lacks_cover_it_in_any_zone():
    for zone in ("Pacific/Auckland", "America/Los_Angeles"):
        lacking = days_lacking(learned(timezone=zone), today=30_000)
        assert set(range(19_980, 20_000)) <= lacking <= set(range(19_979, 20_001))
