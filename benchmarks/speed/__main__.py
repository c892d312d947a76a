"""Print the table of docs/performance.md: `python -m benchmarks.speed SUITE [PART ...]`.

SUITE is a folder of real series, as docs/accuracy.md describes it. The exit status is 1 if a target is missed.
"""

import argparse
import os
import platform
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from benchmarks.speed import (
    backtest,
    burst,
    desk,
    fits,
    history,
    inputs,
    latency,
    long_jobs,
    products,
    recovery,
    rig,
    start,
)
from benchmarks.speed.rows import Row
from tests.running import COMMAND

ALONE = {"fits": fits.measure, "backtest": backtest.measure, "inputs": inputs.measure, "products": products.measure}
ON_SERVERS = {
    "burst": burst.measure,
    "latency": latency.measure,
    "long-jobs": long_jobs.measure,
    "history": history.measure,
    "recovery": recovery.measure,
    "groups": desk.measure_groups,
    "archive": desk.measure_archive,
    "start": start.measure,
}
VERDICTS = {True: "met", False: "**short**", None: ""}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description="Measure speed and scale.")
    parser.add_argument("suite", type=Path, help="a folder with cases.csv and data/CASE.csv")
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join([*ALONE, *ON_SERVERS])}; by default all")
    arguments = parser.parse_args()
    parts = arguments.parts or [*ALONE, *ON_SERVERS]
    if unknown := set(parts) - {*ALONE, *ON_SERVERS}:
        parser.error(f"there is no part {min(unknown)!r}")
    if not (arguments.suite / "cases.csv").is_file():
        parser.error(f"{arguments.suite} has no cases.csv; docs/accuracy.md describes the suite")
    subprocess.run([*COMMAND, "warmup"], check=True)
    print(f"{os.cpu_count()} cores ({platform.machine()}), Python {platform.python_version()}\n")
    print("| Work | Measured | Target | |\n|---|---|---|---|")
    is_short = False
    for part in parts:
        for row in _rows(part, arguments.suite):
            print(f"| {row.work} | {row.measured} | {row.target} | {VERDICTS[row.is_met]} |", flush=True)
            is_short |= row.is_met is not None and not row.is_met
    return is_short


def _rows(part: str, suite: Path) -> Iterator[Row]:
    if part in ALONE:
        yield from ALONE[part](suite)
    else:
        with rig.servers() as servers:
            yield from ON_SERVERS[part](suite, servers)


if __name__ == "__main__":
    try:
        sys.exit(main())
    except fits.MissingPeerError as error:
        sys.exit(str(error))
