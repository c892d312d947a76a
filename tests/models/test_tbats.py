"""Identification on simulated series, and the ways in which TBATS is known to go wrong."""

import numpy as np
import pytest
from scipy.signal import lfilter

from models.arrays import new_state
from models.tbats import LAYOUT, TBATS, Fitter, observe, project
from models.tbats.fitting import fit_structure
from models.tbats.gains import spectral_radius
from models.tbats.state import ALPHA, BETA, GAMMA1, GAMMA2, PARAMETER_COUNT, PHI, POWER, TBATSStructure
from models.tbats.window import Window
from models.timeline import HOURS_PER_WEEK, Timeline
from tests.models.driving import MONDAY, city, drive

FIT = 4 * HOURS_PER_WEEK


def fitted(loads, periods, window=None, **options):
    stored = new_state(LAYOUT)
    assert Fitter(periods, window or len(loads), 10_000, **options).fit(stored, loads, len(loads))
    return stored


def error(forecast, actual):
    return np.abs(forecast - actual).mean() / np.abs(actual).mean()


def waves(steps, period, amplitudes):
    return sum(a * np.cos(2 * np.pi * j * np.arange(steps) / period + j) for j, a in enumerate(amplitudes, 1))


def noise(steps, size):
    return np.random.default_rng(1).normal(0, size, steps)


def test_recovers_the_smoothing_parameters_of_the_published_equations():
    level, slope, season, loads = 1000.0, 0.0, np.array([20 + 5j, 8 - 3j]), []
    for d in noise(4000, 1):
        loads.append(level + 0.9 * slope + season.real.sum() + d)
        level, slope = level + 0.9 * slope + 0.4 * d, 0.9 * slope + 0.1 * d
        season = season * np.exp(-2j * np.pi * np.array([1, 2]) / 12.5) + (0.05 - 0.03j) * d
    start = np.zeros(PARAMETER_COUNT)
    start[[ALPHA, PHI, GAMMA1]] = 0.1, 0.95, 0.01
    structure = TBATSStructure((12.5,), (2,), trend=True, shared_gains=True)
    found = fit_structure(Window(np.array(loads), 4000), structure, start, 30).estimate.parameters
    np.testing.assert_allclose(found[[ALPHA, BETA, PHI]], [0.4, 0.1, 0.9], atol=0.03)
    np.testing.assert_allclose(found[[GAMMA1, GAMMA2]], [0.05, -0.03], atol=0.012)


def test_recovers_harmonics_arma_errors_and_box_cox_power():
    z = 10 + waves(3000, 24, [4, 2, 1]) + waves(3000, 168, [1, 1]) + lfilter([1], [1, -0.9, 0.4], noise(3000, 0.1))
    state = fitted((1 + 0.3 * z) ** (1 / 0.3), (24, 168))[0]
    # AIC keeps every true harmonic, and adds a few that make up for the error in the power.
    assert 3 <= state["counts"][0] <= 7
    assert 2 <= state["counts"][1] <= 16
    assert state["box_cox"]
    assert state["parameters"][POWER] == pytest.approx(0.3, abs=0.03)
    response = lfilter([1, *state["ma"]], [1, *-state["ar"]], np.eye(8)[0])
    np.testing.assert_allclose(response, lfilter([1], [1, -0.9, 0.4], np.eye(8)[0]), atol=0.06)


@pytest.mark.parametrize("growth", [0, 0.5])
def test_takes_a_trend_only_where_there_is_one(growth):
    truth = 100 + growth * np.arange(330) + waves(330, 7, [9, 3])
    stored, out = fitted(truth[:300] + noise(300, 1), (7,)), np.empty(30)
    project(stored, out)
    assert stored["trend"][0] == bool(growth)
    assert error(out, truth[300:]) < 0.005


@pytest.mark.parametrize("swing", [0, 30])
def test_takes_the_annual_season_from_older_history_only_where_it_helps(swing):
    hours = 2 * 8766 + 1000
    truth = 100 + waves(hours + 500, 24, [10]) + waves(hours + 500, 8766, [swing, swing / 2])
    stored, out = fitted(truth[:hours] + noise(hours, 1), (24, 168, 8766), window=8 * HOURS_PER_WEEK), np.empty(500)
    project(stored, out)
    assert bool(stored["counts"][0, 2]) == bool(swing)
    assert error(out, truth[hours:]) < 0.003


def test_serves_a_daily_series_from_inside_another_record():
    truth = 100 + waves(1120, 7, [8, 3, 1]) + waves(1120, 364, [15, 10, 4])
    stored, out = new_state(np.dtype([("other", "f8"), ("tbats", LAYOUT)], align=True))["tbats"], np.empty(14)
    assert Fitter((7, 364), 1092, 364).fit(stored, truth[:1092] + noise(1092, 0.5), 1092)
    for load in truth[1092:1106]:
        observe(stored, load)
    project(stored, out)
    assert error(out, truth[1106:]) < 0.003


def test_published_gains_stay_forecastable():
    loads = city(FIT) + waves(FIT, 24, [1, 1, 1]) * np.cumsum(noise(FIT, 0.3))
    stored = fitted(loads, (24, 168), shared_gains=True)
    assert np.ptp(stored["gamma1"][0, : stored["counts"][0, 0]]) == 0
    assert spectral_radius(stored) <= 1 + 0.1 / FIT


def test_forecasts_nothing_until_it_can_fit():
    loads = city(96)
    _, forecasts = drive(TBATS(), loads[:48], fit_at={12, 48})
    assert np.isnan(forecasts[:47]).all()
    assert error(forecasts[47], loads[48:]) < 0.12


@pytest.mark.parametrize("surprise", [0.0, -300.0, 1e-12])
def test_a_zero_or_negative_after_a_box_cox_fit_does_no_lasting_harm(surprise):
    loads, model = (city(FIT + 448) / 100) ** 3 * 100, TBATS()
    loads[FIT + 5] = surprise
    timeline, _ = drive(model, loads[:FIT], fit_at={FIT})
    assert model.state["box_cox"][0]
    _, forecasts = drive(model, loads[FIT:-48], timeline=timeline, fit_at={400})
    assert np.abs(forecasts).max() < 1000
    assert error(forecasts[-2, 1:], loads[-48:-1]) < 0.1
    assert not model.state["box_cox"][0]
    assert np.isfinite(forecasts).all()


@pytest.mark.parametrize("gap", [1, 31, 500, 3001])
@pytest.mark.parametrize("refit", [False, True])
def test_seasons_keep_their_phase_through_a_gap(gap, refit):
    loads = city(FIT + gap + 51, noise=0.002)
    loads[FIT : FIT + gap] = np.nan
    _, forecasts = drive(TBATS(), loads[:-48], fit_at={FIT, FIT + gap + 2} if refit else {FIT})
    assert error(forecasts[-1], loads[-48:]) < 0.01


@pytest.mark.parametrize("every", [3, 4, 6])
def test_readings_that_turn_patchy_do_not_make_the_states_diverge(every):
    truth = 100 + waves(2 * FIT + 48, 24, [15, 5]) + lfilter([1], [1, -1.75, 0.8], noise(2 * FIT + 48, 0.2))
    loads = truth[:-48].copy()
    loads[FIT:][np.arange(FIT) % every > 0] = np.nan
    _, forecasts = drive(TBATS(), loads, fit_at={FIT})
    assert error(forecasts[-100:, 0], truth[-147:-47]) < 0.03


def test_hours_that_were_not_passed_to_update_are_caught_up():
    loads, steady, late = city(FIT + 30), TBATS(), TBATS()
    drive(steady, loads, fit_at={FIT})
    timeline, _ = drive(late, loads[:FIT], fit_at={FIT})
    for load in loads[FIT:]:
        timeline.append(load)
    late.update(timeline)
    assert late.state.tobytes() == steady.state.tobytes()


def test_hours_that_are_never_read_get_sane_forecasts():
    truth = city(FIT + 48)
    loads = np.where(np.arange(FIT) % 24 < 8, np.nan, truth[:FIT])
    _, forecasts = drive(TBATS(), loads, fit_at={FIT})
    assert error(forecasts[-1], truth[FIT:]) < 0.1


@pytest.mark.parametrize("load", [0.0, -4.0, 0.125, 1e9])
def test_a_constant_is_forecast_as_itself(load):
    _, forecasts = drive(TBATS(), np.full(400, load), fit_at={48, 300, 350})
    np.testing.assert_allclose(forecasts[47:], load)


@pytest.mark.parametrize(("scale", "shift"), [(1e-5, 0), (1e7, 0), (1, -100)])
def test_accuracy_does_not_depend_on_units_or_sign(scale, shift):
    loads = city(FIT + 48, noise=0.002)
    _, forecasts = drive(TBATS(), (loads[:FIT] + shift) * scale, fit_at={FIT})
    assert error(forecasts[-1] / scale - shift, loads[FIT:]) < 0.006


def test_refits_keep_the_structure_until_reselection_is_due():
    model, timeline, selected = TBATS(window_hours=FIT, reselect_hours=2 * HOURS_PER_WEEK), Timeline(MONDAY), []
    for loads in np.split(city(FIT + 2 * HOURS_PER_WEEK), [FIT, FIT + HOURS_PER_WEEK]):
        drive(model, loads, timeline=timeline, fit_at={len(loads)})
        selected.append(model.state["selected_at"][0] - MONDAY)
    assert selected == [FIT, FIT, FIT + 2 * HOURS_PER_WEEK]


def test_a_flat_meter_that_comes_to_life_gets_its_seasons_at_the_next_refit():
    loads = city(2 * FIT + 48)
    loads[:FIT] = 0
    _, forecasts = drive(TBATS(window_hours=FIT), loads[:-48], fit_at={FIT, 2 * FIT})
    assert error(forecasts[-1], loads[-48:]) < 0.03


def test_a_state_learned_under_other_options_is_chosen_anew():
    loads, daily, weekly = city(FIT + 49, noise=0.002), TBATS(periods=(24,)), TBATS()
    timeline, _ = drive(daily, loads[:FIT], fit_at={FIT})
    weekly.state[:] = daily.state
    _, forecasts = drive(weekly, loads[FIT:-48], timeline=timeline, fit_at={1})
    assert error(forecasts[-1], loads[-48:]) < 0.006


@pytest.mark.parametrize("options", [{"periods": (168, 24)}, {"periods": ()}, {"periods": (1,)}, {"window_hours": 24}])
def test_impossible_options_are_refused(options):
    with pytest.raises(ValueError, match="TBATS"):
        TBATS(**options)
