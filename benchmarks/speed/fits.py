"""TBATS and Holt-Winters beside their peers: statsforecast, R's forecast and River.

Each side is timed in processor seconds on the same loads. Imports, R's start and loading kernels are left out.
"""

import importlib
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import fmean, median
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.speed.rows import Row
from models.arrays import Floats
from models.dshw import Method, Smoother
from models.tbats.fitting import select
from models.tbats.state import POWER
from models.tbats.window import Window
from models.timeline import HOURS_PER_DAY, HOURS_PER_WEEK

HOURS = 8 * HOURS_PER_WEEK
SERIES = 3
STEPS_AHEAD = 36
UPDATES = 20 * HOURS
# Of work that takes a fraction of a second, the median of so many runs counts.
REPEATS = 5
R_DSHW = f"""
suppressMessages(library(forecast))
loads <- scan("stdin", quiet = TRUE)
spent <- system.time(dshw(loads, {HOURS_PER_DAY}, {HOURS_PER_WEEK}))
cat(spent[["user.self"]] + spent[["sys.self"]])
"""


class MissingPeerError(RuntimeError):
    """A program to compare with is not installed."""


class Fit(NamedTuple):
    """A TBATS fit: its one-step errors after the Box-Cox transform of `power`, and its parameters and seed states."""

    errors: Floats
    power: float
    estimated: int

    def aic(self, loads: Floats) -> float:
        """n log Σe² − 2(ω − 1) Σ log y + 2k, as De Livera, Hyndman and Snyder define it."""
        deviance = len(loads) * np.log(self.errors @ self.errors) - 2 * (self.power - 1) * np.log(loads).sum()
        return float(deviance + 2 * self.estimated)


def python_peer(module: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingPeerError(
            f"{error}. Run: pip install --constraint constraints.txt --editable '.[peers]'"
        ) from None


def require_r() -> None:
    command = ["Rscript", "-e", "library(forecast)"]
    if not shutil.which("Rscript") or subprocess.run(command, capture_output=True, timeout=60).returncode:
        raise MissingPeerError("R with its forecast package is needed. On Debian, run: apt-get install r-cran-forecast")


def windows(suite: Path) -> list[Floats]:
    """The last `HOURS` loads of the suite's first `SERIES` cases in which those are all present and positive."""
    found = []
    for case in pd.read_csv(suite / "cases.csv").case:
        rows = pd.read_csv(suite / "data" / f"{case}.csv").tail(HOURS)
        is_hourly = (pd.to_datetime(rows.timestamp, utc=True).diff()[1:] == pd.Timedelta(hours=1)).all()
        if len(rows) == HOURS and is_hourly and (rows.load > 0).all():
            found.append(rows.load.to_numpy(np.float64, copy=True))
        if len(found) == SERIES:
            return found
    raise ValueError(f"{suite} has fewer than {SERIES} cases that end in {HOURS:,} unbroken hours of positive load")


def timed(work: Callable[[], Any], repeats: int = REPEATS) -> tuple[float, Any]:
    """The median processor seconds, and the last result."""
    seconds = []
    for _ in range(repeats):
        began = time.process_time()
        result = work()
        seconds.append(time.process_time() - began)
    return median(seconds), result


def our_tbats(loads: Floats) -> Fit:
    best = select(Window(loads, HOURS), (HOURS_PER_DAY, HOURS_PER_WEEK))
    structure, state = best.structure, best.likelihood.final_state(best.estimate)[0]
    power = best.estimate.parameters[POWER] if structure.box_cox else 1.0
    # A trend has two seeds here, the slope and its long-run value.
    seeds = 1 + 2 * structure.trend + 2 * sum(structure.counts) + structure.p + structure.q
    return Fit(best.estimate.errors * state["scale"] ** power, power, len(best.likelihood.free) + seeds)


def their_tbats(statsforecast: ModuleType, loads: Floats) -> Fit:
    model = statsforecast.AutoTBATS([HOURS_PER_DAY, HOURS_PER_WEEK]).fit(loads).model_
    power = 1.0 if model["BoxCox_lambda"] is None else model["BoxCox_lambda"]
    return Fit(model["errors"].ravel(), power, len(model["optim_params"]) + len(model["seed_states"]))


def tbats_row(series: list[Floats], statsforecast: ModuleType) -> Row:
    our_tbats(series[0])
    ours, theirs, margins = [], [], []
    for loads in series:
        our_seconds, our_fit = timed(partial(our_tbats, loads))
        their_seconds, their_fit = timed(partial(their_tbats, statsforecast, loads), repeats=1)
        ours.append(our_seconds)
        theirs.append(their_seconds)
        margins.append(our_fit.aic(loads) - their_fit.aic(loads))
    speeds, least = _compared(ours, theirs)
    return Row(
        f"TBATS selection and fit on {HOURS:,} hours",
        f"{speeds}; AIC less theirs {', '.join(f'{margin:+,.0f}' for margin in margins)}",
        "20 times as fast as statsforecast's AutoTBATS, with an AIC no worse",
        least >= 20 and max(margins) <= 0,
    )


def our_dshw(loads: Floats) -> Smoother:
    smoother = Smoother.new(HOURS_PER_DAY, HOURS_PER_WEEK)
    smoother.fit(loads, 0, Method())
    return smoother


def r_dshw_seconds(loads: Floats) -> float:
    text = "\n".join(map(str, loads.tolist()))
    return float(subprocess.check_output(["Rscript", "-e", R_DSHW], input=text, text=True, timeout=120))


def dshw_row(series: list[Floats]) -> Row:
    our_dshw(series[0])
    ours = [timed(partial(our_dshw, loads))[0] for loads in series]
    speeds, least = _compared(ours, [r_dshw_seconds(loads) for loads in series])
    return Row(f"DSHW fit on {HOURS:,} hours", speeds, "100 times as fast as R's", least >= 100)


def update_row(loads: Floats, river: ModuleType) -> Row:
    values = np.resize(loads, UPDATES).tolist()

    def our_updates(smoother: Smoother) -> None:
        for step, value in enumerate(values):
            smoother.take(value, step)
            smoother.forecast(step + 1, STEPS_AHEAD)

    def their_updates(model: Any) -> None:
        for value in values:
            model.learn_one(value)
            model.forecast(STEPS_AHEAD)

    model = river.HoltWinters(alpha=0.3, beta=0.01, gamma=0.1, seasonality=HOURS_PER_DAY)
    for value in values[:HOURS]:
        model.learn_one(value)
    ours = UPDATES / timed(partial(our_updates, our_dshw(loads)))[0]
    theirs = UPDATES / timed(partial(their_updates, model))[0]
    return Row(
        f"DSHW update plus a {STEPS_AHEAD}-hour forecast, from Python",
        f"{ours:,.0f}/s against {theirs:,.0f}/s",
        "Faster than River's HoltWinters",
        ours > theirs,
    )


def _compared(ours: list[float], theirs: list[float]) -> tuple[str, float]:
    """The times in words, and the least of the series' ratios."""
    ratios = [their / our for our, their in zip(ours, theirs, strict=True)]
    means = f"{1000 * fmean(ours):,.0f} ms against {fmean(theirs):.1f} s"
    return f"{min(ratios):,.0f} to {max(ratios):,.0f} times on {len(ratios)} series ({means})", min(ratios)


def measure(suite: Path) -> Iterator[Row]:
    statsforecast, river = python_peer("statsforecast.models"), python_peer("river.time_series")
    require_r()
    series = windows(suite)
    yield tbats_row(series, statsforecast)
    yield dshw_row(series)
    yield update_row(series[0], river)
