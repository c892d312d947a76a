import numpy as np
import pytest

from models.base import Model
from models.ensemble.forecaster import EARLY_FITS, Forecaster
from models.naive import SeasonalNaive
from models.timeline import DAY, WEEK, Timeline
from tests.models.driving import MONDAY, city


class Scripted(Model):
    """Forecasts the last load once it has been fitted, and misbehaves at the hours it is told to."""

    name = "scripted"
    layout = np.dtype([("fitted", "?")])
    refit_hours = WEEK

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


def forecaster_of(*models, stagger=0):
    return Forecaster(Timeline(MONDAY), models, stagger)


def test_the_first_reading_gives_a_forecast_with_intervals():
    forecaster = forecaster_of(Scripted(), SeasonalNaive())
    forecaster.advance(40.0)
    forecast, p05, p10, p90, p95 = forecaster.rows.T
    assert (forecast == 40).all()
    assert ((p05 < p10) & (p10 < forecast) & (forecast < p90) & (p90 < p95)).all()
    assert forecaster.is_warming


def test_a_model_that_builds_on_the_naive_one_takes_part():
    class Doubled(SeasonalNaive):
        name = "doubled"

        def advance(self, timeline, out):
            super().advance(timeline, out)
            out *= 2

    forecaster = forecaster_of(Doubled())
    forecaster.advance(40.0)
    assert (forecaster.rows[:, 0] == 80).all()


@pytest.mark.parametrize("stagger", [0, 77])
def test_refits_come_early_and_then_on_a_staggered_schedule(stagger):
    model = Scripted()
    forecaster = forecaster_of(model, stagger=stagger)
    for load in city(10 * WEEK):
        forecaster.advance(load)
    scheduled = [hours for hours in range(1, 10 * WEEK + 1) if (MONDAY + hours) % WEEK == stagger]
    assert model.fits == sorted({*EARLY_FITS, *scheduled})


@pytest.mark.parametrize("fault", [lambda: np.nan, lambda: np.inf, lambda: 1e7, lambda: 1 / 0])
def test_a_failed_model_gives_way_to_the_naive_forecast_and_is_refitted(fault):
    loads, at = city(3 * WEEK), 2 * WEEK + 30
    forecaster = forecaster_of(Scripted(fault, at=[at]))
    assert [failure for load in loads[: at - 1] for failure in forecaster.advance(load)] == []
    assert [failure.model for failure in forecaster.advance(loads[at - 1])] == ["scripted"]
    assert forecaster.is_falling_back
    np.testing.assert_allclose(forecaster.rows[:, 0], loads[at - WEEK : at - WEEK + 48], rtol=1e-6)
    assert forecaster.advance(loads[at]) == []
    assert not forecaster.is_falling_back


def test_a_model_that_keeps_failing_is_reported_once_and_refitted_daily():
    model = Scripted(lambda: 1 / 0, at=range(7 * WEEK, 9 * WEEK))
    forecaster = forecaster_of(model, SeasonalNaive())
    failures = [failure for load in city(8 * WEEK) for failure in forecaster.advance(load)]
    assert [failure.cause for failure in failures] == ["ZeroDivisionError: division by zero"]
    assert 6 <= sum(hours >= 7 * WEEK for hours in model.fits) <= WEEK // DAY + 2
    assert np.isfinite(forecaster.rows).all()
