"""Compile every kernel into Numba's cache, on two cores if there are two: `python -m models.warmup`."""

import multiprocessing
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from models.forecaster import Forecaster
from models.registry import MODELS
from models.timeline import DAY, WEEK, Timeline

# Models that share kernels stay in one process, so that no two processes write the same cache entry.
REGRESSIONS = ("regression", "light-regression")


def warm_up(names: Iterable[str] = MODELS) -> None:
    """Run the models over a few made-up weeks, which calls each of their kernels."""
    forecaster = Forecaster(Timeline(480_000, 60 * WEEK), [MODELS[name]() for name in names])
    hours = np.arange(6 * WEEK + DAY)
    cycle = np.sin(2 * np.pi * hours / DAY) + np.random.default_rng(0).normal(0, 0.1, len(hours))
    for swing in cycle.tolist():
        if findings := forecaster.advance(100 + 20 * swing, 15 + 5 * swing):
            raise RuntimeError(f"the models stumbled on a plain series: {findings}")


def main() -> None:
    warm_up(["naive"])
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        others = pool.submit(warm_up, [name for name in MODELS if name not in REGRESSIONS])
        warm_up(REGRESSIONS)
        others.result()


if __name__ == "__main__":
    main()
