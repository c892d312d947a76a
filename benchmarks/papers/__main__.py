"""Repeat the papers' studies: `python -m benchmarks.papers DATA_FOLDER [STUDY ...]`."""

import argparse
import importlib
import os
import sys
from pathlib import Path

STUDIES = ("reference_line", "holiday_peaks", "takagi_sugeno", "gmdh")


def main() -> int:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with the data files that docs/papers.md lists")
    parser.add_argument("studies", nargs="*", help=f"of {', '.join(STUDIES)}; by default all")
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(STUDIES):
        parser.error(f"no such study: {', '.join(sorted(unknown))}")
    short = []
    for study in arguments.studies or STUDIES:
        print(f"\n# {study}", flush=True)
        if not importlib.import_module(f"benchmarks.papers.{study}").run(arguments.data):
            short.append(study)
    print(f"\nShort of a target: {', '.join(short)}" if short else "\nEvery target is met")
    return bool(short)


if __name__ == "__main__":
    sys.exit(main())
