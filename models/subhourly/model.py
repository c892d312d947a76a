"""The stage after the hourly blend, which forecasts the intervals within each hour."""

import math

import numpy as np

from models.arrays import Floats, Singles
from models.base import Stateful
from models.ensemble.ensemble import Ensemble
from models.quantiles import laplace_quantiles
from models.spec import FORECAST, MEAN, ForecastSpec
from models.timeline import Holidays

NEXT_HOURS, KEPT_HOURS = 4, 12


class SubhourlyModel(Stateful):
    """A smooth curve through the hourly forecast, which the latest interval pulls toward itself."""

    name = "subhourly"

    def __init__(self, spec: ForecastSpec) -> None:
        self._n = n = spec.intervals_per_hour
        self.layout = np.dtype(  # type: ignore[misc]
            [
                ("position", "i8"),
                ("first", "i8"),
                ("latest_at", "i8"),
                ("latest", "f8"),
                ("floor", "f8"),
                ("curve", "f4", (KEPT_HOURS * n,)),
                ("scale", "f4", (KEPT_HOURS * n,)),
            ]
        )
        super().__init__()
        self.quantiles: Singles = laplace_quantiles(np.array(spec.quantiles))[None]
        self._p05, self._p95 = spec.columns.index("p05"), spec.columns.index("p95")

    @property
    def position(self) -> int:
        return int(self.state["position"].item())

    def skip_to(self, position: int) -> None:
        self.state["position"] = max(position, self.position)

    def take(self, load: float, is_screened: bool) -> bool:
        self.state["position"] += 1
        if is_used := math.isfinite(load):
            self.state["latest"], self.state["latest_at"] = load, self.position - 1
        return is_used

    def correct(self, position: int, load: float) -> None:
        if math.isfinite(load) and self.state["latest_at"].item() <= position < self.position:
            self.state["latest"], self.state["latest_at"] = load, position

    def move_clock(self, hours: int) -> None:
        for field in ("position", "latest_at"):
            self.state[field] += hours * self._n

    def follow(self, ensemble: Ensemble, rows: Floats) -> None:
        state, hour = self.state[0], ensemble.timeline.hour
        state["first"], state["floor"] = hour * self._n, -np.inf if ensemble.intervals.has_exported else 0.0
        kept = self.day_rows(hour, rows, ensemble.timeline.holidays)[: KEPT_HOURS * self._n]
        state["curve"], state["scale"] = kept[:, FORECAST], (kept[:, self._p95] - kept[:, self._p05]) / 4.6

    def next_rows(self) -> Floats:
        state, n = self.state[0], self._n
        positions = self.position + np.arange(NEXT_HOURS * n)
        places = np.clip(np.append(state["latest_at"], positions) - state["first"], 0, KEPT_HOURS * n - 1)
        kept = 0.5 ** ((positions - state["latest_at"]) / n)
        forecast = state["curve"][places[1:]] + kept * (state["latest"] - state["curve"][places[0]])
        bands = forecast[:, None] + (state["scale"][places[1:]] * np.sqrt(1 - kept**2))[:, None] * self.quantiles
        rows: Floats = np.maximum(np.column_stack([forecast, bands, forecast]), state["floor"])
        return rows

    def day_rows(self, first_hour: int, rows: Floats, holidays: Holidays) -> Floats:
        n = self._n
        departures = np.outer(np.gradient(rows[:, FORECAST]), (np.arange(n) + 0.5) / n - 0.5)
        if (floor := self.state["floor"].item()) == 0:
            room = np.minimum(rows[:, FORECAST], rows[:, MEAN]).clip(0)
            departures *= np.minimum(1, room / np.maximum(departures.max(axis=1), 1e-300))[:, None]
        intervals: Floats = np.maximum(rows.repeat(n, axis=0) + departures.reshape(-1, 1), floor)
        return intervals
