import datetime as dt
import math

import pytest

from models.holiday_peaks import HolidayPeaks, records
from models.timeline import HOURS_PER_DAY, HOURS_PER_WEEK, NO_HOLIDAYS, Timeline
from stream_app.config.meter import MeterSettings, SpecialDay
from stream_app.meter.meter import Meter
from tests.models.driving import MONDAY, city

# Every second Wednesday, in days from the start.
DAYS_OFF = range(16, 200, 14)
FOURTH_EVE = (DAYS_OFF[3] - 1) * HOURS_PER_DAY
CLOSED = tuple(SpecialDay("Closed", dt.date(2024, 1, 1) + dt.timedelta(day)) for day in DAYS_OFF)


def loads_of(hours, noise=0.0):
    loads = city(hours, noise=noise)
    for day in DAYS_OFF:
        loads[day * HOURS_PER_DAY : (day + 1) * HOURS_PER_DAY] *= 0.9
    return loads


def streamed(hours, model=None):
    holidays = NO_HOLIDAYS.copy()
    holidays[[MONDAY // HOURS_PER_DAY + day for day in DAYS_OFF]] = 1
    timeline, peaks = Timeline(MONDAY, 52 * HOURS_PER_WEEK, holidays), {}
    for load in loads_of(hours):
        timeline.append(load)
        if model:
            model.update(timeline)
            peaks[timeline.hour - MONDAY] = model.peak(timeline)
    return timeline, {hour: peak for hour, peak in peaks.items() if not math.isnan(peak)}


def test_the_fourth_holiday_is_forecast_all_through_its_eve_from_one_programme(monkeypatch):
    solved, fit_line = [], records.fit_line
    monkeypatch.setattr(records, "fit_line", lambda *points: solved.append(points) or fit_line(*points))
    _, peaks = streamed(FOURTH_EVE + HOURS_PER_WEEK, HolidayPeaks())
    actual = loads_of(FOURTH_EVE + 2 * HOURS_PER_DAY)[-HOURS_PER_DAY:].max()
    assert peaks == pytest.approx(dict.fromkeys(range(FOURTH_EVE, FOURTH_EVE + HOURS_PER_DAY), actual), rel=1e-4)
    assert len(solved) == 1


def test_a_new_state_learns_the_same_from_the_history_that_is_held():
    live, late = HolidayPeaks(), HolidayPeaks()
    timeline, _ = streamed(FOURTH_EVE + 2 * HOURS_PER_WEEK + 10, live)
    late.update(timeline)
    assert late.state.tobytes() == live.state.tobytes()
    assert late.peak(timeline) > 0


def test_the_forecast_follows_a_level_shift_on_the_eve():
    model = HolidayPeaks()
    timeline, peaks = streamed(FOURTH_EVE + 10, model)
    timeline.shift(timeline.hour - 8, 2.0)
    assert model.peak(timeline) == pytest.approx(2 * peaks[FOURTH_EVE + 10])


def test_a_meter_restored_every_few_hours_publishes_the_same_peaks():
    settings = MeterSettings(model="naive", special_days=CLOSED)
    steady, restored, pulled = Meter("m", settings), Meter("m", settings), 0
    for hour, load in enumerate(loads_of(20 * HOURS_PER_WEEK, noise=0.002).tolist()):
        if hour % 7 == 0:
            restored = Meter.restore("m", settings, restored.parts())
        for meter in (steady, restored):
            meter.close_hour((MONDAY + hour) * 3600, load, math.nan)
        assert restored.ensemble.tomorrows_peak == steady.ensemble.tomorrows_peak
        pulled += steady.ensemble.holiday_peaks.peak(steady.ensemble.timeline) > 0
    assert pulled == 6 * HOURS_PER_DAY
    assert restored.parts() == steady.parts()
    moved = Meter.restore("m", MeterSettings(model="naive", timezone="Asia/Seoul"), steady.parts())
    assert moved.ensemble.holiday_peaks.state.tobytes() == steady.ensemble.holiday_peaks.state.tobytes()


def test_the_records_take_8_kb_in_the_full_profile_and_nothing_in_the_light_one():
    full, light = (Meter("m", MeterSettings(profile=profile)).ensemble for profile in ("full", "light"))
    assert full.holiday_peaks.state.nbytes <= 8000
    assert not light.holiday_peaks
    assert not light.peak.sources
