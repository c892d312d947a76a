"""How often loads fall beyond p01 and p99: `python -m benchmarks.tails SUITE`.

docs/accuracy.md describes SUITE. Every load within a case's limits counts, screened out or not. The exit status is 1
if a share misses its target.
"""

import argparse
import multiprocessing
import os
import sys
import warnings
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pandas as pd

import loadstream

LEAST_PERCENT, MOST_PERCENT = 0.5, 2.0


def measure(suite: Path, case: pd.Series, days: int) -> pd.DataFrame:
    """For each product, the percentages over all the case's meters."""
    readings = pd.read_csv(suite / "data" / f"{case.name}.csv", dtype={"meter": str})
    settings = {"timezone": case.timezone, "holidays": case.holidays, "quantiles": (0.01, 0.99), "days": days}
    with warnings.catch_warnings(action="ignore"):
        rows = loadstream.backtest(readings, start=case.score_from, weather="actual", **settings).forecasts
    loads = readings[readings.load.notna() & ~(readings.load < case.low) & ~(readings.load > case.high)]
    loads = loads.assign(timestamp=pd.to_datetime(loads.timestamp, utc=True).dt.tz_convert(case.timezone))
    rows = rows.merge(loads, on=["meter", "timestamp"])
    beyond = pd.DataFrame({"below p01": rows.load < rows.p01, "above p99": rows.load > rows.p99})
    return 100 * beyond.groupby(rows["product"], sort=False).mean()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", type=Path)
    parser.add_argument("cases", nargs="*", help="by default all")
    parser.add_argument("--days", type=int, default=7, help="1 leaves out week-ahead")
    parser.add_argument("--processes", type=int)
    arguments = parser.parse_args()
    cases = pd.read_csv(arguments.suite / "cases.csv", index_col="case")
    names = arguments.cases or list(cases.index)
    with multiprocessing.get_context("spawn").Pool(arguments.processes) as pool:
        jobs = [(arguments.suite, cases.loc[name], arguments.days) for name in names]
        shares = pool.starmap(measure, jobs, chunksize=1)
    table = pd.DataFrame([own.stack() for own in shares], names)
    print(table.round(2).to_string())
    missed = int((~table.apply(lambda column: column.between(LEAST_PERCENT, MOST_PERCENT))).sum().sum())
    print(f"{missed} of {table.size} are outside {LEAST_PERCENT} to {MOST_PERCENT}%")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
