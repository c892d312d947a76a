"""TBATS on a meter's hourly timeline."""

from models.arrays import Floats
from models.base import Model
from models.periods import HOURS_PER_YEAR
from models.tbats.fitting import Fitter
from models.tbats.recursion import advance, catch_up, project
from models.tbats.state import LAYOUT
from models.timeline import HOURS_PER_DAY, HOURS_PER_WEEK, Timeline


class TBATS(Model):
    """Trigonometric seasons, Box-Cox transform, ARMA errors and damped trend, refitted on a sliding window.

        BoxCox(load) = level + φ slope + Σ harmonics + ARMA error

    `recursion` has the equations in full.
    `shared_gains` gives all harmonics of a period the same γ₁ and γ₂, as published.

    De Livera, Hyndman and Snyder (2011), "Forecasting time series with complex seasonal patterns using exponential
    smoothing".
    """

    name = "tbats"
    layout = LAYOUT

    def __init__(
        self,
        refit_hours: int = 4 * HOURS_PER_WEEK,
        window_hours: int = 8 * HOURS_PER_WEEK,
        reselect_hours: int = 52 * HOURS_PER_WEEK,
        periods: tuple[float, ...] = (HOURS_PER_DAY, HOURS_PER_WEEK, HOURS_PER_YEAR),
        shared_gains: bool = False,
    ) -> None:
        super().__init__()
        self.refit_hours = refit_hours
        self.fitter = Fitter(periods, window_hours, reselect_hours, shared_gains)

    def update(self, timeline: Timeline) -> None:
        catch_up(self.state, timeline.recent_loads, timeline.hour)

    def forecast(self, timeline: Timeline, out: Floats) -> None:
        project(self.state, out)

    def advance(self, timeline: Timeline, out: Floats) -> None:
        advance(self.state, timeline.recent_loads, timeline.hour, out)

    def fit(self, timeline: Timeline) -> None:
        if not self.fitter.fit(self.state, timeline.loads(timeline.length), timeline.hour):
            self.update(timeline)
