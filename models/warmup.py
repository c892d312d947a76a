"""Compile every kernel into Numba's cache: `python -m models.warmup`."""

import numpy as np

from models.forecaster import Forecaster
from models.registry import MODELS
from models.timeline import DAY, WEEK, Timeline


def warm_up() -> None:
    """Run all models over a few made-up weeks, which calls each of their kernels."""
    forecaster = Forecaster(Timeline(480_000), [model() for model in MODELS.values()])
    hours = np.arange(6 * WEEK + DAY)
    cycle = np.sin(2 * np.pi * hours / DAY) + np.random.default_rng(0).normal(0, 0.1, len(hours))
    for swing in cycle.tolist():
        if findings := forecaster.advance(100 + 20 * swing, 15 + 5 * swing):
            raise RuntimeError(f"the models stumbled on a plain series: {findings}")


if __name__ == "__main__":
    warm_up()
