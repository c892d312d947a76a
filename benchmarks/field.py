"""Backtests beside the peers' errors, on a suite with `cases.csv`, `peers.csv` and `data/FILE.csv.gz`."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import loadstream

# Over the peer's error: for the mean of a kind, and for one case.
BAR, WORST = 0.95, 1.05


def read_cases(suite: Path, kinds: tuple[str, ...]) -> pd.DataFrame:
    cases = pd.read_csv(suite / "cases.csv", index_col="case", keep_default_na=False)
    return cases[cases.kind.isin(kinds)]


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


def beside_peers(suite: Path, scores: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Means over the meters of their errors, ratios to the better peer, and cover."""
    peers = pd.read_csv(suite / "peers.csv").groupby(["case", "product", "meter"]).error.min().rename("peer")
    scores = scores.reset_index().join(peers, on=["case", "product", "meter"]).dropna()
    scores = scores.assign(error=np.log(scores.error), ratio=np.log(scores.error / scores.peer))
    table = scores.groupby(keys)[["error", "ratio", "cover"]].mean()
    table[["error", "ratio"]] = np.exp(table[["error", "ratio"]])
    return table


def means_of(ratios: pd.Series, cases: pd.DataFrame) -> pd.Series:
    """From ratios by product and case, those by kind and product."""
    rows = ratios.reset_index().join(cases.kind, on="case")
    return np.exp(np.log(rows.ratio).groupby([rows.kind, rows["product"]]).mean())


def misses_target(ratios: pd.Series, means: pd.Series) -> bool:
    return means.max() > BAR or ratios.max() > WORST
