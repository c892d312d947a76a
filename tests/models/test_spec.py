"""The ensemble takes its horizon and quantiles from the specification, and each model's reach from the model."""

import numpy as np
import pytest

from models.base import Model
from models.ensemble.ensemble import Ensemble
from models.naive import SeasonalNaive
from models.registry import MODELS
from models.spec import STANDARD_QUANTILES, ForecastSpec
from models.timeline import HOURS_PER_WEEK, Timeline
from tests.models.driving import MONDAY, city

WIDE = ForecastSpec(horizon_hours=200, quantiles=(0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99))


def run(models, loads, spec):
    ensemble, rows = Ensemble(Timeline(MONDAY, spec=spec), models), []
    for load in loads.tolist():
        assert ensemble.advance(load, load / 8) == []
        rows.append(ensemble.rows.copy())
    return ensemble, np.array(rows)


def test_a_longer_horizon_leaves_the_first_two_days_as_they_were_and_goes_on_with_what_reaches():
    loads = city(5 * HOURS_PER_WEEK)
    (_, usual), (ensemble, wide) = (
        run([each() for each in MODELS.values()], loads, it) for it in (ForecastSpec(), WIDE)
    )
    np.testing.assert_allclose(wide[:, :48, 0], usual[:, :, 0], rtol=1e-12)
    reaching = np.array([model.reach_hours is None for model in ensemble.models])
    assert 1 < reaching.sum() < len(reaching)
    assert np.isnan(ensemble.forecasts[~reaching, 48:]).all()
    later, blended = ensemble.forecasts[reaching, 48:], wide[-1, 48:, 0]
    assert (later.min(axis=0) <= blended).all()
    assert (blended <= later.max(axis=0)).all()
    last_week = np.tile(loads[-HOURS_PER_WEEK:], 2)[48:200]
    np.testing.assert_allclose(ensemble.forecasts[-1, 48:], last_week, rtol=1e-6)
    np.testing.assert_allclose(blended, last_week, rtol=0.05)


@pytest.mark.parametrize("step", [0, 30, 150])
def test_any_quantile_holds_its_share_at_any_lead_and_none_cross(step):
    loads = 100 + np.random.default_rng(0).normal(0, 2, 9000)
    _, rows = run([SeasonalNaive()], loads, WIDE)
    assert (np.diff(rows[:, :, 1:-1]) >= 0).all()
    below = loads[2001 + step :, None] <= rows[2000 : -1 - step, step, 1:-1]
    np.testing.assert_allclose(below.mean(axis=0), WIDE.quantiles, atol=0.02)


class Foresight(Model):
    name, layout, reach_hours = "foresight", np.dtype([("unused", "u1")]), 5
    loads = city(1005)

    def update(self, timeline):
        pass

    def forecast(self, timeline, out):
        out[:] = self.loads[timeline.hour - MONDAY :][:5]


@pytest.mark.parametrize("others", [[], [SeasonalNaive]])
def test_a_model_is_weighed_only_as_far_as_it_reaches(others):
    ensemble, rows = run([Foresight(), *(each() for each in others)], Foresight.loads[:1000], ForecastSpec())
    np.testing.assert_allclose(rows[-1, :3, 0], Foresight.loads[1000:1003], atol=0.01)
    np.testing.assert_allclose(rows[-1, 5:, 0], ensemble.forecasts[-1, 5:])
    assert not ensemble.is_falling_back


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"horizon_hours": 24}, "at least 48"),
        ({"resolution_minutes": 20}, "not 20"),
        ({"quantiles": (0.1, 0.9)}, "must include"),
        ({"quantiles": (*STANDARD_QUANTILES, 0.5)}, "must rise"),
        ({"quantiles": (*STANDARD_QUANTILES, 1.0)}, "between 0 and 1"),
        ({"inputs": ("load",)}, "cannot be named 'load'"),
    ],
)
def test_a_shape_that_cannot_be_forecast_is_an_error(fields, cause):
    with pytest.raises(ValueError, match=cause):
        ForecastSpec(**fields)
