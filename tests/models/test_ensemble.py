import numpy as np
import pytest

from models.base import Model
from models.ensemble.ensemble import EARLY_FITS, Ensemble
from models.naive import SeasonalNaive
from models.timeline import HOURS_PER_DAY, HOURS_PER_WEEK, Timeline
from tests.models.driving import MONDAY, city


class Scripted(Model):
    """Forecasts the last load once it has been fitted, and misbehaves at the hours it is told to."""

    name = "scripted"
    layout = np.dtype([("fitted", "?")])
    refit_hours = HOURS_PER_WEEK

    def __init__(self, fault=None, at=()):
        super().__init__()
        self.fault, self.at, self.fits = fault, at, []

    def update(self, timeline):
        pass

    def fit(self, timeline):
        self.state["fitted"] = True
        self.fits.append(timeline.hour - MONDAY)

    def forecast(self, timeline, out):
        out[:] = timeline.loads(3).mean() if self.state["fitted"] else np.nan
        if timeline.hour - MONDAY in self.at:
            out[7] = self.fault()


def forecaster_of(*models):
    return Ensemble(Timeline(MONDAY), models)


def test_the_first_reading_gives_a_forecast_with_intervals():
    ensemble = forecaster_of(Scripted(), SeasonalNaive())
    ensemble.advance(40.0)
    forecast, p05, p10, p90, p95, mean = ensemble.rows.T
    assert (forecast == 40).all()
    assert (mean == 40).all()
    assert ((p05 < p10) & (p10 < forecast) & (forecast < p90) & (p90 < p95)).all()
    assert ensemble.is_warming


def test_a_model_that_builds_on_the_naive_one_takes_part():
    class Doubled(SeasonalNaive):
        name = "doubled"

        def advance(self, timeline, out):
            super().advance(timeline, out)
            out *= 2

    ensemble = forecaster_of(Doubled())
    ensemble.advance(40.0)
    assert (ensemble.rows[:, 0] == 80).all()


def test_refits_come_early_and_then_weekly_at_hours_that_are_spread_over_meters_with_other_loads():
    hours_of_week = set()
    for seed in range(20):
        ensemble = forecaster_of(model := Scripted())
        for load in city(7 * HOURS_PER_WEEK, seed):
            ensemble.advance(load)
        [hour_of_week] = {hours % HOURS_PER_WEEK for hours in set(model.fits) - EARLY_FITS}
        weekly = range(hour_of_week, 7 * HOURS_PER_WEEK + 1, HOURS_PER_WEEK)
        assert model.fits == sorted({*EARLY_FITS, *(hours for hours in weekly if hours > 24)})
        hours_of_week.add(hour_of_week)
    assert len(hours_of_week) > 15


@pytest.mark.parametrize("fault", [lambda: np.nan, lambda: np.inf, lambda: 1e7, lambda: 1 / 0])
def test_a_failed_model_gives_way_to_the_naive_forecast_and_is_refitted(fault):
    loads, at = city(3 * HOURS_PER_WEEK), 2 * HOURS_PER_WEEK + 30
    ensemble = forecaster_of(Scripted(fault, at=[at]))
    assert [failure for load in loads[: at - 1] for failure in ensemble.advance(load)] == []
    assert [failure.model for failure in ensemble.advance(loads[at - 1])] == ["scripted"]
    assert ensemble.is_falling_back
    np.testing.assert_allclose(ensemble.rows[:, 0], loads[at - HOURS_PER_WEEK : at - HOURS_PER_WEEK + 48], rtol=1e-6)
    assert ensemble.advance(loads[at]) == []
    assert not ensemble.is_falling_back


def test_a_model_that_keeps_failing_is_reported_once_and_refitted_daily():
    model = Scripted(lambda: 1 / 0, at=range(7 * HOURS_PER_WEEK, 9 * HOURS_PER_WEEK))
    ensemble = forecaster_of(model, SeasonalNaive())
    failures = [failure for load in city(8 * HOURS_PER_WEEK) for failure in ensemble.advance(load)]
    assert [failure.cause for failure in failures] == ["ZeroDivisionError: division by zero"]
    assert 6 <= sum(hours >= 7 * HOURS_PER_WEEK for hours in model.fits) <= HOURS_PER_WEEK // HOURS_PER_DAY + 2
    assert np.isfinite(ensemble.rows).all()


def test_the_mean_of_a_load_that_is_mostly_off_stays_within_what_it_has_read():
    ensemble = Ensemble(Timeline(480_096), [SeasonalNaive()])
    for load in 7.0 * (np.random.default_rng(0).normal(0, 1, 1200) > 1.5):
        ensemble.advance(load)
        assert ensemble.rows[:, -1].max() <= 7
