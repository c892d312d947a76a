"""Kalman, DSHW and TBATS reach as far as they declare, and read the inputs that they declare and no others."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from models.dshw import DSHW
from models.input_series import Known
from models.inputs import INPUTS
from models.kalman import KalmanPredictor
from models.tbats import TBATS
from models.timeline import HORIZON, HOURS_PER_WEEK, Timeline
from tests.models.driving import MONDAY, city, drive

FITTED_HOURS = 4 * HOURS_PER_WEEK
pytestmark = pytest.mark.parametrize("kind", [KalmanPredictor, DSHW, TBATS])


@pytest.mark.parametrize("length", [0, 1, HORIZON - 1, HORIZON + 1, HOURS_PER_WEEK + 1, 6 * HOURS_PER_WEEK])
def test_a_forecast_of_any_length_is_filled_and_follows_the_load(kind, length):
    # A daily curve alone, which all three can follow. Kalman pools similar weekdays, and so blurs a weekly wave.
    model, hours = kind(), np.arange(FITTED_HOURS + length)
    loads = 100 + 20 * np.sin(2 * np.pi * hours / 24) + np.random.default_rng(0).normal(0, 0.1, len(hours))
    assert model.reach_hours is None
    temperatures = np.random.default_rng(1).normal(16, 4, FITTED_HOURS + HORIZON)
    timeline, usual = drive(model, loads[:FITTED_HOURS], temperatures, fit_at={FITTED_HOURS})
    padded = np.full(length + 1, -1.0)
    model.forecast(timeline, padded[:length])
    assert padded[length] == -1
    assert_allclose(padded[:length], loads[FITTED_HOURS:], atol=1)
    shared = min(length, HORIZON)
    assert_array_equal(padded[:shared], usual[-1, :shared])


def test_a_long_forecast_is_all_nan_before_the_first_fit(kind):
    model, out = kind(), np.zeros(2 * HOURS_PER_WEEK)
    timeline, _ = drive(model, city(5))
    model.forecast(timeline, out)
    assert np.isnan(out).all()


def test_the_forecast_depends_on_just_the_declared_inputs(kind):
    def forecast_with(names):
        model, timeline, out = kind(), Timeline(MONDAY), np.empty(HORIZON)
        for load, value in zip(city(FITTED_HOURS), city(FITTED_HOURS, seed=1, noise=0.1) / 8, strict=True):
            timeline.append(load, inputs={name: Known(observed=value) for name in names})
        model.fit(timeline)
        model.forecast(timeline, out)
        return out

    without = forecast_with([])
    assert {name for name in INPUTS if not np.array_equal(forecast_with([name]), without)} == set(kind.input_names)
