"""What the weather is worth on net load, for docs/accuracy.md: `python -m benchmarks.inputs SUITE`.

SUITE is a folder with `cases.csv`, `peers.csv` and `data/FILE.csv.gz`, as that page describes them. The exit status is
1 if a figure misses its target.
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
from benchmarks.field import beside_peers, first_day, means_of, misses_target, read, read_cases, score

KINDS = ("renewables", "real-weather")
LEAST_CORRELATION = 0.9
OTHER_WEATHER = ["irradiance", "wind", "humidity"]
# The solar part is taken from the forecast at 10:00 on every so many days.
EXPLAINED_EVERY = 7


def solar_correlation(suite: Path, case: pd.Series) -> float:
    """Of the day-ahead `solar` part with the true generation."""
    warnings.simplefilter("ignore", loadstream.LoadstreamWarning)
    rows, truth = read(suite, case.file), read(suite, f"{case.file}.answers")
    issues = pd.date_range(
        first_day(rows, case) + pd.Timedelta(hours=10), rows.timestamp.max().tz_convert(case.timezone)
    )
    forecaster, since, parts = loadstream.Forecaster(timezone=case.timezone, holidays=case.holidays), 0, []
    for issue in issues[:-2:EXPLAINED_EVERY]:
        until = rows.timestamp.searchsorted(issue)
        forecaster.update(rows[since:until])
        coming = rows[until : until + 52].drop(columns=["meter", "load"])
        parts.append(forecaster.explain(weather_forecast=coming).tail(24))
        since = until
    both = pd.concat(parts).merge(truth, on="timestamp")
    return both.solar.corr(both.solar_part)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", type=Path)
    parser.add_argument("--location", action="append", default=[], metavar="CASE=LATITUDE,LONGITUDE")
    arguments = parser.parse_args()
    suite, locations = arguments.suite, dict(each.split("=") for each in arguments.location)
    cases = read_cases(suite, KINDS)

    jobs = {}
    for name, case in cases.iterrows():
        for meter, rows in read(suite, case.file).groupby("meter"):
            plain = rows.drop(columns=OTHER_WEATHER, errors="ignore")
            jobs[name, "all", meter] = rows, case, {}
            jobs[name, "no forecast", meter] = rows, case, {"weather": "past"}
            if case.kind == "renewables":
                jobs[name, "temperature alone", meter] = plain, case, {}
            if name in locations:
                jobs[name, "and a location", meter] = plain, case, {"location": locations[name]}
    with multiprocessing.get_context("spawn").Pool() as pool:
        correlation = pool.apply_async(solar_correlation, (suite, cases.loc["solar-farm"]))
        scores = pd.concat(
            pool.starmap(score, jobs.values(), 1), keys=[job[:2] for job in jobs], names=["case", "given"]
        )
        correlation = correlation.get()

    table = beside_peers(suite, scores, ["given", "product", "case"])
    means = means_of(table.ratio["all"], cases)
    print(table.round(3).to_string(), means.round(3).to_string(), f"Solar correlation: {correlation:.3f}", sep="\n\n")
    return int(misses_target(table.ratio["all"], means) or correlation <= LEAST_CORRELATION)


if __name__ == "__main__":
    sys.exit(main())
