import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.signal import lfilter
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from models.kalman import KalmanPredictor, Structure
from models.kalman.dynamics import DRIFT_PATTERNS
from models.kalman.filter import filter_hours, unpack_covariance
from models.kalman.state import FOURIER
from models.timeline import HORIZON, HOURS_PER_WEEK, NO_HOLIDAYS, Timeline
from tests.models.driving import MONDAY, city, drive, normals


def weather(hours, seed=1):
    spells = lfilter([1], [1, -0.95], np.random.default_rng(seed).normal(0, 1.5, hours))
    return (16 + 4 * np.sin(2 * np.pi * (np.arange(hours) - 9) / 24) + spells).astype(np.float32).astype(float)


def degrees(temperatures):
    return np.column_stack([np.maximum(15 - temperatures, 0), np.maximum(temperatures - 18, 0)])


def fitted(loads, temperatures=None, holidays=NO_HOLIDAYS, **options):
    timeline = Timeline(MONDAY, len(loads), holidays)
    for i, load in enumerate(loads):
        timeline.append(load, np.nan if temperatures is None else temperatures[i])
    model = KalmanPredictor(window_hours=len(loads), **options)
    model.fit(timeline)
    return model, timeline


def statsmodels_filter(state, hours, types, loads, u):
    days, count = state["days"][types], len(hours)
    angles = 2 * np.pi / 24 * hours[:, None] * np.arange(1, 13)
    phi = np.column_stack([np.ones(count), np.dstack([np.cos(angles), np.sin(angles)]).reshape(count, 24)[:, :23]])
    oracle = KalmanFilter(k_endog=1, k_states=27, tolerance=0)
    oracle.bind(loads.copy())
    oracle["design"] = np.column_stack([phi, np.tile([1, 0, 0], (count, 1))]).T[None]
    oracle["obs_intercept"] = ((phi * days["fourier"]).sum(1) + (days["b0"] * u).sum(1))[None]
    oracle["obs_cov"] = [[state["measurement_noise"]]]
    oracle["transition"] = np.dstack([block_diag(np.eye(24), np.column_stack([a, np.eye(3, 2)])) for a in days["a"]])
    oracle["state_intercept"] = np.vstack([np.zeros((24, count)), np.einsum("tij,tj->it", days["b"], u)])
    oracle["selection"] = np.eye(27)
    shocks = [block_diag(np.zeros((24, 24)), day["q"] * np.outer(day["d"], day["d"])) for day in days]
    oracle["state_cov"] = np.dstack(shocks) + np.diag(state["drift"])[:, :, None]
    oracle.initialize_known(state["x"], unpack_covariance(state["covariance"]))
    return oracle.filter()


@pytest.mark.parametrize("structure", [Structure(), Structure(dynamics_by_day=True), Structure.published()])
def test_filter_forecast_and_variance_agree_with_statsmodels(structure):
    known, read = 4 * HOURS_PER_WEEK, 200
    temperatures = weather(known + read + HORIZON)
    loads = (city(len(temperatures)) + lfilter([1], [1, -0.6], degrees(temperatures) @ [0.5, 1])).astype(np.float32)
    loads = loads.astype(float)
    loads[known + 30 : known + 40] = loads[-HORIZON:] = np.nan
    holidays = NO_HOLIDAYS.copy()
    holidays[MONDAY // 24 + np.array([30, 37])] = 1
    model, timeline = fitted(loads[:known], temperatures, holidays, structure=structure)

    hours, usual = np.arange(known, len(loads)), normals(timeline, read + HORIZON)
    u = degrees(temperatures[known:]) - degrees(usual)
    if structure.temperature == "absolute":
        u = np.abs(temperatures[known:] - usual)[:, None] * [1, 0]
    types = np.where(np.isin(hours // 24, [30, 37]), 6, hours // 24 % 7)
    oracle = statsmodels_filter(model.state.copy()[0], hours, types, loads[known:], u)

    _, forecasts = drive(model, loads[known:-HORIZON], temperatures[known:], timeline=timeline)
    variances = np.empty(HORIZON)
    model.variance(timeline, variances)
    assert_allclose(forecasts[:, 0], oracle.forecasts[0, 1 : read + 1], rtol=1e-9)
    assert_allclose(forecasts[-1], oracle.forecasts[0, read:], rtol=1e-9)
    assert_allclose(variances, oracle.forecasts_error_cov[0, 0, read:], rtol=1e-8)
    assert_allclose(model.state["x"][0], oracle.predicted_state[:, read], atol=1e-8)
    assert_allclose(unpack_covariance(model.state["covariance"][0]), oracle.predicted_state_cov[:, :, read], atol=1e-8)


def impulse_response(numerator, a):
    return lfilter(numerator, np.r_[1, -np.asarray(a)], np.eye(24)[0])


def test_identification_recovers_a_simulated_armax_system():
    count, a, d = 60 * HOURS_PER_WEEK, [1.2, -0.5, 0.15], [1, 0.4, 0]
    b0, b = np.array([0.5, 1.0]), np.array([[0.4, 0.6], [0.0, -0.2], [0.0, 0.0]])
    t, temperatures = np.arange(count), weather(count)
    u = degrees(temperatures)
    loads = 500 + 50 * np.sin(2 * np.pi * t / 24) + u @ b0
    loads += lfilter(d, np.r_[1, -np.array(a)], np.random.default_rng(0).normal(0, 2, count))
    for k in range(2):
        loads += lfilter(np.r_[0, b[:, k]], np.r_[1, -np.array(a)], u[:, k])
    day = fitted(loads, temperatures)[0].state["days"][0, 2]
    # Nearly cancelling roots leave single coefficients of A and D loose, but not their responses.
    assert_allclose(impulse_response(day["d"], day["a"]), impulse_response(d, a), atol=0.12)
    assert_allclose(day["b0"], b0, atol=0.08)
    for k in range(2):
        assert_allclose(impulse_response(day["b"][:, k], day["a"]), impulse_response(b[:, k], a), atol=0.1)
    assert day["q"] == pytest.approx(4, rel=0.15)


def test_identification_recovers_the_drift():
    count, rng = 30 * HOURS_PER_WEEK, np.random.default_rng(0)
    drift, estimates = np.array([0.2, 0.05, 0.002]) @ DRIFT_PATTERNS, []
    # One path says little about the drift of a single harmonic, so several are averaged.
    for _ in range(8):
        walks = np.cumsum(rng.normal(0, np.sqrt(drift), (count, 24)), axis=0)
        residual = lfilter([1], [1, -0.5], rng.normal(0, 1, count))
        loads = 500 + (walks * FOURIER[np.arange(count) % 24]).sum(1) + residual
        estimates.append(fitted(loads)[0].state["drift"][0, :24])
    assert_allclose(np.mean(estimates, axis=0), drift, rtol=0.4)


def test_identification_recovers_each_day_types_dynamics_and_noise():
    count, rng = 60 * HOURS_PER_WEEK, np.random.default_rng(0)
    a, deviation = np.array([0.8] * 5 + [0.3] * 2), np.array([1.0] * 5 + [2.0] * 2)
    residual = np.zeros(count)
    for t in range(count - 1):
        residual[t + 1] = a[t // 24 % 7] * residual[t] + rng.normal(0, deviation[t // 24 % 7])
    days = fitted(100 + residual, structure=Structure.published())[0].state["days"][0]
    assert_allclose([impulse_response(day["d"], day["a"])[1] for day in days], a, atol=0.13)
    assert_allclose(np.sqrt(days["q"]), deviation, rtol=0.15)


def test_a_holiday_is_forecast_as_a_sunday():
    t = np.arange(4 * HOURS_PER_WEEK)
    holidays = NO_HOLIDAYS.copy()
    holidays[MONDAY // 24 + 29] = 1
    loads = 100 + np.where(t // 24 % 7 == 6, 0, 30) * (abs(t % 24 - 12) < 5) + np.random.default_rng(0).normal(size=672)
    model, timeline = fitted(loads, holidays=holidays)
    out = np.empty(HORIZON)
    model.forecast(timeline, out)
    assert_allclose(out[[12, 36]], [130, 100], atol=3)


def test_the_variance_grows_with_the_horizon_as_that_of_the_simulated_noise():
    loads = city(16 * HOURS_PER_WEEK)
    model, timeline = fitted(loads[: 8 * HOURS_PER_WEEK])
    _, forecasts = drive(model, loads[8 * HOURS_PER_WEEK :], timeline=timeline)
    variances = np.empty(HORIZON)
    model.variance(timeline, variances)
    assert np.mean((forecasts[:-1, 0] - loads[8 * HOURS_PER_WEEK + 1 :]) ** 2) == pytest.approx(variances[0], rel=0.3)
    assert_allclose(variances[:24], np.cumsum(0.8 ** (2 * np.arange(24))), rtol=0.3)


def test_the_covariance_stays_positive_definite_for_twenty_years():
    loads = city(20 * 8766) * 1e7
    loads[50_000:70_000] = loads[100_000:120_000:3] = np.nan
    model, timeline = fitted(loads[: 8 * HOURS_PER_WEEK])
    for start in range(8 * HOURS_PER_WEEK, len(loads), 5000):
        part = loads[start : start + 5000]
        filter_hours(model.state, timeline.holidays, MONDAY + start, part, np.full(len(part), np.nan))
        covariance = unpack_covariance(model.state["covariance"][0])
        assert np.linalg.eigvalsh(covariance).min() > 0


def test_temperature_helps_even_when_it_is_only_sometimes_known():
    temperatures = weather(8 * HOURS_PER_WEEK)
    loads = city(8 * HOURS_PER_WEEK) + degrees(temperatures) @ [2, 3]
    patchy = temperatures.copy()
    patchy[:HOURS_PER_WEEK] = patchy[3 * HOURS_PER_WEEK : 3 * HOURS_PER_WEEK + 60] = patchy[::17] = np.nan
    errors = [
        np.abs(
            drive(KalmanPredictor(), loads, known, fit_at={6 * HOURS_PER_WEEK})[1][6 * HOURS_PER_WEEK : -24, 23]
            - loads[6 * HOURS_PER_WEEK + 24 :]
        )
        for known in (None, patchy)
    ]
    assert errors[1].mean() < 0.5 * errors[0].mean()


@pytest.mark.parametrize("structure", [Structure(), Structure.published(), Structure(harmonics=3)])
@pytest.mark.parametrize("load", [0.0, -3.0, 1e9])
def test_a_constant_is_forecast_as_itself_from_two_days_on_and_across_gaps(load, structure):
    loads = np.full(1000, load)
    loads[60:500] = loads[600::2] = np.nan
    _, forecasts = drive(KalmanPredictor(structure=structure), loads, fit_at={24, 48, 400, 501, 1000})
    assert np.isnan(forecasts[:47]).all()
    assert_allclose(forecasts[47:], load, rtol=1e-6, atol=1e-9)


def test_a_first_fit_on_less_than_two_days():
    loads = city(64)
    _, forecasts = drive(KalmanPredictor(), loads[:40], fit_at={40})
    assert_allclose(forecasts[-1, :24], loads[40:], atol=10)


@pytest.mark.parametrize("scale", [1e-5, 1e7])
def test_the_unit_does_not_matter(scale):
    plain, scaled = (drive(KalmanPredictor(), city(700) * k, weather(700), fit_at={672})[1][-1] / k for k in (1, scale))
    assert_allclose(scaled, plain, rtol=1e-3)


@pytest.mark.parametrize("option", [{"harmonics": 13}, {"temperature": "signed"}])
def test_bad_options_are_refused(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        Structure(**option)
