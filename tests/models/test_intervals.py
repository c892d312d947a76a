import numpy as np
import pytest

from models.ensemble.intervals import Intervals
from models.spec import STANDARD_QUANTILES
from models.timeline import HORIZON
from tests.models.driving import MONDAY


def calibrate(loads, forecast_of):
    intervals, rows = Intervals(), np.empty((len(loads) - HORIZON, HORIZON, 5))
    for i in range(len(rows)):
        intervals.advance(MONDAY + i + 1, loads[i], forecast_of(i), rows[i])
    return rows, np.lib.stride_tricks.sliding_window_view(loads[1:], HORIZON)


@pytest.mark.parametrize("step", [0, 4, 14, 29, 47])
def test_each_quantile_holds_its_share_of_skewed_errors_that_grow_with_the_lead(step):
    loads = 5000 + np.cumsum(np.random.default_rng(0).exponential(1, 20_000) - 1)
    rows, actuals = calibrate(loads, lambda i: np.full(HORIZON, loads[i]))
    below = (actuals[2000:, step, None] <= rows[2000:, step, 1:]).mean(axis=0)
    np.testing.assert_allclose(below, STANDARD_QUANTILES, atol=0.02)


def test_intervals_are_wider_at_the_hours_that_are_harder():
    hours = np.arange(6000)
    loads = 100 + np.random.default_rng(0).normal(0, np.where(hours % 24 < 12, 1, 5))
    rows, actuals = calibrate(loads, lambda i: np.full(HORIZON, 100.0))
    inside = (rows[:, 0, 1] <= actuals[:, 0]) & (actuals[:, 0] <= rows[:, 0, 4])
    quiet = (hours[1 : len(rows) + 1] % 24 < 12)[2000:]
    assert 0.86 < inside[2000:][quiet].mean() < 0.94
    assert 0.86 < inside[2000:][~quiet].mean() < 0.94


def test_quantiles_never_cross_even_around_a_biased_forecast():
    loads = np.random.default_rng(0).normal(50, 1, 3000)
    rows, _ = calibrate(loads, lambda i: np.full(HORIZON, 60.0 if i < 1500 else 40.0))
    assert (np.diff(rows[:, :, [1, 2, 0, 3, 4]]) >= 0).all()


def test_nothing_is_negative_until_the_meter_has_exported():
    loads = np.maximum(np.random.default_rng(0).normal(0, 1, 1000), 0)
    loads[800] = -0.1
    rows, _ = calibrate(loads, lambda i: np.full(HORIZON, -0.2))
    assert rows[:800].min() == 0
    assert (rows[800:, :, 0] == -0.2).all()
