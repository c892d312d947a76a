"""Double seasonal Holt-Winters on a meter's hourly timeline."""

from models.arrays import Floats, Stored
from models.base import Model
from models.dshw.estimation import SmoothingMethod
from models.dshw.recursion import observe, project
from models.dshw.smoother import MIN_CYCLES, Smoother, smoother_layout
from models.jit.kernel import borrowing, kernel
from models.timeline import HOURS_PER_DAY, HOURS_PER_WEEK, Timeline

MIN_WINDOW_HOURS = round(MIN_CYCLES * HOURS_PER_DAY)


class DSHW(Model):
    """Double seasonal Holt-Winters: exponential smoothing with a daily and a weekly season, and AR(1) errors.

    With load y, level L, trend G, daily index S, weekly index D and damping ρ, the additive form is

        e(t) = y(t) − (L(t−1) + ρ G(t−1) + S(t−24) + D(t−168))
        L(t) = α (y(t) − S(t−24) − D(t−168)) + (1 − α) (L(t−1) + ρ G(t−1))
        G(t) = β (L(t) − L(t−1))             + (1 − β) ρ G(t−1)
        S(t) = γ (y(t) − L(t) − D(t−168))    + (1 − γ) S(t−24)
        D(t) = δ (y(t) − L(t) − S(t−24))     + (1 − δ) D(t−168)

        forecast(t+h) = L(t) + (ρ + … + ρʰ) G(t) + S + D + φʰ e(t)

    where S and D are the latest indices for the hour t+h. The multiplicative form multiplies and divides by the
    indices instead. `fit` chooses the form, and estimates α, β, γ, δ and φ, on the last `window_hours`.

    See Taylor (2003), "Short-term electricity demand forecasting using double seasonal exponential smoothing".
    `DSHW(method=SmoothingMethod.published())` is equation 2.5 of Shin and Yoon (2016), "Electricity forecasting
    model using specific time zone".

    Three weeks of a load that is 120 from 08:00 to 17:59 and otherwise 80, then the forecast for 07:00 and 08:00:

    >>> import numpy as np
    >>> model, timeline, forecast = DSHW(), Timeline(hour=480_000), np.empty(24)
    >>> for hour in range(3 * HOURS_PER_WEEK):
    ...     timeline.append(120.0 if 8 <= hour % 24 < 18 else 80.0)
    >>> model.fit(timeline)
    >>> model.forecast(timeline, forecast)
    >>> forecast[7:9].round().tolist()
    [80.0, 120.0]
    """

    name = "dshw"
    layout = smoother_layout(HOURS_PER_DAY, HOURS_PER_WEEK)
    reach_hours = None

    def __init__(
        self,
        refit_hours: int | None = 3 * HOURS_PER_WEEK,
        window_hours: int = 8 * HOURS_PER_WEEK,
        method: SmoothingMethod | None = None,
    ) -> None:
        if window_hours < MIN_WINDOW_HOURS:
            raise ValueError(f"window_hours must be at least {MIN_WINDOW_HOURS}, not {window_hours}")
        super().__init__()
        self.refit_hours = refit_hours
        self.window_hours = window_hours
        self.method = method or SmoothingMethod()

    def update(self, timeline: Timeline) -> None:
        _update(self.state, timeline.hour - 1, timeline.latest)

    def forecast(self, timeline: Timeline, out: Floats) -> None:
        _forecast(self.state, timeline.hour, out)

    def advance(self, timeline: Timeline, out: Floats) -> None:
        _advance(self.state, timeline.hour, timeline.latest, out)

    def fit(self, timeline: Timeline) -> None:
        loads = timeline.loads(self.window_hours)
        if not Smoother(self.state).fit(loads, timeline.hour - len(loads), self.method):
            self.update(timeline)


# These take the whole state as one argument, which is quicker to hand over than a `Smoother`'s three.


@borrowing
@kernel
def _update(stored: Stored, hour: int, load: float) -> None:
    state = stored[0]
    observe(state.core, state.short, state.long, hour, load)


@borrowing
@kernel
def _forecast(stored: Stored, hour: int, out: Floats) -> None:
    state = stored[0]
    project(state.core, state.short, state.long, hour, out)


@borrowing
@kernel
def _advance(stored: Stored, hour: int, load: float, out: Floats) -> None:
    _update(stored, hour - 1, load)
    _forecast(stored, hour, out)
