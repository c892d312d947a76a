import datetime as dt
import math

import numpy as np
import pytest

from models import holiday_peaks
from models.holiday_peaks import HolidayMethod, HolidayRecords
from models.holiday_peaks.fuzzy_line import ANY_SLOPE, fit_line
from models.holiday_peaks.records import CAPACITY, is_covered
from models.timeline import NO_HOLIDAYS

PAPER = HolidayMethod(guard=False, drift=False, borrow=False, eve=True)


def number(year, month, day):
    return (dt.date(year, month, day) - dt.date(1970, 1, 1)).days


def walk(shares, method, codes=None):
    """Forecast holidays whose peaks are `shares` of an ordinary day's. They are one holiday unless `codes` differ."""
    holidays = NO_HOLIDAYS.copy()
    holidays[list(shares)] = codes or 1
    records, forecasts = HolidayRecords(holidays, method=method), []
    for day in shares:
        forecasts.append(records.open(day, lambda day: 100 * shares.get(day, 1)))
        records.close(day, lambda day: 100 * shares.get(day, 1))
    return forecasts


def least_spread_on_a_grid(x, gamma, y, slopes):
    """For each a₀ and a₁, try each spread at which α₀ or α₁ just covers a point."""
    a1, middle = np.meshgrid(np.linspace(*slopes, 121), np.linspace(y.min() - 0.03, y.max() + 0.03, 201))
    a1, middle = a1.reshape(-1, 1), middle.reshape(-1, 1)
    needed = 2 * np.abs(y - middle - a1 * (x - x.mean()))
    least = np.inf
    for alpha0 in (0 * a1, *needed.T[:, :, None]):
        for alpha1 in (0 * a1, *(needed / x).T[:, :, None]):
            spreads = np.maximum(np.maximum(alpha0, alpha1 * x), np.abs(a1) * gamma)
            least = min(least, spreads.sum(axis=1)[(spreads >= needed - 1e-12).all(axis=1)].min(initial=np.inf))
    return least


@pytest.mark.parametrize("slopes", [(0.0, 1.0), (-1.0, -0.2), ANY_SLOPE])
@pytest.mark.parametrize("seed", range(2))
def test_the_line_covers_its_points_with_the_least_spread_that_brute_force_finds(seed, slopes):
    random = np.random.default_rng(seed)
    x, gamma, y = random.uniform(0.7, 1, 3), random.uniform(0, 0.15, 3), random.uniform(0.8, 0.9, 3)
    line = fit_line(x, gamma, y, slopes)
    spreads = np.array([line.spread(*point) for point in zip(x, gamma, strict=True)])
    assert slopes[0] <= line.a1 <= slopes[1]
    assert (np.abs(y - line.centre(x)) <= spreads / 2 + 1e-7).all()
    least = least_spread_on_a_grid(x, gamma, y, np.clip(slopes, -1.5, 1.5))
    assert least - 0.005 <= spreads.sum() <= least + 1e-7


def test_the_guard_keeps_close_points_from_giving_a_steep_line():
    points = np.array([0.980, 0.981, 0.982]), np.full(3, 1e-4), np.array([0.86, 0.88, 0.90])
    assert fit_line(*points).centre(0.95) < 0.4
    assert fit_line(*points, (0, 1)).centre(0.95) == pytest.approx(0.849, abs=1e-3)


def test_an_infeasible_programme_gives_no_line():
    assert fit_line(np.ones(3), np.zeros(3), np.ones(3), (1, 0)) is None
    assert fit_line(np.ones(3), np.zeros(3), np.array([1, math.nan, 1])) is None


@pytest.mark.parametrize(
    ("year", "dates"),
    [
        (1984, [(5, 30), (5, 31), (6, 1), (6, 5)]),
        (1986, [(5, 30), (6, 3), (6, 4), (6, 5)]),
        (1988, [(5, 31), (6, 1), (6, 2), (6, 3)]),
    ],
)
def test_the_reference_days_of_memorial_day_are_those_of_the_papers_table_3(year, dates):
    peaks = dict(zip([number(year, *date) for date in dates], [180, 200, 160, 180], strict=True))
    reference = HolidayRecords(NO_HOLIDAYS, method=PAPER).reference(number(year, 6, 6), lambda day: peaks.get(day, 999))
    assert reference == pytest.approx((0.9, math.sqrt(0.02 / 4), 200))


def test_the_reference_passes_over_the_eve_holidays_and_days_without_a_peak():
    holidays, friday = NO_HOLIDAYS.copy(), number(2024, 3, 15)
    holidays[friday - 2] = 1
    peaks = {friday - 1: 999, friday - 2: 999, friday - 3: math.nan, friday - 7: -5, friday - 15: 999}
    assert HolidayRecords(holidays).reference(friday, lambda day: peaks.get(day, 50)) == (1, 0, 50)
    assert HolidayRecords(holidays).reference(friday, lambda day: 0) is None


def test_monday_memorial_day_of_1994_takes_its_coefficient_from_1988_as_in_the_paper():
    by_year = {1984: 0.9, 1985: 0.9, 1986: 0.9, 1987: 0.5, 1988: 0.81, 1989: 0.8, 1990: 0.8, 1991: 0.8, 1994: 0.1}
    shares = {number(year, 6, 6): share for year, share in by_year.items()}
    forecasts = walk(shares, PAPER)
    assert np.isnan(forecasts[:5]).all()
    assert forecasts[-1] == pytest.approx(0.8 * 0.81 / 0.9)
    assert walk(shares, PAPER._replace(coefficient=False))[-1] == pytest.approx(0.8)


def test_a_new_holiday_borrows_its_line_and_its_coefficient_from_the_others():
    wednesday = number(2024, 1, 3)
    days = [wednesday + offset for offset in (0, 35, 70, 105, 143, 178)]
    shares, codes = dict(zip(days, [0.8, 0.8, 0.8, 0.8, 0.6, 0.1], strict=True)), [1, 2, 3, 4, 5, 6]
    assert walk(shares, HolidayMethod(), codes) == pytest.approx([math.nan] * 3 + [0.8, math.nan, 0.6], nan_ok=True)
    assert np.isnan(walk(shares, HolidayMethod(borrow=False), codes)).all()


def test_the_drift_passes_on_a_fifth_of_one_other_holidays_error():
    days = [number(year, month, 6) for year in (1984, 1985, 1986, 1990) for month in (6, 8)]
    days[1::2] = [day + 63 for day in days[::2]]
    shares = dict(zip(days, [0.8] * 6 + [0.76, 0.1], strict=True))
    assert walk(shares, HolidayMethod(), [1, 2] * 4)[-1] == pytest.approx(0.8 * (1 - 0.05 / 5))


def test_records_older_than_ten_years_are_not_used():
    shares = {number(year, 6, 6): 0.9 for year in (1984, 1985, 1986)}
    assert walk({**shares, number(1991, 6, 6): 0.9}, HolidayMethod())[-1] == pytest.approx(0.9)
    assert math.isnan(walk({**shares, number(1995, 6, 6): 0.9}, HolidayMethod())[-1])


def test_a_full_table_drops_its_oldest_records():
    records, days = HolidayRecords(NO_HOLIDAYS), range(10_000, 10_000 + CAPACITY + 20)
    for day in days:
        records.open(day, lambda day: 1.0)
    assert sorted(records.records["day"]) == list(days[20:])


def test_the_names_of_release_0_1_still_run_the_method():
    ledger = holiday_peaks.Ledger(NO_HOLIDAYS, method=holiday_peaks.Method(eve=True))
    assert ledger.reference(number(2024, 3, 15), lambda day: 50) == (1, 0, 50)


def test_three_holidays_in_a_row_are_outside_the_method():
    holidays = NO_HOLIDAYS.copy()
    holidays[[100, 102, 103, 105, 106, 107]] = 1
    assert [day for day in range(95, 112) if is_covered(holidays, day)] == [100, 102, 103]
