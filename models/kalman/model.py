"""The filter-predictor on a meter's hourly timeline."""

from models.arrays import Floats
from models.base import Model
from models.kalman.filter import advance, forecast, forecast_variance, update
from models.kalman.identification import FEWEST_READINGS, Structure, identify
from models.kalman.state import LAYOUT
from models.timeline import HOURS_PER_WEEK, Timeline


class KalmanPredictor(Model):
    """Load as a drifting Fourier series for each day type, plus an ARMAX residual driven by temperature.

        load(t) = φ(t)ᵀ (f + x_p(t)) + Cᵀ x(t) + b₀ᵀ u(t) + v(t)
        x(t+1) = A x(t) + B u(t) + D z(t)

    where x_p is a random walk, and u the heating and cooling degrees beyond the normal ones.
    See Ko (1973), "Study on a Probabilistic Load Forecasting Formula and Its Algorithm".
    `KalmanPredictor(structure=Structure.published())` is the paper's form.
    """

    name = "kalman"
    layout = LAYOUT
    input_names = ("temperature",)

    def __init__(
        self,
        refit_hours: int | None = 3 * HOURS_PER_WEEK,
        window_hours: int = 8 * HOURS_PER_WEEK,
        structure: Structure | None = None,
    ) -> None:
        if window_hours < FEWEST_READINGS:
            raise ValueError(f"window_hours must be at least {FEWEST_READINGS}, not {window_hours}")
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
