"""Song, Ku and Baek's study on Korea's daily peaks, and `tomorrow.peak` on Korea's holidays of 2017 to 2024."""

import csv
import datetime as dt
import math
from pathlib import Path

import numpy as np

from models.arrays import Floats
from models.days import FRIDAY, MONDAY, SATURDAY, SUNDAY, TUESDAY, weekday
from models.ensemble.peak import Peak
from models.holiday_peaks import HolidayMethod, HolidayRecords
from models.holiday_peaks.records import is_covered
from models.timeline import HOURS_PER_DAY, Holidays
from stream_app.config.meter import MeterSettings, SpecialDay
from stream_app.meter.calendar import calendar_of
from stream_app.meter.clock import EPOCH_DATE
from stream_app.meter.meter import Meter

# The most MAPE, in percent.
GUARDED_TARGET = 3.4
STREAM_TARGET = 3.0
# The paper's holidays with a fixed date that are still kept. Labour Day is not in the public calendar of these years.
FIXED_DATES = ((1, 1), (3, 1), (5, 1), (5, 5), (6, 6), (8, 15), (10, 3), (12, 25))
LABOUR_DAY = SpecialDay("Labour Day", dt.date(2006, 5, 1), yearly=True)
BESIDE_CHUSEOK = (dt.date(2012, 10, 3), dt.date(2017, 10, 3))
PUBLISHED = HolidayMethod(guard=False, drift=False, borrow=False, eve=True)
ISSUE_HOUR = 10


def _date(day: int) -> dt.date:
    return EPOCH_DATE + dt.timedelta(day)


def _errors(peaks: dict[int, float], holidays: Holidays, method: HolidayMethod) -> dict[int, float]:
    """Walk through the holidays, and give the error in percent of each that has a forecast and is studied."""
    records = HolidayRecords(holidays, method=method)
    errors = {}

    def known(day: int) -> float:
        return peaks.get(day, math.nan)

    for day in sorted(peaks):
        if not is_covered(holidays, day):
            continue
        share = records.open(day, known)
        reference = records.reference(day, known)
        date = _date(day)
        is_studied = date.year >= 2012 and (date.month, date.day) in FIXED_DATES and date not in BESIDE_CHUSEOK
        if is_studied and reference and share > 0:
            errors[day] = 100 * abs(share * reference.highest / peaks[day] - 1)
        records.close(day, known)
    return errors


def _daily_study(path: Path) -> bool:
    """The paper's study: each form of the method, on daily peaks."""
    with path.open(newline="") as file:
        rows = list(csv.DictReader(file))
    peaks = {(dt.date.fromisoformat(row["date"]) - EPOCH_DATE).days: float(row["peak_mw"]) for row in rows}
    holidays = calendar_of("KR", (LABOUR_DAY,)).codes.copy()
    # Where two holidays share a day, the calendar files it under either. The study goes by the date.
    for day in peaks:
        if (fixed := (_date(day).month, _date(day).day)) in FIXED_DATES:
            holidays[day] = 1 + FIXED_DATES.index(fixed)
    methods = {
        "unguarded, as published": PUBLISHED,
        "guarded": PUBLISHED._replace(guard=True),
        "guarded, with drift and borrowing": HolidayMethod(eve=True),
        "the same without the eve, as in the stream": HolidayMethod(),
    }
    errors = {name: _errors(peaks, holidays, method) for name, method in methods.items()}
    midweek = [day for day in errors["guarded"] if TUESDAY <= weekday(day) <= FRIDAY]
    print(f"MAPE on {len(midweek)} holidays from Tuesday to Friday (published: 2.11% in 1996, 2.84% in 1997)")
    mapes = {name: np.mean([by_day[day] for day in midweek]) for name, by_day in errors.items()}
    for name, mape in mapes.items():
        print(f"  {name:44}{mape:.2f}%")
    corrected = errors["guarded, with drift and borrowing"]
    plain = _errors(peaks, holidays, HolidayMethod(eve=True, coefficient=False))
    for name, number in (("Saturday", SATURDAY), ("Monday", MONDAY), ("Sunday", SUNDAY)):
        days = [day for day in corrected if weekday(day) == number]
        without, with_it = (np.mean([by_day[day] for day in days]) for by_day in (plain, corrected))
        print(f"{len(days)} on a {name}: {without:.2f}% without the coefficient, {with_it:.2f}% with it")
    print(f"Target: at most {GUARDED_TARGET}% when guarded")
    return bool(max(mapes["guarded"], mapes["the same without the eve, as in the stream"]) <= GUARDED_TARGET)


def _issued_peaks(path: Path, meter: Meter) -> tuple[list[int], Floats]:
    """The days from 2017 on, and for each: its peak, the curve's top, that uplifted, and `tomorrow.peak`."""
    ensemble, alone = meter.ensemble, Peak()
    issued, actual = {}, dict[int, list[float]]()
    with path.open(newline="") as file:
        for row in csv.DictReader(file):
            start = int(dt.datetime.fromisoformat(row["timestamp"]).timestamp())
            load = float(row["load"] or "nan")
            meter.close_hour(start, load, float(row["temperature"] or "nan"))
            hour, uplifted = ensemble.timeline.hour, alone.advance(ensemble.timeline, ensemble.rows)
            actual.setdefault((hour - 1) // HOURS_PER_DAY, []).append(load)
            if hour % HOURS_PER_DAY == ISSUE_HOUR:
                top = ensemble.rows[HOURS_PER_DAY - ISSUE_HOUR : 2 * HOURS_PER_DAY - ISSUE_HOUR, 0].max()
                issued[hour // HOURS_PER_DAY + 1] = (top, uplifted, ensemble.tomorrows_peak)
    days = [day for day in issued if day in actual and _date(day).year >= 2017]
    return days, np.array([(np.nanmax(actual[day]), *issued[day]) for day in days])


def _stream_study(path: Path) -> bool:
    """What the holiday model adds to the peak that a meter publishes."""
    meter = Meter("KR", MeterSettings(timezone="Asia/Seoul", holidays="KR"))
    days, peaks = _issued_peaks(path, meter)
    errors = 100 * np.abs(peaks[:, 1:] / peaks[:, :1] - 1)
    before, on, after = (meter.calendar.codes[np.array(days) + offset] != 0 for offset in (-1, 0, 1))
    single = on & ~before & ~after
    print(f"\nMAPE at {ISSUE_HOUR}:00 on the eve, 2017 to 2024    curve's top   uplifted   tomorrow.peak")
    for name, chosen in (("single-day holidays", single), ("other holidays", on & ~single), ("other days", ~on)):
        top, uplifted, combined = errors[chosen].mean(axis=0)
        print(f"  {chosen.sum():4} {name:33}{top:10.2f}%{uplifted:10.2f}%{combined:15.2f}%")
    print(f"Target: at most {STREAM_TARGET}% on single-day holidays, and no worse than the uplifted top")
    _, uplifted, combined = errors.T
    is_no_worse = combined[single].mean() <= uplifted[single].mean() and combined.mean() <= uplifted.mean()
    return bool(is_no_worse and combined[single].mean() <= STREAM_TARGET)


def run(data: Path) -> bool:
    daily = _daily_study(data / "korea-daily-peak.csv")
    return _stream_study(data / "korea-2013-2024.csv") and daily
