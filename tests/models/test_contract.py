"""What every registered model must do. A new model is covered as soon as it is registered."""

import datetime as dt
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from models.ensemble.ensemble import Ensemble
from models.registry import MODELS
from models.timeline import HORIZON, HOURS_PER_DAY, HOURS_PER_WEEK, Timeline
from stream_app.config.meter import MeterSettings
from stream_app.meter.meter import Meter
from stream_app.meter.outlook import forecast_of, status_of
from tests.models.driving import MONDAY, city

HOURS = 7 * HOURS_PER_WEEK
pytestmark = pytest.mark.parametrize("name", MODELS)


def run(name, loads, temperatures=None, ensemble=None):
    """The model's own forecasts after each hour. It must not fail on the way."""
    ensemble = ensemble or Ensemble(Timeline(MONDAY), [MODELS[name]()])
    forecasts = np.empty((len(loads), HORIZON))
    for i, load in enumerate(loads):
        assert ensemble.advance(float(load), np.nan if temperatures is None else temperatures[i]) == []
        forecasts[i] = ensemble.forecasts[0]
    return ensemble, forecasts


def error(forecasts, loads, lead=24, hours=HOURS_PER_WEEK):
    """Mean absolute error at one lead over the last hours. The city's own swing is about 13."""
    return np.mean(np.abs(forecasts[-hours - lead : -lead, lead - 1] - loads[-hours:]))


def test_learns_daily_and_weekly_seasons(name):
    loads = city(HOURS)
    _, forecasts = run(name, loads)
    assert max(error(forecasts, loads, lead) for lead in (1, 12, 24, 48)) < 3


def test_carries_on_from_the_bytes_of_its_state(name):
    loads, temperatures = city(HOURS), city(HOURS, seed=1) / 8
    _, expected = run(name, loads, temperatures)
    ensemble, _ = run(name, loads[:-200], temperatures[:-200])
    reopened = MODELS[name]()
    reopened.state[:] = np.frombuffer(ensemble.models[0].state.tobytes(), reopened.layout)
    ensemble.models[0] = reopened
    np.testing.assert_array_equal(run(name, loads[-200:], temperatures[-200:], ensemble)[1], expected[-200:])


def test_state_is_one_plain_record_that_forecasting_leaves_alone(name):
    ensemble, forecasts = run(name, city(HOURS))
    model, shorter = ensemble.models[0], np.empty(36)
    before = model.state.tobytes()
    model.forecast(ensemble.timeline, shorter)
    assert model.state.tobytes() == before
    assert len(before) == model.layout.itemsize
    assert not model.layout.hasobject
    np.testing.assert_allclose(shorter, forecasts[-1, :36], rtol=1e-6)


def test_advancing_is_updating_and_then_forecasting(name):
    loads, temperatures = city(HOURS), city(HOURS, seed=1) / 8
    ensemble, _ = run(name, loads[:-HOURS_PER_DAY], temperatures[:-HOURS_PER_DAY])
    timeline, at_once, in_turn = ensemble.timeline, ensemble.models[0], MODELS[name]()
    in_turn.state[:] = at_once.state
    forecasts = np.empty((2, HORIZON))
    loads[-5] = np.nan
    for load, temperature in zip(loads[-HOURS_PER_DAY:], temperatures[-HOURS_PER_DAY:], strict=True):
        timeline.append(load, temperature)
        at_once.advance(timeline, forecasts[0])
        in_turn.update(timeline)
        in_turn.forecast(timeline, forecasts[1])
        np.testing.assert_array_equal(*forecasts)


def test_one_instance_serves_two_meters_in_turn(name):
    meters = [run(name, city(HOURS), city(HOURS, seed=1) / 8)[0], run(name, city(HOURS + 5, seed=2) - 95)[0]]
    shared, forecasts = MODELS[name](), np.empty((2, HORIZON))
    for ensemble in meters * HOURS_PER_DAY:
        timeline, own = ensemble.timeline, ensemble.models[0]
        timeline.append(timeline.loads(HOURS_PER_WEEK)[0])
        shared.state[:] = own.state
        shared.advance(timeline, forecasts[0])
        own.advance(timeline, forecasts[1])
        np.testing.assert_array_equal(*forecasts)


def test_a_cleared_state_is_learned_again_from_the_timeline(name):
    loads = city(HOURS + HOURS_PER_WEEK + HOURS_PER_DAY)
    ensemble, _ = run(name, loads[:HOURS])
    ensemble.models[0] = MODELS[name]()
    ensemble.schedule.models[name].fit_at = 0
    _, forecasts = run(name, loads[HOURS:], ensemble=ensemble)
    assert error(forecasts, loads) < 3


def test_keeps_its_phase_through_gaps(name):
    loads = city(HOURS + 2 * HOURS_PER_WEEK)
    holed = np.where(np.random.default_rng(1).random(len(loads)) < 0.05, np.nan, loads)
    holed[4 * HOURS_PER_WEEK : 4 * HOURS_PER_WEEK + 5 * HOURS_PER_DAY + 7] = np.nan
    holed[-HOURS_PER_WEEK - 40 : -HOURS_PER_WEEK - 27] = np.nan
    _, forecasts = run(name, holed)
    assert np.isfinite(forecasts[-2 * HOURS_PER_WEEK :]).all()
    assert error(forecasts, loads) < 3.5


def test_comes_back_after_years_without_readings(name):
    loads = city(HOURS)
    ensemble, _ = run(name, loads)
    back = ensemble.timeline.hour + 200 * HOURS_PER_WEEK
    ensemble.skip_long_gap(back)
    run(name, np.full(back - ensemble.timeline.hour, np.nan), ensemble=ensemble)
    _, forecasts = run(name, loads, ensemble=ensemble)
    assert error(forecasts, loads) < 3


def test_a_zero_or_negative_load_among_positive_ones_does_not_blow_up(name):
    loads = city(HOURS + HOURS_PER_WEEK)
    loads[[HOURS - 100, HOURS - 30]] = 0, -20
    _, forecasts = run(name, loads)
    assert np.abs(forecasts[-2 * HOURS_PER_WEEK :] - 100).max() < 250
    assert error(forecasts, loads, hours=HOURS_PER_DAY) < 8


@pytest.mark.parametrize(
    "shape",
    [
        pytest.param(lambda loads: np.maximum(loads - 100, 0), id="zero-half-the-time"),
        pytest.param(lambda loads: loads - 105, id="crossing-zero"),
        pytest.param(lambda loads: -loads, id="negative"),
    ],
)
def test_takes_zeros_and_negative_loads(name, shape):
    loads = shape(city(HOURS))
    assert error(run(name, loads)[1], loads) < 3.5


@pytest.mark.parametrize("unit", [1e-5, 1e7])
def test_takes_any_unit(name, unit):
    loads = city(HOURS)
    assert error(run(name, loads * unit)[1] / unit, loads) < 3


@pytest.mark.parametrize("level", [0.0, 42.0, -3.0])
def test_a_constant_stays_constant(name, level):
    _, forecasts = run(name, np.full(HOURS, level))
    np.testing.assert_allclose(forecasts[-HOURS_PER_WEEK:], level, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("change", ["2024-03-31", "2024-10-27"])
def test_follows_the_local_clock_through_a_change(name, change):
    zone = ZoneInfo("Europe/Berlin")
    meter = Meter("m", MeterSettings(timezone="Europe/Berlin", model=name))
    end = int(dt.datetime.fromisoformat(f"{change}T04:00").replace(tzinfo=zone).timestamp())

    def load(start):
        return 100 + 30 * np.sin(2 * np.pi * dt.datetime.fromtimestamp(start, zone).hour / 24)

    noise = np.random.default_rng(0).normal(0, 0.2, HOURS)
    for start, wobble in zip(range(end - HOURS * 3600, end, 3600), noise, strict=True):
        assert meter.close_hour(start, load(start) + wobble, np.nan) == []
    assert status_of(meter) == "ok"
    # An hour out of phase would be off by 5 on average.
    expected = [load(end + 3600 * k) for k in range(24)]
    assert np.mean(np.abs(forecast_of(meter).rows()[:24, 0] - expected)) < 2
