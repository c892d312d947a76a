"""Whether forecasts are right about themselves: `python -m benchmarks.calibration SUITE`.

It measures how often they warn, whether `mean` adds up to the energy used, and how well the intervals of a late feed
hold. docs/accuracy.md describes SUITE and has the figures. The exit status is 1 if a target is missed.
"""

import argparse
import multiprocessing
import os
import sys
import warnings
from pathlib import Path
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pandas as pd

import loadstream

# On these, a warning is nearly always a false alarm.
CLEAN_GRIDS = ("victoria", "korea", "new-england")
ROUGH_METERS = ("homes",)
MOST_WARNED_PERCENT, MOST_ENERGY_OFF_PERCENT = 2.0, 3.0
DELAY = "36h"


def scored_forecasts(suite: Path, case: pd.Series, **settings: Any) -> pd.DataFrame:
    readings = pd.read_csv(suite / "data" / f"{case.name}.csv", dtype={"meter": str})
    settings |= {"timezone": case.timezone, "holidays": case.holidays, "start": case.score_from}
    with warnings.catch_warnings(action="ignore"):
        return loadstream.backtest(readings, weather="actual", **settings).forecasts.dropna(subset="actual")


def measure(suite: Path, case: pd.Series) -> dict[str, float]:
    """All figures are percentages."""
    on_time, late = scored_forecasts(suite, case), scored_forecasts(suite, case, delay=DELAY)
    day_ahead = on_time[on_time["product"] == "day-ahead"]
    is_covered = late.actual.between(late.p05, late.p95)
    return {
        "warned": 100 * on_time.warnings.astype(bool).mean(),
        "sum of mean": 100 * day_ahead["mean"].sum() / day_ahead.actual.sum(),
        "sum of forecast": 100 * day_ahead.forecast.sum() / day_ahead.actual.sum(),
        "late cover, next hour": 100 * is_covered[late["product"] == "next-hour"].mean(),
        "late cover, day-ahead": 100 * is_covered[late["product"] == "day-ahead"].mean(),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", type=Path)
    suite = parser.parse_args().suite
    cases, names = pd.read_csv(suite / "cases.csv", index_col="case"), [*ROUGH_METERS, *CLEAN_GRIDS]
    with multiprocessing.get_context("spawn").Pool() as pool:
        table = pd.DataFrame(pool.starmap(measure, [(suite, cases.loc[name]) for name in names], chunksize=1), names)
    print(table.round(1).to_string())
    warns_rarely = (table.loc[list(CLEAN_GRIDS), "warned"] < MOST_WARNED_PERCENT).all()
    adds_up = ((table["sum of mean"] - 100).abs() < MOST_ENERGY_OFF_PERCENT).all()
    return 0 if warns_rarely and adds_up else 1


if __name__ == "__main__":
    sys.exit(main())
