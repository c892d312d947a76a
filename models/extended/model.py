"""The extended model: its state, the day's lesson, and the forecast."""

from collections.abc import Mapping

import numpy as np

from models.arrays import Floats, Singles
from models.base import Stateful
from models.ensemble.ensemble import Ensemble
from models.pages import Pages
from models.periods import HORIZON, HOURS_PER_DAY, HOURS_PER_WEEK
from models.quantiles import laplace_quantiles, put_in_order
from models.spec import FORECAST, ForecastSpec


class ExtendedModel(Stateful):
    """Repeats the mean of the last two weeks, with the second day's bands widened by the lead."""

    name = "extended"
    layout = np.dtype([("next_day", "i8")])

    def __init__(self, spec: ForecastSpec) -> None:
        super().__init__()
        self._probabilities = np.array(spec.quantiles)
        self.quantiles: Singles = laplace_quantiles(self._probabilities)

    @property
    def pages_for_forecast(self) -> list[tuple[Pages, int]]:
        """The pages that `forecast` reads, so that they can be fetched ahead."""
        return []

    def advance(self, ensemble: Ensemble) -> None:
        """Take in the hour that the ensemble has just taken in."""
        self.state["next_day"] = ensemble.timeline.hour // HOURS_PER_DAY

    def forecast(self, ensemble: Ensemble, first_rows: Floats, coming: Mapping[str, Floats], hours: int) -> Floats:
        """The rows of `hours` hours from `timeline.hour` on, of which the first are `first_rows`."""
        leads = np.arange(hours)
        rows = first_rows[HOURS_PER_DAY + leads % HOURS_PER_DAY].astype(np.float64)
        weeks = ensemble.timeline.padded_loads(2 * HOURS_PER_WEEK).reshape(2, -1)[:, leads % HOURS_PER_WEEK]
        middle = np.nanmean([*weeks, rows[:, FORECAST]], axis=0)
        rows = middle[:, None] + (rows - rows[:, :1]) * (np.maximum(leads / HORIZON, 1) ** 0.25)[:, None]
        floor = -np.inf if ensemble.intervals.has_exported else 0.0
        rows = np.maximum(rows, floor)
        for row in rows:
            put_in_order(row, self._probabilities, floor)
        rows[:HORIZON] = first_rows[:hours]
        return rows
