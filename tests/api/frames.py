"""Frames as notebooks have them, and the commands' output to compare with."""

import contextlib
import io
import warnings

import numpy as np
import pandas as pd

import loadstream
from tests.cli.invoking import invoke
from tests.models.driving import city

SEOUL, BERLIN = "Asia/Seoul", "Europe/Berlin"
VALUES = ["forecast", "p05", "p10", "p90", "p95"]


def loads(count, start="2026-01-05", freq="h", tz=SEOUL):
    return pd.Series(city(count), pd.date_range(start, periods=count, freq=freq, tz=tz, name="timestamp"), name="load")


def with_temperatures(count, **more):
    """A load that follows its temperature."""
    frame = loads(count, **more).to_frame()
    frame["temperature"] = 12 + 9 * np.sin(np.arange(count) / 17)
    return frame.assign(load=frame.load + 2 * frame.temperature)


def command(capsys, tmp_path, name, frame, *flags):
    frame.to_csv(tmp_path / "in.csv")
    run = invoke(capsys, name, tmp_path / "in.csv", *flags)
    assert run.code == 0, run.err
    return run


def parsed(text, *times):
    converters = dict.fromkeys([*VALUES, "mean"], float) | {"warnings": str}
    frame = pd.read_csv(io.StringIO(text), dtype={"meter": str}, converters=converters)
    return frame.assign(**{name: pd.to_datetime(frame[name], utc=True) for name in times})


def rows(frame):
    """Equal times compare as equal, whatever their zone and unit."""
    return frame.to_dict("records")


@contextlib.contextmanager
def unwarned():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", loadstream.LoadstreamWarning)
        yield
