import itertools

import numpy as np
import pytest

from models.gmdh import DemandHistory, FitError, outlook
from models.gmdh.forms import MEMORY, surprise
from models.gmdh.network import DELTA, MOST_LAYERS, MOST_SURVIVORS, RIDGE, grow
from models.gmdh.outlook import equations, mape, walk_forward
from models.gmdh.studies import Design, Studies, clearly_better


def economy(count=36, seed=0, growth=0.01):
    """Demand has an elasticity of 0.8 to the first driver, and none to the second."""
    random = np.random.default_rng(seed)
    logs = np.cumsum(random.normal(growth, 0.03, (count, 2)), axis=0)
    seasons = np.resize([0.1, -0.05, 0.08, -0.1], count)
    return DemandHistory(1000 * np.exp(0.8 * logs[:, 0] + seasons + random.normal(0, 0.001, count)), np.exp(logs), 4)


def test_least_squares_recovers_a_known_quadratic():
    def truth(x):
        return 3 + 2 * x[:, 1] - x[:, 3] + 0.5 * x[:, 1] ** 2 + 4 * x[:, 1] * x[:, 3]

    seen, unseen = np.random.default_rng(1).normal(size=(2, 30, 4))
    assert grow(seen, truth(seen), published=True).predict(3 * unseen) == pytest.approx(truth(3 * unseen))


def test_layers_combine_more_inputs_than_one_node_can_and_stop_when_they_gain_nothing():
    seen, unseen = np.random.default_rng(2).uniform(-1, 1, (2, 600, 5))
    network = grow(seen, seen[:, :3].sum(axis=1) + np.random.default_rng(3).normal(0, 0.2, 600))
    best = [layer.errors[0] for layer in network.layers]
    assert 1 < len(best) < MOST_LAYERS
    assert best == sorted(best, reverse=True)
    assert np.std(network.predict(unseen) - unseen[:, :3].sum(axis=1)) < 0.35  # any pair leaves 0.58
    assert len(grow(seen, np.random.default_rng(3).normal(size=600)).layers) == 1


def test_survivors_are_those_within_delta_of_the_best_by_brute_force():
    random = np.random.default_rng(4)
    inputs = random.normal(size=(20, 5))
    target = inputs[:, 0] + random.normal(size=20)
    network = grow(inputs, target)
    x, y, errors = network.inputs.apply(inputs), network.target.apply(target), {}
    for pair in itertools.combinations(range(5), 2):
        u, v = x[:, pair].T
        terms = np.vstack([np.column_stack([u**0, u, v, u * u, v * v, u * v]), np.diag(RIDGE**0.5)])
        goal = np.append(y, np.zeros(6))
        misses = [y[i] - terms[i] @ np.linalg.lstsq(np.delete(terms, i, 0), np.delete(goal, i))[0] for i in range(20)]
        errors[pair] = np.sqrt(np.mean(np.square(misses)))
    expected = {pair: error for pair, error in errors.items() if error <= min(errors.values()) + DELTA}
    assert 1 < len(expected) < MOST_SURVIVORS
    layer = network.layers[0]
    assert dict(zip(map(tuple, layer.pairs.tolist()), layer.errors, strict=True)) == pytest.approx(expected)


def test_a_surprise_is_the_step_less_the_weighted_steps_of_earlier_years():
    series = np.cumsum([0.0, 1, 10, 3, 10, 7])
    assert surprise(series, 2) == pytest.approx([0, 0, 0, 2, 0, 7 - (3 + MEMORY) / (1 + MEMORY)])


@pytest.mark.parametrize("published", [False, True])
def test_the_equations_give_the_networks_output(published):
    history = economy()
    fit = Studies(history, published=published).fit(Design(32, 0, (0, 1)), 36)
    row = np.array([0.01, -0.02, 0.5, -0.01] if not published else [1300, 1.3, 1.2])
    lines, values = equations(fit, "y", ["a", "b"], digits=17), {"clip": np.clip}
    for line in lines:
        name, formula = line.split(" = ")
        for (driver, spelling), value in zip(fit.inputs, row, strict=True):
            label = spelling.format("y" if driver is None else "ab"[driver])
            formula = formula.replace(f"({label}", f"(({value})")
        values[name] = eval(formula.replace("^", "**"), values)
    assert values[name] == pytest.approx(fit.network.predict(row[None])[0])


def test_the_true_driver_is_found_and_halves_the_baselines_error():
    result = outlook(economy())
    assert 0 in result.fit.drivers_used()
    assert mape(result.walk.forecast, result.walk.actual) < mape(result.walk.baseline, result.walk.actual) / 2
    assert {trial.study for trial in result.trials} == {"window", "age", "drivers"}


def test_drivers_without_an_effect_are_dropped():
    history = economy()
    idle = np.random.default_rng(5).normal(size=(36, 4)).cumsum(axis=0)
    design, _ = Studies(DemandHistory(history.demand, np.hstack([history.drivers, idle]), 4)).choose(36)
    assert 0 in design.drivers
    assert len(design.drivers) < 6


def test_the_window_shortens_after_the_relation_changes():
    history = economy(48)
    steps = np.diff(np.log(history.drivers[:, 0]), prepend=0) * np.where(np.arange(48) < 28, 1, -1)
    design, _ = Studies(DemandHistory(np.exp(np.cumsum(steps)), history.drivers, 4)).choose(48)
    assert design.window <= 20


def test_a_gain_within_its_standard_error_changes_nothing():
    holder = np.full(4, 2.0)
    assert not clearly_better(np.array([0.0, 3, 1, 3.5]), holder)
    assert clearly_better(np.array([1.0, 1.5, 1, 2]), holder)


@pytest.mark.parametrize("published", [False, True])
def test_no_forecast_sees_later_data(published):
    history = economy()
    demand, drivers = history.demand.copy(), history.drivers.copy()
    demand[30:] *= 3
    drivers[31:] *= -5
    before, after = (
        walk_forward(Studies(one, published=published), range(29, 32)).forecast
        for one in (history, DemandHistory(demand, drivers, 4))
    )
    assert before[:2].tolist() == after[:2].tolist()
    assert before[2] != after[2]


def test_forecasts_follow_demand_far_past_the_fitted_range():
    history = economy(44, growth=0.08)
    forecasts = outlook(DemandHistory(history.demand[:32], history.drivers, 4), scored=1).fit.forecasts
    assert history.demand[-1] > 1.5 * history.demand[:32].max()
    assert forecasts == pytest.approx(history.demand[32:], rel=0.1)


@pytest.mark.parametrize("factor", [1e6, 0, -1])
def test_a_wild_driver_moves_the_forecast_no_further_than_the_past_has_moved(factor):
    history = economy()
    history.drivers[-1] *= factor
    forecasts = outlook(DemandHistory(history.demand[:-1], history.drivers, 4), scored=1).fit.forecasts
    assert forecasts == pytest.approx(history.demand[-1:], rel=0.15)


def test_constant_data_is_forecast_by_default_and_singular_as_published():
    history = DemandHistory(np.full(20, 7.0), np.ones((20, 2)), 4)
    result = outlook(history)
    assert (result.fit.forecasts, result.design.drivers) == ([7.0], ())
    with pytest.raises(FitError, match="singular"):
        outlook(history, published=True)
