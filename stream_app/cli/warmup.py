"""`loadstream warmup`."""

import math
import multiprocessing
import os
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor

import click
import numpy as np

from models.ensemble.ensemble import Ensemble, Failure
from models.jit.cache import PORTABLE_CPU, PORTABLE_FEATURES, can_save
from models.registry import MODELS
from models.timeline import HOURS_PER_DAY, HOURS_PER_WEEK, NO_HOLIDAYS, Timeline
from stream_app.config.meter import MeterSettings
from stream_app.errors import LoadstreamError
from stream_app.evaluate.backtest import backtest
from stream_app.evaluate.recorded_weather import issues_ahead
from stream_app.messages.readings import Reading
from stream_app.meter.clock import SECONDS_PER_HOUR, instant
from stream_app.meter.explanation import explain, what_if
from stream_app.meter.forecast import messages_of
from stream_app.meter.meter import Meter
from stream_app.meter.silence import publish_stale
from stream_app.meter.station import Station
from stream_app.meter.step import step

# Models that share kernels stay in one process, so that none is compiled twice.
REGRESSIONS = ("regression", "light-regression")
FIRST_HOUR = 480_000
START = FIRST_HOUR * SECONDS_PER_HOUR


@click.command("warmup")
@click.option(
    "--portable",
    is_flag=True,
    help="Compile for any processor of this family (on x86-64, with AVX2), as for an image that runs elsewhere.",
)
def command(portable: bool) -> None:
    """Compile the models ahead of their first use, into the install if it is writable."""
    if not can_save():
        raise LoadstreamError("no folder takes the compiled models; set NUMBA_CACHE_DIR to a writable one")
    compile_all(portable)


def compile_all(portable: bool) -> None:
    """Compile on two cores, and in new processes, since Numba settles on a processor when it is imported."""
    target = {"NUMBA_CPU_NAME": PORTABLE_CPU, "NUMBA_CPU_FEATURES": PORTABLE_FEATURES} if portable else {}
    before = dict(os.environ)
    os.environ.update(target, OPENBLAS_NUM_THREADS="1")
    try:
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            pool.submit(warm_up_models, ["naive"]).result()
            list(pool.map(warm_up_models, [REGRESSIONS, [name for name in MODELS if name not in REGRESSIONS]]))
            pool.submit(warm_up_meters).result()
            pool.submit(warm_up_products).result()
    finally:
        os.environ.clear()
        os.environ.update(before)


def warm_up_models(names: Iterable[str]) -> None:
    """Run the models over a few made-up weeks with holidays, a gap and a level shift, which calls each kernel."""
    holidays = NO_HOLIDAYS.copy()
    holidays[FIRST_HOUR // HOURS_PER_DAY :: 11] = 1
    ensemble = Ensemble(Timeline(FIRST_HOUR, 60 * HOURS_PER_WEEK, holidays), [MODELS[name]() for name in names])
    hours = np.arange(7 * HOURS_PER_WEEK)
    cycle = np.sin(2 * np.pi * hours / HOURS_PER_DAY) + np.random.default_rng(0).normal(0, 0.1, len(hours))
    loads = np.where(hours < 6 * HOURS_PER_WEEK + 2 * HOURS_PER_DAY, 1, 3) * (100 + 20 * cycle)
    loads[3 * HOURS_PER_WEEK : 3 * HOURS_PER_WEEK + 5] = math.nan
    for load, swing in zip(loads.tolist(), cycle.tolist(), strict=True):
        if failures := [each for each in ensemble.advance(load, 15 + 5 * swing) if isinstance(each, Failure)]:
            raise RuntimeError(f"the models stumbled on a plain series: {failures}")


def warm_up_meters() -> None:
    """Take a few made-up days through the service's step and a backtest, which calls the kernels outside `models`."""
    seconds = np.delete(START + SECONDS_PER_HOUR * np.arange(4.0 * HOURS_PER_DAY), [60, 61])
    weather = Station.of(issues_ahead("", seconds, dict.fromkeys(("temperature", "wind"), np.full(len(seconds), 15.0))))
    readings = [
        Reading("m", instant(second), 100 + 20 * math.sin(second / 4 / SECONDS_PER_HOUR)) for second in seconds.tolist()
    ]
    for settings in (MeterSettings(profile="full"), MeterSettings(profile="light", location="50,0")):
        meter = Meter("m", settings)
        for reading in readings:
            list(step(meter, [(reading, reading.timestamp.timestamp() + SECONDS_PER_HOUR)], weather))
            meter = Meter.restore("m", settings, meter.parts())
        assert meter.latest
        explain(meter, meter.latest, weather)
        what_if(meter, meter.latest, weather, 1.0)
        backtest("m", settings, readings, weather, START + HOURS_PER_DAY * SECONDS_PER_HOUR, detailed=True)


def warm_up_products() -> None:
    """Take a meter with every further product through some made-up weeks, a gap, a late reading and a silence."""
    seconds = np.delete(START + SECONDS_PER_HOUR * np.arange(5.0 * HOURS_PER_WEEK), [800, 801, 802])
    cycle = np.sin(seconds / 4 / SECONDS_PER_HOUR)
    weather = Station.of(issues_ahead("", seconds, {"temperature": 15 + 5 * cycle, "wind": 5 + cycle}))
    loads = 100 + 20 * cycle[:, None] + np.random.default_rng(0).normal(0, 1, (len(seconds), 4))
    settings = MeterSettings(profile="light", resolution="15m", days=7, quantiles=(0.01, 0.99), capacity=130)
    meter = Meter("m", settings)
    for second, parts in zip(seconds.tolist(), loads.tolist(), strict=True):
        is_live = second > seconds[-2 * HOURS_PER_DAY]
        reading = Reading("m", instant(second), sum(parts) / 4, history=not is_live, hourly=True, intervals=parts)
        list(step(meter, [(reading, second + SECONDS_PER_HOUR)], weather))
        if is_live:
            meter = Meter.restore("m", settings, meter.parts())
    late = Reading("m", instant(START + 801 * SECONDS_PER_HOUR), 100.0, 15.0, hourly=True, intervals=[100.0] * 4)
    list(step(meter, [(late, seconds[-1] + SECONDS_PER_HOUR)], weather))
    list(publish_stale(meter, seconds[-1] + 8 * SECONDS_PER_HOUR, weather))
    assert meter.latest
    messages_of("m", what_if(meter, meter.latest, weather, 1.0))
