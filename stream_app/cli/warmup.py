"""`loadstream warmup`."""

import math

import click
import numpy as np

from models.kernel_cache import can_save
from models.timeline import DAY
from models.warmup import compile_all
from stream_app.config.meter import MeterSettings
from stream_app.errors import LoadstreamError
from stream_app.evaluate.backtest import backtest
from stream_app.messages.readings import Reading
from stream_app.meter.clock import HOUR, instant
from stream_app.meter.meter import Meter
from stream_app.meter.station import Station, perfect_forecast
from stream_app.meter.step import step

START = 480_000 * HOUR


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
    compile_all(portable, finish=warm_up_meters)


def warm_up_meters() -> None:
    """Take a few made-up days through the service's step and a backtest, which calls the kernels outside `models`."""
    seconds = np.delete(START + HOUR * np.arange(4.0 * DAY), [60, 61])
    weather = Station.of(perfect_forecast("", seconds, np.full(len(seconds), 15.0)))
    readings = [Reading("m", instant(second), 100 + 20 * math.sin(second / 4 / HOUR)) for second in seconds.tolist()]
    for settings in (MeterSettings(profile="full"), MeterSettings(profile="light")):
        meter = Meter("m", settings)
        for reading in readings:
            list(step(meter, [(reading, reading.timestamp.timestamp() + HOUR)], weather))
            meter = Meter.restore("m", settings, meter.parts())
        backtest("m", settings, readings, weather, START + DAY * HOUR, detailed=True)
