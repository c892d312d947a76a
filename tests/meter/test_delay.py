"""A meter whose readings come late as a matter of course is forecast for now."""

import numpy as np
import pytest
from msgspec.structs import replace

from stream_app.config.meter import MeterSettings
from stream_app.evaluate.backtest import backtest
from stream_app.messages.outgoing import NextHour
from stream_app.meter.silence import due_at, publish_stale
from stream_app.meter.step import step
from stream_app.meter.weather import NO_WEATHER
from tests.meter.feeding import hourly, kinds, new_meter, only, reopened
from tests.models.driving import city

LOADS = city(900, noise=0.02)
READINGS = hourly(LOADS)
SETTINGS = {"profile": "light", "delay": "36h"}


def at(hour):
    """Ten minutes into an hour."""
    return READINGS[hour].timestamp.timestamp() + 600


def deliver(meter, readings, hour):
    return [*step(meter, [(each, at(hour)) for each in readings]), *publish_stale(meter, at(hour), NO_WEATHER)]


def issued(messages):
    return [(round((it.issued_at.timestamp() - at(0)) / 3600), it.status) for it in only(NextHour, messages)]


def late_meter():
    meter = new_meter(**SETTINGS)
    deliver(meter, [replace(each, history=True) for each in READINGS[:476]], 530)
    assert issued(deliver(meter, READINGS[476:500], 530)) == [(530, "ok")]
    return reopened(meter)


def test_forecasts_roll_on_and_are_ok_until_the_delay_is_exceeded():
    meter, messages = late_meter(), []
    while due_at(meter) < at(539):
        messages += publish_stale(meter, due_at(meter), NO_WEATHER)
    assert issued(messages) == [(hour, "ok" if hour <= 536 else "stale") for hour in range(531, 540)]
    assert kinds(messages) == ["silent-meter"]


def test_new_readings_renew_the_present_forecast_and_no_earlier_one():
    meter = late_meter()
    [before] = only(NextHour, deliver(meter, [], 531))
    [after] = only(NextHour, deliver(meter, READINGS[500:524], 531))
    assert after.id == before.id
    assert after.p95 - after.p05 < before.p95 - before.p05


def test_a_backtest_scores_what_the_service_would_have_published():
    result = backtest("m", MeterSettings(**SETTINGS), READINGS[:560], NO_WEATHER, int(at(520)))
    rows = result.forecasts
    [row] = np.flatnonzero((rows["product"] == "next-hour") & (rows.timestamp == at(536) - 600))
    published = only(NextHour, deliver(late_meter(), [], 536))[-1]
    assert result.values[row, 0, :2].tolist() == [published.forecast, published.p05]
    assert rows.actual[row] == LOADS[536]


@pytest.mark.parametrize(("delay", "unknown_hours"), [("30m", 1), ("36h", 36)])
def test_it_knows_no_reading_that_had_not_come(delay, unknown_hours):
    changed = LOADS[:600] * np.where(np.arange(600) >= 520, 1.05, 1)
    settings = MeterSettings(profile="light", delay=delay)
    one, other = (backtest("m", settings, hourly(it), NO_WEATHER, int(at(500))) for it in (LOADS[:600], changed))
    differs = (one.values != other.values).any(axis=(1, 2))
    assert one.forecasts.issued_at[differs].min() == at(521 + unknown_hours) - 600


def test_the_intervals_suit_the_delay():
    wander = np.random.default_rng(0).normal(0, 0.5, 1500).cumsum()
    readings = hourly(city(1500) + wander)
    result = backtest("m", MeterSettings(**SETTINGS), readings, NO_WEATHER, int(at(700)))
    is_inside = result.forecasts.actual.between(result.values[:, 0, 1], result.values[:, 0, 4])
    assert is_inside.groupby(result.forecasts["product"]).mean().between(0.75, 0.97).all()
