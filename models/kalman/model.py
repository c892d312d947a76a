"""The filter-predictor on a meter's hourly timeline."""

from models.arrays import Floats
from models.base import Model
from models.kalman.filter import advance, forecast, forecast_variance, update
from models.kalman.identification import MIN_READINGS, Structure, identify
from models.kalman.state import LAYOUT
from models.timeline import HOURS_PER_WEEK, Timeline


class KalmanPredictor(Model):
    """Ko's Kalman filter-predictor: a daily curve for each day type, plus a residual that temperature drives.

        load(t)  = φ(t)ᵀ (f + x_p(t)) + Cᵀ x_r(t) + b₀ᵀ u(t) + v(t)
        x_p(t+1) = x_p(t) + w(t)
        x_r(t+1) = A x_r(t) + B u(t) + D z(t)

    φ holds the Fourier terms of the hour of day, f the day type's coefficients, and x_p their drift. The residual x_r
    is an ARMAX process of order 3, of which C picks the first state. Its input u is the heating and cooling degrees
    beyond the normal ones, and fades to zero where no temperature is known. v, w and z are white noise.

    `fit` identifies the coefficients on the last `window_hours`, and the filter tracks x_p and x_r from hour to hour.

    See Ko (1973), "Study on a Probabilistic Load Forecasting Formula and Its Algorithm".
    `KalmanPredictor(structure=Structure.published())` is the paper's form.

    Three weeks of a load that is 120 from 08:00 to 17:59 and otherwise 80, then the forecast for 07:00 and 08:00:

    >>> import numpy as np
    >>> model, timeline, forecast = KalmanPredictor(), Timeline(hour=480_000), np.empty(24)
    >>> for hour in range(3 * HOURS_PER_WEEK):
    ...     timeline.append(120.0 if 8 <= hour % 24 < 18 else 80.0)
    >>> model.fit(timeline)
    >>> model.forecast(timeline, forecast)
    >>> forecast[7:9].round().tolist()
    [80.0, 120.0]
    """

    name = "kalman"
    layout = LAYOUT
    reach_hours = None
    input_names = ("temperature",)

    def __init__(
        self,
        refit_hours: int | None = 3 * HOURS_PER_WEEK,
        window_hours: int = 8 * HOURS_PER_WEEK,
        structure: Structure | None = None,
    ) -> None:
        if window_hours < MIN_READINGS:
            raise ValueError(f"window_hours must be at least {MIN_READINGS}, not {window_hours}")
        super().__init__()
        self.refit_hours = refit_hours
        self.window_hours = window_hours
        self.structure = structure or Structure()

    def update(self, timeline: Timeline) -> None:
        temperature = timeline.input("temperature").history[timeline.hour - 1]
        update(self.state, timeline.holidays, timeline.hour - 1, timeline.latest, temperature)

    def forecast(self, timeline: Timeline, out: Floats) -> None:
        forecast(self.state, timeline.holidays, timeline.hour, timeline.expected_temperature, out)

    def advance(self, timeline: Timeline, out: Floats) -> None:
        temperature = timeline.input("temperature")
        observed = temperature.history[timeline.hour - 1]
        advance(self.state, timeline.holidays, timeline.hour, timeline.latest, observed, temperature.expected, out)

    def variance(self, timeline: Timeline, out: Floats) -> None:
        """Fill `out` with the variances of the errors of `forecast`, taking the expected temperatures as exact."""
        forecast_variance(self.state, timeline.holidays, timeline.hour, out)

    def fit(self, timeline: Timeline) -> None:
        if not identify(self.state, timeline, self.window_hours, self.structure):
            self.update(timeline)
