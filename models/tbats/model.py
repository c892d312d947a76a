"""TBATS on a meter's hourly timeline."""

from models.arrays import Floats
from models.base import Model
from models.periods import HOURS_PER_YEAR
from models.tbats.fitting import Fitter
from models.tbats.recursion import advance, catch_up, project
from models.tbats.state import LAYOUT
from models.timeline import HOURS_PER_DAY, HOURS_PER_WEEK, Timeline


class TBATS(Model):
    """Exponential smoothing with trigonometric seasons, a Box-Cox transform, ARMA errors and a damped trend.

    With level l, slope b, and a pair of states s_j, s*_j that turns by λ_j = 2πj/m for harmonic j of each period m:

        BoxCox(load_t) = l + φ b + Σ s_j + d_t
        d_t  = Σ ar_i d_{t−i} + Σ ma_i e_{t−i} + e_t
        l    ← l + φ b + α d_t
        b    ← (1 − φ) b̄ + φ b + β d_t
        s_j  ←  s_j cos λ_j + s*_j sin λ_j + γ₁_j d_t
        s*_j ← −s_j sin λ_j + s*_j cos λ_j + γ₂_j d_t

    e_t is white noise and b̄ the long-run slope. `fit` estimates the parameters on the last `window_hours`. Every
    `reselect_hours` it also chooses, by AIC, the harmonics, the ARMA order, and whether to have the trend and Box-Cox.
    `shared_gains` gives all harmonics of a period the same γ₁ and γ₂, as published.

    See De Livera, Hyndman and Snyder (2011), "Forecasting time series with complex seasonal patterns using exponential
    smoothing".

    Three weeks of a load that swings from 120 at midnight to 80 at noon, then the forecast for every sixth hour:

    >>> import numpy as np
    >>> model, timeline, forecast = TBATS(), Timeline(hour=480_000), np.empty(24)
    >>> for hour in range(3 * HOURS_PER_WEEK):
    ...     timeline.append(100 + 20 * np.cos(2 * np.pi * hour / 24))
    >>> model.fit(timeline)
    >>> model.forecast(timeline, forecast)
    >>> forecast[::6].round().tolist()
    [120.0, 100.0, 80.0, 100.0]
    """

    name = "tbats"
    layout = LAYOUT
    reach_hours = None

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
