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

import numpy as np
import pandas as pd

import loadstream

KINDS = ("renewables", "real-weather")
# Over the peer's error: for the mean of a kind, and for one case.
BAR, WORST = 0.95, 1.05
LEAST_CORRELATION = 0.9
OTHER_WEATHER = ["irradiance", "wind", "humidity"]
# The solar part is taken from the forecast at 10:00 on every so many days.
EXPLAINED_EVERY = 7


def read(suite: Path, name: str) -> pd.DataFrame:
    return pd.read_csv(suite / "data" / f"{name}.csv.gz", parse_dates=["timestamp"])


def first_day(rows: pd.DataFrame, case: pd.Series) -> pd.Timestamp:
    return rows.timestamp.min().tz_convert(case.timezone).normalize() + pd.DateOffset(days=case.history_days)


def score(rows: pd.DataFrame, case: pd.Series, settings: dict) -> pd.DataFrame:
    """One meter's error and cover, by product."""
    warnings.simplefilter("ignore", loadstream.LoadstreamWarning)
    options = {"timezone": case.timezone, "holidays": case.holidays, "weather": case.weather} | settings
    made = loadstream.backtest(rows, start=first_day(rows, case).date(), **options).forecasts
    both = made.merge(rows[["timestamp", "load"]].dropna(), on="timestamp")
    both = both.assign(miss=(both.load - both.forecast).abs(), inside=both.load.between(both.p05, both.p95))
    by_product = both.assign(size=both.load.abs()).groupby("product")
    error = 100 * by_product.miss.sum() / by_product["size"].sum()
    return pd.DataFrame({"meter": rows.meter.iloc[0], "error": error, "cover": 100 * by_product.inside.mean()})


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
    cases = pd.read_csv(suite / "cases.csv", index_col="case", keep_default_na=False).query("kind in @KINDS")
    peers = pd.read_csv(suite / "peers.csv").groupby(["case", "product", "meter"]).error.min().rename("peer")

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

    scores = scores.reset_index().join(peers, on=["case", "product", "meter"]).dropna()
    scores = scores.assign(error=np.log(scores.error), ratio=np.log(scores.error / scores.peer))
    table = scores.groupby(["given", "product", "case"])[["error", "ratio", "cover"]].mean()
    table[["error", "ratio"]] = np.exp(table[["error", "ratio"]])
    ratios = table.ratio["all"].reset_index().join(cases.kind, on="case")
    means = np.exp(np.log(ratios.ratio).groupby([ratios.kind, ratios["product"]]).mean())
    print(table.round(3).to_string(), means.round(3).to_string(), f"Solar correlation: {correlation:.3f}", sep="\n\n")
    return int(means.max() > BAR or ratios.ratio.max() > WORST or correlation <= LEAST_CORRELATION)


if __name__ == "__main__":
    sys.exit(main())
