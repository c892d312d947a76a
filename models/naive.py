"""The seasonal naive forecast: the yardstick for the other models, and the last resort."""

import math

import numpy as np

from models.arrays import Floats, Singles, Stored
from models.base import Model
from models.jit.kernel import borrowing, kernel
from models.timeline import HOURS_PER_DAY, HOURS_PER_WEEK, Timeline

LAGS = tuple(days * HOURS_PER_DAY for days in (7, 14, 1, 2, 3, 4, 5, 6))
PAST = max(LAGS)


@kernel
def _update(stored: Stored, ring: Singles, hour: int) -> None:
    state, load = stored[0], ring[(hour - 1) % len(ring)]
    if math.isfinite(load):
        state.last_load, state.has_load = load, True


@kernel
def _forecast(stored: Stored, ring: Singles, hour: int, out: Floats) -> None:
    state, now = stored[0], hour % len(ring)
    for k in range(len(out)):
        if k >= HOURS_PER_WEEK:
            out[k] = out[k - HOURS_PER_WEEK]
            continue
        out[k] = state.last_load if state.has_load else np.nan
        for lag in LAGS:
            # A negative index wraps around the ring.
            if 0 < lag - k <= len(ring) and math.isfinite(ring[now + k - lag]):
                out[k] = ring[now + k - lag]
                break


@borrowing
@kernel
def _advance(stored: Stored, ring: Singles, hour: int, out: Floats) -> None:
    _update(stored, ring, hour)
    _forecast(stored, ring, hour, out)


class SeasonalNaive(Model):
    """The same hour a week before.

        forecast(t) = load(t − 168)

    Failing that, it is the same hour two weeks before, then on the latest day that has it, then the last reading.
    So there is a forecast from the first reading on. Beyond a week ahead, the first week is repeated.

    See the seasonal naive method in Hyndman and Athanasopoulos, "Forecasting: Principles and Practice".

    >>> model, timeline, forecast = SeasonalNaive(), Timeline(hour=480_000), np.empty(3)
    >>> for hour in range(HOURS_PER_WEEK):
    ...     timeline.append(100.0 + hour)
    ...     model.update(timeline)
    >>> model.forecast(timeline, forecast)
    >>> forecast.tolist()
    [100.0, 101.0, 102.0]
    """

    name = "naive"
    reach_hours = None
    layout = np.dtype([("last_load", "f8"), ("has_load", "?")], align=True)

    def update(self, timeline: Timeline) -> None:
        _update(self.state, timeline.load_ring(PAST), timeline.hour)

    def forecast(self, timeline: Timeline, out: Floats) -> None:
        _forecast(self.state, timeline.load_ring(PAST), timeline.hour, out)

    def advance(self, timeline: Timeline, out: Floats) -> None:
        _advance(self.state, timeline.load_ring(PAST), timeline.hour, out)
