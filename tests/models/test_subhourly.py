"""The sub-hourly model, driven as a meter drives it, on top of a real ensemble."""

import math

import numpy as np
import pytest

from models.ensemble.ensemble import Ensemble
from models.naive import SeasonalNaive
from models.spec import FORECAST, MEAN, STANDARD_QUANTILES, ForecastSpec
from models.subhourly import SubhourlyModel
from models.subhourly.curve import curve_weights
from models.timeline import NO_HOLIDAYS, Timeline, Verdict
from tests.models.driving import MONDAY

P05, P95 = 1, 4
LEARNED_DAYS = 21
EQUATIONS = ("step_equation", "trust_equation", "later_equation")


def feeder(days, per_hour=4, seed=0):
    """Around 100: a daily wave, persistent noise, and heaters that come on for one interval at 22:30."""
    t = np.arange(days * 24 * per_hour)
    shocks = np.random.default_rng(seed).normal(0, 0.5, len(t))
    noise = np.convolve(shocks, 0.9 ** np.arange(60))[: len(t)]
    heaters = 6 * (t % (24 * per_hour) == 22.5 * per_hour)
    return 100 + 20 * np.sin(2 * np.pi * (t / per_hour - 9) / 24) + noise + heaters


def home(days, seed=0):
    random = np.random.default_rng(seed)
    return 0.2 + 0.05 * random.random(days * 96) + 2.0 * (random.random(days * 96) < 0.04)


class Stage:
    """A model with its ensemble. An hour's load is the mean of the intervals that were sent."""

    def __init__(self, minutes=15, quantiles=STANDARD_QUANTILES):
        self.spec = ForecastSpec(resolution_minutes=minutes, quantiles=quantiles)
        self.per_hour, self.open_hour = self.spec.intervals_per_hour, []
        self.ensemble = Ensemble(Timeline(MONDAY, spec=self.spec), [SeasonalNaive()])
        self.switch_on()

    def switch_on(self):
        self.model = SubhourlyModel(self.spec)
        self.model.skip_to(self.ensemble.timeline.hour * self.per_hour)

    def follow(self):
        self.model.follow(self.ensemble, self.ensemble.rows)

    def take(self, load, is_screened=True, verdict=Verdict.SOUND):
        is_used = self.model.take(load, is_screened)
        self.open_hour.append(load)
        if len(self.open_hour) == self.per_hour:
            read, self.open_hour = [each for each in self.open_hour if math.isfinite(each)], []
            self.ensemble.advance(np.mean(read) if read else math.nan, verdict=verdict)
            self.follow()
        return is_used

    def learn(self, loads, **options):
        for load in loads:
            self.take(load, **options)
        return self

    def forecasts(self, loads, **options):
        """The next rows as they were before each load."""
        issued = []
        for load in loads:
            issued.append(self.model.next_rows())
            self.take(load, **options)
        return np.array(issued)

    def day_rows(self, rows=None):
        rows = self.ensemble.rows if rows is None else rows
        return self.model.day_rows(self.ensemble.timeline.hour, rows, NO_HOLIDAYS)

    @property
    def next(self):
        return self.model.next_rows()[0, FORECAST]


def learned(minutes=15):
    """A stage at midnight after three weeks of `feeder`, and the two weeks of loads that follow."""
    loads, count = feeder(LEARNED_DAYS + 14, 60 // minutes), LEARNED_DAYS * 1440 // minutes
    return Stage(minutes).learn(loads[:count]), loads[count:]


def restored(model, spec):
    other = SubhourlyModel(spec)
    other.state[:] = np.frombuffer(model.state.tobytes(), model.layout)
    other.quantiles[:] = model.quantiles
    return other


def assert_sound(rows):
    assert np.isfinite(rows).all()
    assert (np.diff(rows[..., [1, 2, FORECAST, 3, 4]]) >= 0).all()


def cover(rows, loads):
    return np.mean((rows[:, P05] <= loads) & (loads <= rows[:, P95]))


# Accuracy


@pytest.mark.parametrize("minutes", [30, 15, 5])
def test_the_next_interval_is_close_to_the_best_possible_and_its_band_holds(minutes):
    stage, loads = learned(minutes)
    rows = stage.forecasts(loads)
    assert rows.shape == (len(loads), 240 // minutes, 6)
    assert_sound(rows)
    # No forecast can foresee the shocks, whose mean size is 0.5 × √(2/π).
    assert np.abs(loads - rows[:, 0, FORECAST]).mean() < 1.2 * 0.4
    assert 0.86 < cover(rows[:, 0], loads) < 0.94


def test_later_intervals_beat_the_day_rows_in_bands_that_widen():
    stage, loads = learned()
    rows, of_day = [], []
    for i, load in enumerate(loads[:-16]):
        rows.append(stage.model.next_rows())
        of_day.append(stage.day_rows()[i % 4 :][:16, FORECAST])
        stage.take(load)
    rows, truth = np.array(rows), np.lib.stride_tricks.sliding_window_view(loads, 16)[:-1]
    ratios = np.abs(truth - rows[..., FORECAST]).mean(axis=0) / np.abs(truth - of_day).mean(axis=0)
    assert ratios[1] < 0.7
    assert ratios.max() < 1.02
    widths = (rows[..., P95] - rows[..., P05]).mean(axis=0)
    assert widths[0] < widths[1] < widths[3] < widths[7:].min()
    assert all(0.82 < cover(rows[:, lead], truth[:, lead]) < 0.96 for lead in (1, 4, 15))


def test_an_old_meter_has_sensible_rows_from_the_first_call():
    stage, loads = learned()
    stage.switch_on()
    stage.follow()
    hourly, first = stage.ensemble.rows[0], stage.model.next_rows()[:4].mean(axis=0)
    assert first[FORECAST] == pytest.approx(hourly[FORECAST], abs=0.5)
    assert 0.5 < (first[P95] - first[P05]) / (hourly[P95] - hourly[P05]) < 2
    rows = stage.forecasts(loads[:96])[:, 0]
    assert np.abs(loads[1:96] - rows[1:, FORECAST]).mean() < np.abs(np.diff(loads[:96])).mean()


def test_the_mean_of_a_home_lies_above_its_median():
    loads = home(35)
    rows = Stage().learn(loads[: 21 * 96]).forecasts(loads[21 * 96 :])[:, 0]
    assert rows[:, FORECAST].mean() == pytest.approx(np.median(loads), abs=0.025)
    assert rows[:, MEAN].mean() == pytest.approx(loads.mean(), abs=0.03)


# The day's rows


@pytest.mark.parametrize("per_hour", [2, 4, 12])
def test_the_curve_reproduces_a_polynomial_from_its_hourly_means(per_hour):
    energy = np.polynomial.Polynomial([3, -2, 1, 0.5, -0.25]).integ()
    hourly, parts = np.diff(energy(np.arange(-2, 4))), np.diff(energy(np.linspace(0, 1, per_hour + 1))) * per_hour
    np.testing.assert_allclose(curve_weights(per_hour) @ hourly, parts)


@pytest.mark.parametrize("minutes", [30, 15, 5])
def test_an_hours_intervals_average_to_it_even_at_the_floor(minutes):
    stage, _ = learned(minutes)
    hourly = stage.ensemble.rows.copy()
    hourly[10:14], hourly[22], hourly[30] = 0.0, hourly[22] / 1000, hourly[30] / 100
    hourly[:, MEAN] *= np.linspace(0.5, 1.5, 48)
    rows = stage.day_rows(hourly)
    assert_sound(rows)
    assert rows.min() == 0
    means = rows.reshape(48, stage.per_hour, -1).mean(axis=1)
    np.testing.assert_allclose(means[:, [FORECAST, MEAN]], hourly[:, [FORECAST, MEAN]], rtol=1e-12)


def test_the_day_rows_are_smooth_but_for_the_meters_own_shape():
    stage, loads = learned()
    rows = stage.day_rows()[:, FORECAST]
    assert rows[90] - (rows[89] + rows[91]) / 2 == pytest.approx(6, abs=1)
    assert np.abs(np.diff(rows[:84], 2)).max() < 1.5
    assert np.abs(rows[:96] - loads[:96]).mean() < np.abs(stage.ensemble.rows[:24, 0].repeat(4) - loads[:96]).mean()


def test_the_day_bands_allow_for_what_an_hour_averages_out():
    loads = 100 + np.random.default_rng(0).normal(0, 5, 35 * 96)
    stage, days = Stage().learn(loads[: 14 * 96]), []
    for day in loads[14 * 96 :].reshape(-1, 96):
        days.append(stage.day_rows()[:96])
        stage.learn(day)
    assert 0.86 < cover(np.concatenate(days), loads[14 * 96 :]) < 0.95


def test_further_quantiles_leave_the_standard_ones_as_they_are():
    loads, levels = feeder(4), (0.01, 0.05, 0.1, 0.25, 0.5, 0.9, 0.95, 0.99)
    plain, rich = Stage().learn(loads), Stage(quantiles=levels).learn(loads)
    assert plain.model.state.tobytes() == rich.model.state.tobytes()
    for few, many in ((plain.day_rows(), rich.day_rows()), (plain.model.next_rows(), rich.model.next_rows())):
        np.testing.assert_array_equal(many[:, [0, 2, 3, 6, 7, 9]], few)
        assert (np.diff(many[:, 1:-1]) >= 0).all()


# Faults


@pytest.mark.parametrize("fault", [160.0, 0.0, -999.0, 65535.0, 1e30, math.inf])
@pytest.mark.parametrize("place", [0, 3])
def test_a_faulty_interval_is_as_good_as_unread(fault, place):
    (stage, loads), (twin, _) = learned(), learned()
    for each, load in ((stage, fault), (twin, math.nan)):
        each.learn(loads[: 40 + place])
        assert not each.take(load, verdict=Verdict.SPIKE)
    np.testing.assert_allclose(stage.model.next_rows(), twin.model.next_rows(), rtol=0.01)
    assert stage.model.take(loads[41 + place], True)
    twin.model.take(loads[41 + place], True)
    for name in EQUATIONS:
        np.testing.assert_array_equal(stage.model.state["core"][name], twin.model.state["core"][name])


def test_a_dropout_that_the_hourly_models_take_in_does_not_reach_the_next_intervals():
    stage, loads = learned()
    stage.learn([*loads[:41], 0.0, *loads[42:44]])
    assert np.abs(stage.forecasts(loads[44:52])[:, 0, FORECAST] - loads[44:52]).max() < 2


def test_a_long_dropout_stays_out_and_unscreened_it_is_followed():
    (stage, loads), (unscreened, _) = learned(), learned()
    assert not any(stage.take(0.0, verdict=Verdict.DROPOUT) for _ in range(22))
    assert stage.next == pytest.approx(loads[22], abs=6)
    assert all(unscreened.take(0.0, is_screened=False) for _ in range(3))
    assert unscreened.next < 2


@pytest.mark.parametrize("change", [40, -40])
def test_a_real_step_is_followed_from_its_second_interval_though_its_hours_are_screened(change):
    stage, loads = learned()
    stepped = loads[41:52] + change
    rows = stage.learn(loads[:41]).forecasts(stepped, verdict=Verdict.SPIKE)
    # The first hour that screening rejects is forgotten, which costs the interval after it.
    assert np.abs(np.delete(rows[:, 0, FORECAST] - stepped, [0, 1, 3])).max() < 3


def test_a_homes_kettle_is_a_load():
    loads = home(14)
    stage = Stage().learn(loads[: 2 * 96])
    assert all(stage.take(load) for load in loads[2 * 96 :])


def test_a_pump_that_starts_each_day_becomes_part_of_the_forecast():
    stage, loads = learned()
    loads = loads + 40 * (np.arange(len(loads)) % 96 == 50)
    rows = stage.forecasts(loads)[-96:, 0, FORECAST]
    np.testing.assert_allclose(rows[50:52], loads[-96:][50:52], atol=8)


@pytest.mark.parametrize("size", [1e-30, 1e30])
def test_forecasts_scale_with_the_load(size):
    loads = feeder(5)
    plain, scaled = Stage().learn(loads), Stage().learn(size * loads)
    np.testing.assert_allclose(scaled.model.next_rows() / size, plain.model.next_rows(), rtol=1e-3)
    np.testing.assert_allclose(scaled.day_rows(size * plain.ensemble.rows) / size, plain.day_rows(), rtol=1e-3)


@pytest.mark.parametrize("load", [0.0, 7.0, -7.0])
def test_a_constant_load_is_forecast_exactly_and_a_change_from_it_is_followed(load):
    stage = Stage().learn(np.full(4 * 96, load))
    for rows in (stage.model.next_rows(), stage.day_rows()):
        assert_sound(rows)
        np.testing.assert_allclose(rows[:, FORECAST], load, atol=1e-6)
    loads = feeder(10) / 10
    rows = stage.forecasts(loads)
    assert_sound(rows)
    assert np.abs(rows[-96:, 0, FORECAST] - loads[-96:]).mean() < 0.1


def test_only_a_meter_that_has_exported_is_forecast_below_zero():
    loads = feeder(8) - 100
    assert Stage().learn(loads[:-96]).forecasts(loads[-96:])[:, 0, FORECAST].min() < -15
    assert Stage().learn(loads[:-96].clip(0)).forecasts(loads[-96:].clip(0)).min() == 0


# Gaps, corrections and the clock


def test_bands_widen_over_unread_intervals_while_the_forecast_stays_sound():
    stage, loads = learned()
    rows = stage.learn(loads[:40]).forecasts(np.full(30, math.nan))[:, 0]
    assert (np.diff((rows[:, P95] - rows[:, P05])[[0, 1, 4, 29]]) > 0).all()
    assert np.abs(rows[:, FORECAST] - loads[40:70]).max() < 6


def test_skipping_is_taking_unread_intervals_and_never_goes_back():
    stage, loads = learned()
    skipping, taking = stage.model, restored(stage.model, stage.spec)
    skipping.skip_to(skipping.position + 3)
    for _ in range(3):
        taking.take(math.nan, True)
    skipping.skip_to(skipping.position - 50)
    np.testing.assert_array_equal(skipping.next_rows(), taking.next_rows())
    skipping.skip_to(skipping.position + 96 * 10**9)
    np.testing.assert_allclose(skipping.next_rows()[:, FORECAST], loads[3:19], atol=6)


def test_a_late_load_is_used_as_if_it_had_come_in_time():
    (late, loads), (timely, _) = learned(), learned()
    late.learn([*loads[:41], math.nan])
    late.model.correct(late.model.position - 1, loads[41] + 2)
    assert late.next == pytest.approx(timely.learn([*loads[:41], loads[41] + 2]).next, abs=0.3)
    before = late.model.state.tobytes()
    for position in (late.model.position, late.model.position - 97):
        late.model.correct(position, 5.0)
    assert late.model.state.tobytes() == before


@pytest.mark.parametrize("fault", [0.0, 65535.0])
def test_a_late_fault_is_screened_too(fault):
    stage, loads = learned()
    before = stage.learn([*loads[:41], math.nan]).next
    stage.model.correct(stage.model.position - 1, fault)
    assert stage.next == before


def test_an_hour_that_proves_faulty_is_forgotten():
    (stage, loads), (twin, _) = learned(), learned()
    stage.learn(loads[:40]).learn(loads[40:44] + 5, verdict=Verdict.BAD_QUALITY)
    twin.learn(loads[:40]).learn(np.full(4, math.nan))
    assert stage.next == pytest.approx(twin.next, abs=0.5)


@pytest.mark.parametrize("factor", [1.5, 1000.0, 0.001])
def test_a_level_shift_or_a_change_of_unit_carries_the_intervals_along(factor):
    stage, loads = learned()
    stage.learn(loads[:40])
    ensemble = stage.ensemble
    ensemble.timeline.shift(ensemble.timeline.hour, factor)
    ensemble.intervals.rescale(factor)
    ensemble.rows *= factor
    stage.follow()
    rows = stage.forecasts(factor * loads[40:80])[:, 0] / factor
    assert np.abs(rows[:, FORECAST] - loads[40:80]).mean() < 1
    assert np.mean(rows[:, P95] - rows[:, P05]) < 6


@pytest.mark.parametrize("hours", [1, -1])
def test_the_latest_intervals_stay_the_latest_when_the_clock_moves(hours):
    stage, loads = learned()
    stage.learn(loads[:8])
    if hours > 0:
        stage.learn(loads[8:12] + 4)
        stage.ensemble.advance(math.nan)
    else:
        for load in loads[8:12] + 4:
            stage.model.take(load, True)
    position = stage.model.position
    stage.model.move_clock(hours)
    stage.follow()
    assert stage.model.position == position + 4 * hours == 4 * stage.ensemble.timeline.hour
    assert stage.next == pytest.approx(loads[11] + 4, abs=2)


def test_an_hour_may_be_followed_late_or_twice():
    stage, loads = learned()
    before = stage.model.state.tobytes()
    stage.follow()
    assert stage.model.state.tobytes() == before
    errors = []
    for load in loads[:14]:
        errors.append(stage.next - load)
        stage.model.take(load, True)
    for hour in loads[:12].reshape(3, 4):
        stage.ensemble.advance(hour.mean())
        stage.follow()
        errors.append(stage.next - loads[14])
    assert np.abs(errors).max() < 2


# The state


def test_the_state_is_all_there_is_and_forecasting_leaves_it_alone():
    loads, quiet, busy = feeder(3), Stage(), Stage()
    loads[[50, 130]], loads[200] = math.nan, 0.0
    quiet.learn(loads)
    busy.learn(loads[:4])
    for load in loads[4:]:
        busy.model.next_rows(), busy.day_rows()
        busy.model = restored(busy.model, busy.spec)
        busy.take(load)
    assert busy.model.state.tobytes() == quiet.model.state.tobytes()
    np.testing.assert_array_equal(busy.model.next_rows(), quiet.model.next_rows())


def test_the_state_is_small_and_can_be_reset():
    model, fresh = Stage().learn(feeder(2)).model, SubhourlyModel(ForecastSpec(resolution_minutes=15))
    assert model.state.nbytes < 32_000
    model.reset()
    assert (model.position, model.state.tobytes()) == (0, fresh.state.tobytes())
    np.testing.assert_array_equal(model.quantiles, fresh.quantiles)
