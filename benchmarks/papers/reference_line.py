"""Shin and Yoon's study: the steadiest hour, forecast one day ahead for 364 days from a window of 1,092."""

import csv
import datetime as dt
from pathlib import Path
from typing import NamedTuple

import numpy as np

from models.arrays import Floats
from models.reference_line import DailyLine
from models.reference_line.line import WINDOW_DAYS, YEAR_DAYS, steadiest_hour
from models.reference_line.lunar import with_days_replaced
from models.timeline import HOURS_PER_DAY, Holidays
from stream_app.meter.calendar import calendar_of
from stream_app.meter.clock import EPOCH_DATE

# The default schedule, and the paper's.
REFIT_DAYS = (56, 1)


class Study(NamedTuple):
    """A data file, and the first day of the first window in it."""

    file: str
    start: dt.date
    # The most MAPE, in percent, for TBATS and for DSHW.
    targets: tuple[float, float] | None = None


STUDIES = (
    Study("korea-2013-2024.csv", dt.date(2013, 1, 6), (1.45, 1.60)),
    Study("korea-2013-2024.csv", dt.date(2016, 1, 3)),
    Study("jeju-2009-2012.csv", dt.date(2009, 1, 4)),
)


def read_days(path: Path, start: dt.date) -> Floats:
    """A row of 24 loads for each day of the first window and the test year."""
    days = np.full((WINDOW_DAYS + YEAR_DAYS, HOURS_PER_DAY), np.nan)
    with path.open(newline="") as file:
        for row in csv.DictReader(file):
            time = dt.datetime.fromisoformat(row["timestamp"])
            if 0 <= (day := (time.date() - start).days) < len(days) and row["load"]:
                days[day, time.hour] = float(row["load"])
    return days


def walk_forward(loads: Floats, first_day: int, holidays: Holidays, refit_days: int) -> Floats:
    """For each day after the first window, the forecasts of TBATS and DSHW from the days before it."""
    line, forecasts = DailyLine.new(), []
    for k in range(WINDOW_DAYS, len(loads)):
        if (k - WINDOW_DAYS) % refit_days == 0:
            line.fit(loads[:k], first_day + k, holidays)
        forecasts.append(line.forecast(1)[:, 0])
        line.take(first_day + k, float(loads[k]), holidays)
    return np.array(forecasts)


def mape(forecasts: Floats, actual: Floats) -> Floats:
    """Each column's mean absolute error in percent, on the days that have an actual load."""
    scored = np.isfinite(actual)
    errors: Floats = 100 * np.abs(forecasts[scored] / actual[scored, None] - 1).mean(axis=0)
    return errors


def repeat(study: Study, data: Path) -> bool:
    """Print one study's errors under each schedule of refits, and return whether they meet its targets."""
    calendar, first_day = calendar_of("KR"), (study.start - EPOCH_DATE).days
    days = read_days(data / study.file, study.start)
    hour = steadiest_hour(days[:WINDOW_DAYS])
    loads = days[:, hour]
    names = [calendar.names.get(study.start + dt.timedelta(k), "") for k in range(len(days))]
    festivals = [k for k, name in enumerate(names) if "Korean New Year" in name or "Chuseok" in name]
    ordinary = loads.copy()
    ordinary[festivals] = np.nan
    # The paper scores against its series with these two festivals replaced. No forecast sees that series.
    answers = {"as the paper": with_days_replaced(loads, festivals), "other days": ordinary, "as read": loads}

    print(
        f"\n{study.file}: {YEAR_DAYS} days from {study.start + dt.timedelta(WINDOW_DAYS)}, steadiest hour {hour:02}:00"
    )
    print(f"{'MAPE, TBATS / DSHW':<24}" + "".join(f"{name:>18}" for name in answers))
    is_met = True
    for refit_days in REFIT_DAYS:
        forecasts = walk_forward(loads, first_day, calendar.codes, refit_days)
        errors = [mape(forecasts, actual[WINDOW_DAYS:]) for actual in answers.values()]
        label = "refit daily" if refit_days == 1 else f"refit every {refit_days} days"
        print(f"{label:<24}" + "".join(f"{tbats:.3f}% / {dshw:.3f}%".rjust(18) for tbats, dshw in errors))
        is_met &= study.targets is None or bool((errors[0] <= study.targets).all())
    if study.targets:
        tbats, dshw = study.targets
        print(f"Targets, scored as the paper: {tbats:.2f}% / {dshw:.2f}%, {'met' if is_met else 'NOT met'}")
    return is_met


def run(data: Path) -> bool:
    print("Published, for Korea in 2012 at 05:00: TBATS 1.3%, DSHW 2.1%")
    verdicts = [repeat(study, data) for study in STUDIES]
    return all(verdicts)
