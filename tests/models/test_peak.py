import math

import numpy as np
import pytest

from models.ensemble.ensemble import Ensemble
from models.ensemble.peak import Peak
from models.naive import SeasonalNaive
from models.timeline import HORIZON, HOURS_PER_DAY, NO_HOLIDAYS, Timeline
from tests.models.driving import MONDAY

DAYS = 400
RANDOM = np.random.default_rng(0)
# A flat 100, moved by a shock for each day and by noise for each hour.
LOADS = 100 + RANDOM.normal(0, 3, (DAYS + 2, 1)) + RANDOM.normal(0, 2, (DAYS + 2, HOURS_PER_DAY))
ACTUAL = LOADS.max(axis=1)
ROWS = np.tile([100.0, 94, 95, 105, 106], (HORIZON, 1))


def tomorrow(timeline):
    return (timeline.hour - MONDAY) // HOURS_PER_DAY + 1


def foresight(timeline):
    return ACTUAL[tomorrow(timeline)]


def issued(*sources, holidays=NO_HOLIDAYS, loads=LOADS):
    """The peaks issued at 11:00, an hour that is not learned from, indexed by the day that they are for."""
    timeline, peak, peaks = Timeline(MONDAY, holidays=holidays), Peak(dict(enumerate(sources))), [math.nan]
    for day in range(DAYS):
        for hour, load in enumerate(loads[day]):
            if hour in (0, 10, 11):
                forecast = peak.advance(timeline, ROWS)
            timeline.append(load)
        peaks.append(forecast)
    return np.array(peaks)


def error(peaks, days=slice(100, DAYS)):
    return np.abs(peaks[days] - ACTUAL[days]).mean()


@pytest.fixture(scope="module")
def alone():
    return issued()


def test_half_of_the_real_peaks_lie_above_the_uplifted_top(alone):
    assert (ACTUAL > 100).mean() > 0.85
    assert (ACTUAL[100:DAYS] > alone[100:DAYS]).mean() == pytest.approx(0.5, abs=0.05)


def test_holidays_have_an_uplift_of_their_own():
    holidays, loads = NO_HOLIDAYS.copy(), LOADS.copy()
    holidays[MONDAY // HOURS_PER_DAY :: 4], loads[::4] = 1, LOADS[::4] + 6
    is_above = (loads.max(axis=1)[:DAYS] > issued(holidays=holidays, loads=loads)[:DAYS])[100:]
    assert is_above[::4].mean() == pytest.approx(0.5, abs=0.1)
    assert is_above.mean() == pytest.approx(0.5, abs=0.05)


def test_days_with_many_missing_hours_teach_nothing():
    loads = LOADS.copy()
    loads[:, 5:8] = math.nan
    assert np.ptp(issued(foresight, loads=loads)[1:]) == 0


def test_a_good_source_earns_its_weight_from_past_days_only(alone):
    peaks = issued(foresight)
    assert (peaks[1:4] == alone[1:4]).all()
    assert peaks[100:DAYS] == pytest.approx(np.maximum(ACTUAL[100:DAYS], 100))


def test_two_noisy_sources_together_beat_each_of_them():
    noise = np.random.default_rng(1).normal(0, 2, (2, DAYS + 2))
    first, second = (lambda timeline, row=row: foresight(timeline) + row[tomorrow(timeline)] for row in noise)
    assert error(issued(first, second)) < 0.95 * min(error(issued(first)), error(issued(second)))


@pytest.mark.parametrize("spread", [5, 1e30])
def test_a_useless_source_does_no_harm(alone, spread):
    noise = np.random.default_rng(2).normal(104, spread, DAYS + 2)
    assert error(issued(lambda timeline: noise[tomorrow(timeline)])) <= 1.005 * error(alone)


@pytest.mark.parametrize("fault", [lambda: math.nan, lambda: math.inf, lambda: 1 / 0])
def test_a_trusted_source_that_fails_sits_out(alone, fault):
    peaks = issued(lambda timeline: fault() if tomorrow(timeline) == 200 else foresight(timeline))
    assert peaks[200] == alone[200]
    assert peaks[201] == pytest.approx(max(ACTUAL[201], 100))


def test_a_trusted_source_cannot_take_the_peak_below_the_curve_or_far_above_it(alone):
    peaks = issued(lambda timeline: {200: -1e9, 300: 1e9}.get(tomorrow(timeline), foresight(timeline)))
    assert peaks[200] == 100
    assert alone[300] < peaks[300] <= alone[300] + 30


def test_trust_earned_on_ordinary_days_does_not_extend_to_holidays():
    holidays, days_off = NO_HOLIDAYS.copy(), np.arange(100, DAYS, 20)
    holidays[MONDAY // HOURS_PER_DAY + days_off] = 1
    peaks = issued(lambda timeline: 130 if tomorrow(timeline) in days_off else foresight(timeline), holidays=holidays)
    alone = issued(holidays=holidays)
    assert (peaks[days_off[:2]] == alone[days_off[:2]]).all()
    # A few lucky days can earn a bad source a small weight. It does not last.
    assert (peaks[days_off[-5:]] == alone[days_off[-5:]]).all()
    assert error(peaks, days_off + 1) < 0.3 * error(alone, days_off + 1)


def test_the_forecaster_publishes_the_peak_of_a_model_that_gives_a_good_one():
    class Seer(SeasonalNaive):
        def peak(self, timeline):
            return foresight(timeline)

    ensemble = Ensemble(Timeline(MONDAY), [Seer()])
    for hour, load in enumerate(LOADS[:60].ravel(), 1):
        ensemble.advance(load)
        if hour > 40 * HOURS_PER_DAY and hour % HOURS_PER_DAY == 10:
            top = ensemble.rows[14:38, 0].max()
            assert ensemble.tomorrows_peak == pytest.approx(max(foresight(ensemble.timeline), top), abs=1)
