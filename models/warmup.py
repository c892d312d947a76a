"""Compile the models' kernels into their cache, on two cores if there are two: `python -m models.warmup`."""

import math
import multiprocessing
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from models.forecaster import Failure, Forecaster
from models.kernel_cache import PORTABLE_CPU, PORTABLE_FEATURES
from models.registry import MODELS
from models.timeline import DAY, NO_HOLIDAYS, WEEK, Timeline

# Models that share kernels stay in one process, so that none is compiled twice.
REGRESSIONS = ("regression", "light-regression")
FIRST_HOUR = 480_000


def warm_up(names: Iterable[str] = MODELS) -> None:
    """Run the models over a few made-up weeks with holidays, a gap and a level shift, which calls each kernel."""
    holidays = NO_HOLIDAYS.copy()
    holidays[FIRST_HOUR // DAY :: 11] = 1
    forecaster = Forecaster(Timeline(FIRST_HOUR, 60 * WEEK, holidays), [MODELS[name]() for name in names])
    hours = np.arange(7 * WEEK)
    cycle = np.sin(2 * np.pi * hours / DAY) + np.random.default_rng(0).normal(0, 0.1, len(hours))
    loads = np.where(hours < 6 * WEEK + 2 * DAY, 1, 3) * (100 + 20 * cycle)
    loads[3 * WEEK : 3 * WEEK + 5] = math.nan
    for load, swing in zip(loads.tolist(), cycle.tolist(), strict=True):
        if failures := [each for each in forecaster.advance(load, 15 + 5 * swing) if isinstance(each, Failure)]:
            raise RuntimeError(f"the models stumbled on a plain series: {failures}")


def compile_all(portable: bool = False, finish: Callable[[], None] | None = None) -> None:
    """Compile in new processes, since Numba settles on a processor when it is imported. `finish` runs there last."""
    target = {"NUMBA_CPU_NAME": PORTABLE_CPU, "NUMBA_CPU_FEATURES": PORTABLE_FEATURES} if portable else {}
    before = dict(os.environ)
    os.environ.update(target, OPENBLAS_NUM_THREADS="1")
    try:
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            pool.submit(warm_up, ["naive"]).result()
            list(pool.map(warm_up, [REGRESSIONS, [name for name in MODELS if name not in REGRESSIONS]]))
            if finish:
                pool.submit(finish).result()
    finally:
        os.environ.clear()
        os.environ.update(before)


if __name__ == "__main__":
    compile_all()
