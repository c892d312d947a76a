import numpy as np

from models.ensemble.blend import Blend
from models.leads import leads_to
from models.timeline import HORIZON
from tests.models.driving import MONDAY, city

LEADS = np.array(leads_to(HORIZON).hours)


def blend_of(spreads, hours=3000, absent=()):
    """Blend models whose errors are independent, with the given spread at each step. Returns errors by step."""
    rng, truth = np.random.default_rng(0), city(hours + HORIZON + 1)
    spreads = np.broadcast_to(spreads, (len(spreads), HORIZON))
    blend, out, errors = Blend(len(spreads)), np.empty(HORIZON), []
    for i in range(hours):
        future = truth[i + 1 : i + 1 + HORIZON]
        forecasts = future + rng.normal(0, spreads)
        if i in absent:
            forecasts[0] = np.nan
        blend.advance(MONDAY + i + 1, truth[i], forecasts, out)
        errors.append(out - future)
    return blend, np.array(errors)


def test_each_lead_goes_to_the_model_that_is_good_there():
    near = np.where(np.arange(HORIZON) < 6, 1.0, 10.0)
    blend, errors = blend_of(np.array([near, 11 - near]))
    assert (blend.weights[LEADS <= 6, 0] > 0.85).all()
    assert (blend.weights[LEADS > 6, 1] > 0.85).all()
    assert errors[-1000:, [0, 2, 17, 40]].std(axis=0).max() < 1.3


def test_equally_good_models_are_averaged():
    _, errors = blend_of(np.full((4, 1), 2.0))
    assert errors[-1000:].std() < 1.2


def test_running_errors_are_the_models_mean_absolute_errors():
    blend, _ = blend_of(np.array([[1.0], [4.0]]))
    np.testing.assert_allclose(blend.scores["error"].mean(axis=0), np.array([1, 4]) * np.sqrt(2 / np.pi), rtol=0.05)


def test_the_best_model_sits_out_while_it_has_no_forecast_and_then_returns():
    blend, errors = blend_of(np.array([[0.1], [3.0]]), hours=1200, absent=range(1000, 1100))
    assert 2.7 < errors[1000:1100].std() < 3.3
    assert errors[1100:].std() < 0.5
    np.testing.assert_allclose(blend.weights.sum(axis=1), 1)
