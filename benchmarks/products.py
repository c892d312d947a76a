"""Intervals within the hour and the week ahead, for docs/accuracy.md: `python -m benchmarks.products SUITE`.

That page describes SUITE. The exit status is 1 if a figure misses its target.
"""

import argparse
import multiprocessing
import os
import sys
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pandas as pd

from benchmarks.field import beside_peers, means_of, misses_target, read, read_cases, score


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", type=Path)
    suite = parser.parse_args().suite
    cases, names, jobs = read_cases(suite, ("sub-hourly", "week")), [], []
    for name, case in cases.iterrows():
        settings = {"days": 7} if case.kind == "week" else {"resolution": f"{case.minutes}m"}
        for _, rows in read(suite, case.file).groupby("meter"):
            names.append(name)
            jobs.append((rows, case, settings))
    with multiprocessing.get_context("spawn").Pool() as pool:
        scores = pd.concat(pool.starmap(score, jobs, 1), keys=names, names=["case"])
    table = beside_peers(suite, scores, ["product", "case"])
    means = means_of(table.ratio, cases)
    print(table.round(3).to_string(), means.round(3).to_string(), sep="\n\n")
    return int(misses_target(table.ratio, means))


if __name__ == "__main__":
    sys.exit(main())
