"""Errors at every horizon from every issue time, summed as a backtest runs."""

import numpy as np

from models.arrays import Floats
from models.timeline import HORIZON

STEPS = np.arange(HORIZON)


class HorizonErrors:
    """Sums of absolute errors and of absolute loads, by horizon and model. Horizon 0 is the next hour.

    Hours are those of the wall clock, as in the models. Only the last `HORIZON` issues are held.
    """

    def __init__(self, models: int) -> None:
        self.errors: Floats = np.zeros((HORIZON, models))
        self.loads: Floats = np.zeros((HORIZON, models))
        self._issue_hours = np.full(HORIZON, -1)
        self._forecasts = np.full((HORIZON, HORIZON, models), np.nan, np.float32)

    def issue(self, hour: int, forecasts: Floats) -> None:
        """Hold each model's forecasts from `hour` on, NaN where it sat out."""
        self._issue_hours[hour % HORIZON] = hour
        self._forecasts[hour % HORIZON] = forecasts.T

    def score(self, hour: int, load: float) -> None:
        """Score every held forecast of `hour`."""
        issue_hours = hour - STEPS
        slots = issue_hours % HORIZON
        errors = np.abs(self._forecasts[slots, STEPS].astype(np.float64) - load)
        known = np.isfinite(errors) & (self._issue_hours[slots] == issue_hours)[:, None]
        np.add(self.errors, errors, out=self.errors, where=known)
        np.add(self.loads, abs(load), out=self.loads, where=known)
