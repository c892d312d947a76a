"""Groups of real sites and a declared shutdown, for docs/accuracy.md: `python -m benchmarks.groups SUITE [CASE]`.

That page describes SUITE. The exit status is 1 if a figure misses its target.
"""

import argparse
import datetime as dt
import multiprocessing
import os
import sys
import warnings
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd

import loadstream
from benchmarks.field import first_day, read, read_cases
from stream_app.config.settings import load_settings
from stream_app.evaluate.fetched import NOT_FETCHED
from stream_app.evaluate.tables import GroupPlans, backtest_table
from stream_app.evaluate.trails import run_group
from stream_app.files.reader import read_readings
from stream_app.groups.messages import Total

COVER = (87, 93)
# After a change, the error may be this many times what it would be without one.
MOST_WORSE = 1.05
DAYS_AFTER_LEAVING = 2
SHUTDOWNS = 6
# Of the load that is left in a shutdown. With much less, screening would keep even an untold one from the models.
SHARE_LEFT = 0.5


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", type=Path)
    parser.add_argument("case", nargs="?", default="buildings")
    arguments = parser.parse_args()
    case = read_cases(arguments.suite, ("sites",)).loc[arguments.case]
    rows = read(arguments.suite, case.file)
    with multiprocessing.get_context("spawn").Pool() as pool:
        are_met = [
            *_groups(arguments.suite / "data" / f"{case.file}.csv.gz", rows, case, pool),
            _shutdowns(rows, case, pool),
        ]
    return int(not all(are_met))


def _groups(file: Path, rows: pd.DataFrame, case: pd.Series, pool) -> list[bool]:
    """The largest member leaves at the end of each month, each time in a group of its own."""
    loads, start = rows.pivot(index="timestamp", columns="meter", values="load"), first_day(rows, case).date()
    largest, last_days = loads.mean().idxmax(), [day.date() for day in pd.date_range(start, periods=11, freq="ME")]
    rest = [meter for meter in loads if meter != largest]
    groups = {"all": "*", "rest": rest} | {str(day): ["*", {"meter": largest, "until": day}] for day in last_days}
    settings = load_settings({"timezone": case.timezone, "holidays": case.holidays, "groups": groups}, environment={})
    tables = list(read_readings([file], settings).by_meter())
    plans = GroupPlans(tables, settings, start)
    jobs = [(it, settings.meter, NOT_FETCHED, plans.trail_from[it.meters[0]], start, case.weather) for it in tables]
    members = pool.starmap(backtest_table, jobs, 1)
    day_ahead = {result.meter: _day_ahead(result) for result in plans.backtests(members)}

    whole = _beside(day_ahead["all"], loads)
    summed = _beside(sum(_day_ahead(member)[["forecast", "p05", "p95"]] for member in members).dropna(), loads)
    energy = _energy_cover(settings, members, loads, start)
    print(f"A group of {len(members)}, day-ahead: error {_error(whole):.2f}%, 90% band covers {_cover(whole):.1f}%")
    print(f"  The band of tomorrow's energy covers {energy:.1f}%. Summed quantiles would cover {_cover(summed):.1f}%")

    def just_after(name: str, day: dt.date) -> pd.DataFrame:
        is_after = day_ahead[name].date.between(day + dt.timedelta(1), day + dt.timedelta(DAYS_AFTER_LEAVING))
        return _beside(day_ahead[name][is_after], loads[rest])

    left = pd.concat(just_after(str(day), day) for day in last_days)
    never = pd.concat(just_after("rest", day) for day in last_days)
    print(
        f"In the {DAYS_AFTER_LEAVING} days after {largest} leaves: error {_error(left):.2f}%, cover {_cover(left):.1f}%"
    )
    print(f"  A group that never had it: error {_error(never):.2f}%, cover {_cover(never):.1f}%")
    return [COVER[0] <= _cover(whole) <= COVER[1], _error(left) <= MOST_WORSE * _error(never)]


def _day_ahead(result) -> pd.DataFrame:
    frame, _, values, _ = result.rows("day-ahead")
    columns = {
        "date": frame.date.to_numpy(),
        "forecast": values[:, 0, 0],
        "p05": values[:, 0, 1],
        "p95": values[:, 0, 4],
    }
    return pd.DataFrame(columns, pd.to_datetime(frame.timestamp, unit="s", utc=True))


def _beside(forecasts: pd.DataFrame, loads: pd.DataFrame) -> pd.DataFrame:
    """In the hours for which the file has every member's load."""
    return forecasts.assign(load=loads.sum(axis=1, skipna=False)).dropna()


def _error(rows: pd.DataFrame) -> float:
    return 100 * (rows.forecast - rows.load).abs().sum() / rows.load.abs().sum()


def _cover(rows: pd.DataFrame) -> float:
    return 100 * rows.load.between(rows.p05, rows.p95).mean()


def _energy_cover(settings, members, loads: pd.DataFrame, start: dt.date) -> float:
    local = loads.sum(axis=1, skipna=False).tz_convert(settings.meter.timezone)
    energies = local.groupby(local.index.date).agg(lambda day: day.sum(skipna=False)).dropna()
    bands = {}
    for total in run_group("all", settings, [member.trail for member in members]):
        if isinstance(total, Total) and total.days[0].hours.start == 24 - settings.meter.gate_hour:
            bands[total.days[0].date] = total.days[0].energies
    return 100 * np.mean(
        [bands[day][0] <= it <= bands[day][-1] for day, it in energies.items() if day >= start and day in bands]
    )


def _shutdowns(rows: pd.DataFrame, case: pd.Series, pool) -> bool:
    """Each site stops from 12:00 to 18:00 on some Tuesdays. The same hours are scored a week later, day-ahead."""
    jobs = [
        (own, case, day)
        for _, own in rows.groupby("meter")
        for day in pd.date_range(first_day(own, case), periods=SHUTDOWNS, freq="8W-TUE")
    ]
    errors = pd.DataFrame(pool.starmap(_week_after, jobs, 1)).groupby("meter").sum()
    ratios = np.exp(np.log(errors.div(errors.none, axis=0)).mean())
    print("A week after a shutdown, the error over that of a meter without one:")
    print(f"  {ratios.declared:.2f} if it was declared, else {ratios.untold:.2f}")
    return bool(ratios.declared <= MOST_WORSE)


def _week_after(rows: pd.DataFrame, case: pd.Series, day: pd.Timestamp) -> dict:
    warnings.simplefilter("ignore", loadstream.LoadstreamWarning)
    start, end, gate = (day + pd.DateOffset(hours=hours) for hours in (12, 18, 6 * 24 + 10))
    known = rows[rows.timestamp.between(day - pd.DateOffset(weeks=12), gate, inclusive="left")][["timestamp", "load"]]
    is_shut = known.timestamp.between(start, end, inclusive="left")
    left = SHARE_LEFT * known.load[known.timestamp.between(start - pd.DateOffset(days=1), end)].median()
    shut = known.assign(load=known.load.mask(is_shut, left))
    actual = rows.set_index("timestamp").load[start + pd.DateOffset(weeks=1) :][:6]
    errors = {"meter": rows.meter.iloc[0]}
    for name, read_loads in {"none": known, "declared": shut, "untold": shut}.items():
        forecaster = loadstream.Forecaster(timezone=case.timezone, holidays=case.holidays)
        forecaster.update(read_loads[:24])
        if name == "declared":
            forecaster.adjust(start=start, end=end, set=left)
        forecaster.update(read_loads[24:])
        errors[name] = (forecaster.forecast().set_index("timestamp").forecast - actual).abs().sum()
    return errors


if __name__ == "__main__":
    sys.exit(main())
