"""The seasonal naive forecast: the yardstick for the other models, and the last resort."""

import math

import numpy as np

from models.base import Model
from models.kernel import Floats, Stored, kernel
from models.timeline import DAY, WEEK, Timeline


@kernel
def _forecast(stored: Stored, loads: Floats, out: Floats) -> None:
    state = stored[0]
    for k in range(len(out)):
        out[k] = state.last_load if state.has_load else np.nan
        for lag in (WEEK, 2 * WEEK, DAY, 2 * DAY, 3 * DAY, 4 * DAY, 5 * DAY, 6 * DAY):
            if k < lag and math.isfinite(loads[k - lag]):
                out[k] = loads[k - lag]
                break


class SeasonalNaive(Model):
    """The same hour a week before.

    Failing that, it is the same hour two weeks before, then on the latest day that has it, then the last reading.
    So there is a forecast from the first reading on.
    """

    name = "naive"
    layout = np.dtype([("last_load", "f8"), ("has_load", "?")], align=True)

    def update(self, timeline: Timeline) -> None:
        if math.isfinite(load := timeline.latest):
            self.state["last_load"] = load
            self.state["has_load"] = True

    def forecast(self, timeline: Timeline, out: Floats) -> None:
        _forecast(self.state, timeline.padded_loads(2 * WEEK), out)
