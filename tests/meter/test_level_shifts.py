import numpy as np
import pytest

from stream_app.messages.outgoing import Alert, NextDay
from stream_app.meter.meter import Meter
from tests.meter.feeding import feed, hourly, new_meter, only
from tests.models.driving import city

MOVED = 4 * 168 + 5


def run(loads, profile="full"):
    """Alerts, and each issue's relative error over its first 24 hours. The state is reopened in mid-shift."""
    meter, readings = new_meter(profile=profile), hourly(loads[:-24])
    messages = feed(meter, readings[: MOVED + 9])
    messages += feed(Meter.restore("m", meter.settings, meter.parts()), readings[MOVED + 9 :])
    forecasts = np.array([[row.forecast for row in day.hours[:24]] for day in only(NextDay, messages)])
    actuals = np.lib.stride_tricks.sliding_window_view(loads[1:], 24)
    return only(Alert, messages), np.abs(forecasts / actuals - 1).mean(axis=1)


@pytest.mark.parametrize(("factor", "profile"), [(2.5, "full"), (0.5, "full"), (2.5, "light")])
def test_a_transfer_of_load_is_told_once_and_followed_within_a_day(factor, profile):
    loads = city(MOVED + 240)
    loads[MOVED:] *= factor
    alerts, errors = run(loads, profile)
    held_back, alert = (each for each in alerts if each.kind != "poor-accuracy")
    assert held_back.kind == "spike"
    assert (alert.kind, alert.timestamp) == ("level-shift", hourly(loads)[MOVED].timestamp)
    assert errors[MOVED + 24 :].max() < 0.07


@pytest.mark.parametrize("factor", [1000, 0.001])
def test_a_change_of_unit_in_mid_life_is_followed_within_two_days(factor):
    loads = city(MOVED + 240)
    loads[MOVED:] *= factor
    alerts, errors = run(loads)
    assert "level-shift" in [alert.kind for alert in alerts]
    assert errors[MOVED + 48 :].max() < 0.07


def test_so_is_a_load_that_all_but_goes_once_it_is_believed():
    loads = city(MOVED + 400)
    loads[MOVED:] = np.random.default_rng(0).normal(1, 0.02, 400)
    assert run(loads)[1][MOVED + 168 + 48 :].max() < 0.3


def test_a_shift_is_withdrawn_when_the_load_comes_back():
    loads = city(MOVED + 120)
    loads[MOVED : MOVED + 15] *= 0.5
    alerts, errors = run(loads)
    shifts = [alert for alert in alerts if alert.kind == "level-shift"]
    assert ["only for a while" in alert.message for alert in shifts] == [False, True]
    assert errors[MOVED + 24 :].mean() < 0.05


def test_a_short_dip_is_no_shift():
    loads = city(MOVED + 60)
    loads[MOVED : MOVED + 3] *= 0.5
    assert "level-shift" not in [alert.kind for alert in run(loads)[0]]


def test_a_few_low_loads_amid_days_of_faults_are_no_shift():
    loads = city(MOVED + 168)
    loads[MOVED : MOVED + 5] *= 0.5
    loads[MOVED + 5 : MOVED + 80] *= -np.random.default_rng(0).uniform(2, 12, 75)
    loads[MOVED + 40 : MOVED + 44] = 0.5 * city(MOVED + 168)[MOVED + 40 : MOVED + 44]
    alerts, errors = run(loads)
    assert "level-shift" not in [alert.kind for alert in alerts]
    assert errors[MOVED + 96 :].mean() < 0.05


@pytest.mark.parametrize("days", [3, 6])
def test_a_transfer_that_ends_after_some_days_is_followed_back(days):
    loads = city(MOVED + 24 * days + 120)
    loads[MOVED : MOVED + 24 * days] *= 0.6
    assert run(loads)[1][MOVED + 24 * days + 24 :].max() < 0.07
