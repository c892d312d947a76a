"""The extended model on made-up meters, whose true loads are known."""

import numpy as np
import pytest

from models.ensemble.ensemble import Ensemble
from models.extended import ExtendedModel
from models.input_series import Known
from models.naive import SeasonalNaive
from models.periods import CALENDAR_DAYS
from models.regression import Regression
from models.spec import FORECAST, MEAN, ForecastSpec
from models.timeline import NO_HOLIDAYS, Timeline

# A Monday's midnight.
START, DAY, WEEK, HOURS = 480_096, 24, 168, 360
SPEC = ForecastSpec(quantiles=(0.01, 0.05, 0.1, 0.9, 0.95, 0.99), inputs=("temperature", "irradiance", "price"))
P05, P95, IN_ORDER = 2, 5, [1, 2, 3, FORECAST, 4, 5, 6]
SECOND_DAY, SEVENTH_DAY, SECOND_WEEK = slice(24, 48), slice(144, 168), slice(168, 336)
T = np.arange(120 * WEEK)
IS_WEEKEND = T % WEEK >= 5 * DAY
OFFICE = 100 + 20 * np.sin(2 * np.pi * (T - 8) / DAY) - 25 * IS_WEEKEND


def noise(size, seed=0):
    return np.random.default_rng(seed).normal(0, size, len(T))


def weather(size, seed=1):
    """Departures that last a few days."""
    return size * np.convolve(noise(1, seed), np.hanning(96) / np.linalg.norm(np.hanning(96)), "same")


AIR = 5 + weather(4)
HEATED = OFFICE * (1 + 0.02 * (15 - AIR)) + noise(1)


class Meter:
    """An ensemble and the model, fed from arrays. `sent` has the forecasts of the `inputs`, by default perfect ones."""

    def __init__(self, loads, inputs=None, sent=None, capacity=106 * WEEK, holidays=NO_HOLIDAYS, models=()):
        self.loads, self.inputs = loads, inputs or {}
        self.sent = self.inputs if sent is None else sent
        self.ensemble = Ensemble(Timeline(START, capacity, holidays, spec=SPEC), [*models, SeasonalNaive()])
        self.model = ExtendedModel(SPEC)

    @property
    def now(self):
        return self.ensemble.timeline.hour - START

    @property
    def truth(self):
        return self.loads[self.now : self.now + HOURS]

    def run_to(self, stop):
        for t in range(self.now, stop):
            ahead = {name: values[t + 1 : t + 49] for name, values in self.sent.items()}
            inputs = {name: Known(values[t], ahead.get(name)) for name, values in self.inputs.items()}
            self.ensemble.advance(self.loads[t], inputs=inputs)
            self.model.advance(self.ensemble)
        return self

    @property
    def true_rows(self):
        """First rows that are right and sure, so that what follows them is the model's own."""
        return np.repeat(self.truth[:48, None], len(SPEC.columns), axis=1)

    def forecast(self, known_hours=HOURS, hours=HOURS, first_rows=None):
        coming = {name: values[self.now : self.now + hours].copy() for name, values in self.sent.items()}
        for values in coming.values():
            values[known_hours:] = np.nan
        return self.model.forecast(
            self.ensemble, self.ensemble.rows if first_rows is None else first_rows, coming, hours
        )

    def error(self, hours=SECOND_WEEK, **options):
        return np.abs(self.forecast(**options)[:, FORECAST] - self.truth)[hours].mean()


def width(rows, hours):
    return (rows[hours, P95] - rows[hours, P05]).mean()


@pytest.fixture(scope="module")
def heated():
    return Meter(HEATED, {"temperature": AIR}, models=[Regression()]).run_to(24 * WEEK + 10)


def test_a_perfect_weather_forecast_is_followed_to_its_end(heated):
    naive_error = np.abs(HEATED[heated.now - WEEK : heated.now] - heated.truth[SECOND_WEEK]).mean()
    assert heated.error() < 1.3 < naive_error / 4


def test_the_bands_widen_only_past_the_end_of_the_weather_forecast(heated):
    whole, short = (heated.forecast(known_hours, first_rows=heated.true_rows) for known_hours in (HOURS, 120))
    assert width(short, slice(48, 96)) == pytest.approx(width(whole, slice(48, 96)), rel=0.01)
    assert width(short, SECOND_WEEK) > 4 * width(whole, SECOND_WEEK)
    normal_load = OFFICE[heated.now :][:HOURS] * 1.2
    assert short[SECOND_WEEK, FORECAST] == pytest.approx(normal_load[SECOND_WEEK], rel=0.08)


def test_the_first_rows_are_kept_and_the_next_follow_on_from_them(heated):
    first_rows = heated.true_rows + 30 + np.array([0, -30, -20, -15, 15, 20, 30, 0])
    rows = heated.forecast(first_rows=first_rows)
    excess = rows[:, FORECAST] - heated.truth
    assert np.array_equal(rows[:48], first_rows)
    assert excess[48] == pytest.approx(30, abs=4)
    assert abs(excess[SEVENTH_DAY].mean()) < 1
    assert width(rows, slice(48, 51)) == pytest.approx(width(rows, slice(24, 27)), rel=0.1)
    assert width(rows, SECOND_WEEK) > 0.95 * width(rows, SECOND_DAY)


def test_a_forecast_changes_nothing_and_needs_only_the_stored_state(heated):
    before, rows = heated.model.state.tobytes(), heated.forecast()
    other = ExtendedModel(SPEC)
    other.state[:], other.quantiles[:] = heated.model.state, heated.model.quantiles
    series = heated.ensemble.timeline.input("temperature")
    series.expected[:] = np.nan
    coming = {"temperature": AIR[heated.now :][:HOURS]}
    assert np.array_equal(other.forecast(heated.ensemble, heated.ensemble.rows, coming, HOURS), rows)
    assert heated.model.state.tobytes() == before


def test_a_new_state_catches_up_from_the_history(heated):
    late = ExtendedModel(SPEC)
    late.advance(heated.ensemble)
    rows = late.forecast(heated.ensemble, heated.ensemble.rows, {"temperature": AIR[heated.now :][:HOURS]}, HOURS)
    assert rows == pytest.approx(heated.forecast(), rel=0.02)


def test_only_the_days_last_hour_reads_pages():
    meter = Meter(OFFICE).run_to(2 * WEEK + 1)
    fetched = []
    for pages in meter.model.paged_fields.values():
        stored = bytes(pages.dump()[0][0])
        pages.attach([0], lambda numbers, stored=stored: fetched.append(numbers) or [stored])
    meter.run_to(2 * WEEK + 23)
    assert not fetched
    announced = meter.model.pages_for_next_hour(meter.ensemble.timeline)
    meter.run_to(2 * WEEK + 24)
    assert len(fetched) == len(announced) == 2


@pytest.mark.parametrize("sent", [{"temperature": AIR}, {"temperature": AIR + weather(1.5, seed=2)}, {}])
def test_the_bands_cover_nine_loads_in_ten_with_a_perfect_a_poor_or_no_weather_forecast(sent):
    meter, inside = Meter(HEATED + noise(2, seed=3), {"temperature": AIR}, sent, models=[Regression()]), []
    for stop in range(10 * WEEK, 30 * WEEK, 55):
        rows = meter.run_to(stop).forecast(first_rows=meter.true_rows)
        inside.append(((rows[:, P05] <= meter.truth) & (meter.truth <= rows[:, P95]))[96:])
    assert 0.82 < np.mean(inside) < 0.96


def test_a_feeds_known_bias_is_taken_out_at_every_lead():
    meter = Meter(HEATED, {"temperature": AIR}, {"temperature": AIR + 3}).run_to(10 * WEEK)
    # Left in, the bias would take 6 off the load.
    assert meter.error(SEVENTH_DAY) < 2


def test_sun_and_an_own_input_count_over_the_whole_span():
    clearness = np.repeat(np.random.default_rng(4).uniform(0.1, 1, len(T) // DAY), DAY)
    sun = 800 * clearness * np.maximum(np.sin(2 * np.pi * (T - 6) / DAY), 0)
    price = 50 + noise(10, seed=5)
    loads = OFFICE - 0.15 * sun - 0.5 * (price - 50) + noise(1)
    meter = Meter(loads, {"irradiance": sun, "price": price}).run_to(12 * WEEK)
    assert meter.error() < 2.5 < meter.error(known_hours=48) / 3
    unknown = meter.forecast(known_hours=48)[SECOND_WEEK]
    assert width(unknown, slice(12, None, DAY)) > 2 * width(unknown, slice(0, None, DAY))


def test_a_holiday_is_forecast_as_it_went_in_earlier_years():
    holidays, days = np.zeros(CALENDAR_DAYS, np.uint16), np.arange(len(T) // DAY)
    # Two holidays take turns on every third Wednesday. On one the load falls, and on the other it does not.
    is_quiet, is_busy = days % 42 == 2, days % 42 == 23
    holidays[START // DAY + days] = is_quiet + 2 * is_busy
    loads = OFFICE - 10 * np.repeat(is_quiet, DAY) + noise(1)
    meter = Meter(loads, holidays=holidays)
    for wednesday in (7 * 42 + 2, 7 * 42 + 23):
        assert meter.run_to((wednesday - 6) * DAY).error(SEVENTH_DAY) < 2


def test_a_homes_mean_adds_up_to_its_energy_and_its_forecast_does_not():
    loads = 0.2 + 3.0 * (np.random.default_rng(6).random(len(T)) < 0.1)
    rows = Meter(loads).run_to(25 * WEEK).forecast()[SECOND_WEEK]
    assert rows[:, MEAN].mean() == pytest.approx(0.5, rel=0.2)
    assert rows[:, FORECAST].mean() < 0.3


@pytest.mark.parametrize("capacity", [15 * DAY, 106 * WEEK])
def test_a_level_shift_is_followed_at_once(capacity):
    loads = (OFFICE + noise(1)) * np.where(T < 8 * WEEK + 15, 1, 3)
    meter = Meter(loads, capacity=capacity).run_to(8 * WEEK + 4 * DAY)
    assert meter.ensemble.timeline.shifts
    assert meter.error() < 6


@pytest.mark.parametrize("capacity", [15 * DAY, 106 * WEEK])
def test_what_was_learned_outlasts_missing_hours_and_skipped_weeks(capacity):
    loads = np.where(np.random.default_rng(7).random(len(T)) < 0.2, np.nan, OFFICE + noise(1))
    meter = Meter(loads, capacity=capacity).run_to(8 * WEEK + 5)
    assert meter.ensemble.skip_long_gap(START + 20 * WEEK)
    rows = meter.run_to(meter.now + 30).forecast()
    assert np.abs(rows[:, FORECAST] - OFFICE[meter.now :][:HOURS])[SECOND_WEEK].mean() < 1.5


ODD_LOADS = {
    "exporting": OFFICE - 100 + noise(5),
    "mostly zero": 7.0 * (noise(1) > 1.5),
    "starting at zero": np.where(T < 9 * DAY, 0, 1e6 * OFFICE),
    "turning negative": np.where(T < 3 * WEEK, OFFICE, -OFFICE),
    "read only by day": np.where(T % DAY < 12, OFFICE, np.nan),
    "falling silent": np.where(T < 3, OFFICE, np.nan),
}


@pytest.mark.parametrize("loads", ODD_LOADS.values(), ids=ODD_LOADS)
def test_rows_are_sound_from_the_first_reading_on(loads):
    meter = Meter(loads, {"temperature": np.where(T < 100, np.nan, AIR)}, capacity=15 * DAY)
    for stop in (1, 2, *range(13, 7 * WEEK, 23)):
        rows = meter.run_to(stop).forecast(known_hours=100, hours=200)
        assert rows.shape == (200, len(SPEC.columns))
        assert np.abs(rows[48:]).max() <= 4 * np.nanmax(np.abs(loads[:stop]))
        assert (np.diff(rows[:, IN_ORDER]) >= 0).all()
        assert meter.ensemble.intervals.has_exported or rows.min() >= 0


@pytest.mark.parametrize("load", [0.0, 42.0, -3.0])
def test_a_constant_load_is_forecast_as_that(load):
    rows = Meter(np.full(len(T), load)).run_to(4 * WEEK).forecast()
    assert rows == pytest.approx(np.full(rows.shape, load), rel=1e-5, abs=0)
